"""Lower and upper bounds on today's price, from paths that training never saw."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from osmhedge.contracts.events import Party, Settlement
from osmhedge.contracts.product import statuses_like
from osmhedge.expectation.continuation import Continuation, Continuations
from osmhedge.expectation.group_step import expectation
from osmhedge.expectation.inner_simulation import observation_dates
from osmhedge.expectation.monitored_step import MonitoredStep
from osmhedge.expectation.pathwise import Step
from osmhedge.expectation.problem import Problem
from osmhedge.inputs import dates
from osmhedge.numerics import draws
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.evidence import Bounds

TO_THE_LIMIT = 3.0
"""What halving a step changes, times this, exceeds what is left if errors fall with the step's root."""
_TRIED_ONE_IN = 16
_MOVES_A_NETWORK = (4, 16)
"""So many cost about as much as its evaluation: under a local vol, and if they are exact. On one asset
the networks are so close that the bounds need all their draws."""


class _Hindsight:
    """On each path, the best that `party` could do, against the other party's learned policy."""

    def __init__(self, party: Party, like: Tensor) -> None:
        self._party, self.open = party, torch.ones_like(like, dtype=torch.bool)
        self._best = torch.full_like(like, -torch.inf)

    @property
    def amounts(self) -> Tensor:
        return self._party * self._best

    def see(self, settled: Settlement, gains: Tensor, discount: float) -> None:
        """`gains` have the event's cash, but not the amount of its choice."""
        outcome, choice = settled.outcome, settled.outcome.choice
        if outcome.ends is not None:
            self._offer(outcome.ends, gains)
            self.open &= ~outcome.ends
        if choice is not None:
            is_own, allowed = choice.party is self._party, outcome.open_to_choice()
            assert allowed is not None and settled.chosen is not None
            self._offer(allowed if is_own else settled.chosen, gains + discount * choice.amount.double())
            self.open &= ~settled.chosen | is_own

    def _offer(self, where: Tensor, amounts: Tensor) -> None:
        self._best = torch.where(self.open & where, self._best.maximum(self._party * amounts), self._best)


