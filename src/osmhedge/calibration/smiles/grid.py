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
    """log x at the nodes, in rising order."""

    @classmethod
    def around(cls, centre: float, width: float, low: float, high: float) -> "Grid":
        """A grid from `low` to `high` that has a node at `centre`, and is finest within `width` of it."""
        first, last = (math.ceil(math.asinh(x / width) / _SPACING) for x in (centre - low, high - centre))
        return cls(centre + width * np.sinh(_SPACING * np.arange(-first, last + 1)))

    @cached_property
    def levels(self) -> Array:
        return np.exp(self.logs)

    @cached_property
    def _neighbours(self) -> Array:
        """The weights of each node's lower and upper neighbour in ½ x² ∂²/∂x². At the two ends they are 0."""
        below, above = -np.expm1(-np.diff(self.logs)[:-1]), np.expm1(np.diff(self.logs)[1:])
        return np.pad(1 / (np.stack([below, above]) * (below + above)), ((0, 0), (1, 1)))

    def step(self, values: Array, vols: Array, years: float, changes: Array | None = None) -> Array:
        """One time step of (node, column) values.

        With `changes`, the (node, parameter) derivatives of log σ, the later columns are the first one's
        derivatives in those parameters.
        """
        below, above = _STAGE * years * vols**2 * self._neighbours
        bands = (-below[1:], 1 + below + above, -above[:-1])

        def stage(given: Array) -> Array:
            if changes is None:
                return dgtsv(*bands, given)[3]
            first = dgtsv(*bands, given[:, :1])[3]
            return np.hstack([first, dgtsv(*bands, given[:, 1:] + 2 * (first - given[:, :1]) * changes)[3]])

        return stage(values + (stage(values) - values) * (1 / _STAGE - 1))

    def before_dividend(self, values: Array, cash: float) -> Array:
        """The values by spot just before it drops by `cash`, from those just after."""
        return self.at(values, (self.levels - cash).clip(min=0))

    def at(self, values: Array, levels: Array) -> Array:
        """The values at other levels: by the cubic through the nearest nodes, or a line beyond the grid."""
        nodes = self.levels
        inside = levels.clip(nodes[0], nodes[-1])
        rows = (np.searchsorted(nodes, inside) - 2).clip(0, len(nodes) - 4) + np.arange(4)[:, None]
        cubics = np.zeros((len(levels), values.shape[1]))
        for n in range(4):
            others = nodes[np.delete(rows, n, 0)]
            cubics += ((inside - others) / (nodes[rows[n]] - others)).prod(0)[:, None] * values[rows[n]]
        end = np.where(levels < nodes[0], 0, len(nodes) - 2)
        return cubics + ((levels - inside) / np.diff(nodes)[end])[:, None] * (values[end + 1] - values[end])
