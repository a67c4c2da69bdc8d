"""One date's training set: where to look, and the labels there, arranged as a regression."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.expectation.group_step import GroupStep
from osmhedge.expectation.pathwise import Step, curved_one_in
from osmhedge.expectation.problem import Problem
from osmhedge.expectation.states import ordinary, scatter
from osmhedge.networks.features.blocks import Block
from osmhedge.networks.features.fused import directional
from osmhedge.numerics import draws
from osmhedge.numerics.draws import CHUNK
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.region import gauges
from osmhedge.training.regression import Rows

_FOCUS = 0.4
"""The share of the points that go where the value bends."""
_NOISY_STRESS = 0.25
"""The weight of gamma's rows, where they are differences."""
_SURER_PRICE = 16
"""The weight of the price's rows on one asset with a smile, where its labels are far the most exact."""
_LARGE = 5
"""A value this many times its ordinary size counts by its relative error."""
_PILOT = 128
"""The points at which the labels' noise is measured."""
_ZOOM = 3.0
"""How much nearer each round of the search for bends looks."""


@dataclass(frozen=True)
class Pairs:
    """A label takes as many antithetic pairs of steps as bring its relative noise down to `noise`."""

    least: int
    most: int
    noise: float


@dataclass(frozen=True)
class Whitening:
    """The affine map that makes features uncorrelated and of unit size, dropping those that repeat others."""

    centre: Float[Tensor, " raw"]
    matrix: Float[Tensor, "raw whitened"]

    @classmethod
    def of(cls, values: Tensor, weight: Tensor) -> "Whitening":
        centre = weight.square() @ values / weight.square().sum()
        centred = (values - centre) * weight[:, None]
        sizes = centred.square().mean(0).sqrt().clamp(min=1e-9)
        variances, vectors = torch.linalg.eigh((centred / sizes).T @ (centred / sizes) / len(centred))
        variances = variances.clamp(min=1e-12)
        keep = variances > 1e-8 * variances[-1]
        return cls(centre, vectors[:, keep] / variances[keep].sqrt() / sizes[:, None])


@dataclass(frozen=True)
class TrainingSet:
    """In float64. Each row's weight is part of its label, and of `directions`."""

    points: Float[Tensor, "path coordinate"]
    weight: Float[Tensor, " path"]
    """Of the price rows."""
    directions: Float[Tensor, "path coordinate"]
    moves: Float[Tensor, "path coordinate"]
    emphasis: Float[Tensor, " curved"]
    prices: Float[Tensor, " path"]
    labels: Float[Tensor, "output row"]
    """In units of `scale`."""
    scale: float
    blur: float
    sharpest: float
    ridge: float
    pairs: int

    @property
    def slopes(self) -> Tensor:
        return self.labels[0, len(self.points) : 2 * len(self.points)]

    def rows(self, blocks: Sequence[Block], whitening: Whitening | None = None) -> tuple[Rows, Whitening]:
        raw = directional(blocks, self.points, self.directions, self.moves)
        whitening = whitening or Whitening.of(raw[0].T, self.weight)
        raw[0] -= whitening.centre[:, None]
        jets = torch.nn.functional.pad(whitening.matrix.T @ raw, (0, 0, 0, 1))
        jets[0, -1] = 1
        if self.points.shape[1] == 1:
            jets[3] -= jets[1] * self.moves[:, 0]
        return Rows(jets, self.weight, self.emphasis, self.blur, self.sharpest, self.ridge), whitening


def state_pool(problem: Problem, time: float, count: int, like: Tensor) -> Tensor:
    """The states from which up to `count` training points are chosen."""
    generator = stream(problem.seed, "states", time)
    pool = scatter(problem.space, time, problem.terms.maturity, _pool_size(count), generator, like)
    return pool.contiguous()


def _pool_size(count: int) -> int:
    """Each point that goes where the value bends is chosen among three."""
    return count + 2 * (count - round(count * (1 - _FOCUS)))


