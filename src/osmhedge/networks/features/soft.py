"""Families that blur each asset by its own amount. These definitions are part of the stored model format.

Arrays are laid out as (feature, asset, path), so that sums over the assets vectorise.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from osmhedge import kernels
from osmhedge.networks.features.blocks import Block, Derivatives, Table

LEAST_CHANCE = 1e-7


def activations(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """ψ(z) = E(z + ξ)⁺ for a standard normal ξ, and its derivatives Φ and φ.

    A kink blurred by a Gaussian step has exactly this shape.
    """
    slope, density = normal(z)
    return torch.addcmul(density, z, slope), slope, density


def normal(z: Tensor) -> tuple[Tensor, Tensor]:
    """Φ(z) and φ(z). The density is a power of 2, which is twice as fast as one of e."""
    if kernels.applies(z, z.numel() // 16) and not z.requires_grad:
        from osmhedge.kernels.units import normals

        z = z.contiguous()
        slope, density = torch.empty_like(z), torch.empty_like(z)
        normals(*(x.numpy().reshape(-1) for x in (z, slope, density)))
        return slope, density
    scaled = z.clamp(-8.5, 8.5) * math.sqrt(0.5)
    constant = scaled.new_full((), -math.log2(2 * math.pi) / 2)
    density = torch.addcmul(constant, scaled, scaled, value=-1 / math.log(2)).exp2_()
    # Far from a sharp unit, even the density at the clamp would count.
    return scaled.erf_().mul_(0.5).add_(0.5), torch.threshold_(density, 1e-16, 0.0)


def _by_asset(points: Tensor, table: Table) -> Tensor:
    return points[:, : table.shape[1]].T.contiguous()


def _attached(values: Tensor, gradients: Tensor, returns: Tensor) -> Tensor:
    """Make autograd see these gradients in `returns`, for values that were computed outside it."""
    return values + (gradients * (returns - returns.detach())).sum(1)


@dataclass(frozen=True)
class Level(Block):
    """exp(y), where y solves Σ kᵢ(powerᵢ (uᵢ + shiftᵢ - y)) = 1."""

    powers: Table
    shifts: Table

    learned = ("powers", "shifts")

    @abstractmethod
    def _solve(self, shifted: Tensor, curved: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        """Solve for y. Also the terms' first derivatives in u and, if `curved`, their second ones."""

    def values(self, points: Tensor) -> Tensor:
        returns = _by_asset(points, self.powers)
        level, gradients = self._first_order(returns.detach())
        level = _attached(level[:, 0], gradients, returns) if returns.requires_grad else level[:, 0]
        return level.T.exp()

    def derivatives(self, points: Tensor) -> Derivatives:
        level, pulls, bends = self._solve(_by_asset(points, self.powers) + self.shifts[:, :, None], True)
        assert bends is not None
        total = pulls.sum(1, keepdim=True)
        gradients, diagonal = pulls.div_(total), bends.div_(total)
        cross = torch.addcmul(diagonal, diagonal.sum(1, keepdim=True), gradients, value=-0.5)
        return Derivatives(level[:, 0].T, *(x.permute(2, 0, 1) for x in (gradients, diagonal, cross))).exp()

    def sensitivities(self, points: Tensor) -> Tensor:
        returns = _by_asset(points, self.powers)
        level, gradients = self._first_order(returns)
        gradients *= level.exp()
        return torch.stack([gradients * (returns + self.shifts[:, :, None] - level), gradients])

    def _first_order(self, returns: Tensor) -> tuple[Tensor, Tensor]:
        """The solution y, and its gradient in u."""
        level, pulls, _ = self._solve(returns + self.shifts[:, :, None], False)
        return level, pulls / pulls.sum(1, keepdim=True)


