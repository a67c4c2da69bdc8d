"""The terms of an American's premium at one date. `networks.exercise_premium` explains them."""

import math
from dataclasses import replace
from functools import partial

from torch import Tensor

from osmhedge.expectation.estimators import ValueFunction
from osmhedge.expectation.rule import Rule
from osmhedge.inputs import dates
from osmhedge.networks.exercise_premium import NEAR, STEEPNESS, ExercisePremium, boundary_drift
from osmhedge.numerics.greeks import PathGreeks


def premium_of(rule: Rule, waiting: ValueFunction, points: Tensor) -> ExercisePremium | None:
    """The premium, or None where the cost of holding the payoff is not known. `points` measure its drift."""
    problem, step, later = rule.problem, rule.step, rule.later
    option, forward, moves = problem.terms.payoff.forward(), problem.product.forward, step.moves
    if not problem.terms.american or option is None or forward is None:
        return None
    spread = problem.driver.spread_on(option.sign * option.strike, step.period)
    if spread is None or (spread and problem.directions is not None):
        return None
    years, growth, rate = step.years, moves.growth.clone(), step.space.carry.rate.mean(*step.period)
    growth[: len(step.space.leverage)] += spread
    premium = ExercisePremium(years, (rate + spread) * years, 0.0, (growth * years).to(points))

    def distances(waiting: ValueFunction, premium: ExercisePremium, points: Tensor) -> Tensor:
        return (waiting(points) - forward(points)) / premium.carry(forward, points).clamp(min=1e-12) + 0.5

    if not len(points := points[distances(waiting, premium, points).abs() < NEAR]):
        return premium
    # The points move by one deviation of the step, straight into the exercise region and out of it.
    paid, carry, now = (
        PathGreeks.by_autograd(forward, points, 1),
        premium.carry(forward, points),
        distances(waiting, premium, points),
    )
    inward = paid.delta @ moves.covariance.to(points) * years
    deviation = (inward * paid.delta).sum(1).sqrt().clamp(min=1e-30)
    inner, outer = (points + sign * inward / deviation[:, None] for sign in (1, -1))
    drifts = ((forward(inner) + forward(outer)) / 2 - forward(points + premium.shift)) / deviation
    # A carry that rises towards the continuation region acts as a drift does, and so does a moving boundary.
    drifts -= (premium.carry(forward, inner) - premium.carry(forward, outer)) / (2 * carry)
    if later is not None and later.premium is not None and not dates.contains(problem.terms.kinks, step.end):
        then = distances(partial(later.waiting, status=later.holder_status), later.premium, points)
        drifts += (then * math.sqrt(later.premium.years / years) - now) / STEEPNESS
    return replace(premium, drift=float(boundary_drift(drifts, now, paid.price, carry)))
