"""The way from one date to a later one, through every moment at which a barrier is watched."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.contracts.barrier import Barrier
from osmhedge.contracts.events import Flags
from osmhedge.expectation.problem import Problem
from osmhedge.expectation.watch import Watch
from osmhedge.inputs import dates
from osmhedge.numerics.draws import Shocks, spread_over_legs

Paths = Float[Tensor, "stop path coordinate"]
"""The start; each leg's end; and after a leg to an ex-date, the points after the drop too."""

_BRIDGES = (250, 25)
"""In the life of a continuous barrier on an index that is not log-normal; and on one spot with a smile."""
_LONGEST_BRIDGE = 0.5
"""In years. What a touch pays is discounted from its mean time within the bridge."""


def upwards(problem: Problem) -> Float[Tensor, " coordinate"]:
    """The move in the space that raises all the spots, or a reduced space's index, by a factor of e."""
    space = problem.space
    return (torch.arange(space.size) < len(space.leverage)).double()


@dataclass(frozen=True)
class MonitoredStep:
    problem: Problem
    time: float
    end: float
    is_watched: bool = True
    """False leaves out the barrier, for statuses or states that it does not threaten."""

    @cached_property
    def barrier(self) -> Barrier | None:
        """If it is watched on the way, or at the end."""
        barrier = self.problem.terms.product.barrier
        if barrier is None or not self.is_watched:
            return None
        is_seen = barrier.times is None or dates.within(barrier.times, self.time, self.end)
        return barrier if is_seen or barrier.wait(self.end) is not None else None

    @cached_property
    def legs(self) -> list[tuple[float, float]]:
        barrier, space, before_the_end = self.barrier, self.problem.space, self.end - 2 * dates.TOLERANCE
        if barrier is None:
            return [(self.time, self.end)]
        inner = dates.merge(space.carry.ex_dates, barrier.times or (space.knots or ()))
        legs = list(pairwise([self.time, *dates.within(inner, self.time, before_the_end), self.end]))
        if barrier.times is not None:
            return legs
        longest = _LONGEST_BRIDGE if barrier.pays else math.inf
        longest = (
            longest
            if Watch(barrier, self.problem.model).is_bridged_exactly
            else barrier.maturity / _BRIDGES[space.steps_far and barrier.option.size == 1]
        )
        cuts = (
            [a + x for x in dates.evenly(b - a, max(1, math.ceil((b - a) / longest)))[:-1]] for a, b in legs
        )
        return list(pairwise(dates.merge(*cuts, *legs)))

    @cached_property
    def stops(self) -> list[float]:
        """The time of each row of the paths. An eve stands before each drop."""
        ex_dates = self.problem.space.carry.ex_dates
        times = [self.time]
        for _, end in self.legs:
            times += [end - dates.EVE, end] if dates.contains(ex_dates, end) else [end]
        return times

    @cached_property
    def sizes(self) -> list[int]:
        return [self.problem.space.shocks(*leg) for leg in self.legs]

    def shocks(self, copies: int, pairs: int, generator: torch.Generator, like: Tensor) -> Shocks:
        return spread_over_legs(self.problem.space.size, sum(self.sizes), copies, pairs, generator, like)

    def paths(self, points: Tensor, shocks: Tensor) -> Paths:
        """`points` and `shocks` broadcast, and their leading axes become one."""
        space, rows = self.problem.space, [points.expand(*shocks.shape[:-1], -1)]
        for leg, shock in zip(self.legs, shocks.split(self.sizes, -1), strict=True):
            rows.append(space.step(rows[-1], *leg, shock))
            if dates.contains(space.carry.ex_dates, leg[1]):
                rows.append(space.drop(leg[1], rows[-1]))
        return torch.stack(rows).flatten(1, -2)

    def eve(self, paths: Paths) -> Tensor:
        """The points at the end, before any drop."""
        return paths[-2 if dates.contains(self.problem.space.carry.ex_dates, self.end) else -1]

    @cached_property
    def checked(self) -> list[int]:
        """The stops at which the index may be found beyond the barrier, with no bridge to it."""
        if (barrier := self.barrier) is None:
            return []
        if barrier.times is None:
            return [n for n in range(1, len(self.stops)) if self.stops[n] - self.stops[n - 1] < 2 * dates.EVE]
        return [n for n, t in enumerate(self.stops) if n and barrier.watches(t)]

    def survival(self, paths: Paths) -> tuple[Float[Tensor, " path"], Float[Tensor, " path"]]:
        """The chance that each path has no touch, and the mean of what a touch pays, discounted to `time`."""
        barrier, model, states = self.barrier, self.problem.model, self.problem.space.states(paths)
        assert barrier is not None
        if barrier.times is None:
            later, chances = states[1:], Watch(barrier, model).survival(list(pairwise(self.stops)), states)
        else:
            later = states[self.checked]
            chances = (~barrier.is_reached(later.flatten(0, 1))).view(later.shape[:2]).to(states)
        alive, paid = chances.prod(0), torch.zeros_like(states[0, :, 0])
        if barrier.pays:
            falls = -torch.nn.functional.pad(chances.cumprod(0), (0, 0, 1, 0), value=1.0).diff(dim=0)
            paid += (
                falls * barrier.paid(later.flatten(0, 1)).view_as(falls) * self._discounts(barrier, states)
            ).sum(0)
        if not barrier.watches(self.end):
            lost = alive * Watch(barrier, model).is_lost(self.end, states[-1])
            paid += barrier.pays * lost * barrier.paid(states[-1]) * model.discount(self.time, self.end)
            alive = alive - lost
        return alive, paid

    def _discounts(self, barrier: Barrier, states: Tensor) -> Tensor:
        """From a touch on each checked stop, or within each bridge."""
        model = self.problem.model
        factors = states.new_tensor([[model.discount(self.time, t)] for t in self.stops])
        if barrier.times is not None:
            return factors[self.checked]
        return factors[:-1] * (factors[1:] / factors[:-1]) ** Watch(barrier, model).timing(
            list(pairwise(self.stops)), states
        )

    def taken(self, points: Tensor, generator: torch.Generator) -> tuple[Tensor, Flags | None]:
        """One random path from each point: its end, before any drop, and whether it touched the barrier."""
        paths = self.paths(points, torch.randn(len(points), sum(self.sizes), generator=generator).to(points))
        if self.barrier is None:
            return self.eve(paths), None
        return self.eve(paths), self.survival(paths)[0] <= torch.rand(len(points), generator=generator).to(
            points
        )
