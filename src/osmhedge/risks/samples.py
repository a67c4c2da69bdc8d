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
from osmhedge.contracts.product import statuses_like
from osmhedge.expectation.watch import Watch
from osmhedge.inputs import dates
from osmhedge.markets.drivers import Driver
from osmhedge.markets.model import MarketModel
from osmhedge.numerics.greeks import PathGreeks, gradient
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.valuation import Valuation
from osmhedge.risks.paths import Paths

_CELLS = 24
"""In a trade's life."""
_SECOND = 0.3
"""The share of a period at which its mean Greeks are taken again."""
_FAR = 1e6


@dataclass(frozen=True)
class Cell:
    """A sample stands for this `share` of the time from `start` to `end`."""

    start: float
    end: float
    share: float = 1.0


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


@dataclass
class _Living:
    """The paths on which the trade lives."""

    rows: Tensor
    states: Tensor
    status: Tensor
    weights: Tensor
    distances: Tensor
    """From an American's boundary, in roots of years."""
    extras: Tensor
    """What a driver adds to the weight's rate of growth, and to each factor's."""

    def keep(self, flags: Tensor) -> None:
        for name, values in vars(self).items():
            setattr(self, name, values[flags])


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
        """By the time of their samples, which keep away from the spike in gamma before an event."""
        terms, found = self.valuation.terms, dict[float, Cell]()
        edges = [self.time, *dates.within(dates.merge(terms.kinks, terms.ex_dates), self.time, math.inf)]
        for start, end in pairwise(edges):
            if self.is_steady:
                shares = (0.0, _SECOND)[: 1 if len(edges) > _CELLS else 2]
                found |= {start + x * (end - start): Cell(start, end, 1 / len(shares)) for x in shares}
                continue
            least = 2 if len(edges) <= 2 * _CELLS else 1
            count = max(least, round(_CELLS * (end - start) / (terms.maturity - self.time)))
            for a, b in pairwise([0.0, *dates.evenly(end - start, count)]):
                found[self._middle(start + a, start + b)] = Cell(start + a, start + b)
        return found

    def _middle(self, start: float, end: float) -> float:
        """On a close barrier's date the networks need no further step."""
        barrier, middle = self.valuation.terms.product.barrier, (start + end) / 2
        near = dates.within((barrier and barrier.times) or (), start, start + 0.8 * (end - start))
        return min(near, key=lambda t: abs(t - middle), default=middle)

    def __iter__(self) -> Iterator[Sample]:
        terms, model, generator = self.valuation.terms, self.model, stream("sensitivities")
        barrier, drops = terms.product.barrier, dates.with_eves(terms.ex_dates)
        quoted = dates.merge([self.time], self.cells, drops if terms.american else ())
        watched = (
            [] if barrier is None or Watch(barrier, model).is_bridged_exactly else barrier.simulated_times
        )
        times = dates.within(dates.merge(quoted, terms.kinks, watched, drops), self.time, max(self.cells))
        paths = Paths(model, self.time, terms.maturity, self.count, generator, self.state)
        states = self.state.expand(self.count, -1)
        rows, ones = torch.arange(self.count, device=states.device), torch.ones_like(states[:, 0])
        extras = states.new_zeros(self.count, 1 + states.shape[1])
        live = _Living(rows, states, statuses_like(states, terms.status), ones, ones, extras)
        waiting, decided = sorted(self.cells), self.time
        for before, t in pairwise([self.time, self.time, *times]):
            if t > before:
                self._advance(live, paths, before, t, generator)
            is_sampled = t > waiting[0] - dates.TOLERANCE
            is_needed = (terms.american or not self.driver.linear) and dates.contains(quoted, t)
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

    def _advance(
        self, live: _Living, paths: Paths, start: float, end: float, generator: torch.Generator
    ) -> None:
        model, barrier, before = self.model, self.valuation.terms.product.barrier, live.states
        growth, touched = (live.extras * (end - start)).exp(), None
        live.states = paths.step(before, live.rows, end) * growth[:, 1:]
        live.weights = live.weights * growth[:, 0] * model.discount(start, end)
        if barrier is not None and barrier.times is None and barrier.after is None:  # A weight is less noisy.
            live.weights *= Watch(barrier, model).survival(
                [(start, end)], torch.stack([before, live.states])
            )[0]
            touched = live.weights == 0
        elif barrier is not None:
            draws = torch.rand(len(before), generator=generator).to(before)
            touched = Watch(barrier, model).touches((start, end), before, live.states, draws)
        settled = self._settled(end, live.states, live.status, touched)
        live.status = settled.outcome.following(live.status)
        live.keep(~settled.ends)

    def _greeks(self, t: float, states: Tensor, status: Tensor) -> PathGreeks:
        if t > self.time:
            return self.valuation.held(t, states, status)
        greeks = self.valuation.continuation(t, self.state)
        return PathGreeks(
            *(x.expand(len(states), *x.shape[1:]) for x in (greeks.price, greeks.delta, greeks.gamma))
        )

    def _settled(self, t: float, states: Tensor, status: Tensor, touched: Tensor | None) -> Settlement:
        """An American's choice is left to `_exercise`."""
        terms = self.valuation.terms
        if not terms.american and dates.contains(terms.events, t):
            return self.valuation.settled(t, states, status, touched)
        if dates.contains(terms.kinks, t):
            outcome = terms.product.outcome(t, states, status, touched)
        else:
            outcome = Outcome() if touched is None else terms.product.touch(status, touched)
        return settle(replace(outcome, choice=None), states[:, 0])

    def _exercise(self, live: _Living, t: float, years: float, held: PathGreeks) -> None:
        """Lower the weights by the chance that a path met the boundary in the last `years`, by a bridge.

        Beside it the time value grows with the square of the distance, which gives that distance.
        """
        terms, states, status = self.valuation.terms, live.states, live.status
        paid = terms.payoff.greeks(states, 1)
        can = (paid.price > 0) & (status == terms.product.holder_status)
        risks = (held.delta - paid.delta) * self.model.volatility(t, states)
        speed = (risks @ self.model.correlation.to(risks) * risks).sum(1).clamp(min=1e-60).sqrt()
        gap = held.price - paid.price
        ends = can & (gap <= 1e-12 * paid.price)
        distances, live.weights = torch.where(can, 2 * gap.relu() / speed, _FAR), live.weights * ~ends
        if years > 2 * dates.EVE and ends.any():
            live.weights *= -(-2 * live.distances * distances / years).expm1()
        # Where no path is exercised there may be no boundary.
        live.distances = distances if ends.any() or t == self.time else torch.full_like(gap, _FAR)

    def _linearised(self, t: float, states: Tensor, greeks: PathGreeks) -> Tensor:
        with torch.enable_grad():
            both = torch.cat([greeks.price[:, None], greeks.delta], 1).requires_grad_()
            own = PathGreeks.of(both[:, 0], both[:, 1:])
            slopes = gradient(self.driver.excess(t, (t, t), states, own, self.valuation.terms.factors), both)
        return slopes / torch.nn.functional.pad(states.clamp(min=1e-30), (1, 0), value=1.0)
