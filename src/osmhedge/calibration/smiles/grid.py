"""The equation ∂u/∂t = ½ σ² x² ∂²u/∂x² on a grid.

Call prices follow it forwards in their strike, as Dupire showed, and any value follows it back in the spot.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgtsv

from osmhedge.calibration.smiles.black import Array

_SPACING = 0.02
_STAGE = 1 - math.sqrt(0.5)
"""Two implicit stages of this length make a step of second order, which damps a kink."""


@dataclass(frozen=True, eq=False)
class Grid:
    logs: Array

    @classmethod
    def around(cls, centre: float, width: float, low: float, high: float) -> "Grid":
        """It has a node at `centre`, and is finest within `width` of it. All four are logarithms."""
        first, last = (math.ceil(math.asinh(x / width) / _SPACING) for x in (centre - low, high - centre))
        return cls(centre + width * np.sinh(_SPACING * np.arange(-first, last + 1)))

    @cached_property
    def levels(self) -> Array:
        return np.exp(self.logs)

    @cached_property
    def _neighbours(self) -> Array:
        """Their weights in ½ x² ∂²/∂x². At the ends values are linear."""
        below, above = -np.expm1(-np.diff(self.logs)[:-1]), np.expm1(np.diff(self.logs)[1:])
        return np.pad(1 / (np.stack([below, above]) * (below + above)), ((0, 0), (1, 1)))

    def step(self, values: Array, vols: Array, years: float, changes: Array | None = None) -> Array:
        """`values` is (node, column). With `changes` of log σ, later columns are derivatives of the first."""
        below, above = _STAGE * years * vols**2 * self._neighbours
        bands = (-below[1:], 1 + below + above, -above[:-1])

        def stage(given: Array) -> Array:
            if changes is None:
                return dgtsv(*bands, given)[3]
            first = dgtsv(*bands, given[:, :1])[3]
            return np.hstack([first, dgtsv(*bands, given[:, 1:] + 2 * (first - given[:, :1]) * changes)[3]])

        return stage(values + (stage(values) - values) * (1 / _STAGE - 1))

    def at(self, values: Array, levels: Array) -> Array:
        """By the cubic through the nearest nodes, and beyond the grid by a line."""
        own = self.levels
        inside = levels.clip(own[0], own[-1])
        rows = (np.searchsorted(own, inside) - 2).clip(0, len(own) - 4) + np.arange(4)[:, None]
        found = np.zeros((len(levels), values.shape[1]))
        for n in range(4):
            others = own[np.delete(rows, n, 0)]
            found += ((inside - others) / (own[rows[n]] - others)).prod(0)[:, None] * values[rows[n]]
        end = np.where(levels < own[0], 0, len(own) - 2)
        return found + ((levels - inside) / np.diff(own)[end])[:, None] * (values[end + 1] - values[end])
