"""Candidate features for a payoff of unknown form, started from its own values and gradients.

They need only be roughly right: the solver keeps those that explain the labels, and then moves them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from osmhedge.features.blocks import Block, Linear, Norm, Sum
from osmhedge.features.designed import Diffusion, extreme_features
from osmhedge.features.soft import Kinks, SoftBox, SoftRank, Steps
from osmhedge.numerics.quote import Quote


@dataclass(frozen=True)
class Breaks:
    """Along each asset, the two spots at which a quantity changes most, and by how much it does."""

    places: Float[Tensor, "2 asset"]
    sizes: Float[Tensor, "2 asset"]


@dataclass(frozen=True)
class Survey:
    """What trying a payoff on many spots shows."""

    baskets: Float[Tensor, "basket asset"]
    """Its mean gradient, and the main directions of its gradients."""
    units: Float[Tensor, " asset"]
    """The size of each asset's gradient where it has one."""
    groups: Bool[Tensor, "group asset"]
    """The assets that count; and, if there are both, those that mostly add and those that mostly subtract."""
    kinks: Breaks | None
    steps: Breaks | None
    leaders: tuple[Float[Tensor, "path asset"], Int[Tensor, " path"]] | None = None
    """Some spots, and the asset that alone moves the payoff at each, if only one ever does."""


def survey(payoff: Callable[[Tensor], Tensor], spots: Tensor, jumps: bool) -> Survey:
    paid = Quote.by_autograd(payoff, spots, 1)
    live, typical = paid.delta.any(1), spots.median(0).values
    gradients, sloped = paid.delta[live], int(live.sum()) >= 64
    steps = _breaks(spots, paid.price[:, None].expand_as(spots)) if jumps else None
    if not sloped:
        trend = (spots.log() - spots.log().mean(0)).T @ paid.price / typical
        return Survey(trend[None], 1 / typical, torch.ones_like(trend[None]).bool(), None, steps)
    units = gradients.abs().masked_fill(gradients == 0, torch.nan).nanmedian(0).values
    mean, total = gradients.mean(0), gradients.abs().mean(0)
    sides = torch.stack([mean > total / 2, mean < -total / 2])
    groups = torch.cat([torch.ones_like(sides[:1]), sides[(sides.sum(1) > 1) & sides.any(1).all()]])
    baskets = torch.cat([mean[None], _principal(gradients * typical, 0.02)[:4] / typical])
    units = torch.where(units.isnan(), (units * typical).nanmean() / typical, units)
    is_led = not jumps and bool(((gradients != 0).sum(1) == 1).all())
    leaders = (spots[live][:512], gradients[:512].abs().argmax(1)) if is_led else None
    return Survey(baskets, units, groups, _breaks(spots[live], gradients), steps, leaders)


def extreme_of(found: Survey, spots: Tensor) -> tuple[Tensor, float] | None:
    """The levels and the sign of `extreme_features`, if the payoff is a function of the best or the worst."""
    if found.leaders is not None:
        sample, leaders = found.leaders
        for levels, sign in product(_scales(found, spots), (1.0, -1.0)):
            if ((sign * levels * sample / spots).argmax(1) == leaders).double().mean() > 0.99:
                return levels, sign
    return None


def _scales(found: Survey, spots: Tensor) -> list[Tensor]:
    """A payoff may compare the assets by price, by performance, or in units of its own."""
    scales: list[Tensor] = []
    for levels in (spots, torch.ones_like(spots), found.units * spots):
        if not any((levels / other).log().std() < 0.03 for other in scales):
            scales.append(levels / levels.mean())
    return scales


def candidate_features(found: Survey, diffusion: Diffusion) -> list[Block]:
    spots, count = diffusion.spots, len(diffusion.spots)
    scales = _scales(found, spots)
    baskets = torch.cat([found.baskets * spots, torch.stack(scales)])
    baskets = baskets / baskets.abs().sum(1, keepdim=True).clamp(min=1e-300)
    risks = baskets[:1].T * diffusion.covariance * baskets[:1]
    blocks: list[Block] = [
        Sum(torch.cat([baskets, risks.sum(1)[None], torch.eye(count).to(spots)])),
        Linear(baskets),
        Norm(risks.diagonal()[None] + 1e-30),
        *_ranks(scales, found.groups, diffusion),
        _relative_kinks(scales, diffusion),
    ]
    for levels, sign in product(scales, (1.0, -1.0)):
        blocks.append(extreme_features(levels, sign, diffusion)[0])
    if found.kinks is not None:
        blocks.append(_fixed(Kinks, found.kinks.places / spots, found.kinks.sizes * spots, diffusion))
    if found.steps is not None:
        blocks.append(_fixed(Steps, found.steps.places / spots, found.steps.sizes, diffusion))
        blocks.append(_boxes(found.steps, diffusion))
    return blocks


def directions_of(payoff: Callable[[Tensor], Tensor], spots: Tensor) -> Tensor | None:
    """Differential PCA: the span of the payoff's gradients in log-spots, if it is that of a few products."""
    gradients = Quote.by_autograd(payoff, spots, 1).delta * spots
    # A few gradients span few directions, whatever the payoff.
    if int(gradients.any(1).sum()) < 10 * spots.shape[1]:
        return None
    directions = _principal(gradients, 1e-12)
    if not 1 <= len(directions) < min(spots.shape[1], 3):
        return None
    return (
        directions / directions.abs().sum(1, keepdim=True) * directions.sum(1, keepdim=True).add(1e-12).sign()
    )


