"""The steps of many options on one index each, and expectations over them by Gaussian quadrature.

The quadrature's panels end wherever the later value has a kink, so its labels have no noise.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.contracts.events import Choice, Outcome, Party, Settlement, settle
from osmhedge.expectation.index_moves import REACH, GaussianMoves, TabledMoves
from osmhedge.markets.carry import LEAST_SPOT
from osmhedge.networks.one_index import ByPoint, Column, IndexNetworks, Premiums

_PANELS = 5
"""The quadrature has this many even panels."""
_BUMP = 0.08
"""Half the width of a difference, in deviations of the step."""
_SEARCHED, _SUBDIVISIONS = 64, 16
"""A kink is looked for among this many even points, and its cell is then twice divided in this many."""
_FAINT = 1e-7
"""A kink is ignored if the slope changes by less than this share of the strike."""


@dataclass(frozen=True)
class Arrival:
    """The values at the end of a step."""

    waiting: ByPoint
    amount: ByPoint
    """What exercise pays, or 0 where it is not open."""
    held: ByPoint
    """The value of going on, which is that of waiting and any premium."""

    @cached_property
    def settlement(self) -> Settlement:
        """The holder's decisions, with rows and points flattened into one axis."""
        amount = self.amount.flatten()
        return settle(Outcome(choice=Choice(Party.HOLDER, amount, amount > 0)), self.held.flatten())

    @cached_property
    def value(self) -> ByPoint:
        return self.settlement.value.view_as(self.held)


@dataclass(frozen=True)
class IndexSteps:
    constant: Column
    slope: Column
    """The payoff is (`constant` + `slope` · level)⁺."""
    later_deviation: Column
    """The deviation of the later date's own step. Its value is no sharper than that."""
    discount: Column
    kept: Column
    cash: Column
    """At the end, the level drops to `kept` · level - `cash`."""
    has_event: Column
    american: Column
    moves: GaussianMoves
    later: IndexNetworks
    has_drops: bool
    has_premiums: bool
    """The last two say whether any row has a drop, or a premium."""

    def dropped(self, levels: Tensor) -> Tensor:
        if not self.has_drops:
            return levels
        left = levels * self.kept
        return (left - self.cash).maximum(left.clamp(max=LEAST_SPOT))

    def undropped(self, levels: Tensor) -> Tensor:
        return (levels + self.cash) / self.kept if self.has_drops else levels

    def value(self, premiums: Premiums, waiting: ByPoint, levels: ByPoint) -> ByPoint:
        """The value at the steps' start, given that of waiting. An American has a premium, or its payoff."""
        index = self.slope * levels
        held = waiting + premiums.price(waiting, self.constant, index)
        return held.maximum(self.constant + index).where(self.american > 0, held)

    def arrival(self, levels: ByPoint) -> Arrival:
        """The values at the step's end, given the levels before any drop."""
        after = self.dropped(levels)
        index, waiting = self.slope * after, self.later.price(after)
        held = waiting
        if self.has_premiums:
            held = waiting + self.later.premiums.price(waiting, self.constant, index)
        if self.has_drops:
            index = index.maximum(self.slope * after.lerp(levels, self.american))
        return Arrival(waiting, (self.constant + index).mul_(self.has_event), held)

    def kinks(self, low: Tensor, high: Tensor) -> Float[Tensor, "row 3"]:
        """The points that a step from between `low` and `high` may reach, where the later value has a kink.

        They are two edges of the exercise region, and where a dividend takes all. Those absent are NaN.
        """
        farthest = low.new_tensor([[-REACH], [REACH]]).expand(len(low), -1, -1)
        low, high = self.moves.ends(torch.cat([low, high], 1), farthest).unbind(1)
        even = torch.lerp(low, high, ramp(_SEARCHED, low))
        points = (
            torch.cat([even, self.undropped(self.later.knots[0]).log().clamp(low, high)], 1).sort().values
        )
        margins = self._margins(points)
        steepness = margins.diff().abs() / points.diff().clamp(min=1e-12) * (margins > 0).diff()
        steepness, cells = steepness.topk(2)
        left, right = points.gather(1, cells)[:, :, None], points.gather(1, cells + 1)[:, :, None]
        for _ in range(2):
            points = torch.lerp(left, right, ramp(_SUBDIVISIONS, low))
            margins = self._margins(points.flatten(1)).view_as(points)
            cells = (margins > 0).diff().byte().argmax(2, keepdim=True)
            left, right = points.gather(2, cells), points.gather(2, cells + 1)
        first, second = margins.gather(2, cells), margins.gather(2, cells + 1)
        edges = left.lerp(right, (first / (first - second)).nan_to_num(0).clamp(0, 1))[:, :, 0]
        edges = edges.where(steepness > _FAINT * self.constant.abs(), torch.nan)
        ruin = (self.cash / self.kept).log()
        return torch.cat([edges, ruin.where(ruin > low, torch.nan)], 1)

    def _margins(self, points: Tensor) -> Tensor:
        """What exercise gains over going on."""
        arrival = self.arrival(points.exp())
        return arrival.amount - arrival.held.relu()

    def panels(self, points: ByPoint, kinks: Tensor, nodes: int) -> "Panels":
        """The quadrature from each point, with `nodes` a panel. Kinks and very sharp units end panels."""
        levels, widths = (x[:, 1::3] for x in self.later.knots)
        units = self.undropped(levels).log()
        local = self.moves.deviations(units)
        is_sharp = widths.maximum(self.later_deviation * (local / self.moves.deviation)) < local / 2
        ends = torch.cat([kinks, units.where(is_sharp, torch.nan)], 1)
        extra = self.moves.shocks_to(points, ends, kinks.shape[1])
        extra = extra.where(extra.abs() < REACH, REACH)
        # Rows with fewer have empty panels, which change no sum.
        count = int((extra < REACH).sum(2).max())
        extra = extra.amin(2, keepdim=True) if count == 1 else extra.topk(count, largest=False).values
        even = (2 * ramp(_PANELS + 1, points) - 1) * REACH
        edges = torch.cat([even.expand(*points.shape, -1), extra], 2).sort().values
        places, weights = _gauss_legendre(nodes).to(points)
        lengths = edges.diff()[..., None]
        inner = torch.addcmul(edges[..., :-1, None], lengths, places).flatten(2)
        shocks = torch.cat([edges[..., :1], inner, edges[..., -1:]], 2)
        weights = torch.nn.functional.pad((lengths * weights).flatten(2), (1, 1))
        weights *= (shocks * shocks).mul_(-0.5).exp_()
        return Panels(self, points.exp(), shocks, weights, self.moves.ends(points, shocks).exp_())

    def jets(self, points: ByPoint, kinks: Tensor, nodes: int) -> Float[Tensor, "3 row point"]:
        """The later value's discounted expectation from each point, and its two derivatives in the level.

        They are likelihood ratios under a Gaussian move. Under a table they are differences, as the
        expectation is smooth where the table's own derivatives need not be.
        """
        if not isinstance(self.moves, TabledMoves):
            panels = self.panels(points, kinks, nodes)
            return panels.jets(panels.arrival.value)
        levels, shares = points.exp(), (_BUMP * self.moves.deviations(points)).clamp(max=_BUMP)
        panels = self.panels(torch.cat([points + (x * shares).log1p() for x in (-1, 0, 1)], 1), kinks, nodes)
        (down, level, up), bumps = panels.mean(panels.arrival.value).chunk(3, 1), shares * levels
        return torch.stack([level, (up - down) / (2 * bumps), (up + down - 2 * level) / bumps**2])


