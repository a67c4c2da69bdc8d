"""Lower and upper bounds on today's price, from paths that training never saw."""

import math
from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

from osmhedge.contracts import dates
from osmhedge.pricing.evidence import Bounds
from osmhedge.pricing.valuation import holder_exercises
from osmhedge.seeds import stream
from osmhedge.training.labels import Step
from osmhedge.training.problem import Problem, ValueFunction

Continuations = Callable[[float], ValueFunction | None]
"""The continuation value at each grid date, and None at maturity."""


def power_of_two(budget: float, least: int, most: int) -> int:
    """Sobol points are balanced in powers of two."""
    return min(max(2 ** round(math.log2(max(budget, 1))), least), most)


def observation_dates(problem: Problem) -> tuple[float, ...]:
    """Time 0 and the exercise dates, if one exact step reaches each from the last; else the whole grid."""
    chart = problem.chart
    is_exact = chart.shocks(100.0) == chart.shocks(1e-6)
    return (0.0, *problem.terms.exercise_dates) if is_exact else problem.grid


def price_bounds(problem: Problem, continuation: Continuations, evaluations: int, like: Tensor) -> Bounds:
    """Both bounds from one martingale M, whose increments are V(n+1, X(n+1)) - Eₙ V(n+1, ·).

    The lower bound is the mean of payoff - M where the learned policy stops. The upper bound is the mean of
    the largest payoff - M over the exercise dates. Each holds however poor the networks are.
    """
    chart, times = problem.chart, observation_dates(problem)
    generator = stream(problem.seed, "bounds")
    paths = 64 if len(times) == 2 else 1024 if len(times) <= 40 else 512
    pairs = power_of_two(evaluations / (2 * paths * (len(times) - 1)), 16, 2**15)
    points = chart.origin.to(like).expand(paths, -1)
    martingale = torch.zeros_like(points[:, 0], dtype=torch.float64)
    lower, upper = torch.zeros_like(martingale), torch.full_like(martingale, -torch.inf)
    alive = torch.ones_like(martingale, dtype=torch.bool)
    for time, later in pairwise(times):
        held = continuation(later)
        step = Step(problem, time, later - time, problem.value(later, held))
        expected = step.expectation(points, pairs, generator).double() * problem.discount(time)
        shock = torch.randn(paths, chart.shocks(step.dt), generator=generator).to(like)
        points = chart.step(points, step.dt, shock)
        martingale += step.value(points).double() * problem.discount(later) - expected
        if dates.contains(problem.terms.exercise_dates, later):
            paid = problem.payoff(points)
            hedged = paid.double() * problem.discount(later) - martingale
            non_negative = problem.terms.payoff.non_negative
            stops = alive if held is None else alive & holder_exercises(held(points), paid, non_negative)
            # No optimal policy stops early for nothing, so those dates may be left out of the maximum.
            counts = (paid > 0) | (held is None or not non_negative)
            upper = torch.where(counts, torch.maximum(upper, hedged), upper)
            lower, alive = torch.where(stops, hedged, lower), alive & ~stops
    rounding = _rounding_error(problem, like.dtype)
    lower_se, upper_se = (math.hypot(float(x.std()) / math.sqrt(paths), rounding) for x in (lower, upper))
    return Bounds(float(lower.mean()), lower_se, float(upper.mean()), upper_se)


def _rounding_error(problem: Problem, dtype: torch.dtype) -> float:
    """What rounding the spots and the payoff does to a price. The paths share it, so no scatter shows it."""
    paid = problem.terms.payoff.quote(problem.probe, 1)
    size = paid.price.abs() + (paid.delta * problem.probe).abs().sum(1)
    return torch.finfo(dtype).eps * float(size.mean())
