"""The paths behind the bounds of `duality`, with inner expectations by simulation."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from osmhedge.contracts.events import Choice, Party, Settlement
from osmhedge.evidence.duality import Ledger
from osmhedge.expectation.continuation import Continuation, Continuations
from osmhedge.expectation.estimators import ValueFunction
from osmhedge.expectation.inner_simulation import observation_dates
from osmhedge.expectation.lifecycle import Lifecycle
from osmhedge.expectation.monitored_step import MonitoredStep
from osmhedge.expectation.problem import Problem
from osmhedge.expectation.rules import rule_for
from osmhedge.expectation.step import Step
from osmhedge.inputs import dates
from osmhedge.numerics import draws
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.evidence import Bounds

_MOVES_A_NETWORK = {True: 16, False: 4}
"""This many moves cost about as much as a network's evaluation: if they are exact, and under a local vol."""
_NODES = 48


def price_bounds(
    problem: Problem, continuation: Continuations, evaluations: int, like: Tensor, is_quick: bool = False
) -> Bounds:
    """An American's premium counts as cash, paid to a holder who waits. A quick check takes fewer paths."""
    space, terms, times = problem.space, problem.terms, (0.0, *observation_dates(problem))
    generator, (paths, pairs) = stream(problem.seed, "bounds"), _sizes(problem, times, evaluations, is_quick)
    points, touched = space.origin.to(like).expand(paths, -1), None
    life = Lifecycle(problem.product.policy(continuation), 0.0, points, terms.status)
    gains, exercise_gap, step_gap = torch.zeros(3, paths, dtype=torch.float64, device=like.device)
    has_ended, entries, parties = ~life.is_open, [], []
    for n, (time, later) in enumerate(pairwise([*times, math.inf])):
        held, discount, was_open = continuation(time), problem.model.discount(0.0, time), life.is_open
        settlement, points = life.advance(time, points, touched), space.drop(time, points)
        if n:
            gains -= discount * settlement.value.double()
        if settlement.outcome.cash is not None:
            gains += discount * settlement.outcome.cash.double()
        party, amounts, ends, *choices = _entry(settlement)
        entries.append((gains.clone(), discount * amounts, ends, *choices))
        parties.append([party])
        if held is None:
            break
        ahead, has_ended = continuation(later), has_ended | ends
        if terms.american and n % 2 == 0:
            lost = _without_one_date(problem, times[n : n + 3], held, ahead, points, generator)
            may_choose = was_open & ~ends & (life.status == held.holder_status)
            exercise_gap += discount * lost.where(may_choose, 0.0)
        if settlement.premium is not None:
            gains += discount * settlement.premium
        if len(rows := (~has_ended).nonzero()[:, 0]):
            rule = rule_for(problem, (time, later), ahead, range(len(terms.product.statuses())), exactly=True)
            gains[rows] += discount * rule.mean(points[rows], life.status[rows], pairs, generator).double()
        if not space.is_exact:
            step_gap += discount * _with_half_steps(problem, life, points, later, ahead, pairs, generator)
        points, touched = MonitoredStep.of(problem, (time, later), exactly=True).taken(points, generator)
    gains, amounts, ends, allowed, chosen = (
        torch.stack(column)[None] for column in zip(*entries, strict=True)
    )
    ledger = Ledger(gains, amounts, ends, allowed, chosen, life.status.new_tensor(parties))
    return ledger.bounds([exercise_gap[None], step_gap[None]], [_rounding_error(problem)])[0]