def _blurs(diffusion: Diffusion) -> list[tuple[Tensor, float]]:
    """Each asset's own move in log-returns, and the years that it takes: to maturity, and less far."""
    own = diffusion.factors(1)[1].maximum(0.2 * diffusion.vols)
    return [(own * math.sqrt(years), years) for years in (1.5 * diffusion.far, 0.6 * diffusion.horizon(0.5))]


def _ranks(scales: list[Tensor], groups: Tensor, diffusion: Diffusion) -> list[Block]:
    rows = []
    for levels, group, (blur, years) in product(scales, groups, _blurs(diffusion)):
        count = int(group.sum())
        ranks = {1, 2, 3, count // 4 + 1, count // 2 + 1}
        for rank in sorted(ranks | {count + 1 - rank for rank in ranks}):
            # More or less than half of the asset of that rank lies above the level, at other quantiles of it.
            for share in (0.25, 0.5, 0.75) if 1 <= rank <= count else ():
                shifts = levels.log() + diffusion.trend * min(years, diffusion.far)
                rows.append(torch.stack([1 / blur, shifts, group.to(blur) / (rank - share)]))
    return [SoftRank(*torch.stack(rows, 1))]


def _relative_kinks(scales: list[Tensor], diffusion: Diffusion) -> Block:
    """Each asset against the mean of all."""
    rows = []
    for levels, (blur, years), side in product(scales, _blurs(diffusion), (-1.5, 0.0, 1.5)):
        forwards = levels * ((diffusion.trend + diffusion.vols**2 / 2) * min(years, diffusion.far)).exp()
        width = blur * (levels + 1) / 2
        rows.append(
            torch.stack([torch.ones_like(blur), side * width, 1 / width, forwards / len(blur), forwards])
        )
    return Kinks(*torch.stack(rows, 1))


def _fixed(kind: type[Kinks], knots: Tensor, sizes: Tensor, diffusion: Diffusion) -> Block:
    """Round the payoff's own breaks, which the market's common move displaces."""
    common, rows = diffusion.factors(1)[0].sum(0), []
    blurs = [(diffusion.vols * math.sqrt(diffusion.far), diffusion.far), _blurs(diffusion)[1]]
    for (knot, size), (blur, years), side in product(zip(knots, sizes, strict=True), blurs, (-1.2, 0.0, 1.2)):
        place = (
            knot * (side * common * math.sqrt(years) - (diffusion.trend + diffusion.vols**2) * years).exp()
        )
        weights = size / size.abs().mean().clamp(min=1e-300)
        rows.append(torch.stack([weights, place, 1 / (place * blur), 0 * place, torch.ones_like(place)]))
    return kind(*torch.stack(rows, 1))


def _boxes(steps: Breaks, diffusion: Diffusion) -> Block:
    """Every asset on the side of its steps that pays more, or on the other."""
    common, rows = diffusion.factors(1)[0].sum(0), []
    places = (steps.places / diffusion.spots).log()
    for used, sign, (blur, years), side in product((1, 2), (1, -1), _blurs(diffusion), (-1.2, 0.0, 1.2)):
        moved = places[:used] - diffusion.trend * min(years, diffusion.far) + side * common * math.sqrt(years)
        rising = sign * steps.sizes[:used] > 0
        lower, upper = moved.masked_fill(~rising, -50).amax(0), moved.masked_fill(rising, 50).amin(0)
        rows.append(torch.stack([1 / blur, lower, torch.where(upper > lower, upper, 50)]))
    return SoftBox(*torch.stack(rows, 1))


def _breaks(spots: Tensor, signal: Tensor) -> Breaks:
    """By binary segmentation of each column of `signal`, in the order of that asset's spot."""
    spots, order = spots.sort(0)
    count = len(spots)
    sums = torch.nn.functional.pad(signal.gather(0, order).cumsum(0), (0, 0, 1, 0))
    cuts = torch.arange(count + 1, device=spots.device)[:, None].expand_as(sums)

    def best(start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        below, above = (cuts - start).clamp(min=1), (end - cuts).clamp(min=1)
        change = (sums.gather(0, end) - sums) / above - (sums - sums.gather(0, start)) / below
        gain = change.square() * below * above / (below + above) * (below.minimum(above) >= 8)
        cut = gain.argmax(0, keepdim=True)
        return cut, change.gather(0, cut)

    start, end = torch.zeros_like(cuts), torch.full_like(cuts, count)
    first, first_size = best(start, end)
    second, second_size = best(torch.where(cuts > first, first, start), torch.where(cuts > first, end, first))
    places = spots.gather(0, torch.cat([first, second]).clamp(max=count - 1))
    return Breaks(places, torch.cat([first_size, second_size]))


def _principal(gradients: Tensor, least_share: float) -> Tensor:
    """The eigenvectors of E[g gᵀ] that carry more than `least_share` of it, the largest first."""
    values, vectors = torch.linalg.eigh(gradients.T @ gradients)
    return vectors.T[values > least_share * values.sum()].flip(0)
