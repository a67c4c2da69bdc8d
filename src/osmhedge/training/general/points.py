"""A date's training points: many lie where the later value bends, and some beside a watched barrier."""

import math

import torch
from torch import Tensor

from osmhedge.expectation.estimators import ValueFunction
from osmhedge.expectation.problem import Problem
from osmhedge.expectation.states import scatter, upwards
from osmhedge.expectation.step import Step
from osmhedge.expectation.tuning import tuning_of
from osmhedge.expectation.watch import HOPELESS
from osmhedge.markets.state_space import StateSpace
from osmhedge.numerics import draws
from osmhedge.numerics.seeds import stream

_FOCUS = 0.4
"""The share of the points that go where the value bends."""
_ZOOM = 3.0
"""Each round of the search for bends looks this many times nearer."""
_SELDOM, _BREEDINGS = 0.15, 2
"""If the value lies in effectively less than this share of the states, up to so many rounds breed more."""
_KEPT, _MIXED = 0.93, 0.25
"""A bred state's weights on its parent, and on any other state."""
_BESIDE = 0.15
"""The share of the points that go beside the barrier, with those that lay beyond it."""
_MARGIN = 1.2 * HOPELESS


def state_pool(problem: Problem, time: float, count: int, like: Tensor) -> Tensor:
    """The states from which up to `count` training points are chosen."""
    generator = stream(problem.seed, "states", time)
    return scatter(
        problem.space, time, problem.terms.maturity, _pool_size(count), generator, like
    ).contiguous()


def _pool_size(count: int) -> int:
    """Each point that goes where the value bends is chosen among three."""
    return count + 2 * (count - round(count * (1 - _FOCUS)))


def where_it_bends(
    step: Step, value: ValueFunction, kink: float, count: int, pool: Tensor, generator: torch.Generator
) -> Tensor:
    """`count` points from `pool`, many of them where the later `value` bends, however narrowly."""
    space, plain, is_1d = step.space, round(count * (1 - _FOCUS)), tuning_of(step.space).is_1d
    moves, points = space.over(step.start, kink), pool[plain : _pool_size(count)]
    deviations = moves.deviations.to(pool)
    ahead = ((step.moves.trend + (space.forward_drift(*step.period) - step.moves.growth)) * step.years).to(
        pool
    )

    def shocks(scale: float) -> Tensor:
        normal = torch.randn(points.shape, generator=generator).to(pool)
        return scale * deviations * (normal @ moves.correlation_root.T.to(pool))

    # In one coordinate, rounds keep points in proportion to the bend round them, and look ever closer.
    for n in range(math.ceil(math.log(0.1 / float(deviations), _ZOOM)) if is_1d else 0, 0, -1):
        odds = _bends(step, value, points + ahead, shocks(_ZOOM**n))
        points = points[draws.choose(odds, len(points), generator, again=True)] + shocks(0.7 * _ZOOM**n)
    # If few states are worth anything, rounds breed more like those that bend.
    for _ in range(_BREEDINGS if space.size > 2 else 0):
        sizes = step.discounted(value, (points + ahead)[:, None]).abs()[:, 0] / spot_level(space, points)
        if not sizes.sum() ** 2 < _SELDOM * len(sizes) * sizes.square().sum():
            break
        odds, centre = _bends(step, value, points + ahead, shocks(1.5)).sqrt(), pool.mean(0)
        others = pool[torch.randint(len(pool), (len(points),), generator=generator).to(pool.device)]
        kept = points[draws.choose(odds, len(points), generator, again=True)]
        points = centre + _KEPT * (kept - centre) + _MIXED * (others - centre)
    # A move of each asset alone finds a kink between assets that nearly move as one.
    alone = 0.4 * deviations * torch.randn(points.shape, generator=generator).to(pool)
    odds = _bends(step, value, points + ahead, shocks(1.5) + alone * (not is_1d)).sqrt()
    points = points[draws.choose(odds, count - plain, generator)]
    if is_1d:  # The bend's tails matter too.
        points = points + shocks(1.2)
    return torch.cat([pool[:plain], points])[torch.randperm(count, generator=generator).to(pool.device)]


def _bends(step: Step, value: ValueFunction, points: Tensor, moves: Tensor) -> Tensor:
    """Second differences of the later value, over moves that are opposite in the spots themselves."""
    count = len(step.space.leverage)
    up, down = moves.clone(), -moves
    up[:, :count], down[:, :count] = moves[:, :count].tanh().log1p(), (-moves[:, :count]).tanh().log1p()
    around = points[:, None] + torch.stack([up, down, 0 * up], 1).clamp(min=-10)
    values = torch.cat([step.discounted(value, part) for part in around.split(draws.CHUNK // 3)])
    return (values[:, 0] + values[:, 1] - 2 * values[:, 2]).abs() / spot_level(step.space, points)


def spot_level(space: StateSpace, points: Tensor) -> Tensor:
    """How many times higher than today's the spots are on average, or 1 if they are lower."""
    return points[:, : len(space.leverage)].exp().mean(1).clamp(min=1)


def beside_the_barrier(
    problem: Problem, t: float, kink: float, points: Tensor, generator: torch.Generator
) -> tuple[Tensor, float]:
    """The points, with some moved to the barrier and none left where a touch is certain; and a new `kink`.

    Beside the barrier the value is as sharp as if an event came at that time.
    """
    assert problem.watch is not None
    watch, barrier, space = problem.watch, problem.watch.barrier, problem.space
    wait, way, far = barrier.wait(t) or 0.0, upwards(space).to(points), problem.terms.maturity - t
    share, inside, outside, lot = torch.rand(4, len(points), generator=generator).to(points)
    years = far * (min(max(wait, far / 1000), far) / far) ** share.sqrt()
    # A move of all the spots together scales the index.
    index, higher = (barrier.option.of(space.states(x)) for x in (points, points + way))
    growth = (higher / index).log()
    onto = points + ((barrier.level / index).log() / growth).nan_to_num(0, 0, 0).clamp(-5, 5)[:, None] * way
    vols = watch.variances(t, space.states(onto)).mean(1).sqrt()
    vols = vols / abs(barrier.level or 1) if barrier.option.is_spread else vols
    gap = vols * (2 * inside * years.sqrt() - outside**2 * _MARGIN * math.sqrt(wait))
    slope = barrier.sign * math.copysign(1, barrier.level) * growth
    moved = onto + (gap / slope).nan_to_num(0, 0, 0).clamp(-1, 1)[:, None] * way

    points = moved.where(((lot < _BESIDE) | watch.is_lost(t, space.states(points), _MARGIN))[:, None], points)
    if len(kept := (~watch.is_lost(t, space.states(points), _MARGIN)).nonzero()[:, 0]):
        points = points[kept[torch.arange(len(points)) % len(kept)]]
    # One continuous face leaves the value smooth, but the corner where two meet does not.
    corner = (kink - t) / (1 if problem.tuning.is_1d else 8)
    return points, min(kink, t + (2 * wait or corner))
