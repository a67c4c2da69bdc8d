"""A batch's networks against quadrature on fresh states: error bars, the region and today's correction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from osmhedge.evidence.errors import DATES, LEAST_REACH, REACHES, Errors
from osmhedge.expectation.one_index import IndexSteps
from osmhedge.expectation.problem import NEGLIGIBLE
from osmhedge.networks.one_index import IndexNetworks, Premiums
from osmhedge.pricing.evidence import Bounds
from osmhedge.pricing.region import Region
from osmhedge.training.one_index.batch import IndexBatch, checking_jets
from osmhedge.training.one_index.trade import IndexTrade

_ORDINARY, _STRESSED = 32, 4
"""The states at each time: on ordinary paths, and for each side and reach of a stress."""
_ORDINARY_REACH = 4.2
"""The region holds ordinary paths up to this many deviations."""
_GOLDEN = (math.sqrt(5) - 1) / 2
"""The golden ratio keeps the times out of step with any even dates."""
_CROWDED = 0.01
"""A time within this share of a period of its end is too near for the quadrature."""
_BUMP = 0.3
"""Half the width of a difference across an American's boundary, in deviations of the step."""

Asked = tuple[int, float, float, float, float]
"""A trade's position, a time, the dates on either side, and the later one's weight."""


@dataclass(frozen=True)
class Today:
    network_price: float
    price: float
    """The price by quadrature."""
    miss: Sequence[float]
    """The quadrature less the network: in the value of waiting, and in its two derivatives in the level."""
    reach: float

    def correction(self, bounds: Bounds | None) -> dict[str, NDArray[np.float64]]:
        """The tensors of a `Correction`."""
        (price, delta, gamma), pull = self.miss, 0.0 if bounds is None else bounds.pull(self.price)
        parts = {"price": price + pull, "delta": [delta], "gamma": [[gamma + delta]], "reach": [self.reach]}
        return {f"today.{name}": np.array(value) for name, value in parts.items()}


