"""A date's out-of-sample residual: the gap between its network and a fresh expectation of the later value."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from osmhedge.expectation.problem import Problem
from osmhedge.expectation.rule import Rule
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.seeds import stream

_STATES = 48
FEWEST_PAIRS = 64


def fresh_points(problem: Problem, time: float, like: Tensor) -> Tensor:
    """Real-world states at `time` that training has not seen."""
    shock = torch.randn(_STATES, problem.space.size, generator=stream(problem.seed, "fresh", time)).to(like)
    start = problem.space.origin.to(like).expand_as(shock)
    return problem.space.scatter(time, start, shock, torch.ones_like(shock[:, :1]))


def residual(
    rule: Rule,
    waiting: Callable[[Tensor, Tensor], Tensor],
    statuses: Sequence[int],
    points: Tensor,
    pairs: int = FEWEST_PAIRS,
) -> Tensor:
    """The root-mean-square gap of `waiting(points, status)`. The points take the statuses in turn."""
    problem, step = rule.problem, rule.step
    if not (statuses := sorted({*statuses} & {*problem.terms.product.possible(step.start)})):
        return points.new_zeros(())
    status = torch.tensor(statuses, device=points.device)[torch.arange(len(points)) % len(statuses)]
    gaps = rule.mean(points, status, pairs, stream(problem.seed, "residual", step.start)) - waiting(
        points, status
    )
    if not problem.driver.linear:
        greeks = PathGreeks.by_autograd(lambda x: waiting(x, status), points, 1)
        gaps += step.years * problem.excess(step.start, step.period, points, greeks)
    if problem.watch is not None and problem.watch.barrier.threatens(statuses[0]):
        gaps = gaps.masked_fill(problem.watch.is_lost(step.start, step.space.states(points)), 0.0)
    return gaps.square().mean().sqrt()
