"""The terms of an American's premium at one date."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from osmhedge.expectation.continuation import Continuation
from osmhedge.expectation.problem import Problem
from osmhedge.expectation.step_greeks import ValueFunction
from osmhedge.inputs import dates
from osmhedge.markets.drivers import Period
from osmhedge.networks.exercise_premium import MOST_DRIFT, ExercisePremium
from osmhedge.numerics.greeks import PathGreeks

NEAR = 0.3
"""Points count as on the boundary where (W - G) / c is this close to -1/2."""
STEEPNESS = math.sqrt(2 / math.pi)
"""How fast that ratio rises there, for each deviation of the step."""


def premium_of(
    problem: Problem, period: Period, waiting: ValueFunction, later: Continuation | None, points: Tensor
) -> ExercisePremium | None:
    """None where the cost of holding the payoff is not known. Its drift is measured at `points`."""
    option, forward, space = problem.terms.payoff.forward(), problem.product.forward, problem.space
    if not problem.terms.american or option is None or forward is None:
        return None
    spread = problem.driver.spread_on(option.sign * option.strike, period)
    if spread is None or (spread and problem.directions is not None):
        return None
    moves = space.over(*period)
    years, growth = moves.years, moves.growth.clone()
    growth[: len(space.leverage)] += spread
    premium = ExercisePremium(
        years, (space.carry.rate.mean(*period) + spread) * years, 0.0, (growth * years).to(points)
    )

    def distance(waiting: ValueFunction, premium: ExercisePremium, points: Tensor) -> Tensor:
        """From the boundary, in deviations of a year's move."""
        ratio = (waiting(points) - forward(points)) / premium.carry(forward, points).clamp(min=1e-12)
        return (ratio + 0.5) / STEEPNESS * math.sqrt(premium.years)

    near = distance(waiting, premium, points).abs() < NEAR / STEEPNESS * math.sqrt(years)
    points = points[near & (forward(points) > 0) & (premium.carry(forward, points) > 1e-9)]
    if not len(points):
        return premium
    # One deviation of the step, straight into the exercise region.
    paid = PathGreeks.by_autograd(forward, points, 1)
    inward = paid.delta @ moves.covariance.to(points) * years
    deviation = (inward * paid.delta).sum(1).sqrt().clamp(min=1e-30)
    inner, outer = (points + sign * inward / deviation[:, None] for sign in (1, -1))
    bend = (forward(inner) + forward(outer)) / 2 - paid.price
    drift = (bend - forward(points + premium.shift) + paid.price) / deviation
    # A carry that rises towards the continuation region acts as a drift does, and so does a moving boundary.
    drift -= (premium.carry(forward, inner) - premium.carry(forward, outer)) / (
        2 * premium.carry(forward, points)
    )
    if later is not None and later.premium is not None and not dates.contains(problem.terms.kinks, period[1]):
        ahead = partial(later.waiting, status=later.holder_status)
        moved = distance(ahead, later.premium, points) - distance(waiting, premium, points)
        drift += moved / math.sqrt(years)
    return replace(premium, drift=float(torch.nan_to_num(drift).median().clamp(-MOST_DRIFT, MOST_DRIFT)))
