"""Gates: blurred chances that every asset stays clear of a level. They are part of the stored model format.

A value that jumps at a level, or that a barrier takes away, is a sum of such gates times smooth functions.
Each asset has a chance uᵢ of its own, and Clayton's copula joins them: (1 + Σ (uᵢ^-θ - 1))^(-1/θ). That is
their product for a small θ and their least for a large one, so a few gates span any correlation.
"""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Int
from torch import Tensor

from osmhedge.networks.features.blocks import Block, Derivatives, Table
from osmhedge.networks.features.soft import LEAST_CHANCE, normal

OVERSHOOT, BULGE = 0.5826, 0.045
"""A barrier that has dates acts as a continuous one that lies `OVERSHOOT` deviations of a wait further out
(Broadie, Glasserman and Kou, 1997). `BULGE` gives a state on the barrier its exact gap, 1/√2."""


def gated_pairs(features: int, gates: int) -> Int[Tensor, "product 2"]:
    """The features that are multiplied. The gates come last, and each meets itself and all before it."""
    return torch.tril_indices(gates, features, features - gates).T + torch.tensor([features - gates, 0])


@dataclass(frozen=True)
class Beyond(Block):
    """uᵢ = Φ(zᵢ), with zᵢ = powerᵢ (xᵢ - edgeᵢ): the chance of being beyond the edges on one date."""

    powers: Table
    edges: Table
    bonds: Table
    """θ, which is the same along a row."""

    def _chances(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each u, and its two derivatives in z."""
        chances, densities = normal(z)
        return chances, densities, -z * densities

    def values(self, points: Tensor) -> Tensor:
        part = self.derivatives(points.detach())
        moves = (points - points.detach())[:, : self.powers.shape[1]]
        return part.values + part.along(moves) if points.requires_grad else part.values

    def derivatives(self, points: Tensor) -> Derivatives:
        z = self.powers * (points[:, None, : self.powers.shape[1]] - self.edges)
        chances, slopes, bends = self._chances(z)
        chances = chances.relu() + LEAST_CHANCE
        terms = chances**-self.bonds
        total = (terms - 1).sum(2, keepdim=True) + 1
        shares, slopes, bends = (
            terms / total,
            self.powers * slopes / chances,
            self.powers**2 * bends / chances,
        )
        gradients, diagonal = shares * slopes, shares * (bends - (1 + self.bonds) * slopes**2)
        logarithms = -total[:, :, 0].log() / self.bonds[:, 0]
        return Derivatives(logarithms.clamp(min=-40), gradients, diagonal, -self.bonds / 2 * gradients).exp()


@dataclass(frozen=True)
class Untouched(Beyond):
    """uᵢ = 2 Φ(gᵢ) - 1: the chance of not touching a barrier, for the gap g = wait · U(z / wait).

    U(h) = ψ(h) + `OVERSHOOT` Φ(h) + `BULGE` φ(h) is what the gap is worth before the barrier's next date.
    """

    waits: Table
    """The deviations of z until that date. They are nearly zero for a continuous barrier."""

    def _chances(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        h = z / self.waits
        above, density = normal(h)
        gaps = self.waits * ((h + OVERSHOOT) * above + (1 + BULGE) * density)
        slopes = above + (OVERSHOOT - BULGE * h) * density
        bends = (1 - BULGE - OVERSHOOT * h + BULGE * h * h) * density / self.waits
        densities = 2 * normal(gaps)[1]
        return (gaps / math.sqrt(2)).erf(), densities * slopes, densities * (bends - gaps * slopes**2)
