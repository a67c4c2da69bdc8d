"""The features that each kind of payoff offers to its network.

None is a price. Each is a soft version of what the payoff looks at, blurred by about the distance that the
assets can still move. They depend on the assets' parameters and not on their order.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from osmhedge.contracts.blocks import Block, Linear, Norm, Product, SoftBox, SoftExtreme, Sum
from osmhedge.quote import Quote

_OUT_OF_REACH = 50.0
"""A shift of the log-return that leaves an asset out of a soft extreme."""


@dataclass(frozen=True)
class Outlook:
    """How a trade's underlyings can still move, seen from one date."""

    spots: Float[Tensor, " asset"]
    """Today's spots."""
    covariance: Float[Tensor, "coordinate coordinate"]
    trend: Float[Tensor, " coordinate"]
    """Both a year, of the log-returns, or of the payoff's directions if it has fewer."""
    near: float
    """Years to the next exercise date."""
    far: float
    """Years to maturity."""
    probe: Float[Tensor, "path asset"]
    """Spots that cover the region of interest at maturity."""
    detail: int
    """About how many features of a family to offer."""

    @property
    def vols(self) -> Tensor:
        return self.covariance.diagonal().sqrt()

    @property
    def correlation(self) -> Tensor:
        return self.covariance / self.vols / self.vols[:, None]

    def horizon(self, nearness: float) -> float:
        """A time between `far` (0) and `near` (1), on a logarithmic scale."""
        return self.far * (self.near / self.far) ** nearness

    def factors(self, most: int) -> tuple[Float[Tensor, "factor asset"], Float[Tensor, " asset"]]:
        """The vols that a few common factors give each asset, and the vol that is left to it."""
        values, vectors = torch.linalg.eigh(self.correlation)
        count = min(most, len(values) - 1)
        excess = (values[-count:] - values[:-count].mean()).clamp(min=0)
        loadings = (vectors[:, -count:] * excess.sqrt()).T[excess > 1e-6].flip(0)
        own = (1 - loadings.square().sum(0)).clamp(min=0.01).sqrt()
        return loadings * self.vols, own * self.vols

    def kinds(self, most: int) -> Bool[Tensor, "kind asset"]:
        """Groups of assets that are alike in vol and trend, around centres that lie far apart."""
        traits = torch.stack([self.vols, self.trend], 1)
        distances = (traits[:, None] - traits).norm(dim=2)
        centres = [int(traits.square().sum(1).argmax())]
        while len(centres) < most and (gaps := distances[centres].amin(0)).max() > 0.1 * self.vols.mean():
            centres.append(int(gaps.argmax()))
        return distances[centres].argmin(0) == torch.arange(len(centres), device=traits.device)[:, None]


def basket_features(amounts: Tensor, outlook: Outlook) -> list[Block]:
    """The basket Σ amountsᵢ Sᵢ/Sᵢ₀, its forward, and the parts of its variance."""
    amounts = amounts / amounts.abs().sum()
    if len(amounts) == 1:
        return [Product(amounts.new_ones(1, 1)), Linear(amounts.new_ones(1, 1))]
    forwards = amounts * ((outlook.trend + outlook.vols**2 / 2) * outlook.far).exp()
    risks = forwards[:, None] * outlook.covariance * forwards
    rows = [
        torch.stack([forwards, amounts, risks.sum(1)]),
        _uneven_directions(risks, outlook.detail - 2) * forwards.abs(),
    ]
    return [
        Sum(torch.cat(rows)),
        Norm(risks.diagonal()[None] + 1e-30),
    ]


def extreme_features(levels: Tensor, sign: float, outlook: Outlook) -> list[Block]:
    """Soft maxima (`sign` 1) or minima (-1) of levelsᵢ Sᵢ/Sᵢ₀."""
    count = len(levels)
    if count == 1:
        return basket_features(levels, outlook)
    offsets = (levels / (levels.max() if sign > 0 else levels.min())).log()
    lead = sign * (outlook.vols - outlook.vols.mean())

    def rows(slopes: Tensor, tails: Tensor, own: Tensor, moves: Tensor, years: Tensor) -> Tensor:
        powers = sign * slopes / (own.clamp(min=0.15 * float(own.max())) * years.sqrt())
        return torch.stack(
            torch.broadcast_tensors(powers, offsets + outlook.trend * years + moves * years.sqrt(), tails)
        )

    # The chance that an asset stays below a level w deviations away is exp(-h(w)), with h = -log Φ. Each row
    # expands log h to second order at one w, and so follows one quantile of the extreme.
    w = torch.linspace(-1.2, 1.4 + 0.6 * math.sqrt(math.log(count)), outlook.detail).to(levels)[:, None]
    mills = (-w * w / 2 - torch.special.log_ndtr(w)).exp() / math.sqrt(2 * math.pi)
    slopes = mills / -torch.special.log_ndtr(w)
    tails = 1 - (w + mills) / slopes
    tails[1::2] *= 1.4  # Neighbouring rows would otherwise be nearly the same function.
    # The sharper rows look towards the next exercise date, and the blunter ones at maturity.
    years = levels.new_tensor([[outlook.horizon(0.6 * k / (len(w) - 1))] for k in range(len(w))])
    tables = rows(slopes, tails, outlook.factors(1)[1], 1.3 * w * lead, years)
    middle = len(w) // 2

    # Where correlations differ, rows displaced along the common factors tell the groups of assets apart.
    centring = torch.eye(count).to(levels) - 1 / count
    groups = len(_uneven_directions(centring @ outlook.correlation @ centring, outlook.detail - 2, skip=1))
    if groups and count > 3:
        common, own = outlook.factors(groups)
        moves = 1.7 * torch.cat([common, -common]) @ centring + lead / 2
        tables = torch.cat([tables, rows(slopes[middle], tails[middle], own, moves, years[middle])], 1)

    # A few unequal assets are features themselves. That matters most before an early exercise date, as what
    # waiting is worth depends on which kind of asset leads. There, many assets get an extreme for each kind.
    kinds, is_early = outlook.kinds(outlook.detail), outlook.near < outlook.far
    if count <= (3 if len(kinds) == 1 else outlook.detail * (2 if is_early else 1)):
        return [SoftExtreme(*tables), Sum(torch.eye(count).to(levels))]
    if is_early and len(kinds) > 1:
        powers, shifts, tail = tables[:, middle, None]
        by_kind = torch.broadcast_tensors(powers, shifts - sign * _OUT_OF_REACH * ~kinds, tail)
        tables = torch.cat([tables, torch.stack(by_kind)], 1)
    return [SoftExtreme(*tables)]


