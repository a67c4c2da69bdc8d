"""The value of waiting by a short simulation, with the later networks behind it.

It does not use the networks of its own date, and so can check and correct them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice, pairwise

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.expectation.across_levels import AcrossLevels
from osmhedge.expectation.continuation import Continuations
from osmhedge.expectation.lifecycle import Lifecycle
from osmhedge.expectation.monitored_step import MonitoredStep
from osmhedge.expectation.problem import Problem
from osmhedge.inputs import dates
from osmhedge.numerics import draws
from osmhedge.numerics.draws import CHUNK, Shocks
from osmhedge.numerics.greeks import PathGreeks

_WINDOW = 0.1
"""A simulation passes dates for up to this share of the maturity."""
_MOST_DATES = 8
_MOST_LEGS = 16
"""The most legs of a step across levels."""


def observation_dates(problem: Problem, t: float = 0.0) -> Iterator[float]:
    """The events after `t`, with the grid's dates between them where one step cannot be that long."""
    # In one coordinate the networks are close enough for the bias of a long move under a smile to show.
    steps_far = problem.steps_far and (problem.space.is_exact or not problem.tuning.is_1d)
    for time, following in pairwise([*dates.within(problem.grid, t, math.inf), math.inf]):
        is_event = problem.terms.american or dates.contains(problem.terms.events, time)
        if (
            is_event
            or dates.contains(problem.breaks, time)
            or not steps_far
            or _is_too_long(problem, t, following)
        ):
            yield (t := time)


def _is_too_long(problem: Problem, start: float, end: float) -> bool:
    return float(problem.space.over(start, end).deviations.max()) > problem.tuning.longest_deviation


