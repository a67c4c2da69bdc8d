"""Values by simulation: from a state to a later date, with the networks behind it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice, pairwise

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.contracts.events import settle
from osmhedge.contracts.product import statuses_like
from osmhedge.expectation.continuation import Continuations
from osmhedge.expectation.problem import Problem
from osmhedge.inputs import dates
from osmhedge.markets.state_space import StateSpace
from osmhedge.numerics import draws
from osmhedge.numerics.draws import CHUNK, Shocks
from osmhedge.numerics.greeks import PathGreeks

_MOST_LEGS = 8
WINDOW = 0.1
"""A walk passes events for up to this share of the maturity."""


def _is_too_long(space: StateSpace, start: float, end: float) -> bool:
    """In such a step rare draws carry the mean, and errors are understated. A line's reach further."""
    return float(space.over(start, end).deviations.max()) > (3.0 if space.size == 1 else 1.0)


def observation_dates(problem: Problem, t: float = 0.0) -> tuple[float, ...]:
    """`t` and the later events, with the grid's dates between where a step cannot be that long."""
    return (t, *_later_observations(problem, t))


def _later_observations(problem: Problem, t: float) -> Iterator[float]:
    # On one asset the networks are close enough for a long move's bias to show.
    steps_far = problem.steps_far and (problem.space.is_exact or problem.space.size > 1)
    for time, following in pairwise([*dates.within(problem.grid, t, math.inf), math.inf]):
        is_event = problem.terms.american or dates.contains(problem.terms.events, time)
        is_needed = is_event or dates.contains(problem.breaks, time)
        if is_needed or not steps_far or _is_too_long(problem.space, t, following):
            yield (t := time)


@dataclass(frozen=True)
class Walk:
    """It gives the value of waiting at `time`, independently of that date's network."""

    problem: Problem
    continuation: Continuations
    time: float
    status: int

    @cached_property
    def times(self) -> tuple[float, ...]:
        """After one short step, a simulation would only echo the next date's network."""
        problem, maturity = self.problem, self.problem.terms.maturity
        start, (first, *later) = self.time, islice(_later_observations(problem, self.time), _MOST_LEGS)
        # Beyond a marked kink the networks are smooth, and their errors are measured on their own dates.
        events = pairwise([*dates.within(problem.terms.events, start, math.inf), math.inf])
        kink = next(x for x, following in events if dates.is_marked(x, following, maturity))
        end = min(start + WINDOW * maturity, kink + dates.TOLERANCE)
        times = (first, *(x for x in later if x <= end and not _is_too_long(problem.space, start, x)))
        if problem.space.is_exact or not (problem.steps_far and problem.space.takes_quadrature(start, first)):
            return start, *times
        # Under a skew rare draws carry much of a value. A lattice finds them, and it serves two moves.
        stops = dates.merge(problem.terms.events, problem.terms.ex_dates)
        return (start, *(x for x in times[:-1] if dates.contains(stops, x)), times[-1])[:3]

    @property
    def reach(self) -> Float[Tensor, " coordinate"]:
        return self.problem.space.reach(self.time, self.times[-1])

    @property
    def is_smooth(self) -> bool:
        """Whether gradients along the paths give delta."""
        return self.problem.driver.linear and not any(map(self.problem.jumps_at, self.times[1:]))

    @property
    def cost(self) -> float:
        """Of one path, in evaluations of a network."""
        terms = self.problem.terms
        valued = {
            self.times[-1],
            *(x for x in self.times[1:] if not self.is_smooth or terms.has_event(x)),
        }
        networks = len(valued - {terms.maturity})
        return max(networks, sum(self._sizes) / self.problem.space.size / 3)

    def shocks(self, pairs: int, generator: torch.Generator, like: Tensor, copies: int = 1) -> Shocks:
        space, total = self.problem.space, sum(self._sizes)
        size = total if total == 2 and not space.is_exact else space.size
        return draws.spread_over_legs(size, total, copies, pairs, generator, like)

    def excess(self, points: Tensor, network: PathGreeks, shocks: Shocks) -> PathGreeks:
        """The mean from each point less `network`, the quote of order 2 there, in float64.

        There is one copy of the shocks, or one for each point. There is a delta only if the walk is smooth.
        """
        size, count, order = max(1, CHUNK // len(points)), shocks.weights.shape[1], int(self.is_smooth)
        total = network.up_to(order).scaled(-1.0)
        for values, weights in zip(shocks.values.split(size, 1), shocks.weights.split(size, 1), strict=True):
            part = partial(self._sum, network=network, shocks=Shocks(values, weights / count))
            total += PathGreeks.by_autograd(part, points, order)
        return total

    @cached_property
    def _sizes(self) -> list[int]:
        return [self.problem.space.shocks(time, later) for time, later in pairwise(self.times)]

    def _sum(self, start: Tensor, network: PathGreeks, shocks: Shocks) -> Float[Tensor, " path"]:
        problem, points = self.problem, start[:, None, :]
        total = start.new_zeros(len(start) * shocks.weights.shape[1])
        alive, noise = torch.ones_like(total), torch.zeros_like(start)
        status, product = statuses_like(total, self.status), problem.product
        for period, shock in zip(pairwise(self.times), shocks.values.split(self._sizes, 2), strict=True):
            time, later = period
            points = problem.space.step(points, time, later, shock)
            if problem.space.is_exact and len(self.times) > 2:
                moves = shock @ problem.space.over(time, later).root.T.to(start)
                noise += ((alive.view(len(start), -1) * shocks.weights)[:, None, :] @ moves)[:, 0]
            flat, held = points.flatten(0, 1), self.continuation(later)
            value, alive = product.value(later, held, status), alive * problem.model.discount(time, later)
            if not problem.driver.linear:
                excess = problem.excess(later, period, flat, PathGreeks.by_autograd(value, flat, 1))
                total = total + alive * (later - time) * excess
            if later == self.times[-1] or held is None:
                total = total + alive * value(flat)
                break
            flat, outcome = product.arrival(later, flat, status)
            points, status = flat.view_as(points), outcome.following(status)
            waiting = torch.zeros_like(total) if outcome.choice is None else held.waiting(flat, status)
            premium = held.added(flat, waiting, status)
            settled = settle(outcome, waiting + premium)
            total, alive = total + alive * settled.with_going_on(premium), alive * ~settled.ends
        # Where some paths stop, mirror images no longer cancel. A delta hedge, which gains nothing, does.
        hedge = (
            network.delta.to(start)
            + (network.gamma.to(start) @ (start - start.detach())[:, :, None])[:, :, 0]
        )
        return (total.view(len(start), -1) * shocks.weights).sum(1) - (hedge * noise).sum(1)

    def bumps(self, directions: Tensor, gamma: Tensor) -> Float[Tensor, " path"]:
        """How far to go along each direction for a difference, given the networks' gamma in the space.

        It is a share of the walk's deviation in the way that delta then changes. That suits a spread of two
        assets that move as one, which a bump by either's own vol would overshoot.
        """
        moves = self.problem.space.over(self.time, self.times[-1])
        normal = torch.nn.functional.normalize((gamma @ directions[:, :, None])[:, :, 0], eps=1e-300)
        deviation = ((normal @ moves.covariance.to(normal) * normal).sum(1).clamp(min=0) * moves.years).sqrt()
        own = (self.reach.clamp(max=0.5).to(normal) / directions.abs()).amin(1)
        across = (deviation / (normal * directions).sum(1).abs()).nan_to_num(math.inf)
        return (0.4 if self.is_smooth else 0.6) * across.clamp(0.02 * own, own)