def corridor_features(lower: float | None, upper: float | None, outlook: Outlook) -> list[Block]:
    """The corridor, blurred by each asset's own moves and displaced by the common ones."""
    if len(outlook.spots) == 1:
        return [Linear(outlook.spots.new_ones(1, 1))]
    low, high = ((side / outlook.spots).log() for side in (lower or 1e-30, upper or 1e30))
    common, own = outlook.factors(1)
    others = outlook.factors(3)[0][1:]
    still = torch.zeros_like(own)
    shapes = [(own, z * row, outlook.near) for row in common for z in (-2.0, -1.0, 1.0, 2.0)]
    shapes += [(own, z * row, outlook.near) for row in others for z in (-1.0, 1.0)]
    shapes += [
        (own, still, outlook.near),
        (outlook.vols, still, max(outlook.horizon(0.5), 1.5 * outlook.near)),
    ]
    rows = []
    for vols, displacement, years in shapes:
        shifts = outlook.trend * years + displacement * math.sqrt(years)
        rows.append(torch.stack([1 / (vols * math.sqrt(years)), low - shifts, high - shifts]))
    return [SoftBox(*torch.stack(rows, 1))]


def measured_features(payoff: Callable[[Tensor], Tensor], outlook: Outlook) -> list[Block]:
    """For a payoff of unknown form: a little of every family, aimed by the payoff's own gradients."""
    count = len(outlook.trend)
    identity = torch.eye(count).to(outlook.trend)
    if count < len(outlook.spots) or count == 1:
        return [Linear(identity), Product(identity)]
    gradients = _log_gradients(payoff, outlook.probe)
    baskets = _principal(gradients * outlook.spots / outlook.probe, 0.05)[:4]
    blocks: list[Block] = [Sum(torch.cat([baskets, outlook.spots[None] / outlook.spots.sum()]))]
    blocks += [Linear(identity)] if count <= 8 else []
    # An extreme matters if the gradients favour the asset that attains it.
    shares = gradients.abs() / gradients.abs().sum().clamp(min=1e-300)
    for sign in (1.0, -1.0):
        for levels in (outlook.spots, torch.ones_like(outlook.spots)):
            leader = (sign * outlook.probe * levels / outlook.spots).argmax(1, keepdim=True)
            if shares.gather(1, leader).sum() > min(3 / count, 0.6) or not gradients.any():
                blocks += extreme_features(levels, sign, outlook)
                break
    return blocks


def directions_of(payoff: Callable[[Tensor], Tensor], spots: Tensor) -> Tensor | None:
    """Differential PCA: the span of the payoff's gradients in log-spots, if it is not the whole space."""
    gradients = _log_gradients(payoff, spots)
    # A few gradients span few directions, whatever the payoff.
    if int(gradients.any(1).sum()) < 10 * spots.shape[1]:
        return None
    directions = _principal(gradients, 1e-12)
    return directions / directions.abs().sum(1, keepdim=True) if len(directions) < spots.shape[1] else None


def _log_gradients(payoff: Callable[[Tensor], Tensor], spots: Tensor) -> Tensor:
    return Quote.by_autograd(payoff, spots, 1).delta * spots


def _principal(gradients: Tensor, least_share: float) -> Tensor:
    """The eigenvectors of E[g gᵀ] that carry more than `least_share` of it, the largest first."""
    values, vectors = torch.linalg.eigh(gradients.T @ gradients)
    return vectors.T[values > least_share * values.sum()].flip(0)


def _uneven_directions(covariance: Tensor, most: int, skip: int = 0) -> Tensor:
    """The leading eigenvectors whose variance stands out from the least. Equal assets have none.

    `skip` is the number of eigenvalues that are zero by construction.
    """
    values, vectors = torch.linalg.eigh(covariance)
    return vectors.T[values > values[skip] + 0.02 * values[-1] + 1e-12 * covariance.abs().max()].flip(0)[
        :most
    ]
