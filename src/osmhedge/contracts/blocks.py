"""Families of smooth functions of the log-returns u, with their derivatives in closed form.

Every feature s has a Hessian of one form, diag(h) - e ∇sᵀ - ∇s eᵀ, so a full gamma matrix costs two
matrix products however many assets there are. These definitions are part of the stored model format.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import torch
from jaxtyping import Float
from torch import Tensor

Table = Float[Tensor, "feature coordinate"]


@dataclass(frozen=True)
class Jet:
    """Features with their first two derivatives."""

    values: Float[Tensor, "path feature"]
    gradients: Float[Tensor, "path feature coordinate"]
    diagonal: Float[Tensor, "path feature coordinate"]
    """h in the Hessian."""
    cross: Float[Tensor, "path feature coordinate"]
    """e in the Hessian."""

    def exp(self) -> "Jet":
        values = self.values.exp()
        scale = values[:, :, None]
        return Jet(values, scale * self.gradients, scale * self.diagonal, self.cross - self.gradients / 2)

    def head(self, count: int) -> "Jet":
        return Jet(self.values[:count], self.gradients[:count], self.diagonal[:count], self.cross[:count])

    def along(self, direction: Tensor) -> Float[Tensor, "path feature"]:
        return _dot(self.gradients, direction)

    def across(self, first: Tensor, second: Tensor) -> Float[Tensor, "path feature"]:
        """The second derivatives along two directions."""
        mixed = _dot(self.cross, first) * self.along(second) + _dot(self.cross, second) * self.along(first)
        return _dot(self.diagonal, first * second) - mixed


def _dot(vectors: Tensor, direction: Tensor) -> Tensor:
    return (vectors * direction[:, None, :]).sum(2)


class Block(ABC):
    """A dataclass of tables, with a row for each feature. It reads as many leading coordinates as columns."""

    @abstractmethod
    def values(self, points: Tensor) -> Float[Tensor, "path feature"]:
        """The features, which autograd may differentiate once."""

    @abstractmethod
    def jet(self, points: Tensor) -> Jet: ...

    def tables(self) -> Float[Tensor, "field feature coordinate"]:
        """The arguments that build this block."""
        return torch.stack([getattr(self, field.name) for field in fields(self)])  # type: ignore[arg-type]

    def to(self, like: Tensor) -> Self:
        return type(self)(*self.tables().to(like))


def feature_values(blocks: Sequence[Block], points: Tensor) -> Float[Tensor, "path feature"]:
    return torch.cat([block.values(points) for block in blocks], 1)


def feature_jet(blocks: Sequence[Block], points: Tensor) -> Jet:
    jets = [block.jet(points) for block in blocks]

    def joined(name: str) -> Tensor:
        parts = [getattr(jet, name) for jet in jets]
        size = points.shape[1]
        parts = [
            p if p.shape[2] == size else torch.nn.functional.pad(p, (0, size - p.shape[2])) for p in parts
        ]
        return torch.cat(parts, 1) if len(parts) > 1 else parts[0]

    values = torch.cat([jet.values for jet in jets], 1)
    return Jet(values, joined("gradients"), joined("diagonal"), joined("cross"))


@dataclass(frozen=True)
class Linear(Block):
    """w · u"""

    weights: Table

    def values(self, points: Tensor) -> Tensor:
        return points[:, : self.weights.shape[1]] @ self.weights.T

    def jet(self, points: Tensor) -> Jet:
        gradients = self.weights.expand(len(points), -1, -1)
        zeros = points.new_zeros(1).expand_as(gradients)
        return Jet(Linear.values(self, points), gradients, zeros, zeros)


class Product(Linear):
    """exp(w · u): a geometric mean."""

    def values(self, points: Tensor) -> Tensor:
        return super().values(points).exp()

    def jet(self, points: Tensor) -> Jet:
        return super().jet(points).exp()


@dataclass(frozen=True)
class Sum(Block):
    """w · exp(u): a basket."""

    weights: Table

    def values(self, points: Tensor) -> Tensor:
        return points[:, : self.weights.shape[1]].exp() @ self.weights.T

    def jet(self, points: Tensor) -> Jet:
        levels = points[:, : self.weights.shape[1]].exp()
        gradients = levels[:, None, :] * self.weights
        return Jet(levels @ self.weights.T, gradients, gradients, points.new_zeros(1).expand_as(gradients))


@dataclass(frozen=True)
class Norm(Block):
    """√(w · exp(2u)), for positive w: the part of a basket's volatility that diversifies."""

    weights: Table

    def values(self, points: Tensor) -> Tensor:
        return ((2 * points[:, : self.weights.shape[1]]).exp() @ self.weights.T).sqrt()

    def jet(self, points: Tensor) -> Jet:
        terms = (2 * points[:, None, : self.weights.shape[1]]).exp() * self.weights
        totals = terms.sum(2)
        shares = terms / totals[:, :, None]
        return Jet(totals.log() / 2, shares, 2 * shares, shares).exp()


