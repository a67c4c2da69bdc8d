"""What simulation adds to a network at one state."""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.numerics.greeks import PathGreeks


@dataclass(frozen=True)
class Correction:
    """In a space's coordinates. It fades within `reach` of the state."""

    price: Float[Tensor, ""]
    delta: Float[Tensor, " coordinate"]
    gamma: Float[Tensor, "coordinate coordinate"]
    reach: Float[Tensor, " coordinate"]

    def greeks(self, offsets: Tensor, order: int) -> PathGreeks:
        """A quadratic times exp(-q²), with q = |offsets / reach|², which is flat to second order at 0."""
        delta, gamma, inverse = self.delta.to(offsets), self.gamma.to(offsets), self.reach.to(offsets) ** -2
        slope = delta + offsets @ gamma
        level = self.price.to(offsets) + ((delta + slope) * offsets).sum(1) / 2
        q, q_slope = (offsets**2 @ inverse)[:, None], 2 * offsets * inverse
        fade = (-q * q).exp()
        price = level * fade[:, 0]
        if order == 0:
            return PathGreeks.of(price)
        first = fade * (slope - 2 * q * level[:, None] * q_slope)
        if order == 1:
            return PathGreeks.of(price, first)
        mixed = q_slope[:, :, None] * (level[:, None] * (2 * q * q - 1) * q_slope - 2 * q * slope)[:, None, :]
        second = gamma + mixed + mixed.mT - torch.diag_embed(4 * q * level[:, None] * inverse)
        return PathGreeks(price, first, fade[:, :, None] * second)