def draw_points(step: Step, kink: float, count: int, pool: Tensor, generator: torch.Generator) -> Tensor:
    """`count` training points from `pool`, many of them where the later value bends, however narrowly."""
    space, plain = step.problem.space, round(count * (1 - _FOCUS))
    pool = like = pool[: _pool_size(count)]
    moves = space.over(step.time, kink)
    deviations = moves.deviations.to(like)
    # Each round keeps points in proportion to the bend round them, and scatters them for a closer look.
    widest = 0.1 if len(deviations) == 1 else 0.0
    rounds = max(0, math.ceil(math.log(max(widest / float(deviations.max()), 1e-9), _ZOOM)))
    drift = step.moves.trend + (space.forward_drift(step.time, step.end) - step.moves.growth)
    found, ahead = pool[plain:], (drift * step.dt).to(like)

    def shocks(scale: float) -> Tensor:
        normal = torch.randn(found.shape, generator=generator).to(like)
        return scale * deviations * (normal @ moves.correlation_root.T.to(like))

    for scale in (_ZOOM**n for n in range(rounds, 0, -1)):
        odds = _bends(step, found + ahead, shocks(scale)).nan_to_num(0, 0, 0).double().cpu()
        picks = torch.multinomial(odds + 1e-6 * odds.mean() + 1e-200, len(found), True, generator=generator)
        found = found[picks.to(found.device)] + shocks(0.7 * scale)
    # A move of each asset alone finds a kink between assets that nearly move as one.
    alone = 0.4 * deviations * torch.randn(found.shape, generator=generator).to(like)
    odds = _bends(step, found + ahead, shocks(1.5) + alone * (len(deviations) > 1)).sqrt()
    found = found[draws.choose(odds, count - plain, generator)]
    if len(deviations) == 1:  # The bend's tails matter too.
        found = found + shocks(1.2)
    return torch.cat([pool[:plain], found])[torch.randperm(count, generator=generator).to(pool.device)]