def price_bounds(problem: Problem, continuation: Continuations, evaluations: int, like: Tensor) -> Bounds:
    """Both bounds from one martingale M, whose increments are V(n+1, X(n+1)) - Eₙ V(n+1, ·).

    Each is the mean of the cash paid less M. For the upper the holder chooses with hindsight, and for the
    lower the issuer does; the other follows the learned policy. Both hold however poor the networks are. An
    American's premium counts as cash, paid to a holder who waits. Both then move out by what time steps hide.
    """
    space, product, times = problem.space, problem.product, observation_dates(problem)
    generator = stream(problem.seed, "bounds")
    paths = 64 if len(times) == 2 else 1024 if len(times) <= 40 else 256 if space.size == 1 else 512
    moves = sum(MonitoredStep(problem, 0.0, times[-1]).sizes) / space.size * space.steps_far
    cost = max(len(times) - 1, moves / _MOVES_A_NETWORK[space.is_exact] / (16 if space.size == 1 else 1))
    pairs = draws.power_of_two(evaluations / (2 * paths * cost), 16, 2**15)
    points = space.origin.to(like).expand(paths, -1)
    status = statuses_like(points, problem.terms.status)
    gains, exercise_gap, step_gap = torch.zeros(3, paths, dtype=torch.float64, device=like.device)
    lower, upper = _Hindsight(Party.ISSUER, gains), _Hindsight(Party.HOLDER, gains)
    # A long step's change is noisier, and there are fewer of them.
    touched, few = None, max(8, pairs // 8 * problem.steps_far)
    # On one asset that change is tiny, and a few paths with many draws measure it best.
    one_in = _TRIED_ONE_IN if space.steps_far and space.size == 1 else 1
    is_tried = torch.arange(paths, device=like.device) % one_in == 0
    for n, (time, later) in enumerate(pairwise([*times, math.inf])):
        held, discount = continuation(time), problem.model.discount(0.0, time)
        points, outcome = product.arrival(time, points, status, touched)
        settled, status = product.settled(points, status, outcome, held), outcome.following(status)
        if n:
            gains -= discount * settled.value.double()
        if outcome.cash is not None:
            gains += discount * outcome.cash.double()
        if problem.terms.american and n % 2 == 0 and held is not None:
            lost = _of_one_date(problem, times[n : n + 3], held, continuation(later), points, generator)
            exercise_gap += (lower.open & (status == held.holder_status)) * discount * lost
        lower.see(settled, gains, discount)
        upper.see(settled, gains, discount)
        if held is None:
            break
        if held.premium is not None:
            gains += discount * held.added(points, held.waiting(points, status), status)
        ahead, rows = continuation(later), (lower.open | upper.open).nonzero()[:, 0]
        if len(rows):
            mean = expectation(problem, (time, later), ahead, points[rows], status[rows], pairs, generator)
            gains[rows] += discount * mean.double()
        weights = discount * (lower.open & upper.open)
        for own in () if space.is_exact else status[is_tried].unique().tolist():
            step, rows = (
                Step(problem, time, later, product.value(later, ahead, own)),
                (status == own) & is_tried,
            )
            step_gap[rows] += (
                one_in * weights[rows] * _of_half_steps(step, points[rows], one_in * few, generator)
            )
        points, touched = MonitoredStep(problem, time, later).taken(points, generator)
    hidden = sum(
        TO_THE_LIMIT * abs(float(x.mean())) + 2 * _standard_error(x) for x in (exercise_gap, step_gap)
    )
    rounding = _rounding_error(problem)
    low, high = lower.amounts, upper.amounts
    low_se, high_se = (math.hypot(_standard_error(x), rounding) for x in (low, high))
    return Bounds(float(low.mean()) - hidden, low_se, float(high.mean()) + hidden, high_se, hidden)


def _standard_error(amounts: Tensor) -> float:
    return float(amounts.std()) / math.sqrt(len(amounts))


def _of_one_date(
    problem: Problem,
    times: Sequence[float],
    held: Continuation,
    ahead: Continuation | None,
    points: Tensor,
    generator: torch.Generator,
) -> Tensor:
    """What an American's value would lose if the second of three dates were left out. A kink never is."""
    if ahead is None or dates.contains(problem.terms.kinks, times[1]):
        return torch.zeros_like(points[:, 0])
    time, later, last = times
    status = ahead.holder_status
    value = problem.product.value(later, ahead, status)
    right = Step(problem, time, later, lambda points: value(points) - ahead.waiting(points, status))
    waiting, paid = held.waiting(points, status), problem.product.payoff(points)
    without = waiting - right.expectation(points, 16, generator)
    coarse = replace(held, premium=held.premium and held.premium.stretched((last - time) / (later - time)))
    fine_value, coarse_value = (
        waiting + held.added(points, waiting, status),
        without + coarse.added(points, without, status),
    )
    return paid.maximum(fine_value) - paid.maximum(coarse_value)


def _of_half_steps(step: Step, points: Tensor, pairs: int, generator: torch.Generator) -> Tensor:
    """What the step's expectation gains if the market takes twice as many sub-steps, on the same noise."""
    space = step.problem.space
    if space.takes_quadrature(*step.period) and not step.problem.jumps_at(step.end):
        later = replace(step, time=(step.time + step.end) / 2)
        earlier = replace(step, end=later.time, value=lambda x: later.on_a_line(x).price)
        return earlier.on_a_line(points).price - step.on_a_line(points).price
    if len(points) > 1 and len(points) * pairs > draws.CHUNK:
        return torch.cat([_of_half_steps(step, part, pairs, generator) for part in points.chunk(2)])
    fine = draws.antithetic(len(points), pairs, 2 * space.shocks(step.time, step.end), generator, points)
    whole, within = fine.values.chunk(2, 2)
    halves = [(whole + sign * within).unflatten(2, (-1, space.size)) for sign in (1, -1)]
    finer = step.mean(points, replace(fine, values=torch.stack(halves, 3).flatten(2) / math.sqrt(2)))
    return finer - step.mean(points, replace(fine, values=whole))


def _rounding_error(problem: Problem) -> float:
    """What rounding the spots and the payoff does to a price. The paths share it, so no scatter shows it."""
    paid = problem.terms.payoff.greeks(problem.probe, 1)
    size = paid.price.abs() + (paid.delta * problem.probe).abs().sum(1)
    return torch.finfo(torch.float32).eps * float(size.mean())
