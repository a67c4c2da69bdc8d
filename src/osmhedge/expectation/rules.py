"""The choice of the rule that takes an expectation over a step."""

from collections.abc import Sequence

from osmhedge.expectation.across_levels import AcrossLevels
from osmhedge.expectation.continuation import Continuation
from osmhedge.expectation.pathwise import Pathwise, Quadrature
from osmhedge.expectation.problem import Problem
from osmhedge.expectation.rule import Rule
from osmhedge.expectation.step import Step
from osmhedge.markets.drivers import Period


def rule_for(
    problem: Problem,
    period: Period,
    later: Continuation | None,
    statuses: Sequence[int],
    theta: float = 1.0,
    exactly: bool = False,
) -> Rule:
    """The rule for a trade in one of `statuses`. `theta` is ϑ_y, the earlier date's share of a driver."""
    has_levels = problem.terms.product.has_levels
    if has_levels and (across := AcrossLevels.of(problem, period, later, statuses, exactly)).has_jumps:
        return across
    step, explicit = Step(problem.space, *period), 0.0 if problem.driver.linear else 1 - theta
    if step.takes_quadrature and not explicit:
        return Quadrature(problem, step, later)
    return Pathwise(problem, step, later, not has_levels and problem.jumps_at(step.end), explicit)
