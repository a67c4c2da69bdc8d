"""The features that each kind of payoff offers to its network.

None is a price. Each is a soft version of what the payoff looks at, blurred by about the distance that the
assets can still move. They depend on the assets' parameters and not on their order.
"""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.networks.features.blocks import Block, GeometricMean, Norm, Sum
from osmhedge.networks.features.soft import SoftBox, SoftExtreme


@dataclass(frozen=True)
class Diffusion:
    """How a trade's underlyings can still move, seen from one date."""

    spots: Float[Tensor, " asset"]
    """Today's spots."""
    covariance: Float[Tensor, "coordinate coordinate"]
    trend: Float[Tensor, " coordinate"]
    """The covariance and the trend are yearly, of the log-returns or of the payoff's fewer directions."""
    near: float
    """Years to the next exercise date."""
    far: float
    """Years to maturity."""
    detail: int
    """About how many features of a family to offer."""
    is_sharp: bool = False
    """Whether the value jumps at `near`, so that features must be as sharp as that leaves it."""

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
        """The vol that each of up to `most` common factors gives each asset, and its idiosyncratic vol."""
        values, vectors = torch.linalg.eigh(self.correlation)
        count = min(most, len(values) - 1)
        excess = (values[-count:] - values[:-count].mean()).clamp(min=0)
        loadings = (vectors[:, -count:] * excess.sqrt()).T[excess > 1e-6].flip(0)
        residual = (1 - loadings.square().sum(0)).clamp(min=1e-3).sqrt()
        # Assets that move as one still drift apart, if their vols differ.
        apart = self.covariance.diagonal() - 2 * self.covariance.mean(1) + self.covariance.mean()
        return loadings * self.vols, (residual * self.vols).maximum(0.7 * apart.clamp(min=0).sqrt())

    @property
    def is_even(self) -> bool:
        """Whether all the assets have the same vol, the same trend and the same correlations."""
        others = self.covariance[~torch.eye(len(self.trend), dtype=torch.bool)]
        return all(x.max() - x.min() < 1e-9 for x in (self.vols, self.trend, others))


def basket_features(amounts: Tensor, diffusion: Diffusion) -> list[Block]:
    """The basket Σ amountsᵢ Sᵢ/Sᵢ₀, its forward, and the parts of its variance."""
    amounts = amounts / amounts.abs().sum()
    if len(amounts) == 1:
        return [GeometricMean(amounts.new_ones(1, 1))]
    forwards = amounts * ((diffusion.trend + diffusion.vols**2 / 2) * diffusion.far).exp()
    risks = forwards[:, None] * diffusion.covariance * forwards
    rows = [
        torch.stack([forwards, amounts, risks.sum(1)]),
        _uneven_directions(risks, diffusion.detail - 2) * forwards.abs(),
    ]
    return [Sum(torch.cat(rows)), Norm(risks.diagonal()[None] + 1e-30)]


def extreme_features(levels: Tensor, sign: float, diffusion: Diffusion) -> list[Block]:
    """Soft maxima (`sign` 1) or minima (-1) of levelsᵢ Sᵢ/Sᵢ₀."""
    count = len(levels)
    if count == 1:
        return basket_features(levels, diffusion)
    offsets = (levels / (levels.max() if sign > 0 else levels.min())).log()
    lead = sign * (diffusion.vols - diffusion.vols.mean())

    # The chance that an asset stays below a level w deviations away is exp(-h(w)), with h = -log Φ. Each row
    # expands log h to second order at one w, and so follows one quantile of the extreme. Unequal assets get
    # more rows, which the fit moves apart to tell the kinds of assets apart.
    rows = diffusion.detail if diffusion.is_even or count <= diffusion.detail else 8 * diffusion.detail // 5
    w = torch.linspace(-1.2, 1.4 + 0.6 * math.sqrt(math.log(count)), rows).to(levels)[:, None]
    mills = (-w * w / 2 - torch.special.log_ndtr(w)).exp() / math.sqrt(2 * math.pi)
    slopes = mills / -torch.special.log_ndtr(w)
    tails = 1 - (w + mills) / slopes
    tails[1::2] *= 1.4  # Neighbouring rows would otherwise be nearly the same function.
    # The sharper rows look towards the next exercise date, and the blunter ones at maturity.
    nearest = 1.0 if diffusion.is_sharp else 0.6
    years = levels.new_tensor([[diffusion.horizon(nearest * k / (rows - 1))] for k in range(rows)])
    residual = diffusion.factors(1)[1]
    powers = sign * slopes / (residual.clamp(min=0.15 * float(residual.max())) * years.sqrt())
    shifts = offsets + diffusion.trend * years + w * lead * years.sqrt()
    blocks: list[Block] = [SoftExtreme(*torch.broadcast_tensors(powers, shifts, tails))]
    # A few assets are features themselves.
    is_few = count <= (3 if diffusion.is_even else diffusion.detail)
    return [*blocks, Sum(torch.eye(count).to(levels))] if is_few else blocks


def corridor_features(
    lower: float | None, upper: float | None, spots: Tensor, diffusion: Diffusion
) -> list[Block]:
    """The corridor, blurred by each asset's own moves and displaced by the common ones."""
    if len(spots) == 1:
        return [GeometricMean(spots.new_ones(1, 1))]
    low, high = ((side / spots).log() for side in (lower or 1e-30, upper or 1e30))
    common, residual = diffusion.factors(1)
    others = diffusion.factors(3)[0][1:]
    still = torch.zeros_like(residual)
    shapes = [(residual, z * row, diffusion.near) for row in common for z in (-2.0, -1.0, 1.0, 2.0)]
    shapes += [(residual, z * row, diffusion.near) for row in others for z in (-1.0, 1.0)]
    shapes += [
        (residual, still, diffusion.near),
        (diffusion.vols, still, max(diffusion.horizon(0.5), 1.5 * diffusion.near)),
    ]
    rows = []
    for vols, displacement, years in shapes:
        shifts = diffusion.trend * years + displacement * math.sqrt(years)
        rows.append(torch.stack([1 / (vols * math.sqrt(years)), low - shifts, high - shifts]))
    return [SoftBox(*torch.stack(rows, 1))]


def _uneven_directions(covariance: Tensor, most: int) -> Tensor:
    """The leading eigenvectors whose variance stands out from the least. Equal assets have none."""
    values, vectors = torch.linalg.eigh(covariance)
    stands_out = values > values[0] + 0.02 * values[-1] + 1e-12 * covariance.abs().max()
    return vectors.T[stands_out].flip(0)[:most]