@dataclass(frozen=True)
class Panels:
    steps: IndexSteps
    levels: ByPoint
    shocks: Float[Tensor, "row point node"]
    weights: Float[Tensor, "row point node"]
    ends: Float[Tensor, "row point node"]
    """The levels that the shocks lead to."""

    @cached_property
    def arrival(self) -> Arrival:
        return self.steps.arrival(self.ends.flatten(1))

    def mean(self, values: Tensor) -> ByPoint:
        """The discounted expectation of `values`, which are at `ends`."""
        base, chord, rest = self._parts(values)
        return (rest.sum(2) + base + chord * self.levels) * self.steps.discount

    def jets(self, values: Tensor) -> Float[Tensor, "3 row point"]:
        """The discounted expectation and, by likelihood ratios, its two derivatives in the level."""
        (base, chord, rest), levels, deviation = self._parts(values), self.levels, self.steps.moves.deviation
        mean, first, second = rest.sum(2), rest.mul_(self.shocks).sum(2), rest.mul_(self.shocks).sum(2)
        slope = first / deviation
        bend = (second - mean) / deviation**2 - slope
        parts = [mean + base + chord * levels, slope / levels + chord, bend / levels**2]
        return torch.stack(parts) * self.steps.discount

    def _parts(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The expected chord between the outermost nodes, and the weighted rest. A linear value stays so."""
        steps, values, ends = self.steps, values.view_as(self.ends), self.ends
        outer = [x[..., :: x.shape[2] - 1] for x in (ends, values)]
        chord = outer[1].diff() / outer[0].diff()
        base = outer[1][..., :1] - chord * outer[0][..., :1]
        rest = torch.addcmul(values - base, chord, ends, value=-1).mul_(self.weights)
        return base[..., 0], chord[..., 0] * steps.moves.growth, rest


def ramp(count: int, like: Tensor) -> Tensor:
    """Even steps from 0 to 1. The result is shared, so it must not be changed in place."""
    return _ramp(count, like.dtype, like.device)


@lru_cache(maxsize=64)
def _ramp(count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.linspace(0, 1, count, dtype=dtype, device=device)


@lru_cache(maxsize=16)
def _gauss_legendre(nodes: int) -> Tensor:
    """Places in [0, 1], and weights that have the normal density's constant."""
    places, weights = np.polynomial.legendre.leggauss(nodes)
    return torch.from_numpy(np.stack([(places + 1) / 2, weights / 2 / math.sqrt(2 * math.pi)]))
