"""One date's networks for each trade of a batch. The units are placed, so one solve minimises the losses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from osmhedge.evidence.errors import NAMES
from osmhedge.inputs import dates
from osmhedge.networks.exercise_premium import STEEPNESS, boundary_drift
from osmhedge.networks.features.soft import activations
from osmhedge.networks.one_index import ByPoint, Column, IndexNetworks, Premiums, Units
from osmhedge.pricing.record import Tensors
from osmhedge.training.one_index.batch import IndexBatch, Row, residual
from osmhedge.training.one_index.mesh import hidden_units, training_points
from osmhedge.training.one_index.trade import IndexTrade
from osmhedge.training.optimizers import GaussNewton
from osmhedge.training.solver import Fitter

_NODES = 6
"""The labels' quadrature has this many nodes in a panel."""
_POINTS_A_UNIT = 3
_COLLAPSED = 0.003
"""Greeks divide by the level. Below this level they count no more than there."""
_RIDGE = 1e-13


@dataclass(frozen=True)
class IndexSet:
    """The training states of each trade, with their labels of price, delta and gamma."""

    levels: ByPoint
    labels: Float[Tensor, "3 row point"]
    emphasis: Float[Tensor, "3 row point"]
    """The weight of each label."""


class PlacedNetworks(nn.Module):
    """A trade's price is `output` · (ψ(`weights` · level + `offsets`), level, 1). `output` is learned."""

    weights: Units
    offsets: Units

    def __init__(self, weights: Units, offsets: Units) -> None:
        super().__init__()
        self.register_buffer("weights", weights)
        self.register_buffer("offsets", offsets)
        self.output = nn.Parameter(weights.new_zeros(len(weights), weights.shape[1] + 2))

    def forward(self, data: IndexSet) -> Float[Tensor, "row weight label"]:
        """What each output weight contributes to each weighted label."""
        scale, level = self.weights[:, :, None], data.levels[:, None]
        units, slopes, densities = activations(torch.addcmul(self.offsets[:, :, None], scale, level))
        one, zero = torch.ones_like(level), torch.zeros_like(level)
        columns = (units, level, one), (slopes.mul_(scale), one, zero), (densities.mul_(scale**2), zero, zero)
        return torch.cat([torch.cat(parts, 1) for parts in columns], 2).mul_(_by_row(data.emphasis))

    def frozen(self, premiums: Premiums) -> IndexNetworks:
        heights, slope, constant = self.output.detach().split([self.weights.shape[1], 1, 1], 1)
        return IndexNetworks(self.weights, self.offsets, heights, slope, constant, premiums)


class IndexFitter(Fitter):
    networks: PlacedNetworks

    def __init__(self, batch: IndexBatch, rows: Sequence[Row]) -> None:
        self._batch, self._rows, self._steps = batch, rows, (steps := batch.steps(rows))
        low, high = batch.columns([batch.trades[j].span(start) for j, start, _ in rows])
        kinks = steps.kinks(low, high)
        points = training_points(steps, kinks, low, high, _POINTS_A_UNIT * batch.width)
        labels, levels = steps.jets(points, kinks, _NODES), points.exp()
        # A call's value grows with the level, and a put's does not.
        most = (3 * (-steps.constant / steps.slope)).where(steps.slope < 0, torch.inf)
        size = steps.slope.abs() * (levels + _COLLAPSED).minimum(most)
        knots, widths, spacings = hidden_units(points, labels[2] * levels**2 / size, steps.moves, batch.width)
        emphasis = (
            torch.stack([size / (size + labels[0].abs()) / spacings, levels, levels**2 * spacings]) / size
        )
        offsets, self._data = -steps.slope.sign() / widths, IndexSet(levels, labels, emphasis)
        self.networks = PlacedNetworks(-offsets * (-knots).exp(), offsets)
        self.optimizer = GaussNewton(self.networks.output, _RIDGE)

    def batch(self) -> IndexSet:
        return self._data

    def step(self, batch: IndexSet, optimizer: Any) -> bool:
        design, targets = self.networks(batch), _by_row(batch.labels * batch.emphasis)
        self._errors = optimizer.step(
            lambda: (design, self.networks.output.detach()[:, None] @ design - targets)
        )
        return False

    def losses(self) -> dict[str, float]:
        """The losses are means over the batch."""
        terms = self._errors.square().unflatten(2, (len(NAMES), -1)).mean((0, 1, 3)) / len(NAMES)
        return dict(zip(NAMES, terms.tolist(), strict=True))

    def fresh_points(self) -> Tensor:
        return self._batch.fresh_points(self._rows)

    def residual(self, points: Tensor) -> Tensor:
        return residual(self._steps, self.networks.frozen(self._steps.later.premiums), points)

    def result(self) -> Tensors:
        terms = [_premium_terms(self._batch.trades[j], start, end) for j, start, end in self._rows]
        years, interest, shift, ends_on_kink = self._batch.columns(terms)
        premiums = Premiums(years, interest, torch.zeros_like(years), shift)
        if self._steps.has_premiums:
            premiums = replace(premiums, drift=self._drift(premiums, ends_on_kink))
        return {
            "networks": self.networks.frozen(premiums).packed(),
            "loss": self._errors.square().mean((1, 2)),
        }

    def _drift(self, premiums: Premiums, ends_on_kink: Column) -> Column:
        """How fast each exercise boundary recedes, as `general.exercise` finds it in any dimension."""
        steps, later, levels = self._steps, self._steps.later, self._data.levels
        index, deviation, inward = (
            steps.slope * levels,
            steps.moves.deviations(levels.log()),
            steps.slope.sign(),
        )
        forward, carry = steps.constant + index, premiums.carry(steps.constant, index)
        now = (self._data.labels[0] - forward) / carry.clamp(min=1e-12) + 0.5
        inner, outer = (
            premiums.carry(steps.constant, index * (x * inward * deviation).exp()) for x in (1, -1)
        )
        drifts = inward * (deviation.cosh() - premiums.shift.exp()) / deviation - (inner - outer) / (
            2 * carry
        )
        then = (later.price(levels) - forward) / later.premiums.carry(steps.constant, index).clamp(
            min=1e-12
        ) + 0.5
        moved = (then * (later.premiums.years / premiums.years).sqrt() - now) / STEEPNESS
        return boundary_drift(drifts + moved.where(ends_on_kink == 0, 0.0), now, forward, carry)


def _premium_terms(trade: IndexTrade, start: float, end: float) -> tuple[float, ...]:
    """The years, the interest and the growth of an American's step, and whether it ends on a kink."""
    if not trade.problem.terms.american:
        return 0, 0, 0, 1
    interest = trade.problem.space.carry.rate.integral(start, end)
    return end - start, interest, trade.growth(start, end), dates.contains(trade.kinks, end)


def _by_row(values: Float[Tensor, "3 row point"]) -> Float[Tensor, "row 1 label"]:
    return values.transpose(0, 1).flatten(1)[:, None]
