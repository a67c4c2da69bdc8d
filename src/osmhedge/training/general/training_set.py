"""One date's training set: the labels at its points, weighted and arranged as a regression."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor

from osmhedge.expectation.across_levels import AcrossLevels
from osmhedge.expectation.estimators import ValueFunction
from osmhedge.expectation.rule import Rule
from osmhedge.expectation.states import ordinary, upwards
from osmhedge.networks.features.blocks import Block
from osmhedge.networks.features.fused import directional
from osmhedge.networks.features.gates import gated_pairs
from osmhedge.numerics import draws
from osmhedge.pricing.region import gauges
from osmhedge.training.general.points import spot_level
from osmhedge.training.general.regression import Rows
from osmhedge.training.plan import Budget

_GAMMA_WEIGHT_ACROSS_LEVELS = 0.25
"""The weight of gamma's rows where they are differences, and so noisier."""
_SURER_PRICE = 16
"""The weight of the price's rows on one asset, where its labels are a quadrature and small errors matter.

That is so under a smile, and after a knock-in, which is often worth far less before its touch.
"""
_PRICE_WITH_LEVELS = 3
"""That weight on several assets, for a product with levels, whose slopes are far noisier than its prices."""
_LOW_ON_SEVERAL = 0.3
"""On several assets, a spot below this share of today's weighs more. On one asset, any lower spot does."""
_BESIDE_A_BARRIER = 4
"""Delta's labels are about this many times noisier on a closely watched barrier than clear of it."""
_LARGE = 5
"""A value this many times its ordinary size counts by its relative error."""
_PILOT = 128
"""The number of points at which the labels' noise is measured."""


@dataclass(frozen=True)
class Whitening:
    """The affine map that makes features uncorrelated and of unit size, dropping those that repeat others."""

    centre: Float[Tensor, " raw"]
    matrix: Float[Tensor, "ungated whitened"]
    """It leaves out the gates, which come last among the raw features, and which no hidden unit reads."""
    scales: Float[Tensor, " raw"]
    """What each centred feature is divided by in a gated term."""

    @property
    def gates(self) -> int:
        return len(self.centre) - len(self.matrix)

    @cached_property
    def pairs(self) -> Int[Tensor, "product 2"]:
        return gated_pairs(len(self.centre), self.gates).to(self.centre.device)

    @classmethod
    def of(cls, values: Tensor, weight: Tensor, ungated: int) -> "Whitening":
        centre = weight.square() @ values / weight.square().sum()
        centred = (values - centre) * weight[:, None]
        scales = centred.square().mean(0).sqrt()
        centred, sizes = centred[:, :ungated], scales[:ungated].clamp(min=1e-9)
        variances, vectors = torch.linalg.eigh((centred / sizes).T @ (centred / sizes) / len(centred))
        variances = variances.clamp(min=1e-12)
        keep = variances > 1e-8 * variances[-1]
        return cls(centre, vectors[:, keep] / variances[keep].sqrt() / sizes[:, None], scales.clamp(min=0.1))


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
    noise: float
    """The part of the loss that the noise in the labels of price and delta makes, or NaN without a trial."""

    @property
    def slopes(self) -> Tensor:
        return self.labels[0, len(self.points) : 2 * len(self.points)]

    def jets(self, blocks: Sequence[Block]) -> Float[Tensor, "4 feature path"]:
        if not blocks:
            return self.points.new_zeros(4, 0, len(self.points))
        return directional(blocks, self.points, self.directions, self.moves)

    def rows(
        self, blocks: Sequence[Block], gates: Tensor, whitening: Whitening | None = None
    ) -> tuple[Rows, Whitening]:
        """`gates` are the `jets` of the gates."""
        raw = torch.cat([self.jets(blocks), gates], 1)
        ungated = raw.shape[1] - gates.shape[1]
        whitening = whitening or Whitening.of(raw[0].T, self.weight, ungated)
        raw[0] -= whitening.centre[:, None]
        jets = torch.nn.functional.pad(whitening.matrix.T @ raw[:, :ungated], (0, 0, 0, 1))
        jets[0, -1] = 1
        gated = _gated(raw / whitening.scales[:, None], whitening) if whitening.gates else gates
        for part in (jets, gated) if self.points.shape[1] == 1 else ():
            part[3] -= part[1] * self.moves[:, 0]
        return Rows(jets, self.weight, self.emphasis, self.blur, self.sharpest, self.ridge, gated), whitening


