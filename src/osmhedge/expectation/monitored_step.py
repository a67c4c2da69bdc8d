"""A step that passes through every moment at which a barrier is watched."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.contracts.events import Flags
from osmhedge.expectation.bridges import Bridges
from osmhedge.expectation.problem import Problem
from osmhedge.expectation.step import Step
from osmhedge.expectation.watch import Watch
from osmhedge.inputs import dates
from osmhedge.markets.drivers import Period
from osmhedge.markets.state_space import square_root
from osmhedge.numerics.draws import Shocks, spread_over_legs
from osmhedge.numerics.seeds import stream

Paths = Float[Tensor, "stop path coordinate"]
"""The points at the step's start and at each leg's end. An ex-date has one stop on each side of its drop."""

_BRIDGES = 250
"""The Brownian bridges in the life of a continuous barrier on a basket, or under Heston."""
_BROWNIAN_BRIDGES = 16
"""The same for spots that touch it alone, under flat vols or smiles, whose bridges are nearly exact."""
_LONGEST_BRIDGE = 0.5
"""The most years in a bridge if a touch pays, as the payment is discounted from its mean time there."""


@dataclass(frozen=True)
class MonitoredStep(Step):
    watch: Watch | None = None
    """The barrier, if it is watched on the way or at the end."""
    visits_dates: bool = True
    """Whether a path stops on each of the barrier's dates. Else bridges give the chance of a touch."""

    @classmethod
    def of(cls, problem: Problem, period: Period, exactly: bool = False) -> Self:
        """Bridges are far less noisy than paths, but `exactly` rules out their small bias on dates."""
        barrier = problem.terms.product.barrier
        is_seen = barrier is not None and (
            barrier.times is None
            or dates.within(barrier.times, *period)
            or barrier.wait(period[1]) is not None
        )
        if not is_seen or (watch := problem.watch) is None:
            return cls(problem.space, *period)
        is_bridged = watch.correlation is not None and not (exactly or watch.barrier.pays)
        return cls(problem.space, *period, watch, watch.barrier.times is not None and not is_bridged)

    @cached_property
    def legs(self) -> list[Period]:
        if self.watch is None:
            return [self.period]
        barrier, space = self.watch.barrier, self.space
        inner = dates.merge(space.carry.ex_dates, (barrier.times if self.visits_dates else space.knots) or ())
        legs = list(
            pairwise([self.start, *dates.within(inner, self.start, self.end - 2 * dates.TOLERANCE), self.end])
        )
        if self.visits_dates:
            return legs
        if self.watch.is_bridged_exactly:
            longest = _LONGEST_BRIDGE if barrier.pays else math.inf
        else:
            longest = barrier.maturity / (_BRIDGES if self.watch.correlation is None else _BROWNIAN_BRIDGES)
        cuts = (
            [a + x for x in dates.evenly(b - a, max(1, math.ceil((b - a) / longest)))[:-1]] for a, b in legs
        )
        return list(pairwise(dates.merge(*cuts, *legs)))

    @cached_property
    def stops(self) -> list[float]:
        """The time of each row of the paths."""
        times = [self.start]
        for _, end in self.legs:
            times += [end - dates.EVE, end] if dates.contains(self.space.carry.ex_dates, end) else [end]
        return times

    @cached_property
    def checked(self) -> list[int]:
        """The stops at which the index may be found beyond the barrier, with no bridge that leads there."""
        if self.watch is None:
            return []
        if self.watch.barrier.times is None:
            return [n for n in range(1, len(self.stops)) if self.stops[n] - self.stops[n - 1] < 2 * dates.EVE]
        return [n for n, t in enumerate(self.stops) if n and self.watch.barrier.watches(t)]

    @cached_property
    def sizes(self) -> list[int]:
        """How many normal draws each leg takes."""
        return [self.space.shocks(*leg) for leg in self.legs]

    def shocks(self, copies: int, pairs: int, generator: torch.Generator, like: Tensor) -> Shocks:
        return spread_over_legs(self.space.size, sum(self.sizes), copies, pairs, generator, like)

    def paths(self, points: Tensor, shocks: Tensor) -> Paths:
        """`points` and `shocks` broadcast, and their leading axes become one."""
        space, rows = self.space, [points.expand(*shocks.shape[:-1], -1)]
        for leg, shock in zip(self.legs, shocks.split(self.sizes, -1), strict=True):
            rows.append(space.step(rows[-1], *leg, shock))
            if dates.contains(space.carry.ex_dates, leg[1]):
                rows.append(space.drop(leg[1], rows[-1]))
        return torch.stack(rows).flatten(1, -2)

    def eve(self, paths: Paths) -> Tensor:
        """The points at the step's end, before any drop."""
        return paths[-2 if dates.contains(self.space.carry.ex_dates, self.end) else -1]

    @cached_property
    def bridges(self) -> dict[int, Bridges]:
        """The bridges that need samples, by the stop at which each starts."""
        if self.watch is None or self.visits_dates or (correlation := self.watch.correlation) is None:
            return {}
        watched, bridges = self.watch.barrier.times, {}
        for n, (start, end) in enumerate(pairwise(self.stops)):
            within = dates.within(watched or (), start, end - 2 * dates.TOLERANCE)
            if within or (watched is None and len(correlation) > 1 and end - start > 2 * dates.EVE):
                shares = [(t - start) / (end - start) for t in within]
                bridges[n] = self._bridge(shares, correlation, start, end)
        return bridges

    def _bridge(self, shares: Sequence[float], correlation: Tensor, start: float, end: float) -> Bridges:
        return Bridges.of(shares, square_root(correlation), stream("bridges", start, end))

    def _clear(self, states: Tensor) -> Float[Tensor, "stop path"]:
        """Whether the states at the `checked` stops lie clear of a barrier that has dates."""
        assert self.watch is not None
        return (~self.watch.barrier.is_reached(states.flatten(0, 1))).view(states.shape[:2]).to(states)

    def survival(self, paths: Paths, lots: Tensor) -> tuple[Float[Tensor, " path"], Float[Tensor, " path"]]:
        """The chance that each path has no touch, and the mean that a touch pays, discounted to `start`.

        `lots` number the paths, for `Bridges.survival`.
        """
        assert self.watch is not None
        barrier, states = self.watch.barrier, self.space.states(paths)
        if barrier.times is None:
            later, chances = states[1:], self.watch.survival(list(pairwise(self.stops)), states)
        else:
            later = states[self.checked]
            chances = self._clear(later)
        alive, paid = torch.ones_like(states[0, :, 0]), torch.zeros_like(states[0, :, 0])
        for n, bridges in self.bridges.items():
            (start,), (end,) = self.watch.bridged([(self.stops[n], self.stops[n + 1])], states[n : n + 2])
            if barrier.times is None:
                chances[n] = bridges.survival(start, end, lots)
            else:
                alive *= bridges.survival(start, end, lots)
        alive *= chances.prod(0)
        if barrier.pays:
            falls = -torch.nn.functional.pad(chances.cumprod(0), (0, 0, 1, 0), value=1.0).diff(dim=0)
            amounts = barrier.paid(later.flatten(0, 1)).view_as(falls)
            paid += (falls * amounts * self._discounts(self.watch, states)).sum(0)
        if not barrier.watches(self.end):
            lost = alive * self.watch.is_lost(self.end, states[-1])
            paid += barrier.pays * lost * barrier.paid(states[-1]) * self.discount
            alive = alive - lost
        return alive, paid

    def taken(self, points: Tensor, generator: torch.Generator) -> tuple[Tensor, Flags | None]:
        """One random path from each point: its end, before any drop, and whether it touched the barrier."""
        paths = self.paths(points, torch.randn(len(points), sum(self.sizes), generator=generator).to(points))
        if self.watch is None:
            return self.eve(paths), None
        lots = torch.rand(len(points), generator=generator).to(points)
        return self.eve(paths), self.survival(paths, torch.arange(len(lots), device=lots.device))[0] <= lots

    def _discounts(self, watch: Watch, states: Tensor) -> Tensor:
        """The discount factors from a touch on each checked stop, or from one within each bridge."""
        factors = states.new_tensor([[self.space.carry.discount(self.start, t)] for t in self.stops])
        if watch.barrier.times is not None:
            return factors[self.checked]
        return factors[:-1] * (factors[1:] / factors[:-1]) ** watch.timing(list(pairwise(self.stops)), states)
