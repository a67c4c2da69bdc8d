"""A batch's networks against quadrature on fresh states: residuals, error bars, the region and today."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from osmhedge.evidence.error_bars import DATES, LEAST_REACH, REACHES, TOLERANCES, relative
from osmhedge.expectation.one_index import Rule, Steps
from osmhedge.expectation.problem import NEGLIGIBLE
from osmhedge.inputs import dates
from osmhedge.networks.one_index import Networks, Premiums
from osmhedge.pricing.evidence import DateFit
from osmhedge.pricing.region import TIMES
from osmhedge.pricing.solution import DIVIDENDS_OF_ROOM, later_weight
from osmhedge.training.one_index.batch import Batch, Row
from osmhedge.training.one_index.line import Line

NODES = 7
CHUNK_POINTS = (2**15, 2**12)
"""On a GPU, and on the CPU."""
_ORDINARY, _STRESSED, _RESIDUALS = 32, 4, 8
"""States at a date."""
_ORDINARY_REACH = 4.2
"""In deviations."""
_GOLDEN = (math.sqrt(5) - 1) / 2
"""It keeps the times out of step with any even dates."""
_CROWDED = 0.01
_BUMP = 0.3
"""Of a difference across an American's boundary, in deviations of the step."""

Asked = tuple[int, float, float, float, float]
"""A trade's position, a time, the dates on either side, and the later one's weight."""


@dataclass(frozen=True)
class Today:
    network_price: float
    price: float
    """Of the trade if it goes on, once corrected."""
    miss: Sequence[float]
    """Quadrature less the network, in the level."""
    reach: float

    def correction(self, pull: float) -> dict[str, NDArray[np.float64]]:
        price, delta, gamma = self.miss
        parts = {"price": price + pull, "delta": [delta], "gamma": [[gamma + delta]], "reach": [self.reach]}
        return {name: np.array(value) for name, value in parts.items()}


def chunks(batch: Batch, rows: int, points: int) -> Iterator[slice]:
    """As many rows at once as keep a processor's cache, or a GPU, well used."""
    size = CHUNK_POINTS[batch.device.type == "cpu"] // points
    return (slice(start, start + size) for start in range(0, rows, size))


def value_of(steps: Steps, premiums: Premiums, waiting: Tensor, levels: Tensor) -> Tensor:
    """At the start of the steps, with an American's premium and payoff."""
    index = steps.slope * levels
    held = waiting + premiums.price(waiting, steps.constant, index)
    return held.maximum(steps.constant + index).where(steps.american > 0, held)


