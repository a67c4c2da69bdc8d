"""One date's networks for each row: the OSM losses, by one least-squares solve."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from osmhedge.expectation.one_index import Steps
from osmhedge.networks.features.soft import activations
from osmhedge.networks.one_index import ByPoint, Column, Networks, Premiums
from osmhedge.pricing.record import Tensors
from osmhedge.training.exercise import NEAR, STEEPNESS
from osmhedge.training.one_index.mesh import hidden_units, training_points
from osmhedge.training.solver import TERMS

_NODES = 6
_COLLAPSED = 0.003
"""Greeks divide by the level. Below this they count no more than there."""
_RIDGE = 1e-13


@dataclass
class LineFit:
    steps: Steps
    low: Column
    high: Column
    premiums: Premiums
    """Without their drift."""
    ends_on_kink: Column
    width: int
    points: int

    @torch.no_grad()
    def step(self) -> bool:
        steps = self.steps
        kinks = steps.kinks(self.low, self.high)
        points = training_points(steps, kinks, self.low, self.high, self.points)
        rule = steps.rule(points, kinks, _NODES)
        labels, levels = rule.jets(rule.arrival.value), rule.levels
        # A call's value grows with the level, and a put's does not.
        strike = -steps.constant / steps.slope
        size = steps.slope.abs() * (levels + _COLLAPSED).minimum(
            (3 * strike).where(steps.slope < 0, torch.inf)
        )
        knots, widths, spacings = hidden_units(
            points, labels[2] * levels**2 / size, steps.deviation, self.width
        )
        offsets = -steps.slope.sign() / widths
        emphasis = (
            torch.stack([size / (size + labels[0].abs()) / spacings, levels, levels**2 * spacings]) / size
        )
        self._networks, self._residual = self._solved(
            -offsets * (-knots).exp(), offsets, levels, labels, emphasis
        )
        if steps.has_premiums:
            drift = self._drift(levels, labels[0])
            self._networks = self._networks.with_premiums(replace(self.premiums, drift=drift))
        return False

    def losses(self) -> dict[str, float]:
        """These are means over the batch."""
        terms = self._residual.square().unflatten(2, (len(TERMS), -1)).mean((0, 1, 3)) / len(TERMS)
        return dict(zip(TERMS, terms.tolist(), strict=True))

    def result(self) -> Tensors:
        return {"networks": self._networks.packed(), "loss": self._residual.square().mean((1, 2))}

    def _solved(
        self, weights: Tensor, offsets: Tensor, levels: ByPoint, labels: Tensor, emphasis: Tensor
    ) -> tuple[Networks, Tensor]:
        scale, level = weights[:, :, None], levels[:, None]
        units, slopes, densities = activations(torch.addcmul(offsets[:, :, None], scale, level))
        one, zero = torch.ones_like(level), torch.zeros_like(level)
        columns = (units, level, one), (slopes.mul_(scale), one, zero), (densities.mul_(scale**2), zero, zero)
        design = torch.cat([torch.cat(parts, 1) for parts in columns], 2)
        design *= emphasis.transpose(0, 1).flatten(1)[:, None]
        targets = (labels * emphasis).transpose(0, 1).flatten(1)[:, None]
        gram = design @ design.mT
        norms = gram.diagonal(dim1=1, dim2=2).rsqrt()[:, :, None]
        gram = gram * norms * norms.mT
        gram.diagonal(dim1=1, dim2=2).add_(_RIDGE)
        factor, output, residual = torch.linalg.cholesky_ex(gram).L, torch.zeros_like(norms), targets
        for _ in range(2):  # The second round wins back the digits that the normal equations lose.
            output = output + norms * torch.cholesky_solve(norms * (residual @ design.mT).mT, factor)
            residual = targets - output.mT @ design
        heights, slope, constant = output[:, :, 0].split([self.width, 1, 1], 1)
        return Networks(weights, offsets, heights, slope, constant, self.premiums), residual

    def _drift(self, levels: ByPoint, waiting: ByPoint) -> Column:
        """How fast the boundary recedes, as in `training.exercise`, on average over the points near it.

        Of two boundaries, that with the larger carry counts more.
        """
        steps, own, later = self.steps, self.premiums, self.steps.later
        index, deviation, inward = steps.slope * levels, steps.deviation, steps.slope.sign()
        forward, carry = steps.constant + index, own.carry(steps.constant, index)
        distance = (waiting - forward) / carry.clamp(min=1e-12) + 0.5
        inner, outer = (
            own.carry(steps.constant, index * (sign * inward * deviation).exp()) for sign in (1, -1)
        )
        drift = inward * (deviation.cosh() - own.shift.exp()) / deviation - (inner - outer) / (2 * carry)
        then = (later.price(levels) - forward) / later.premiums.carry(steps.constant, index).clamp(min=1e-12)
        moved = ((then + 0.5) * (later.premiums.years / own.years).sqrt() - distance) / STEEPNESS
        drift = drift + moved.where(self.ends_on_kink == 0, 0.0)
        weights = (1 - (distance / NEAR).square()).relu() * (forward > 0) * (carry > 1e-9)
        weights = weights * (carry / carry.mul(weights > 0).amax(1, keepdim=True).clamp(min=1e-9)) ** 2
        drift = (weights * drift.nan_to_num(0).clamp(-1, 1)).sum(1, keepdim=True)
        return (drift / (weights.sum(1, keepdim=True) + math.ulp(1.0))).round(decimals=4)
