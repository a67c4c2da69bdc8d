"""A trade's Greeks along risk-neutral paths, for as long as it lives on each."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import torch
from jaxtyping import Float, Int
from torch import Tensor

from osmhedge.contracts.events import Outcome, Settlement, settle
from osmhedge.expectation.lifecycle import Lifecycle
from osmhedge.expectation.watch import Watch
from osmhedge.inputs import dates
from osmhedge.markets.drivers import Driver
from osmhedge.markets.model import MarketModel
from osmhedge.numerics.greeks import PathGreeks, gradient
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.blind_spots import variance_of
from osmhedge.pricing.solution import Solution
from osmhedge.pricing.valuation import Valuation
from osmhedge.risks.paths import Paths

_CELLS = 24
"""A trade's life is sampled at about this many times."""
_SECOND = 0.3
"""Where the mean Greeks are steady, they are taken at a period's start, and again at this share of it."""
_FAR = 1e6


@dataclass(frozen=True)
class Cell:
    """A sample stands for this `share` of the time from `start` to `end`."""

    start: float
    end: float
    share: float = 1.0

    def joined(self, later: "Cell") -> "Cell":
        """One cell for this and the next, which covers the same time or the time after it."""
        return Cell(self.start, later.end, self.share + later.share * (later.start == self.start))


@dataclass(frozen=True)
class Sample:
    time: float
    cell: Cell
    rows: Int[Tensor, " row"]
    """The paths on which the trade lives."""
    states: Float[Tensor, "row factor"]
    weights: Float[Tensor, " row"]
    """The discount, times the chance that it was not exercised between dates."""
    greeks: PathGreeks


class _WeightedLife(Lifecycle):
    weights: Float[Tensor, " row"]
    distances: Float[Tensor, " row"]
    """Each path's distance from an American's boundary, in roots of years."""
    extras: Float[Tensor, "row 1+factor"]
    """What a driver adds to the weight's rate of growth, and to each factor's."""