def _gated(jets: Tensor, whitening: Whitening) -> Float[Tensor, "4 term path"]:
    """The gates among these features, and their products, whose derivatives follow the product rule."""
    first, second = (jets[:, side] for side in whitening.pairs.T)
    products = first[0] * second
    products[1:].addcmul_(first[1:], second[0])
    products[3].addcmul_(first[1], second[2]).addcmul_(first[2], second[1])
    return torch.cat([jets[:, -whitening.gates :], products], 1)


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

    if (
        isinstance(rule, AcrossLevels)
        and (watch := rule.step.watch)
        and watch.barrier.wait(step.start) is not None
    ):
        room = watch.distance(step.start, step.years, space.states(points)).double().relu()
        steepness = steepness / (1 + (_BESIDE_A_BARRIER - 1) * (-room.square() / 4).exp())

    pairs, noise = budget.pairs, math.nan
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
        noise = float(torch.cat(gaps).square().mean()) / 2 * (budget.pairs / pairs) ** (4 / 3)
    labels = rule.labels(points, statuses, directions, pairs, generator)

    price, slope, move = labels.price.double(), labels.slope.double(), labels.move.double()
    curvature = labels.curvature.double()[:, : len(points) // tuning.curved_one_in]
    emphasis = torch.full_like(
        curvature[0], _GAMMA_WEIGHT_ACROSS_LEVELS if is_across else tuning.gamma_weight
    )
    if labels.trust is not None:
        emphasis = emphasis * labels.trust.double()
    if tuning.is_1d and (count := len(emphasis)):  # Gamma in the spot itself divides by the spot twice.
        curvature = curvature - (slope * move[:, 0])[:, :count]
        emphasis = emphasis * _collapse(rule, points)[:count, 0]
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
        noise / scale**2,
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
        is_plain = space.is_exact and problem.terms.product.barrier is None
        return weight * (1 if is_plain or isinstance(rule, AcrossLevels) else _SURER_PRICE), steepness
    # In several coordinates the units cannot fit everything, and the states where paths go come first.
    usual = gauges(
        space, ordinary(space, step.start + 0.1 * problem.terms.maturity, 1024, generator, points)
    )[:, :2]
    distances = ((gauges(space, points)[:, :2] - usual.mean(0)) / (usual.std(0) + 0.03)).norm(dim=1)
    usualness = (3 / distances).clamp(0.25, 1).double()
    weight, steepness = usualness * weight, usualness * steepness.minimum(2 * weight)
    return weight * (_PRICE_WITH_LEVELS if problem.terms.product.has_levels else 1), steepness


def _directions(rule: Rule, points: Tensor, generator: torch.Generator) -> Tensor:
    """A random direction for each point, as long as a typical move up to maturity.

    One direction a point keeps the regression's size independent of the dimension. Part of it moves each
    asset alone, so that every delta is learned however close the correlation is to 1. In a basket those moves
    mostly cancel, so there they are longer.
    """
    space, period = rule.step.space, (rule.step.start, rule.problem.terms.maturity)
    alone, together = torch.randn(2, *points.shape, generator=generator).to(points)
    mixed = alone.sign() + 0.999 * together @ space.over(*period).correlation_root.T.to(points)
    length = space.reach(*period).clamp(max=1).to(points) * _collapse(rule, points)
    mixed = mixed / mixed.square().mean(1, keepdim=True).sqrt().clamp(min=1e-20)
    return length * (mixed + math.sqrt(0.5) * (rule.problem.diversification - 1) * alone.sign())


def _collapse(rule: Rule, points: Tensor) -> Tensor:
    """A weight for low spots. Greeks divide by the spot, so there the slope in its logarithm must be closer.

    That does not hold where cash dividends take most of the spot. Only one coordinate resolves their kinks.
    """
    problem, carry, maturity = rule.problem, rule.step.space.carry, rule.problem.terms.maturity
    if problem.tuning.is_1d:
        low, cash = 1.0, carry.largest_cash(rule.step.start, maturity)
    else:
        low, cash = _LOW_ON_SEVERAL, carry.cash(0.0, maturity).sum(0)
    weights = (low / (points.exp() + 2 * float((cash / carry.spots).max()))).clamp(1, 100)
    return weights ** upwards(problem.space).to(points)
