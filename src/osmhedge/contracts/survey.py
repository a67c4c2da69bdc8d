"""What trying a payoff of unknown form on many spots shows: its baskets, its kinks and its steps."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from osmhedge.numerics.greeks import PathGreeks


@dataclass(frozen=True)
class Breaks:
    """Along each asset, the two spots at which a quantity changes most, and by how much it does."""

    places: Float[Tensor, "2 asset"]
    sizes: Float[Tensor, "2 asset"]


@dataclass(frozen=True)
class Survey:
    """What trying a payoff on many spots shows."""

    baskets: Float[Tensor, "basket asset"]
    """The payoff's mean gradient, and the main directions of its gradients."""
    units: Float[Tensor, " asset"]
    """The size of each asset's gradient where it has one."""
    groups: Bool[Tensor, "group asset"]
    """The assets that count; and, if there are both, those that mostly add and those that mostly subtract."""
    kinks: Breaks | None
    steps: Breaks | None
    leaders: tuple[Float[Tensor, "path asset"], Int[Tensor, " path"]] | None = None
    """Some spots, and the asset that alone moves the payoff at each, if only one ever does."""


def survey(payoff: Callable[[Tensor], Tensor], spots: Tensor, jumps: bool) -> Survey:
    paid = PathGreeks.by_autograd(payoff, spots, 1)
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


def directions_of(payoff: Callable[[Tensor], Tensor], spots: Tensor) -> Tensor | None:
    """Differential PCA: the span of the payoff's gradients in log-spots, if it is that of a few products."""
    gradients = PathGreeks.by_autograd(payoff, spots, 1).delta * spots
    # A few gradients span few directions, whatever the payoff.
    if int(gradients.any(1).sum()) < 10 * spots.shape[1]:
        return None
    directions = _principal(gradients, 1e-12)
    if not 1 <= len(directions) < min(spots.shape[1], 3):
        return None
    return (
        directions / directions.abs().sum(1, keepdim=True) * directions.sum(1, keepdim=True).add(1e-12).sign()
    )


def _breaks(spots: Tensor, signal: Tensor) -> Breaks:
    """The breaks, by binary segmentation of each column of `signal`, in the order of that asset's spot."""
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
