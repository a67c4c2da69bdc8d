"""One date's training set: the labels at its points, weighted and arranged as a regression."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.expectation.across_levels import AcrossLevels
from osmhedge.expectation.estimators import ValueFunction
from osmhedge.expectation.rule import Rule
from osmhedge.expectation.states import ordinary
from osmhedge.networks.features.blocks import Block
from osmhedge.networks.features.fused import directional
from osmhedge.numerics import draws
from osmhedge.pricing.region import gauges
from osmhedge.training.general.points import spot_level
from osmhedge.training.general.regression import Rows
from osmhedge.training.plan import Budget

_GAMMA_WEIGHT_ACROSS_LEVELS = 0.25
"""The weight of gamma's rows where they are differences, and so noisier."""
_SURER_PRICE = 16
"""The weight of the price's rows on one asset with a smile, where its labels are far the most exact."""
_LARGE = 5
"""A value this many times its ordinary size counts by its relative error."""
_PILOT = 128
"""The number of points at which the labels' noise is measured."""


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
    """Points and labels, in float64. Each row's weight is part of its label, and of `directions`."""

    points: Float[Tensor, "path coordinate"]
    weight: Float[Tensor, " path"]
    """The weight of the price's rows."""
    directions: Float[Tensor, "path coordinate"]
    """Each point's delta is labelled along its direction."""
    moves: Float[Tensor, "path coordinate"]
    """Each point's gamma is labelled as the change of that slope over its move."""
    emphasis: Float[Tensor, " curved"]
    prices: Float[Tensor, " path"]
    """The first status's labels of the price, without weights."""
    labels: Float[Tensor, "output row"]
    """The price's, delta's and gamma's labels of each status, in units of `scale`."""
    scale: float
    blur: float
    sharpest: float
    ridge: float
    """`Rows` describes these three, and `emphasis`."""
    pairs: int
    """The pairs of steps that each label took."""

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


def training_set(
    rule: Rule,
    statuses: Sequence[int],
    outline: ValueFunction,
    kink: float,
    points: Tensor,
    budget: Budget,
    generator: torch.Generator,
) -> TrainingSet:
    """The labels of `statuses`, in the points' precision. The later value `outline` sets their weights."""
    problem, step, space, tuning = rule.problem, rule.step, rule.step.space, rule.problem.tuning
    is_across, directions = isinstance(rule, AcrossLevels), _directions(rule, points, generator)
    weight, steepness = _weights(rule, outline, points, generator)

    pairs = budget.pairs
    if budget.most_pairs > pairs:
        first, second = (
            rule.labels(points[:_PILOT], statuses, directions[:_PILOT], pairs, generator) for _ in range(2)
        )
        gaps = [
            (first.price - second.price) * weight[:_PILOT],
            (first.slope - second.slope) * steepness[:_PILOT],
        ]
        size = ((first.slope + second.slope) * steepness[:_PILOT]).norm().clamp(min=1e-30)
        if (excess := math.sqrt(2) * float(torch.cat(gaps).norm() / size) / budget.noise) > 1:
            pairs = draws.power_of_two(pairs * excess**1.5, pairs, budget.most_pairs)
    labels = rule.labels(points, statuses, directions, pairs, generator)

    price, slope, move = labels.price.double(), labels.slope.double(), labels.move.double()
    curvature = labels.curvature.double()[:, : len(points) // tuning.curved_one_in]
    emphasis = torch.full_like(
        curvature[0], _GAMMA_WEIGHT_ACROSS_LEVELS if is_across else tuning.gamma_weight
    )
    if tuning.is_1d and len(
        emphasis
    ):  # These rows are of gamma in the spot itself, which divides by it twice.
        curvature, emphasis = curvature - slope * move[:, 0], emphasis * _collapse(rule, points)[:, 0]
    derivatives = torch.cat([slope * steepness, curvature * emphasis * steepness[: len(emphasis)]], 1)
    scale = float(derivatives.square().mean().sqrt() + 1e-3 * (price * weight).abs().mean()) + 1e-30
    if not math.isfinite(scale):
        raise FloatingPointError("labels are not finite")
    left, has_levels = space.clock.integral, is_across if tuning.is_1d else problem.terms.product.has_levels
    return TrainingSet(
        points.double(),
        weight,
        directions.double() * steepness[:, None],
        move,
        emphasis,
        price[0],
        torch.cat([price * weight, derivatives], 1) / scale,
        scale,
        min(float(step.moves.deviations.max()), 1) / float(space.over(step.start, kink).deviations.max()),
        math.sqrt(left(step.start, kink) / left(step.start, problem.terms.maturity)),
        tuning.ridges[2 if has_levels else problem.jumps],
        pairs,
    )


def _weights(
    rule: Rule, outline: ValueFunction, points: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The weights of the price's rows, and of the derivatives'. They must not depend on the labels' noise.

    Far in the money a price is huge, and its error matters no more. Derivatives grow with the spots.
    """
    problem, step, space = rule.problem, rule.step, rule.step.space
    ahead = outline(points + (space.forward_drift(*step.period) * step.years).to(points)).double()
    typical = float(outline(ordinary(space, step.end, 1024, generator, points)).square().mean().sqrt())
    steepness = 1 / (spot_level(space, points.double()) / 1.5).clamp(min=1)
    weight = (
        (1 + (ahead / max(_LARGE * typical, float(problem.floors[0]))).square()).rsqrt().minimum(steepness)
    )
    if problem.tuning.is_1d:
        return (
            weight if space.is_exact or isinstance(rule, AcrossLevels) else _SURER_PRICE * weight
        ), steepness
    # In several coordinates the units cannot fit everything, and the states where paths go come first.
    usual = gauges(
        space, ordinary(space, step.start + 0.1 * problem.terms.maturity, 1024, generator, points)
    )[:, :2]
    distances = ((gauges(space, points)[:, :2] - usual.mean(0)) / (usual.std(0) + 0.03)).norm(dim=1)
    usualness = (3 / distances).clamp(0.25, 1).double()
    return usualness * weight, usualness * steepness.minimum(2 * weight)


def _directions(rule: Rule, points: Tensor, generator: torch.Generator) -> Tensor:
    """A random direction for each point, as long as a typical move up to maturity.

    One direction a point keeps the regression's size independent of the dimension. Part of it moves each
    asset alone, so that every delta is learned however close the correlation is to 1.
    """
    space, period = rule.step.space, (rule.step.start, rule.problem.terms.maturity)
    alone, together = torch.randn(2, *points.shape, generator=generator).to(points)
    mixed = alone.sign() + 0.999 * together @ space.over(*period).correlation_root.T.to(points)
    length = space.reach(*period).clamp(max=1).to(points) * (
        _collapse(rule, points) if rule.problem.tuning.is_1d else 1
    )
    return length * mixed / mixed.square().mean(1, keepdim=True).sqrt().clamp(min=1e-20)


def _collapse(rule: Rule, points: Tensor) -> Tensor:
    """A weight for low spots. Greeks divide by the spot, so there the slope in its logarithm must be closer.

    That does not hold where a cash dividend takes most of the spot, which is outside the trained region.
    """
    carry = rule.step.space.carry
    cash = float((carry.largest_cash(rule.step.start, rule.problem.terms.maturity) / carry.spots).max())
    return (points.exp() + 2 * cash).reciprocal().clamp(1, 100)
