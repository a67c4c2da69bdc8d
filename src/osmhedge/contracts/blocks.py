"""Families of smooth functions of the log-returns u, with their derivatives in closed form.

Every feature s has a Hessian of one form, diag(a ∇s) - b ∇s ∇sᵀ, so a full gamma matrix costs two
matrix products however many assets there are. These definitions are part of the stored model format.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import torch
from jaxtyping import Float
from torch import Tensor


@dataclass(frozen=True)
class Block(ABC):
    """Features of the terms zᵢ = powersᵢ (uᵢ + shiftsᵢ), one for each row of `weights`."""

    weights: Float[Tensor, "feature coordinate"]
    powers: Float[Tensor, " coordinate"]
    shifts: Float[Tensor, " coordinate"]

    @classmethod
    def of(cls, weights: Tensor, powers: Tensor | float = 1.0, shifts: Tensor | float = 0.0) -> Self:
        ones = weights.new_ones(weights.shape[1])
        return cls(weights, ones * powers, ones * shifts)

    @abstractmethod
    def values(self, points: Tensor) -> Float[Tensor, "path feature"]: ...

    @abstractmethod
    def derivatives(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The values (path, feature), the gradients (path, feature, coordinate), and b (path, feature)."""

    @property
    def diagonal(self) -> Float[Tensor, " coordinate"]:
        """a in the Hessian."""
        return self.powers

    def to(self, like: Tensor) -> Self:
        return replace(self, weights=self.weights.to(like), powers=self.powers.to(like), shifts=self.shifts.to(like))

    def _terms(self, points: Tensor) -> Tensor:
        return torch.addcmul(self.powers * self.shifts, self.powers, points[:, : len(self.powers)])


class Linear(Block):
    """w · z"""

    def values(self, points: Tensor) -> Tensor:
        return self._terms(points) @ self.weights.T

    def derivatives(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values = self.values(points)
        return values, (self.weights * self.powers).expand(len(points), -1, -1), torch.zeros_like(values)

    @property
    def diagonal(self) -> Tensor:
        return torch.zeros_like(self.powers)


class Product(Linear):
    """exp(w · z): a geometric mean."""

    def values(self, points: Tensor) -> Tensor:
        return super().values(points).exp()

    def derivatives(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values = self.values(points)
        return values, values[:, :, None] * (self.weights * self.powers), -1 / values


class Sum(Block):
    """w · exp(z): a basket."""

    def values(self, points: Tensor) -> Tensor:
        return self._terms(points).exp() @ self.weights.T

    def derivatives(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        levels = self._terms(points).exp()
        values = levels @ self.weights.T
        return values, levels[:, None, :] * (self.weights * self.powers), torch.zeros_like(values)


class LogSum(Block):
    """log(w · exp(z)), for positive w: a soft maximum of the terms."""

    def values(self, points: Tensor) -> Tensor:
        top, levels = self._levels(points)
        return top + (levels @ self.weights.T).log()

    def derivatives(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        top, levels = self._levels(points)
        totals = levels @ self.weights.T
        gradients = levels[:, None, :] * (self.weights * self.powers) / totals[:, :, None]
        return top + totals.log(), gradients, torch.ones_like(totals)

    def _levels(self, points: Tensor) -> tuple[Tensor, Tensor]:
        terms = self._terms(points)
        top = terms.detach().amax(1, keepdim=True)
        # The floor keeps clear of denormal numbers, which are very slow.
        return top, (terms - top).clamp(min=-50).exp()


class PowerMean(LogSum):
    """(w · exp(z))^(1/p), all powers being p: a soft maximum (p > 0) or minimum of the spots themselves."""

    def values(self, points: Tensor) -> Tensor:
        return (super().values(points) / self.powers[0]).exp()

    def derivatives(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        power = self.powers[0]
        top, levels = self._levels(points)
        totals = levels @ self.weights.T
        values = ((top + totals.log()) / power).exp()
        return values, levels[:, None, :] * self.weights * (values / totals)[:, :, None], (power - 1) / values


BLOCKS: dict[str, type[Block]] = {kind.__name__: kind for kind in (Linear, Product, Sum, LogSum, PowerMean)}