class Checks:
    def __init__(self, batch: Batch) -> None:
        self._batch, self._lines = batch, batch.lines

    @cached_property
    def floors(self) -> NDArray[np.float64]:
        """(trade, 3) As `Problem.floors`, in the level."""
        moves = np.array([[min(line.deviation(0.0, line.maturity), 1.0)] for line in self._lines])
        return (
            NEGLIGIBLE * 0.4 * np.abs([[line.slope] for line in self._lines]) * moves ** np.array([1, 0, -1])
        )

    @cached_property
    def fits(self) -> list[list[DateFit]]:
        batch, found = self._batch, [list[DateFit]() for _ in self._lines]
        rows = [
            (j, time, line.sources[time])
            for j, line in enumerate(self._lines)
            for time in line.problem.grid[:-1]
        ]
        residuals = []
        for part in chunks(batch, len(rows), _RESIDUALS):
            rule = self._rule(rows[part], self._ordinary(rows[part], _RESIDUALS)[:, 1::2])
            gaps = rule.mean(rule.arrival.value) - batch.networks([x[:2] for x in rows[part]]).price(
                rule.levels
            )
            residuals.append(gaps.square().mean(1).sqrt())
        for (j, time, _), residual in zip(rows, torch.cat(residuals).tolist(), strict=True):
            found[j].append(DateFit(time, batch.losses[j][self._lines[j].positions[time] - 1], residual))
        return found

    @cached_property
    def today(self) -> list[Today]:
        batch, rows = self._batch, [(j, 0.0, line.sources[0.0]) for j, line in enumerate(self._lines)]
        rule, own = (
            self._rule(rows, batch.tensor(np.zeros((len(rows), 1)))),
            batch.networks([x[:2] for x in rows]),
        )
        network, expected = own.jets(rule.levels), rule.jets(rule.arrival.value)
        prices = [value_of(rule.steps, own.premiums, x[0], rule.levels) for x in (network, expected)]
        found = torch.cat([*prices, *(expected - network), rule.steps.deviation], 1).tolist()
        return [Today(before, after, miss, reach) for before, after, *miss, reach in found]

    @cached_property
    def errors(self) -> list[tuple[float, float, float]]:
        squares, sizes = (x[:, :, :_ORDINARY].flatten(1, 2) for x in self._squares)
        return [tuple(own) for own in relative(squares, sizes, self._batch.tensor(self.floors), 2).tolist()]

    def region(self, j: int) -> NDArray[np.float64]:
        """The limits of a `Region`."""
        line, (down, up) = self._lines[j], self._reaches[j]
        limits = np.zeros((TIMES, 2, 3))
        for k in range(TIMES):
            t = line.maturity * (k / (TIMES - 1)) ** 2
            ends = [
                line.scattered(t, 0.0, x * _ORDINARY_REACH, real) for x in (-1, 1) for real in (False, True)
            ]
            limits[k, :, 0] = min(-down, min(ends) / line.leverage), max(up, max(ends) / line.leverage)
        return limits

    @cached_property
    def _reaches(self) -> list[list[float]]:
        """Down and up, for each trade."""
        shape = 2, len(REACHES), _STRESSED
        squares, sizes = (
            x[:, :, _ORDINARY:].unflatten(2, shape).movedim(1, 3).flatten(3, 4) for x in self._squares
        )
        # A crash may leave a trade worthless. There its errors count against its ordinary size.
        usual = self._squares[1][:, :, :_ORDINARY].mean((1, 2))[:, None, None, None]
        floors = self._batch.tensor(self.floors)[:, None, None]
        errors = relative(squares, sizes.mean(3, keepdim=True).maximum(usual), floors, -0.5)
        holds = (errors <= errors.new_tensor(TOLERANCES)).all(3)
        return (holds * errors.new_tensor(REACHES)).amax(2).clamp(min=LEAST_REACH).tolist()

    @cached_property
    def _squares(self) -> tuple[Tensor, Tensor]:
        """(trade, date, state, 3) Squared errors and values, at ordinary states and then at stressed ones."""
        asked = [
            (j, *_between(line, line.maturity * (k + k * _GOLDEN % 1) / DATES))
            for j, line in enumerate(self._lines)
            for k in range(DATES)
        ]
        parts = [self._compared(asked[part]) for part in chunks(self._batch, len(asked), 2 * _ORDINARY)]
        squares, sizes = torch.cat(parts, 2).square().permute(0, 2, 3, 1).unflatten(1, (-1, DATES))
        return squares, sizes

    def _compared(self, asked: Sequence[Asked]) -> Tensor:
        batch, lines = self._batch, self._lines
        rows = [(j, t, lines[j].sources[earlier]) for j, t, earlier, *_ in asked]
        shares = (
            0.5
            + 0.5
            * (np.arange(_STRESSED) + np.array([[t / lines[j].maturity] for j, t, _ in rows]))
            / _STRESSED
        )
        stressed = np.einsum(
            "s,f,rn->rsfn", [-1, 1], REACHES, shares * [[lines[j].leverage] for j, *_ in rows]
        )
        points = torch.cat([self._ordinary(rows, _ORDINARY), batch.tensor(stressed).flatten(1)], 1)
        rule, found = self._rule(rows, points), torch.zeros_like(points)
        for side in (2, 3):
            growth, cash, weight = batch.columns(
                [_carried(lines[x[0]], x[1], x[side], x[4] if side == 3 else 1 - x[4]) for x in asked]
            )
            jets = batch.networks([(x[0], x[side]) for x in asked]).jets((growth * rule.levels - cash).relu())
            found = found + weight * jets * torch.stack([growth**0, growth, growth**2])
        steps, expected = rule.steps, rule.jets(rule.arrival.value)
        errors, value = expected - found, found[0]
        if steps.has_premiums:
            errors, value = self._with_premiums(asked, rule, expected, found)
        least, is_event = batch.columns(
            [
                (DIVIDENDS_OF_ROOM * lines[j].largest_cash(t), lines[j].problem.terms.has_event(t))
                for j, t, _ in rows
            ]
        )
        is_held = value > (steps.constant + steps.slope * rule.levels).where(is_event > 0, -torch.inf)
        return torch.stack([errors, found]) * (is_held & (rule.levels > least))

    def _with_premiums(
        self, asked: Sequence[Asked], rule: Rule, expected: Tensor, found: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The errors and the value. Quadrature waits for less than a step, and so needs less of a premium."""
        batch, steps = self._batch, rule.steps
        earlier, later = (batch.networks([(x[0], x[side]) for x in asked]) for side in (2, 3))
        weight, waited = batch.columns([(weight, t - time) for _, t, time, _, weight in asked])
        between = Networks.unpacked(earlier.packed().lerp(later.packed(), weight)).premiums
        shorter = earlier.premiums.stretched(1 - waited / earlier.premiums.years.clamp(min=1e-300))
        bump = _BUMP * steps.deviation * rule.levels
        offsets = torch.cat([-bump, 0 * bump, bump], 1)

        def around(premiums: Premiums, jets: Tensor) -> Tensor:
            price, delta, gamma = jets.repeat(1, 1, 3)
            waiting = price + offsets * (delta + offsets / 2 * gamma)
            return value_of(steps, premiums, waiting, rule.levels.repeat(1, 3) + offsets)

        values = around(between, found)
        down, level, up = (around(shorter, expected) - values).chunk(3, 1)
        errors = torch.stack([level, (up - down) / (2 * bump), (up + down - 2 * level) / bump**2])
        return errors, values.chunk(3, 1)[1]

    def _rule(self, rows: Sequence[Row], points: Tensor) -> Rule:
        steps = self._batch.steps(rows)
        return steps.rule(points, steps.kinks(*points.aminmax(dim=1, keepdim=True)), NODES)

    def _ordinary(self, rows: Sequence[Row], count: int) -> Tensor:
        """Even quantiles of where today's state moves: in turn risk-neutrally, and in the real world."""
        ends = [
            [self._lines[j].scattered(t, 0.0, x, real) for real in (False, True) for x in (-2, 0, 2)]
            for j, t, _ in rows
        ]
        low, middle, high = np.array(ends).reshape(-1, 2, 3)[:, np.arange(count) % 2].transpose(2, 0, 1)
        halves = np.array([NormalDist().inv_cdf((n + 0.5) / count) for n in range(count)]) / 2
        return self._batch.tensor(middle + halves * np.where(halves > 0, high - middle, middle - low))


def _between(line: Line, t: float) -> tuple[float, float, float, float]:
    """A time near `t` that networks answer for, the dates on either side, and the later one's weight."""
    times = sorted(line.sources)
    index = bisect_right(times, t + dates.TOLERANCE) - 1
    weight = later_weight(line.problem.space, times, line.kinks, index, t)
    if weight is None or times[index + 1] - t < _CROWDED * (times[index + 1] - times[index]):
        return times[index], times[index], times[index], 0.0
    return t, times[index], times[index + 1], weight


def _carried(line: Line, t: float, time: float, weight: float) -> tuple[float, float, float]:
    """How `Solution` moves the network of `time` to `t`. An American's stays as it is."""
    if line.problem.terms.american:
        return 1.0, 0.0, weight
    return *line.carried(t, time), weight * line.problem.model.discount(t, time)
