"""The features that each kind of payoff offers to its network.

None is a price. Each is a soft version of what the payoff looks at, blurred by about the distance that the
assets can still move. They depend on the assets' parameters and not on their order, so equal assets get
equal Greeks.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.contracts.blocks import Block, Linear, LogSum, PowerMean, Product, Sum
from osmhedge.quote import Quote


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

    @property
    def vols(self) -> Tensor:
        return self.covariance.diagonal().sqrt()

    def horizons(self, count: int) -> list[float]:
        """Times from between `near` and `far` up to `far`, evenly spaced in their logarithm."""
        return [self.far * (self.near / self.far) ** (0.5 * (1 - k / (count - 1))) for k in range(count)]


def basket_features(amounts: Tensor, outlook: Outlook) -> list[Block]:
    """The basket Σ amountsᵢ Sᵢ/Sᵢ₀, its forward, and the parts of its variance."""
    amounts = amounts / amounts.abs().sum()
    if len(amounts) == 1:
        return [Sum.of(amounts[None])]
    covariance = outlook.covariance
    forwards = amounts * ((outlook.trend + outlook.vols**2 / 2) * outlook.far).exp()
    risks = forwards[:, None] * covariance * forwards
    rows = torch.cat([torch.stack([forwards, amounts, risks.sum(1)]), _uneven_directions(risks, 3) * forwards.abs()])
    return [Sum.of(rows), PowerMean.of(risks.diagonal()[None] + 1e-30, 2.0)]


def extreme_features(levels: Tensor, sign: float, outlook: Outlook) -> list[Block]:
    """Soft maxima (`sign` 1) or minima (-1) of levelsᵢ Sᵢ/Sᵢ₀, at several sharpnesses and tilts."""
    count = len(levels)
    if count == 1:
        return basket_features(levels, outlook)
    centring = torch.eye(count).to(levels) - 1 / count
    relative = centring @ outlook.covariance @ centring
    spread = max(math.sqrt(relative.trace() / (count - 1)), 0.02 * float(outlook.vols.mean()))
    vol_tilt = (outlook.vols - outlook.vols.mean()) / spread
    shapes = _uneven_directions(relative, X["tilts"], skip=1)
    shapes = shapes / shapes.abs().amax(1, keepdim=True)
    shifts = (levels / (levels.max() if sign > 0 else levels.min())).log()

    blocks: list[Block] = []
    softness = X["soft"]
    for k, (soft, horizon) in enumerate(zip(softness, outlook.horizons(len(softness)), strict=True)):
        tilts = torch.stack([z * vol_tilt / soft for z in X["z"][k]])
        if k == X["which"]:
            tilts = torch.cat([tilts, tilts[:1] + X["amp"] * shapes])
        power = sign / (soft * spread * math.sqrt(horizon))
        blocks.append(PowerMean.of(tilts.clamp(-15, 15).exp().unique(dim=0), power, shifts + outlook.trend * horizon))
    return blocks


X = dict(soft=(0.2, 0.35, 0.6, 1.0), z=((0.5,), (0.5, 1.5), (0.5, 1.5), (0.5,)), which=2, amp=1.0, tilts=5)


def barrier_features(lower: float | None, upper: float | None, outlook: Outlook) -> list[Block]:
    """For each barrier, soft maxima of how many standard deviations each asset is beyond it."""
    count = len(outlook.spots)
    if count == 1:
        return [Linear.of(outlook.spots.new_ones(1, 1))]
    deviations = outlook.vols * math.sqrt(outlook.near)
    correlation = outlook.covariance / outlook.vols / outlook.vols[:, None]
    shapes = _uneven_directions(correlation, 2, skip=0)
    tilts = torch.cat([shapes.new_zeros(1, count), shapes / shapes.abs().amax(1, keepdim=True)]).exp()
    blocks: list[Block] = []
    for sign, barrier in ((-1.0, lower), (1.0, upper)):
        if barrier is not None and barrier > 0:
            shifts = (outlook.spots / barrier).log() + outlook.trend * outlook.near
            for sharpness in (0.8, 1.5, 3.0):
                weights = tilts if sharpness == 1.5 else tilts[:1]
                blocks.append(LogSum.of(weights, sign * sharpness / deviations, shifts))
    return blocks or [Linear.of(tilts[:1])]


def measured_features(payoff: Callable[[Tensor], Tensor], outlook: Outlook) -> list[Block]:
    """For a payoff of unknown form: a little of every family, aimed by the payoff's own gradients."""
    count = len(outlook.trend)
    identity = torch.eye(count).to(outlook.trend)
    if count < len(outlook.spots) or count == 1:
        return [Linear.of(identity), Product.of(identity), Product.of(-identity)][: 3 if count < len(outlook.spots) else 2]
    gradients = _log_gradients(payoff, outlook.probe)
    by_level = _principal(gradients * outlook.spots / outlook.probe, 0.02)[:4]
    by_return = identity if count <= 8 else _principal(gradients, 0.02)[:4]
    blocks = [Sum.of(torch.cat([by_level, outlook.spots[None] / outlook.spots.sum()])), Linear.of(by_return)]
    for sign in (1.0, -1.0):
        blocks += [replace_rows(block) for block in extreme_features(outlook.spots, sign, outlook)[:3]]
    return [block for block in blocks if len(block.weights)]


def replace_rows(block: Block) -> Block:
    return type(block)(block.weights[:2], block.powers, block.shifts)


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
    return vectors.T[values > values[skip] + 0.02 * values[-1]].flip(0)[:most]
