"""The walk of a product whose jumps can be integrated out."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.expectation.across_levels import Crossing
from osmhedge.expectation.continuation import Continuations
from osmhedge.expectation.inner_simulation import WINDOW, Walk
from osmhedge.expectation.problem import Problem
from osmhedge.inputs import dates
from osmhedge.numerics.draws import Shocks
from osmhedge.numerics.greeks import PathGreeks

_MOST_LEGS = 16


@dataclass(frozen=True)
class Leap(Walk):
    """It takes one step, up to the next event."""

    @cached_property
    def times(self) -> tuple[float, ...]:
        problem, t = self.problem, self.time
        first, *later = dates.within(problem.grid, t, math.inf)
        if problem.terms.american or not problem.driver.linear:
            return t, first
        stops = dates.within(dates.merge(problem.terms.events, problem.breaks), t, math.inf)
        end = min(t + WINDOW * problem.terms.maturity, stops[0])
        if self._is_threatened or not problem.space.is_exact:
            end = min(end, t + (end - t) * _MOST_LEGS / self._legs(Crossing.of(problem, (t, end), None)))
        return t, max([first, *dates.within(later, t, end)])

    @property
    def is_smooth(self) -> bool:
        return False

    @property
    def cost(self) -> float:
        return 1 + self._legs(self._crossing) / (6 if self.problem.space.is_exact else 2)

    def shocks(self, pairs: int, generator: torch.Generator, like: Tensor, copies: int = 1) -> Shocks:
        return self._crossing.course.shocks(copies, pairs, generator, like)

    def excess(self, points: Tensor, network: PathGreeks, shocks: Shocks) -> PathGreeks:
        found = super().excess(points, network, shocks)
        if self.problem.driver.linear:
            return found
        start, end = self.times
        added = self.problem.excess(start, (start, end), points.double(), network.up_to(1))
        return PathGreeks.of(found.price + (end - start) * added)

    def _sum(self, start: Tensor, network: PathGreeks, shocks: Shocks) -> Float[Tensor, " path"]:
        status = torch.full((len(start), 1), self.status, device=start.device)
        return self._crossing.sums(start[None], status, shocks)[0, :, 0]

    @property
    def _is_threatened(self) -> bool:
        barrier = self.problem.terms.product.barrier
        return barrier is not None and barrier.threatens(self.status)

    @cached_property
    def _crossing(self) -> Crossing:
        crossing = Crossing.of(self.problem, (self.time, self.times[1]), self.continuation(self.times[1]))
        return crossing if self._is_threatened else crossing.unwatched()

    def _legs(self, crossing: Crossing) -> float:
        return sum(crossing.course.sizes) / self.problem.space.size


def walk_of(problem: Problem, continuation: Continuations, time: float, status: int) -> Walk:
    return (Walk if not problem.terms.product.has_levels else Leap)(problem, continuation, time, status)
