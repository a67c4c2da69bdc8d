"""What simulation adds to the networks near one time and state."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.numerics.greeks import PathGreeks

_STORED = ("price", "delta", "gamma", "reach")


@dataclass(frozen=True)
class Correction:
    """A quadratic in the coordinates round `point`, which fades within `reach` of it."""

    price: Float[Tensor, ""]
    delta: Float[Tensor, " coordinate"]
    gamma: Float[Tensor, "coordinate coordinate"]
    reach: Float[Tensor, " coordinate"]
    point: Float[Tensor, " coordinate"]
    end: float = math.inf
    """The correction fades evenly from time 0 to this time."""

    def tensors(self) -> dict[str, Tensor]:
        """What a model stores of today's correction."""
        return {f"today.{name}": getattr(self, name) for name in _STORED}

    @classmethod
    def from_tensors(
        cls, tensors: Mapping[str, Tensor], origin: Tensor, end: float = math.inf
    ) -> "Correction":
        price, delta, gamma, reach = (tensors[f"today.{name}"] for name in _STORED)
        return cls(price, delta, gamma, reach, origin, end)

    def greeks(self, t: float, points: Tensor, order: int) -> PathGreeks:
        """The quadratic times exp(-q²), with q = |offsets / reach|², which is flat to second order at 0."""
        offsets = points - self.point.to(points)
        delta, gamma, inverse = self.delta.to(offsets), self.gamma.to(offsets), self.reach.to(offsets) ** -2
        slope = delta + offsets @ gamma
        level = self.price.to(offsets) + ((delta + slope) * offsets).sum(1) / 2
        q, q_slope = (offsets**2 @ inverse)[:, None], 2 * offsets * inverse
        fade = (-q * q).exp() * (1 - t / self.end)
        price = level * fade[:, 0]
        if order == 0:
            return PathGreeks.of(price)
        first = fade * (slope - 2 * q * level[:, None] * q_slope)
        if order == 1:
            return PathGreeks.of(price, first)
        mixed = q_slope[:, :, None] * (level[:, None] * (2 * q * q - 1) * q_slope - 2 * q * slope)[:, None, :]
        second = gamma + mixed + mixed.mT - torch.diag_embed(4 * q * level[:, None] * inverse)
        return PathGreeks(price, first, fade[:, :, None] * second)
