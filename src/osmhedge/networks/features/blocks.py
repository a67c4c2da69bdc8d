"""Families of smooth functions of the log-returns u, with their derivatives in closed form.

Every feature s has a Hessian of one form, diag(h) - e aᵀ - a eᵀ, so a full gamma matrix costs a few matrix
products however many assets there are. These definitions are part of the stored model format.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import torch
from jaxtyping import Float
from torch import Tensor

Table = Float[Tensor, "feature coordinate"]


@dataclass(frozen=True)
class Derivatives:
    """Features with their first two derivatives."""

    values: Float[Tensor, "path feature"]
    gradients: Float[Tensor, "path feature coordinate"]
    diagonal: Float[Tensor, "path feature coordinate"]
    """h in the Hessian."""
    cross: Float[Tensor, "path feature coordinate"]
    """e in the Hessian."""
    axis: Float[Tensor, "path feature coordinate"] | None = None
    """a in the Hessian, where it is not the gradient."""

    def exp(self) -> "Derivatives":
        assert self.axis is None
        values = self.values.exp()
        scale = values[:, :, None]
        return Derivatives(
            values, scale * self.gradients, scale * self.diagonal, self.cross - self.gradients / 2
        )

    def along(self, direction: Tensor) -> Float[Tensor, "path feature"]:
        return _dot(self.gradients, direction)

    def across(self, first: Tensor, second: Tensor) -> Float[Tensor, "path feature"]:
        """The second derivatives along two directions."""
        axis = self.gradients if self.axis is None else self.axis
        mixed = _dot(self.cross, first) * _dot(axis, second) + _dot(self.cross, second) * _dot(axis, first)
        return _dot(self.diagonal, first * second) - mixed


def _dot(vectors: Tensor, direction: Tensor) -> Tensor:
    return (vectors * direction[:, None, :]).sum(2)


class Block(ABC):
    """A family of features: a dataclass of tables, each with a row for every feature.

    A block whose tables have n columns reads the first n coordinates.
    """

    learned: ClassVar[tuple[str, ...]] = ()
    """The names of the tables that a fit may move: `powers` by a factor, and the others by a difference."""

    @abstractmethod
    def values(self, points: Tensor) -> Float[Tensor, "path feature"]:
        """The features, which autograd may differentiate once."""

    @abstractmethod
    def derivatives(self, points: Tensor) -> Derivatives: ...

    def sensitivities(self, points: Tensor) -> Float[Tensor, "table feature coordinate path"]:
        """The features' derivatives in the offsets of the `learned` tables."""
        return points.new_zeros(0, *self.tables().shape[1:], len(points))

    def moved(self, offsets: Float[Tensor, "table feature coordinate"]) -> Self:
        tables = {
            name: getattr(self, name) * offset.clamp(-1.5, 1.5).exp()
            if name == "powers"
            else getattr(self, name) + offset
            for name, offset in zip(self.learned, offsets, strict=True)
        }
        return replace(self, **tables)  # type: ignore[type-var]

    def rows(self, features: Tensor) -> Self:
        return type(self)(*self.tables()[:, features])

    def tables(self) -> Float[Tensor, "field feature coordinate"]:
        """The tables, stacked in the order of the constructor's arguments."""
        return torch.stack([getattr(self, field.name) for field in fields(self)])  # type: ignore[arg-type]

    def to(self, like: Tensor) -> Self:
        return type(self)(*self.tables().to(like))


def feature_values(blocks: Sequence[Block], points: Tensor) -> Float[Tensor, "path feature"]:
    return torch.cat([block.values(points) for block in blocks], 1)


def feature_derivatives(blocks: Sequence[Block], points: Tensor) -> Derivatives:
    by_block = [block.derivatives(points) for block in blocks]

    def joined(parts: list[Tensor]) -> Tensor:
        size = points.shape[1]
        parts = [
            p if p.shape[2] == size else torch.nn.functional.pad(p, (0, size - p.shape[2])) for p in parts
        ]
        return torch.cat(parts, 1) if len(parts) > 1 else parts[0]

    axes = [part.gradients if part.axis is None else part.axis for part in by_block]
    return Derivatives(
        torch.cat([part.values for part in by_block], 1),
        joined([part.gradients for part in by_block]),
        joined([part.diagonal for part in by_block]),
        joined([part.cross for part in by_block]),
        joined(axes) if any(part.axis is not None for part in by_block) else None,
    )


@dataclass(frozen=True)
class Linear(Block):
    """w · u"""

    weights: Table

    def values(self, points: Tensor) -> Tensor:
        return points[:, : self.weights.shape[1]] @ self.weights.T

    def derivatives(self, points: Tensor) -> Derivatives:
        gradients = self.weights.expand(len(points), -1, -1)
        zeros = points.new_zeros(1).expand_as(gradients)
        return Derivatives(Linear.values(self, points), gradients, zeros, zeros)


class GeometricMean(Linear):
    """exp(w · u): a geometric mean."""

    def values(self, points: Tensor) -> Tensor:
        return super().values(points).exp()

    def derivatives(self, points: Tensor) -> Derivatives:
        return super().derivatives(points).exp()


@dataclass(frozen=True)
class Sum(Block):
    """w · exp(u): a basket."""

    weights: Table

    learned = ("weights",)

    def sensitivities(self, points: Tensor) -> Tensor:
        return points[:, : self.weights.shape[1]].T.exp().expand(1, len(self.weights), -1, -1)

    def values(self, points: Tensor) -> Tensor:
        return points[:, : self.weights.shape[1]].exp() @ self.weights.T

    def derivatives(self, points: Tensor) -> Derivatives:
        levels = points[:, : self.weights.shape[1]].exp()
        gradients = levels[:, None, :] * self.weights
        return Derivatives(
            levels @ self.weights.T, gradients, gradients, points.new_zeros(1).expand_as(gradients)
        )


@dataclass(frozen=True)
class Norm(Block):
    """√(w · exp(2u)), for positive w: the part of a basket's volatility that diversifies."""

    weights: Table

    def values(self, points: Tensor) -> Tensor:
        return ((2 * points[:, : self.weights.shape[1]]).exp() @ self.weights.T).sqrt()

    def derivatives(self, points: Tensor) -> Derivatives:
        terms = (2 * points[:, None, : self.weights.shape[1]]).exp() * self.weights
        totals = terms.sum(2)
        shares = terms / totals[:, :, None]
        return Derivatives(totals.log() / 2, shares, 2 * shares, shares).exp()
