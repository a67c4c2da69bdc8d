"""The networks of many options on one index each.

A row of each tensor is one trade at one date, and nothing passes between rows. A point is the index's
log-return u, and its level is exp(u).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge import kernels
from osmhedge.networks import exercise_premium
from osmhedge.networks.features.soft import activations

ByPoint = Float[Tensor, "row point"]
Column = Float[Tensor, "row 1"]
Units = Float[Tensor, "row unit"]

OTHER_COLUMNS = 6
"""A packed row has three columns for each unit, and this many more."""


@dataclass(frozen=True)
class Premiums:
    """The terms of each row's `ExercisePremium`. All are 0 where a row has none."""

    years: Column
    interest: Column
    drift: Column
    shift: Column

    def stretched(self, factor: Tensor) -> "Premiums":
        return Premiums(
            self.years * factor, self.interest * factor, self.drift * factor.sqrt(), self.shift * factor
        )

    def carry(self, constant: Tensor, index: Tensor) -> Tensor:
        """c, the cost over the step of holding the forward `constant` + `index`."""
        return torch.addcmul(
            -constant * (-self.interest).expm1(), index, -(self.shift - self.interest).expm1()
        )

    def price(self, waiting: Tensor, constant: Tensor, index: Tensor) -> Tensor:
        return exercise_premium.looked_up(
            self._tables, waiting - constant - index, self.carry(constant, index)
        )

    @cached_property
    def _tables(self) -> Tensor:
        return exercise_premium.price_tables(self.drift)


@dataclass(frozen=True)
class IndexNetworks:
    """price = Σ height · ψ(weight · level + offset) + slope · level + constant"""

    weights: Units
    offsets: Units
    heights: Units
    slope: Column
    constant: Column
    premiums: Premiums

    @classmethod
    def unpacked(cls, table: Float[Tensor, "row column"]) -> "IndexNetworks":
        width = (table.shape[1] - OTHER_COLUMNS) // 3
        weights, offsets, heights, slope, constant, *rest = table.split([width] * 3 + [1] * OTHER_COLUMNS, 1)
        return cls(weights, offsets, heights, slope, constant, Premiums(*rest))

    def packed(self) -> Float[Tensor, "row column"]:
        premiums = self.premiums
        layers = self.weights, self.offsets, self.heights, self.slope, self.constant
        return torch.cat([*layers, premiums.years, premiums.interest, premiums.drift, premiums.shift], 1)

    @cached_property
    def knots(self) -> tuple[Tensor, Tensor]:
        """The level at which each unit bends, and its width as a share of that; 1 if it is unused."""
        is_used = self.weights != 0
        levels, widths = -self.offsets / self.weights, 1 / self.offsets.abs()
        return levels.where(is_used, 1.0), widths.where(is_used, 1.0)

    def price(self, levels: ByPoint) -> ByPoint:
        prices = torch.addcmul(self.constant, self.slope, levels)
        if not kernels.applies(levels):
            return prices + (self.heights[:, None] @ self._activations(levels)[0])[:, 0]
        from osmhedge.kernels.units import line_prices

        line_prices(levels.contiguous().numpy(), *self._arrays, prices.numpy())
        return prices

    def jets(self, levels: ByPoint) -> Float[Tensor, "3 row point"]:
        """The price, and its two derivatives in the level."""
        units, slopes, densities = self._activations(levels)
        heights, weights = self.heights[:, None], self.weights[:, None]
        price = (heights @ units)[:, 0] + torch.addcmul(self.constant, self.slope, levels)
        delta = (heights * weights @ slopes)[:, 0] + self.slope
        return torch.stack([price, delta, (heights * weights**2 @ densities)[:, 0]])

    @cached_property
    def _arrays(self) -> list[np.ndarray]:
        return [x.contiguous().numpy() for x in (self.weights, self.offsets, self.heights)]

    def _activations(self, levels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return activations(torch.addcmul(self.offsets[:, :, None], self.weights[:, :, None], levels[:, None]))
