"""The states on which a trade is trained while its barrier is closely watched."""

import math

import torch
from torch import Tensor

from osmhedge.contracts.barrier import Barrier
from osmhedge.expectation.monitored_step import upwards
from osmhedge.expectation.problem import Problem
from osmhedge.expectation.watch import HOPELESS, Watch

_BESIDE = 0.15
"""The share of the points that go beside it, with those that lay beyond it."""
_MARGIN = 1.2 * HOPELESS


def beside(
    barrier: Barrier, problem: Problem, t: float, points: Tensor, generator: torch.Generator
) -> Tensor:
    """The points, with some moved close to the barrier, and none left where it makes a touch certain."""
    space, wait, way = problem.space, barrier.wait(t) or 0.0, upwards(problem).to(points)
    share, inside, outside, lot = torch.rand(4, len(points), generator=generator).to(points)
    far = problem.terms.maturity - t
    years = far * (min(max(wait, far / 1000), far) / far) ** share.sqrt()
    # A move of all the spots together scales the index.
    index, higher = (barrier.option.of(space.states(x)) for x in (points, points + way))
    growth = (higher / index).log()
    onto = points + ((barrier.level / index).log() / growth).nan_to_num(0, 0, 0).clamp(-5, 5)[:, None] * way
    vols = Watch(barrier, problem.model).variances(t, space.states(onto)).mean(1).sqrt()
    vols = vols / abs(barrier.level or 1) if barrier.option.is_spread else vols
    gap = vols * (2 * inside * years.sqrt() - outside**2 * _MARGIN * math.sqrt(wait))
    slope = barrier.sign * math.copysign(1, barrier.level) * growth
    moved = onto + (gap / slope).nan_to_num(0, 0, 0).clamp(-1, 1)[:, None] * way

    def is_lost(points: Tensor) -> Tensor:
        return Watch(barrier, problem.model).is_lost(t, space.states(points), _MARGIN)

    points = torch.where(((lot < _BESIDE) | is_lost(points))[:, None], moved, points)
    kept = (~is_lost(points)).nonzero()[:, 0]
    return points[kept[torch.arange(len(points)) % len(kept)]] if len(kept) else points