@dataclass(frozen=True)
class SoftExtreme(Level):
    """k(z) = exp(z - tail z²/2): a soft maximum for positive powers, and a soft minimum for negative ones.

    Its tails thin out as a normal's do.
    """

    tails: Table

    def _first_order(self, returns: Tensor) -> tuple[Tensor, Tensor]:
        if not kernels.applies(returns, returns.shape[1]):
            return super()._first_order(returns)
        from osmhedge.kernels.features import extremes

        count = len(self.powers)
        level, parts = returns.new_empty(count, returns.shape[1]), returns.new_empty(count, 2, *returns.shape)
        extremes(
            self.tables().transpose(0, 1).contiguous().numpy(), returns.numpy(), level.numpy(), parts.numpy()
        )
        return level[:, None], parts[:, 0]

    def _solve(self, shifted: Tensor, curved: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        """Newton's method from the hard extreme."""
        powers, tails = self.powers[:, :, None], self.tails[:, :, None]
        farthest = (1 + 80 * tails).sqrt()  # Keeps clear of denormal numbers, which are very slow.
        exponent = -0.5 / (tails * math.log(2))
        sign = powers[:, :1].sign()
        level = (shifted * sign).amax(1, keepdim=True) * sign
        for _ in range(4):
            rates = (level - shifted).mul_(powers * tails).add_(1).clamp_(max=farthest)
            terms = (rates * rates).sub_(1).mul_(exponent).exp2_()
            pulls = (terms * rates).mul_(powers)
            total = terms.sum(1, keepdim=True)
            level = level + total.log() * total / pulls.sum(1, keepdim=True)
        return level, pulls, rates.square_().sub_(tails).mul_(terms).mul_(powers**2) if curved else None


@dataclass(frozen=True)
class SoftRank(Level):
    """k(z) = weight · Φ(z). With weights of 1 / (n - ½), or 0 for an asset left out, it is the n-th best."""

    weights: Table

    def _solve(self, shifted: Tensor, curved: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        """Newton's method from the hard rank, in steps no longer than the blur."""
        powers, weights = self.powers[:, :, None], self.weights[:, :, None]
        ranks = (1 / weights.amax(1, keepdim=True)).long().expand(-1, -1, shifted.shape[2])
        ordered = (shifted - 1e3 * (weights == 0)).mT.contiguous().sort(2, descending=True).values
        level, longest = ordered.mT.gather(1, ranks), (1 / powers).mean(1, keepdim=True)
        for _ in range(6):
            z = (shifted - level).mul_(powers)
            above, pulls = normal(z)
            pulls.mul_(weights * powers)
            excess = above.mul_(weights).sum(1, keepdim=True) - 1
            level = level + (excess / pulls.sum(1, keepdim=True)).clamp(-longest, longest)
        return level, pulls, z.mul_(pulls).mul_(-powers) if curved else None


@dataclass(frozen=True)
class Kinks(Block):
    """Σ weightᵢ k(scaleᵢ exp(uᵢ) - knotᵢ - basket · exp(u)), where k is a kink blurred by 1 / powerᵢ.

    With a basket, the knots follow the market's level.
    """

    weights: Table
    knots: Table
    powers: Table
    baskets: Table
    scales: Table

    learned = ("weights", "knots", "powers", "baskets")

    def _shape(self, z: Tensor, powers: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """k, its two derivatives in z, and its derivative in the power's logarithm."""
        value, slope, density = activations(z * powers)
        return value.div_(powers), slope, density * powers, density / -powers

    def _terms(self, levels: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        z = self.scales[:, :, None] * levels - self.knots[:, :, None] - (self.baskets @ levels)[:, None]
        return self._shape(z, self.powers[:, :, None])

    def _gradients(self, slopes: Tensor, levels: Tensor) -> Tensor:
        slopes = slopes * self.weights[:, :, None]
        through_basket = slopes.sum(1, keepdim=True) * self.baskets[:, :, None]
        return (slopes * self.scales[:, :, None] - through_basket) * levels

    def values(self, points: Tensor) -> Tensor:
        returns = _by_asset(points, self.powers)
        levels = returns.detach().exp()
        terms, slopes, *_ = self._terms(levels)
        values = (self.weights[:, None, :] @ terms)[:, 0]
        return (
            _attached(values, self._gradients(slopes, levels), returns) if returns.requires_grad else values
        ).T

    def derivatives(self, points: Tensor) -> Derivatives:
        levels = _by_asset(points, self.powers).exp()
        terms, slopes, bends, _ = self._terms(levels)
        gradients, bends = self._gradients(slopes, levels), bends * self.weights[:, :, None]
        scaled, axis = self.scales[:, :, None] * levels, self.baskets[:, :, None] * levels
        cross = bends * scaled - bends.sum(1, keepdim=True) / 2 * axis
        parts = (gradients, gradients + bends * scaled * scaled, cross, axis)
        return Derivatives((self.weights[:, None, :] @ terms)[:, 0].T, *(x.permute(2, 0, 1) for x in parts))

    def sensitivities(self, points: Tensor) -> Tensor:
        levels, weights = _by_asset(points, self.powers).exp(), self.weights[:, :, None]
        terms, slopes, _, sharpened = self._terms(levels)
        slopes = -weights * slopes
        return torch.stack([terms, slopes, weights * sharpened, slopes.sum(1, keepdim=True) * levels])


class Steps(Kinks):
    """`Kinks` in which k is a blurred step, Φ(power · z)."""

    def _shape(self, z: Tensor, powers: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        z = z * powers
        value, density = normal(z)
        return value, density * powers, -z * density * powers**2, z * density


@dataclass(frozen=True)
class SoftBox(Block):
    """Π (Φ(powerᵢ (upperᵢ - uᵢ)) - Φ(powerᵢ (lowerᵢ - uᵢ))): a blurred indicator of a box."""

    powers: Table
    lower: Table
    upper: Table

    learned = ("powers", "lower", "upper")

    def sensitivities(self, points: Tensor) -> Tensor:
        below, above = self._distances(points)
        inside, powers = self._inside(below, above), self.powers[:, :, None]
        others = inside.log().sum(1, keepdim=True).clamp(min=-40).exp() / (math.sqrt(2 * math.pi) * inside)
        low, high = ((-x * x).exp() * others for x in (below, above))
        return torch.stack([math.sqrt(2) * (above * high - below * low), -powers * low, powers * high])

    def values(self, points: Tensor) -> Tensor:
        return self._inside(*self._distances(points)).log().sum(1).T.clamp(min=-40).exp()

    def derivatives(self, points: Tensor) -> Derivatives:
        below, above = self._distances(points)
        powers = self.powers[:, :, None]
        inside = self._inside(below, above)
        low, high = ((-x * x).exp() / (math.sqrt(2 * math.pi) * inside) for x in (below, above))
        gradients = (powers * (low - high)).permute(2, 0, 1)
        second = (math.sqrt(2) * powers**2 * (below * low - above * high)).permute(2, 0, 1)
        return Derivatives(
            inside.log().sum(1).T, gradients, second - gradients**2, torch.zeros_like(gradients)
        ).exp()

    def _distances(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The distances to the lower and the upper side, times the powers and over √2, as erf takes them."""
        returns = _by_asset(points, self.powers)
        scale = self.powers[:, :, None] * math.sqrt(0.5)
        below, above = (
            ((side[:, :, None] - returns) * scale).clamp(-6, 6) for side in (self.lower, self.upper)
        )
        return below, above

    def _inside(self, below: Tensor, above: Tensor) -> Tensor:
        return (above.erf() - below.erf()) * 0.5 + LEAST_CHANCE


@dataclass(frozen=True)
class Orthant(Block):
    """Π Φ(powerᵢ (uᵢ - edgeᵢ)): a blurred indicator that every asset is beyond its edge.

    Only models of format 2 have it.
    """

    powers: Table
    edges: Table

    def values(self, points: Tensor) -> Tensor:
        return (torch.special.ndtr(self._distances(points)) + LEAST_CHANCE).log().sum(2).clamp(min=-40).exp()

    def derivatives(self, points: Tensor) -> Derivatives:
        z = self._distances(points)
        chances, densities = normal(z)
        chances = chances + LEAST_CHANCE
        gradients = self.powers * densities / chances
        diagonal = -gradients * (self.powers * z + gradients)
        return Derivatives(
            chances.log().sum(2).clamp(min=-40), gradients, diagonal, torch.zeros_like(z)
        ).exp()

    def _distances(self, points: Tensor) -> Tensor:
        return self.powers * (points[:, None, : self.powers.shape[1]] - self.edges)
