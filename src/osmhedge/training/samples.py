"""One date's training set: where to look, and the labels there, arranged as a regression."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge import draws
from osmhedge.contracts.blocks import Block, feature_jet
from osmhedge.training.labels import CHUNK, Step
from osmhedge.training.problem import scatter
from osmhedge.training.regression import Rows

_FOCUS = 0.4
"""The share of the points that go where the value bends, just before a kink."""
_CURVED = 4
"""One point in this many has a row for gamma."""


@dataclass(frozen=True)
class TrainingSet:
    points: Float[Tensor, "path coordinate"]
    directions: Float[Tensor, "path coordinate"]
    blocks: tuple[Block, ...]
    centre: Float[Tensor, " raw"]
    whitening: Float[Tensor, "raw whitened"]
    rows: Rows
    labels: Float[Tensor, " row"]
    """Weighted, and in units of `scale`."""
    scale: float


def draw_points(step: Step, count: int, pool_size: int, generator: torch.Generator, like: Tensor) -> Tensor:
    """`count` training points. A larger pool lets many of them be chosen where the later value bends."""
    problem = step.problem
    pool = scatter(problem.chart, step.time, problem.terms.maturity, pool_size, generator, like)
    if pool_size == count:
        return pool
    plain = round(count * (1 - _FOCUS))
    bends = []
    for part in pool[plain:].split(CHUNK // 3):
        shocks = 1.5 * step.shocks(len(part), 1, generator, like).values
        values = step.outcomes(step.following(part, torch.cat([shocks, torch.zeros_like(shocks[:, :1])], 1)))
        bends.append((values[:, 0] + values[:, 1] - 2 * values[:, 2]).abs().sqrt())
    chosen = pool[plain + draws.choose(torch.cat(bends), count - plain, generator)]
    return torch.cat([pool[:plain], chosen])[torch.randperm(count, generator=generator).to(pool.device)]


def training_set(
    step: Step, blocks: tuple[Block, ...], kink: float, points: Tensor, pairs: int, generator: torch.Generator
) -> TrainingSet:
    """Labels are drawn in the points' precision. The regression is in float64."""
    problem = step.problem
    directions = _directions(step, points, generator)
    labels = step.labels(points, directions, pairs, generator)
    price, slope, curvature, move = (
        x.double() for x in (labels.price, labels.slope, labels.curvature, labels.move)
    )
    points, directions = points.double(), directions.double()
    if not (price + slope + curvature).isfinite().all():
        raise FloatingPointError("labels are not finite")

    # Far in the money the values are huge and their errors matter no more, so those points weigh less.
    paid = problem.payoff(points).abs()
    typical = torch.cat([paid[paid > 0], price.abs().mean()[None]]).median() + price.abs().median() + 1e-30
    weight = (1 + (paid / typical).square()).rsqrt()
    scale = float((price * weight).square().mean().sqrt()) + 1e-30

    blocks = tuple(block.to(points) for block in blocks)
    jet = feature_jet(blocks, points)
    centre = weight.square() @ jet.values / weight.square().sum()
    whitening = _whitening((jet.values - centre) * weight[:, None])

    def whiten(values: Tensor, constant: float) -> Tensor:
        return torch.nn.functional.pad(values @ whitening, (0, 1), value=constant)

    curved = 0 if step.jumps else len(points) // _CURVED
    # In two dimensions gamma is hard to fit, and its labels are nearly free of noise.
    emphasis = 1.2 if points.shape[1] == 2 else 0.5
    weighted, move = directions * weight[:, None], move * emphasis
    rows = Rows(
        whiten(jet.values - centre, 1.0),
        weight,
        whiten(jet.along(weighted), 0.0),
        whiten(jet.along(move), 0.0),
        whiten(jet.head(curved).across(weighted[:curved], move[:curved]), 0.0),
        emphasis * math.sqrt(step.dt / (kink - step.time)),
        # In one dimension the labels are almost free of noise. After a jump they are noisiest.
        1e-11 if points.shape[1] == 1 else 1e-5 if problem.jumps else 3e-8,
    )
    targets = torch.cat([price * weight, slope * weight, (emphasis * curvature * weight)[:curved]])
    return TrainingSet(points, directions, blocks, centre, whitening, rows, targets / scale, scale)


def _directions(step: Step, points: Tensor, generator: torch.Generator) -> Tensor:
    """A random direction for each point, as long as a typical move up to maturity.

    One direction a point keeps the regression's size independent of the dimension. Part of it moves each
    asset alone, so that every delta is learned however close the correlation is to 1.
    """
    chart = step.problem.chart
    alone, together = torch.randn(2, *points.shape, generator=generator).to(points)
    mixed = alone.sign() + 0.999 * together @ chart.correlation_root.T.to(points)
    length = chart.reach(step.problem.terms.maturity - step.time).to(points)
    if points.shape[1] == 1:
        # Greeks divide by the spot, so where it has collapsed its log-slope must be known far more closely.
        length = length * (-points).exp().clamp(1, 100)
    return length * mixed / mixed.square().mean(1, keepdim=True).sqrt().clamp(min=1e-20)


def _whitening(centred: Tensor) -> Tensor:
    """The matrix that makes features uncorrelated and of unit size, dropping those that repeat others."""
    sizes = centred.square().mean(0).sqrt().clamp(min=1e-9)
    values, vectors = torch.linalg.eigh((centred / sizes).T @ (centred / sizes) / len(centred))
    values = values.clamp(min=1e-12)
    keep = values > 1e-8 * values[-1]
    return vectors[:, keep] / values[keep].sqrt() / sizes[:, None]
