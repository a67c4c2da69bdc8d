"""Lower and upper bounds on today's price, from paths that training never saw."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from osmhedge.contracts import dates
from osmhedge.numerics import draws
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.evidence import Bounds
from osmhedge.pricing.solution import Continuation
from osmhedge.pricing.valuation import holder_exercises
from osmhedge.training.labels import Step
from osmhedge.training.problem import Problem
from osmhedge.training.walk import Continuations, observation_dates

_TO_THE_LIMIT = 3.0
"""What halving a step changes, times this, exceeds what is left if errors fall with the step's root."""


def price_bounds(problem: Problem, continuation: Continuations, evaluations: int, like: Tensor) -> Bounds:
    """Both bounds from one martingale M, whose increments are V(n+1, X(n+1)) - Eₙ V(n+1, ·).

    The lower bound is the mean of payoff - M where the learned policy stops. The upper bound is the mean of
    the largest payoff - M over the exercise dates. Each holds however poor the networks are. An American's
    premium counts as cash, paid to a holder who waits. Both are then moved out by what time steps hide.
    """
    chart, times, terms = problem.chart, observation_dates(problem), problem.terms
    generator = stream(problem.seed, "bounds")
    paths = 64 if len(times) == 2 else 1024 if len(times) <= 40 else 256 if len(chart.origin) == 1 else 512
    pairs = draws.power_of_two(evaluations / (2 * paths * (len(times) - 1)), 16, 2**15)
    points = chart.origin.to(like).expand(paths, -1)
    gains, exercise_gap, step_gap = torch.zeros(3, paths, dtype=torch.float64, device=like.device)
    lower, upper = torch.zeros_like(gains), torch.full_like(gains, -torch.inf)
    alive = torch.ones_like(gains, dtype=torch.bool)
    for n, (time, later) in enumerate(pairwise([*times, math.inf])):
        held, discount = continuation(time), problem.discount(time)
        if dates.contains(terms.exercise_dates, time) or terms.american:
            paid, non_negative = problem.payoff(points), terms.payoff.non_negative
            hedged = paid.double() * discount + gains
            stops = alive if held is None else alive & holder_exercises(held(points), paid, non_negative)
            # No optimal policy stops early for nothing, so those dates may be left out of the maximum.
            counts = (paid > 0) | (held is None or not non_negative)
            upper = torch.where(counts, torch.maximum(upper, hedged), upper)
            if (
                terms.american
                and n % 2 == 0
                and held is not None
                and (ahead := continuation(later)) is not None
            ):
                exercise_gap += (
                    alive * discount * _of_one_date(problem, times[n : n + 3], held, ahead, points, generator)
                )
            lower, alive = torch.where(stops, hedged, lower), alive & ~stops
        if held is None and later == math.inf:
            break
        step = Step(problem, time, later - time, problem.value(later, continuation(later)))
        if held is not None and held.premium is not None:
            gains += discount * held.added(points, held.waiting(points))
        if not chart.is_exact:
            step_gap += alive * discount * _of_half_steps(step, points, generator)
        gains += discount * step.expectation(points, pairs, generator).double()
        points = chart.step(
            points, step.dt, torch.randn(paths, chart.shocks(step.dt), generator=generator).to(like)
        )
        gains -= problem.discount(later) * step.value(points).double()
    rounding = _rounding_error(problem)
    lower_se, upper_se = (math.hypot(float(x.std()) / math.sqrt(paths), rounding) for x in (lower, upper))
    hidden = sum(
        _TO_THE_LIMIT * abs(float(x.mean())) + 2 * float(x.std()) / math.sqrt(paths)
        for x in (exercise_gap, step_gap)
    )
    return Bounds(float(lower.mean()) - hidden, lower_se, float(upper.mean()) + hidden, upper_se, hidden)


def _of_one_date(
    problem: Problem,
    times: Sequence[float],
    held: Continuation,
    ahead: Continuation,
    points: Tensor,
    generator: torch.Generator,
) -> Tensor:
    """What an American's value would lose if the second of three dates were left out."""
    time, later, last = times
    value = problem.value(later, ahead)
    right = Step(problem, time, later - time, lambda points: value(points) - ahead.waiting(points))
    waiting, paid = held.waiting(points), problem.payoff(points)
    without = waiting - right.expectation(points, 16, generator)
    coarse = replace(held, premium=held.premium and held.premium.stretched((last - time) / (later - time)))
    return paid.maximum(waiting + held.added(points, waiting)) - paid.maximum(
        without + coarse.added(points, without)
    )


def _of_half_steps(step: Step, points: Tensor, generator: torch.Generator) -> Tensor:
    """What the step's expectation gains if the market takes twice as many sub-steps, on the same noise."""
    size = len(step.problem.chart.origin)
    fine = draws.antithetic(len(points), 8, 2 * step.problem.chart.shocks(step.dt), generator, points)
    whole, within = fine.values.chunk(2, 2)
    halves = torch.stack([(whole + sign * within).unflatten(2, (-1, size)) for sign in (1, -1)], 3).flatten(2)
    return step.mean(points, replace(fine, values=halves / math.sqrt(2))) - step.mean(
        points, replace(fine, values=whole)
    )


def _rounding_error(problem: Problem) -> float:
    """What rounding the spots and the payoff does to a price. The paths share it, so no scatter shows it."""
    paid = problem.terms.payoff.quote(problem.probe, 1)
    size = paid.price.abs() + (paid.delta * problem.probe).abs().sum(1)
    return torch.finfo(torch.float32).eps * float(size.mean())