class Checks:
    def __init__(self, batch: IndexBatch) -> None:
        self._batch, self._trades = batch, batch.trades

    @cached_property
    def floors(self) -> NDArray[np.float64]:
        """Each trade's `Problem.floors`, in the level."""
        moves = np.array([[min(trade.deviation(0.0, trade.maturity), 1.0)] for trade in self._trades])
        return (
            NEGLIGIBLE
            * 0.4
            * np.abs([[trade.slope] for trade in self._trades])
            * moves ** np.array([1, 0, -1])
        )

    @cached_property
    def today(self) -> list[Today]:
        batch, rows = self._batch, [(j, 0.0, trade.sources[0.0]) for j, trade in enumerate(self._trades)]
        steps, levels = batch.steps(rows), batch.tensor(np.ones((len(rows), 1)))
        networks, points = batch.networks([row[:2] for row in rows]), levels.log()
        fitted, expected = networks.jets(levels), checking_jets(steps, points)
        prices = [steps.value(networks.premiums, x[0], levels) for x in (fitted, expected)]
        table = torch.cat([*prices, *(expected - fitted), steps.moves.deviations(points)], 1).tolist()
        return [Today(before, after, miss, reach) for before, after, *miss, reach in table]

    @cached_property
    def bars(self) -> list[list[float]]:
        return self._errors(slice(_ORDINARY)).bars.tolist()

    def region(self, j: int) -> NDArray[np.float64]:
        """The limits of a trade's `Region`."""
        trade, (down, up), times = self._trades[j], self._reaches[j], Region.times(self._trades[j].maturity)
        limits = np.zeros((len(times), 2, 3))
        for k, t in enumerate(times):
            ends = [
                trade.scattered(t, 0.0, x * _ORDINARY_REACH, real) for x in (-1, 1) for real in (False, True)
            ]
            limits[k, :, 0] = min(-down, min(ends) / trade.leverage), max(up, max(ends) / trade.leverage)
        return limits

    @cached_property
    def _reaches(self) -> list[list[float]]:
        """How far down and up each trade's errors are tolerable."""
        ordinary, starts = self._errors(slice(_ORDINARY)), range(_ORDINARY, self._squares.shape[3], _STRESSED)
        holds = [self._errors(slice(n, n + _STRESSED)).against(ordinary).are_tolerable() for n in starts]
        reaches = torch.stack(holds, 1).unflatten(1, (2, -1)) * self._batch.tensor(REACHES)
        return reaches.amax(2).clamp(min=LEAST_REACH).tolist()

    def _errors(self, states: slice) -> Errors:
        squares, sizes = self._squares[:, :, :, states].flatten(2, 3)
        return Errors(squares, sizes, self._batch.tensor(self.floors))

    @cached_property
    def _squares(self) -> Tensor:
        """The squared errors and values, (2, trade, time, state, 3). The ordinary states come first."""
        shares = [(k + k * _GOLDEN % 1) / DATES for k in range(DATES)]
        asked = [
            (j, *_between(trade, trade.maturity * x)) for j, trade in enumerate(self._trades) for x in shares
        ]
        parts = [self._compared(asked[part]) for part in self._batch.chunks(len(asked), 2 * _ORDINARY)]
        return torch.cat(parts, 2).square().permute(0, 2, 3, 1).unflatten(1, (-1, DATES))

    def waiting(self, asked: Sequence[Asked], levels: Tensor) -> Tensor:
        """The value of waiting with its two derivatives in the level, as `DatedNetworks` interpolates it."""
        total = torch.zeros_like(levels)
        for side in (2, 3):
            terms = [
                _carried(self._trades[x[0]], x[1], x[side], x[4] if side == 3 else 1 - x[4]) for x in asked
            ]
            growth, cash, weight = self._batch.columns(terms)
            jets = self._batch.networks([(x[0], x[side]) for x in asked]).jets(
                (growth * levels - cash).relu()
            )
            total = total + weight * jets * torch.stack([growth**0, growth, growth**2])
        return total

    def _compared(self, asked: Sequence[Asked]) -> Tensor:
        """The errors and the values, (2, 3, row, state). Both are zero where the holder exercises."""
        batch, trades = self._batch, self._trades
        rows = [(j, t, trades[j].sources[earlier]) for j, t, earlier, *_ in asked]
        offsets = np.arange(_STRESSED) + np.array([[t / trades[j].maturity] for j, t, _ in rows])
        shares = (0.5 + 0.5 * offsets / _STRESSED) * [[trades[j].leverage] for j, *_ in rows]
        stressed = batch.tensor(np.einsum("s,f,rn->rsfn", [-1, 1], REACHES, shares)).flatten(1)
        steps, points = batch.steps(rows), torch.cat([batch.ordinary(rows, _ORDINARY), stressed], 1)
        fitted, expected = self.waiting(asked, levels := points.exp()), checking_jets(steps, points)
        errors, value = expected - fitted, fitted[0]
        if steps.has_premiums:
            errors, value = self._with_premiums(asked, steps, levels, expected, fitted)
        least, is_event = batch.columns(
            [(trades[j].least_level(t), trades[j].problem.terms.has_event(t)) for j, t, _ in rows]
        )
        is_held = value > (steps.constant + steps.slope * levels).where(is_event > 0, -torch.inf)
        return torch.stack([errors, fitted]) * (is_held & (levels > least))

    def _with_premiums(
        self, asked: Sequence[Asked], steps: IndexSteps, levels: Tensor, expected: Tensor, fitted: Tensor
    ) -> tuple[Tensor, Tensor]:
        """An American's errors and value. The quadrature waits less than a step, so its premium is less."""
        batch = self._batch
        earlier, later = (batch.networks([(x[0], x[side]) for x in asked]) for side in (2, 3))
        weight, waited = batch.columns([(weight, t - time) for _, t, time, _, weight in asked])
        between = IndexNetworks.unpacked(earlier.packed().lerp(later.packed(), weight)).premiums
        shorter = earlier.premiums.stretched(1 - waited / earlier.premiums.years.clamp(min=1e-300))
        bump = _BUMP * steps.moves.deviations(levels.log()) * levels
        offsets = torch.cat([-bump, 0 * bump, bump], 1)

        def around(premiums: Premiums, jets: Tensor) -> Tensor:
            price, delta, gamma = jets.repeat(1, 1, 3)
            return steps.value(
                premiums,
                price + offsets * (delta + offsets / 2 * gamma),
                levels.repeat(1, 3) + offsets,
            )

        values = around(between, fitted)
        down, level, up = (around(shorter, expected) - values).chunk(3, 1)
        errors = torch.stack([level, (up - down) / (2 * bump), (up + down - 2 * level) / bump**2])
        return errors, values.chunk(3, 1)[1]


def _between(trade: IndexTrade, t: float) -> tuple[float, float, float, float]:
    """A time near `t` that is interpolated, the dates on either side, and the later one's weight."""
    times, index, weights = trade.grid.times, trade.grid.index(t), trade.grid.weights(t)
    if len(weights) < 2 or times[index + 1] - t < _CROWDED * (times[index + 1] - times[index]):
        return times[index], times[index], times[index], 0.0
    return t, times[index], times[index + 1], weights[index + 1]


def _carried(trade: IndexTrade, t: float, time: float, weight: float) -> tuple[float, float, float]:
    """The growth and the cash that take a level from `t` to a date, and that date's discounted weight."""
    if trade.problem.terms.american:
        return 1.0, 0.0, weight
    return *trade.carried(t, time), weight * trade.problem.model.discount(t, time)