@dataclass(frozen=True)
class SoftExtreme(Block):
    """exp(y), where y solves Σ exp(-wᵢ - tail wᵢ²/2) = 1 with wᵢ = powerᵢ (y - uᵢ - shiftᵢ).

    For positive powers this is a soft maximum, and for negative ones a soft minimum. It
    blurs each asset by its own amount, with tails that thin out as a normal's do.
    """

    powers: Table
    shifts: Table
    tails: Table

    def values(self, points: Tensor) -> Tensor:
        own = points[:, : self.powers.shape[1]]
        level, _, _, pulls = self._solve(own.detach(), 3)
        if own.requires_grad:
            # The implicit function's gradient, attached to a term that is zero.
            change = (own - own.detach()).T.contiguous()
            level = level + (pulls * change).sum(1, keepdim=True) / pulls.sum(1, keepdim=True)
        return level[:, 0].T.exp()

    def jet(self, points: Tensor) -> Jet:
        level, terms, rates, pulls = self._solve(points[:, : self.powers.shape[1]], 4)
        total = pulls.sum(1, keepdim=True)
        gradients = pulls.div_(total)
        diagonal = (
            rates.square_()
            .sub_(self.tails[:, :, None])
            .mul_(terms)
            .mul_(self.powers[:, :, None] ** 2)
            .div_(total)
        )
        cross = torch.addcmul(diagonal, diagonal.sum(1, keepdim=True), gradients, value=-0.5)
        return Jet(level[:, 0].T, *(x.permute(2, 0, 1) for x in (gradients, diagonal, cross))).exp()

    def _solve(self, points: Tensor, iterations: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Newton's method from the hard extreme. Arrays are (feature, asset, path): sums vectorise."""
        powers, tails = self.powers[:, :, None], self.tails[:, :, None]
        farthest = (1 + 80 * tails).sqrt()  # Keeps clear of denormal numbers, which are very slow.
        # Powers of 2 are twice as fast as powers of e.
        exponent = -0.5 / (tails * math.log(2))
        sign = powers[:, :1].sign()
        shifted = points.T.contiguous() + self.shifts[:, :, None]
        level = (shifted * sign).amax(1, keepdim=True) * sign
        for _ in range(iterations):
            rates = (level - shifted).mul_(powers * tails).add_(1).clamp_(max=farthest)
            terms = (rates * rates).sub_(1).mul_(exponent).exp2_()
            pulls = (terms * rates).mul_(powers)
            total = terms.sum(1, keepdim=True)
            level = level + total.log() * total / pulls.sum(1, keepdim=True)
        return level, terms, rates, pulls


@dataclass(frozen=True)
class SoftBox(Block):
    """Π (Φ(powerᵢ (upperᵢ - uᵢ)) - Φ(powerᵢ (lowerᵢ - uᵢ))): a blurred indicator of a box."""

    powers: Table
    lower: Table
    upper: Table

    def values(self, points: Tensor) -> Tensor:
        return self._inside(*self._distances(points)).log().sum(1).T.clamp(min=-40).exp()

    def jet(self, points: Tensor) -> Jet:
        below, above = self._distances(points)
        powers = self.powers[:, :, None]
        inside = self._inside(below, above)
        low, high = ((-x * x).exp() / (math.sqrt(2 * math.pi) * inside) for x in (below, above))
        gradients = (powers * (low - high)).permute(2, 0, 1)
        second = (math.sqrt(2) * powers**2 * (below * low - above * high)).permute(2, 0, 1)
        return Jet(inside.log().sum(1).T, gradients, second - gradients**2, torch.zeros_like(gradients)).exp()

    def _distances(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """To each side, over √2, as (feature, asset, path)."""
        own = points[:, : self.powers.shape[1]].T.contiguous()
        scale = self.powers[:, :, None] * math.sqrt(0.5)
        below, above = (((side[:, :, None] - own) * scale).clamp(-6, 6) for side in (self.lower, self.upper))
        return below, above

    def _inside(self, below: Tensor, above: Tensor) -> Tensor:
        return (above.erf() - below.erf()) * 0.5 + 1e-7


BLOCKS: dict[str, type[Block]] = {
    kind.__name__: kind for kind in (Linear, Product, Sum, Norm, SoftExtreme, SoftBox)
}