@dataclass(frozen=True)
class Sampler:
    """`model` is that of the trade's own factors."""

    valuation: Valuation
    model: MarketModel
    driver: Driver
    time: float
    state: Float[Tensor, "1 factor"]
    is_steady: bool
    """Whether the mean cash Greeks stay the same between events, so that early in each period will do."""
    count: int

    @cached_property
    def cells(self) -> dict[float, Cell]:
        """The cells by the time of their samples, which keep away from the spike in gamma before an event."""
        cells = dict[float, Cell]()
        for time, cell in self._wanted_cells():
            time, last = self._on_networks(time), next(reversed(cells), self.time)
            time = time if time > last + dates.TOLERANCE else last
            cells[time] = cells[time].joined(cell) if time in cells else cell
        return cells

    def _wanted_cells(self) -> Iterator[tuple[float, Cell]]:
        terms = self.valuation.terms
        if self.is_steady and isinstance(self.valuation, Solution) and self.valuation.is_for_today:
            yield from ((a, Cell(a, b)) for a, b in pairwise([*self.valuation.times, terms.maturity]))
            return
        edges = [self.time, *dates.within(dates.merge(terms.kinks, terms.ex_dates), self.time, math.inf)]
        for start, end in pairwise(edges):
            if self.is_steady:
                shares = (0.0, _SECOND)[: 1 if len(edges) > _CELLS else 2]
                yield from ((start + x * (end - start), Cell(start, end, 1 / len(shares))) for x in shares)
                continue
            least = 2 if len(edges) <= 2 * _CELLS else 1
            count = max(least, round(_CELLS * (end - start) / (terms.maturity - self.time)))
            for a, b in pairwise([0.0, *dates.evenly(end - start, count)]):
                yield self._middle(start + a, start + b), Cell(start + a, start + b)

    def _on_networks(self, t: float) -> float:
        """`t`, or the last network's date if a value at `t` would take thousands of draws for each path."""
        valuation = self.valuation
        if not isinstance(valuation, Solution) or valuation.networks.dates_used(t):
            return t
        return valuation.times[valuation.networks.grid.index(t)]

    def _middle(self, start: float, end: float) -> float:
        """A time near the cell's middle. On a close barrier's date the networks need no further step."""
        barrier, middle = self.valuation.terms.product.barrier, (start + end) / 2
        near = dates.within((barrier and barrier.times) or (), start, start + 0.8 * (end - start))
        return min(near, key=lambda t: abs(t - middle), default=middle)

    def __iter__(self) -> Iterator[Sample]:
        terms, model, generator = self.valuation.terms, self.model, stream("sensitivities")
        watch, drops = Watch.of(terms, model), dates.with_eves(terms.ex_dates)
        valued = dates.merge([self.time], self.cells, drops if terms.american else ())
        watched = [] if watch is None or watch.is_bridged_exactly else watch.barrier.simulated_times
        times = dates.within(dates.merge(valued, terms.kinks, watched, drops), self.time, max(self.cells))
        paths = Paths(model, self.time, terms.maturity, self.count, generator, self.state)
        live = _WeightedLife(self._settled, self.time, self.state.expand(self.count, -1), terms.status, watch)
        live.weights = live.distances = self.state.new_ones(self.count)
        live.extras = self.state.new_zeros(self.count, 1 + self.state.shape[1])
        waiting, decided = sorted(self.cells), self.time
        for t in [self.time, *times]:
            if t > live.time:
                self._advance(live, paths, t, generator)
            is_sampled = t > waiting[0] - dates.TOLERANCE
            is_needed = (terms.american or not self.driver.linear) and dates.contains(valued, t)
            if len(live.rows) and (is_sampled or is_needed):
                greeks = self._greeks(t, live.states, live.status)
                if terms.american:
                    self._exercise(live, t, t - decided, greeks)
                if not self.driver.linear:
                    live.extras = self._linearised(t, live.states, greeks)
                if is_sampled:
                    yield Sample(t, self.cells[waiting.pop(0)], live.rows, live.states, live.weights, greeks)
                live.keep(live.weights > 0)
                decided = t
            if not (len(live.rows) and waiting):
                return

    def _advance(self, live: _WeightedLife, paths: Paths, t: float, generator: torch.Generator) -> None:
        growth, watch = (live.extras * (t - live.time)).exp(), live.watch
        states = paths.step(live.states, live.rows, t) * growth[:, 1:]
        live.weights = live.weights * growth[:, 0] * self.model.discount(live.time, t)
        if watch is not None and watch.barrier.times is None and watch.barrier.after is None:
            # The chance of no knock-out, as a weight, is less noisy than a draw.
            live.weights *= watch.survival([(live.time, t)], torch.stack([live.states, states]))[0]
            live.advance(t, states, live.weights == 0)
        else:
            lots = None if watch is None else torch.rand(len(states), generator=generator).to(states)
            live.advance(t, states, live.touches(t, states, lots))
        live.keep(live.is_open)

    def _greeks(self, t: float, states: Tensor, status: Tensor) -> PathGreeks:
        if t > self.time:
            return self.valuation.held(t, states, status)
        greeks = self.valuation.continuation(t, self.state)
        return PathGreeks(
            *(x.expand(len(states), *x.shape[1:]) for x in (greeks.price, greeks.delta, greeks.gamma))
        )

    def _settled(self, t: float, states: Tensor, status: Tensor, touched: Tensor | None) -> Settlement:
        """The policy along the paths. It leaves an American's choice to `_exercise`."""
        terms = self.valuation.terms
        if not terms.american and dates.contains(terms.events, t):
            return self.valuation.settled(t, states, status, touched)
        if dates.contains(terms.kinks, t):
            outcome = terms.product.outcome(t, states, status, touched)
        else:
            outcome = Outcome() if touched is None else terms.product.touch(status, touched)
        return settle(replace(outcome, choice=None), states[:, 0])

    def _exercise(self, live: _WeightedLife, t: float, years: float, held: PathGreeks) -> None:
        """Lower the weights by the chance that a path met the boundary in the last `years`, by a bridge.

        Beside it the time value grows with the square of the distance, which gives that distance.
        """
        terms, states, status = self.valuation.terms, live.states, live.status
        paid = terms.payoff.greeks(states, 1)
        can = (paid.price > 0) & (status == terms.product.holder_status)
        speed = variance_of(self.model, t, states, held.delta - paid.delta).clamp(min=1e-60).sqrt()
        gap = held.price - paid.price
        ends = can & (gap <= 1e-12 * paid.price)
        distances, live.weights = torch.where(can, 2 * gap.relu() / speed, _FAR), live.weights * ~ends
        if years > 2 * dates.EVE and ends.any():
            live.weights *= -(-2 * live.distances * distances / years).expm1()
        # Where no path is exercised there may be no boundary.
        live.distances = distances if ends.any() or t == self.time else torch.full_like(gap, _FAR)

    def _linearised(self, t: float, states: Tensor, greeks: PathGreeks) -> Tensor:
        """The driver's slopes in the price and in each cash delta, which act as a rate and as drifts."""
        with torch.enable_grad():
            both = torch.cat([greeks.price[:, None], greeks.delta], 1).requires_grad_()
            linear = PathGreeks.of(both[:, 0], both[:, 1:])
            slopes = gradient(
                self.driver.excess(t, (t, t), states, linear, self.valuation.terms.factors), both
            )
        return slopes / torch.nn.functional.pad(states.clamp(min=1e-30), (1, 0), value=1.0)