@dataclass(frozen=True)
class InnerSimulation:
    """A simulation from `time` through a few dates. One short step would only echo the next network."""

    problem: Problem
    continuation: Continuations
    time: float
    status: int
    to_maturity: bool = False
    """Whether it passes every date, so that it takes on no network's error."""

    @staticmethod
    def of(problem: Problem, continuation: Continuations, time: float, status: int) -> "InnerSimulation":
        kind = _AcrossLevels if problem.terms.product.has_levels else InnerSimulation
        return kind(problem, continuation, time, status)

    @cached_property
    def times(self) -> tuple[float, ...]:
        problem, maturity = self.problem, self.problem.terms.maturity
        if self.to_maturity:
            return dates.merge([self.time], dates.within(problem.breaks, self.time, maturity), [maturity])
        start, (first, *later) = self.time, islice(observation_dates(problem, self.time), _MOST_DATES)
        # Beyond a marked kink the networks are smooth, and their errors are measured on their own dates.
        events = pairwise([*dates.within(problem.terms.events, start, math.inf), math.inf])
        kink = next(x for x, following in events if dates.is_marked(x, following, maturity))
        end = min(start + _WINDOW * maturity, kink + dates.TOLERANCE)
        times = (first, *(x for x in later if x <= end and not _is_too_long(problem, start, x)))
        if problem.space.is_exact or not (problem.steps_far and problem.space.takes_quadrature(start, first)):
            return start, *times
        # Under a skew rare draws carry much of a value. A lattice finds them, and it serves two moves.
        stops = dates.merge(problem.terms.events, problem.terms.ex_dates)
        return (start, *(x for x in times[:-1] if dates.contains(stops, x)), times[-1])[:3]

    @property
    def reach(self) -> Float[Tensor, " coordinate"]:
        """How far each coordinate typically moves in the whole simulation."""
        return self.problem.space.reach(self.time, self.times[-1])

    @property
    def is_smooth(self) -> bool:
        """Whether gradients along the paths give delta."""
        return self.problem.driver.linear and not any(map(self.problem.jumps_at, self.times[1:]))

    @property
    def cost(self) -> float:
        """The cost of one path, in evaluations of a network."""
        terms = self.problem.terms
        valued = {self.times[-1], *(x for x in self.times[1:] if not self.is_smooth or terms.has_event(x))}
        return max(len(valued - {terms.maturity}), sum(self._sizes) / self.problem.space.size / 3)

    def shocks(self, pairs: int, generator: torch.Generator, like: Tensor, copies: int = 1) -> Shocks:
        space, total = self.problem.space, sum(self._sizes)
        size = total if total == 2 and not space.is_exact else space.size
        return draws.spread_over_legs(size, total, copies, pairs, generator, like)

    def miss(self, points: Tensor, network: PathGreeks, shocks: Shocks) -> PathGreeks:
        """The simulated mean from each point less `network`, the networks' Greeks there, in float64.

        There is one copy of the shocks, or one for each point. The result has a delta only if `is_smooth`.
        """
        size, count, order = max(1, CHUNK // len(points)), shocks.weights.shape[1], int(self.is_smooth)
        total = network.up_to(order).scaled(-1.0)
        for values, weights in zip(shocks.values.split(size, 1), shocks.weights.split(size, 1), strict=True):
            part = partial(self._sum, network=network, shocks=Shocks(values, weights / count))
            total += PathGreeks.by_autograd(part, points, order)
        return total

    def bumps(self, directions: Tensor, gamma: Tensor) -> Float[Tensor, " path"]:
        """How far to go along each direction for a difference, given the networks' gamma in the coordinates.

        It is a share of the simulation's deviation in the way that delta then changes. That suits a spread of
        two assets that move as one, which a bump by either's own vol would overshoot.
        """
        moves = self.problem.space.over(self.time, self.times[-1])
        normal = torch.nn.functional.normalize((gamma @ directions[:, :, None])[:, :, 0], eps=1e-300)
        deviation = ((normal @ moves.covariance.to(normal) * normal).sum(1).clamp(min=0) * moves.years).sqrt()
        longest = (self.reach.clamp(max=0.5).to(normal) / directions.abs()).amin(1)
        across = (deviation / (normal * directions).sum(1).abs()).nan_to_num(math.inf)
        if directions.shape[1] == 2:  # A bend that the networks miss may lie across the way that moves least.
            inverse = torch.linalg.pinv(moves.covariance * moves.years, 1e-9).to(directions)
            across = across.minimum((directions @ inverse * directions).sum(1).rsqrt())
        return self._bump_share * across.clamp(0.02 * longest, longest)

    @property
    def _bump_share(self) -> float:
        """A draw that jumps makes a narrow difference noisy."""
        return 0.4 if self.is_smooth else 0.6

    @cached_property
    def _sizes(self) -> list[int]:
        return [self.problem.space.shocks(time, later) for time, later in pairwise(self.times)]

    def _sum(self, start: Tensor, network: PathGreeks, shocks: Shocks) -> Float[Tensor, " path"]:
        """The weighted sum, over the draws, of the discounted cash and of the networks' value at the end."""
        problem, space, points = self.problem, self.problem.space, start[:, None, :]
        total = start.new_zeros(len(start) * shocks.weights.shape[1])
        policy = problem.product.policy(self.continuation, valued_from=self.times[-1])
        life, noise = Lifecycle(policy, self.time, total[:, None], self.status), torch.zeros_like(start)
        for period, shock in zip(pairwise(self.times), shocks.values.split(self._sizes, 2), strict=True):
            time, later = period
            points = space.step(points, time, later, shock)
            if space.is_exact and len(self.times) > 2:
                moves = shock @ space.over(time, later).root.T.to(start)
                weights = (
                    life.is_open.view(len(start), -1) * shocks.weights * space.carry.discount(self.time, time)
                )
                noise += (weights[:, None, :] @ moves)[:, 0]
            ends, weights = (
                points.flatten(0, 1),
                life.is_open.to(total) * space.carry.discount(self.time, later),
            )
            if not problem.driver.linear:
                value = problem.product.value(later, self.continuation(later), life.status)
                excess = problem.excess(later, period, ends, PathGreeks.by_autograd(value, ends, 1))
                total = total + weights * (later - time) * excess
            settlement = life.advance(later, ends)
            total = total + weights * (settlement.value if later == self.times[-1] else settlement.earned)
            points = points if later == self.times[-1] else space.drop(later, ends).view_as(points)
        # Where some paths stop, mirror images no longer cancel. A delta hedge, which gains nothing, does.
        hedge = (
            network.delta.to(start)
            + (network.gamma.to(start) @ (start - start.detach())[:, :, None])[:, :, 0]
        )
        return (total.view(len(start), -1) * shocks.weights).sum(1) - (hedge * noise).sum(1)


class _AcrossLevels(InnerSimulation):
    """A product with levels takes one step, up to its next event, and integrates the jumps out."""

    @cached_property
    def times(self) -> tuple[float, ...]:
        problem, t, barrier = self.problem, self.time, self.problem.terms.product.barrier
        first, *later = dates.within(problem.grid, t, math.inf)
        if problem.terms.american or not problem.driver.linear:
            return t, first
        stops = dates.within(dates.merge(problem.terms.events, problem.breaks), t, math.inf)
        end = min(t + _WINDOW * problem.terms.maturity, stops[0])
        if (barrier is not None and barrier.threatens(self.status)) or not problem.space.is_exact:
            end = min(end, t + (end - t) * _MOST_LEGS / _legs(MonitoredStep.of(problem, (t, end))))
        return t, max([first, *dates.within(later, t, end)])

    @property
    def is_smooth(self) -> bool:
        return False

    @property
    def cost(self) -> float:
        return 1 + _legs(self._rule.step) / (6 if self.problem.space.is_exact else 2)

    def shocks(self, pairs: int, generator: torch.Generator, like: Tensor, copies: int = 1) -> Shocks:
        return self._rule.step.shocks(copies, pairs, generator, like)

    def miss(self, points: Tensor, network: PathGreeks, shocks: Shocks) -> PathGreeks:
        miss, step = super().miss(points, network, shocks), self._rule.step
        if self.problem.driver.linear:
            return miss
        excess = self.problem.excess(step.start, step.period, points.double(), network.up_to(1))
        return PathGreeks.of(miss.price + step.years * excess)

    @property
    def _bump_share(self) -> float:
        """A wide difference blurs the errors beside a level. A narrow one needs a lattice's low noise."""
        return 0.25 if self.problem.space.is_exact and self.problem.space.size <= 2 else 0.45

    def _sum(self, start: Tensor, network: PathGreeks, shocks: Shocks) -> Float[Tensor, " path"]:
        status = torch.full((len(start), 1), self.status, device=start.device)
        return self._rule.sums(start[None], status, shocks)[0, :, 0]

    @cached_property
    def _rule(self) -> AcrossLevels:
        end = self.times[1]
        return AcrossLevels.of(self.problem, (self.time, end), self.continuation(end), [self.status])


def _legs(step: MonitoredStep) -> float:
    return sum(step.sizes) / step.space.size