def _sizes(problem: Problem, times: Sequence[float], evaluations: int, is_quick: bool) -> tuple[int, int]:
    """The number of paths, and of the pairs of draws for each inner expectation."""
    space, tuning = problem.space, problem.tuning
    paths = 64 if len(times) == 2 else 1024 if len(times) <= 40 else tuning.bound_paths
    paths = max(64, paths // 4) if is_quick else paths
    moves = (
        sum(MonitoredStep.of(problem, (0.0, times[-1]), exactly=True).sizes) / space.size * space.steps_far
    )
    # In one coordinate the networks are so close that the bounds need nearly all their draws.
    cost = max(len(times) - 1, moves / _MOVES_A_NETWORK[space.is_exact] / (16 if tuning.is_1d else 1))
    return paths, draws.power_of_two(evaluations / (2 * paths * cost), 16, 2**15)


def _entry(settlement: Settlement) -> tuple[Party, Tensor, Tensor, Tensor, Tensor]:
    """Whose choice it is, its amounts, where the trade must end, and where the choice is open and made."""
    outcome, never = settlement.outcome, torch.zeros_like(settlement.held, dtype=torch.bool)
    choice = outcome.choice or Choice(Party.HOLDER, torch.zeros_like(settlement.held))
    ends, allowed, chosen = (
        never if x is None else x for x in (outcome.ends, outcome.open_to_choice(), settlement.chosen)
    )
    return choice.party, choice.amount.double(), ends, allowed, chosen


def _without_one_date(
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
    (time, later, last), status = times, ahead.holder_status
    value, step = problem.product.value(later, ahead, status), Step(problem.space, time, later)
    waiting, paid = held.waiting(points, status), problem.product.payoff(points)

    def gain(points: Tensor) -> Tensor:
        """What the choice on that date adds. No network holds beyond a barrier that ends the trade."""
        gains = value(points) - ahead.waiting(points, status)
        if (barrier := problem.terms.product.barrier) is None or barrier.after is not None:
            return gains
        return gains.masked_fill(barrier.is_reached(problem.space.states(points)), 0.0)

    without = waiting - step.sampled(gain, points, 16, generator)
    coarse = replace(held, premium=held.premium and held.premium.stretched((last - time) / (later - time)))
    fine_value = waiting + held.added(points, waiting, status)
    return paid.maximum(fine_value) - paid.maximum(without + coarse.added(points, without, status))


def _with_half_steps(
    problem: Problem,
    life: Lifecycle,
    points: Tensor,
    later: float,
    ahead: Continuation | None,
    pairs: int,
    generator: torch.Generator,
) -> Tensor:
    """What each open path's expectation gains if the market takes twice as many moves, on the same noise."""
    step, gains = Step(problem.space, life.time, later), torch.zeros_like(points[:, 0])
    # A long step's change is noisier, and there are fewer such steps.
    one_in = problem.tuning.halved_one_in if problem.space.steps_far else 1
    pairs, is_tried = one_in * max(8, pairs // 8 * problem.steps_far), life.rows % one_in == 0
    for status in life.status[is_tried].unique().tolist():
        rows, value = (life.status == status) & is_tried, problem.product.value(later, ahead, status)
        if step.takes_quadrature and not problem.jumps_at(later):
            gains[rows] = _halved_by_quadrature(step, value, points[rows]).to(gains)
        else:
            parts = points[rows].split(max(1, draws.CHUNK // pairs))
            gains[rows] = torch.cat([_halved_on_draws(step, value, x, pairs, generator) for x in parts])
    return one_in * life.is_open * gains


def _halved_by_quadrature(step: Step, value: ValueFunction, points: Tensor) -> Tensor:
    def expected(step: Step, value: ValueFunction) -> ValueFunction:
        return lambda x: step.greeks(value, x, step.nodes(_NODES, x)).price

    middle = (step.start + step.end) / 2
    in_two = expected(replace(step, end=middle), expected(replace(step, start=middle), value))
    return in_two(points) - expected(step, value)(points)


def _halved_on_draws(
    step: Step, value: ValueFunction, points: Tensor, pairs: int, generator: torch.Generator
) -> Tensor:
    fine = draws.antithetic(len(points), pairs, 2 * step.space.shocks(*step.period), generator, points)
    whole, within = fine.values.chunk(2, 2)
    halves = [(whole + sign * within).unflatten(2, (-1, step.space.size)) for sign in (1, -1)]
    finer = step.mean(value, points, replace(fine, values=torch.stack(halves, 3).flatten(2) / math.sqrt(2)))
    return finer - step.mean(value, points, replace(fine, values=whole))


def _rounding_error(problem: Problem) -> float:
    """What rounding the spots and the payoff to float32 does to a price."""
    paid = problem.terms.payoff.greeks(problem.probe, 1)
    size = paid.price.abs() + (paid.delta * problem.probe).abs().sum(1)
    return torch.finfo(torch.float32).eps * float(size.mean())