def _bends(step: Step, points: Tensor, moves: Tensor) -> Tensor:
    """Second differences of the later value, over moves that are opposite in the spots themselves."""
    count = len(step.problem.space.leverage)
    up, down = moves.clone(), -moves
    up[:, :count], down[:, :count] = moves[:, :count].tanh().log1p(), (-moves[:, :count]).tanh().log1p()
    around = points[:, None] + torch.stack([up, down, 0 * up], 1).clamp(min=-10)
    values = torch.cat([step.outcomes(part) for part in around.split(CHUNK // 3)])
    return (values[:, 0] + values[:, 1] - 2 * values[:, 2]).abs() / _level(step, points)


def _level(step: Step, points: Tensor) -> Tensor:
    """How many times higher than today's the spots are, or 1."""
    return points[:, : len(step.problem.space.leverage)].exp().mean(1).clamp(min=1)


def training_set(
    targets: GroupStep, kink: float, points: Tensor, pairs: Pairs, generator: torch.Generator
) -> TrainingSet:
    """Labels are drawn in the points' precision."""
    step = targets.outline
    problem, space, size = step.problem, step.problem.space, points.shape[1]
    directions = _directions(step, points, generator)
    # Far in the money a price is huge, and its error matters no more. Derivatives grow with the spots.
    # Weights must not depend on the labels' noise, which would bias the fit.
    ahead = step.value(points + (space.forward_drift(step.time, step.end) * step.dt).to(points)).double()
    steepness = 1 / (_level(step, points.double()) / 1.5).clamp(min=1)
    weight = (1 + (ahead / _typical(step, points, generator)).square()).rsqrt().minimum(steepness)
    if size > 1:  # There the units cannot fit everything, and ordinary states come first.
        usual = _usualness(step, points, generator).double()
        weight, steepness = usual * weight, usual * steepness.minimum(2 * weight)
    elif not space.is_exact and not targets.crossing:
        weight = _SURER_PRICE * weight

    def noise(count: int) -> float:
        """Of the price's and delta's rows at some of the points, relative to the size of delta's."""
        first, second = (
            targets.labels(points[:_PILOT], directions[:_PILOT], count, generator) for _ in range(2)
        )
        gaps = torch.cat(
            [
                (first.price - second.price) * weight[:_PILOT],
                (first.slope - second.slope) * steepness[:_PILOT],
            ]
        )
        sizes = (first.slope + second.slope) * steepness[:_PILOT]
        return math.sqrt(2) * float(gaps.norm() / sizes.norm().clamp(min=1e-30))

    count = pairs.least
    if pairs.most > count and (excess := noise(count) / pairs.noise) > 1:
        count = draws.power_of_two(count * excess**1.5, count, pairs.most)
    labels = targets.labels(points, directions, count, generator)
    price, slope, move = labels.price.double(), labels.slope.double(), labels.move.double()
    # In one and two dimensions gamma's labels are nearly free of noise.
    stress = _NOISY_STRESS if targets.crossing else {1: 1.0, 2: 1.2}.get(size, 0.5)
    curvature = labels.curvature.double()[:, : len(points) // curved_one_in(size)]
    emphasis = torch.full_like(curvature[0], stress)
    if size == 1 and len(emphasis):  # The rows are of gamma in the spot itself, which divides by it twice.
        curvature, emphasis = curvature - slope * move[:, 0], emphasis * _collapse(step, points)[:, 0]
    prices, derivatives = (
        price * weight,
        torch.cat([slope * steepness, curvature * emphasis * steepness[: len(emphasis)]], 1),
    )
    scale = float(derivatives.square().mean().sqrt() + 1e-3 * prices.abs().mean()) + 1e-30
    if not math.isfinite(scale):
        raise FloatingPointError("labels are not finite")
    left, has_levels = space.clock.integral, size > 1 and problem.terms.product.has_levels
    blur = min(float(step.moves.deviations.max()), 1) / float(space.over(step.time, kink).deviations.max())
    # In one dimension the labels are almost free of noise. After a jump they are noisiest.
    on_a_line, on_several = (
        1e-8 if targets.crossing else 1e-15,
        1e-6 if has_levels else 1e-5 if problem.jumps else 1e-8,
    )
    return TrainingSet(
        points.double(),
        weight,
        directions.double() * steepness[:, None],
        move,
        emphasis,
        price[0],
        torch.cat([prices, derivatives], 1) / scale,
        scale,
        blur,
        math.sqrt(left(step.time, kink) / left(step.time, problem.terms.maturity)),
        on_a_line if size == 1 else on_several,
        count,
    )


def _usualness(step: Step, points: Tensor, generator: torch.Generator) -> Tensor:
    """1 where paths go, from today's state or near it, and less for stressed states."""
    space = step.problem.space
    usual = gauges(
        space, ordinary(space, step.time + 0.1 * step.problem.terms.maturity, 1024, generator, points)
    )[:, :2]
    distances = ((gauges(space, points)[:, :2] - usual.mean(0)) / (usual.std(0) + 0.03)).norm(dim=1)
    return (3 / distances).clamp(0.25, 1)


def _typical(step: Step, like: Tensor, generator: torch.Generator) -> float:
    """The size of the later value on ordinary paths."""
    values = step.value(ordinary(step.problem.space, step.end, 1024, generator, like))
    return max(_LARGE * float(values.square().mean().sqrt()), float(step.problem.floors[0]))


def _directions(step: Step, points: Tensor, generator: torch.Generator) -> Tensor:
    """A random direction for each point, as long as a typical move up to maturity.

    One direction a point keeps the regression's size independent of the dimension. Part of it moves each
    asset alone, so that every delta is learned however close the correlation is to 1.
    """
    space, maturity = step.problem.space, step.problem.terms.maturity
    alone, together = torch.randn(2, *points.shape, generator=generator).to(points)
    mixed = alone.sign() + 0.999 * together @ space.over(step.time, maturity).correlation_root.T.to(points)
    length = space.reach(step.time, maturity).clamp(max=1).to(points)
    if points.shape[1] == 1:
        length = length * _collapse(step, points)
    return length * mixed / mixed.square().mean(1, keepdim=True).sqrt().clamp(min=1e-20)


def _collapse(step: Step, points: Tensor) -> Tensor:
    """Greeks divide by the spot, so where it has collapsed its log-slope must be known more closely.

    Not so where a cash dividend takes most of it: that is outside the trained region.
    """
    carry = step.problem.space.carry
    cash = float((carry.largest_cash(step.time, step.problem.terms.maturity) / carry.spots).max())
    return (points.exp() + 2 * cash).reciprocal().clamp(1, 100)
