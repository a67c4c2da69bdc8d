"""Candidate features for a payoff of unknown form, started from its own values and gradients.

They need only be roughly right: the solver keeps those that explain the labels, and then moves them.
"""

import math
from itertools import product

import torch
from torch import Tensor

from osmhedge.contracts.survey import Breaks, Survey
from osmhedge.networks.features.blocks import Block, Linear, Norm, Sum
from osmhedge.networks.features.designed import Diffusion, extreme_features
from osmhedge.networks.features.soft import Kinks, SoftBox, SoftRank, Steps


def extreme_of(survey: Survey, spots: Tensor) -> tuple[Tensor, float] | None:
    """The levels and the sign of `extreme_features`, if the payoff is a function of the best or the worst."""
    if survey.leaders is not None:
        sample, leaders = survey.leaders
        for levels, sign in product(_scales(survey, spots), (1.0, -1.0)):
            if ((sign * levels * sample / spots).argmax(1) == leaders).double().mean() > 0.99:
                return levels, sign
    return None


def _scales(survey: Survey, spots: Tensor) -> list[Tensor]:
    """The distinct ways in which a payoff may compare the assets: by price, performance or its own units."""
    scales: list[Tensor] = []
    for levels in (spots, torch.ones_like(spots), survey.units * spots):
        if not any((levels / other).log().std() < 0.03 for other in scales):
            scales.append(levels / levels.mean())
    return scales


def candidate_features(survey: Survey, diffusion: Diffusion) -> list[Block]:
    spots, count = diffusion.spots, len(diffusion.spots)
    scales = _scales(survey, spots)
    baskets = torch.cat([survey.baskets * spots, torch.stack(scales)])
    baskets = baskets / baskets.abs().sum(1, keepdim=True).clamp(min=1e-300)
    risks = baskets[:1].T * diffusion.covariance * baskets[:1]
    blocks: list[Block] = [
        Sum(torch.cat([baskets, risks.sum(1)[None], torch.eye(count).to(spots)])),
        Linear(baskets),
        Norm(risks.diagonal()[None] + 1e-30),
        *_ranks(scales, survey.groups, diffusion),
        _relative_kinks(scales, diffusion),
    ]
    for levels, sign in product(scales, (1.0, -1.0)):
        blocks.append(extreme_features(levels, sign, diffusion)[0])
    if survey.kinks is not None:
        blocks.append(_at_breaks(Kinks, survey.kinks.places / spots, survey.kinks.sizes * spots, diffusion))
    if survey.steps is not None:
        blocks.append(_at_breaks(Steps, survey.steps.places / spots, survey.steps.sizes, diffusion))
        blocks.append(_boxes(survey.steps, diffusion))
    return blocks


def _blurs(diffusion: Diffusion) -> list[tuple[Tensor, float]]:
    """Two blurs, over a long and a shorter time: each asset's idiosyncratic deviation, and those years."""
    vols = diffusion.factors(1)[1].maximum(0.2 * diffusion.vols)
    return [(vols * math.sqrt(years), years) for years in (1.5 * diffusion.far, 0.6 * diffusion.horizon(0.5))]


def _ranks(scales: list[Tensor], groups: Tensor, diffusion: Diffusion) -> list[Block]:
    """Soft versions of the n-th best asset in each group, for ranks near the ends and the quartiles."""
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
    """Kinks where an asset crosses the mean of all the assets."""
    rows = []
    for levels, (blur, years), side in product(scales, _blurs(diffusion), (-1.5, 0.0, 1.5)):
        forwards = levels * ((diffusion.trend + diffusion.vols**2 / 2) * min(years, diffusion.far)).exp()
        width = blur * (levels + 1) / 2
        rows.append(
            torch.stack([torch.ones_like(blur), side * width, 1 / width, forwards / len(blur), forwards])
        )
    return Kinks(*torch.stack(rows, 1))


def _at_breaks(kind: type[Kinks], knots: Tensor, sizes: Tensor, diffusion: Diffusion) -> Block:
    """Kinks or steps round the payoff's own, displaced up and down by the assets' common move."""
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
    """Indicators that every asset is on the better-paying side of its steps, or every one on the other."""
    common, rows = diffusion.factors(1)[0].sum(0), []
    places = (steps.places / diffusion.spots).log()
    for used, sign, (blur, years), side in product((1, 2), (1, -1), _blurs(diffusion), (-1.2, 0.0, 1.2)):
        moved = places[:used] - diffusion.trend * min(years, diffusion.far) + side * common * math.sqrt(years)
        rising = sign * steps.sizes[:used] > 0
        lower, upper = moved.masked_fill(~rising, -50).amax(0), moved.masked_fill(rising, 50).amin(0)
        rows.append(torch.stack([1 / blur, lower, torch.where(upper > lower, upper, 50)]))
    return SoftBox(*torch.stack(rows, 1))
