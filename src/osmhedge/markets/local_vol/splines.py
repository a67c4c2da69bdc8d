"""Smooth functions of a log-spot y and a standard normal shock ξ, from their values on a grid."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge import kernels
from osmhedge.calibration.smiles.black import Array

ROWS = 129
SHOCKS = np.linspace(-6, 6, 73)
_SPACING = float(SHOCKS[1] - SHOCKS[0])
_CUBICS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
"""The coefficients, by rising power, of the four B-splines that overlap in a cell."""


@dataclass(frozen=True)
class Axis:
    """Log-spots that are evenly spaced in asinh(y / `width`), and so lie closest at the money."""

    width: float
    low: float
    high: float

    @property
    def ends(self) -> tuple[float, float]:
        return math.asinh(self.low / self.width), math.asinh(self.high / self.width)

    def nodes(self, count: int = ROWS) -> Array:
        return self.width * np.sinh(np.linspace(*self.ends, count))


@dataclass(frozen=True, eq=False)
class Spline:
    """One asset's natural bicubic spline. Beyond its grid it is constant in y, and linear in ξ."""

    axis: Axis
    coefficients: Array

    def slopes(self) -> tuple[Array, Array]:
        """The spline's derivatives in y and in ξ, at the nodes."""
        (first, last), table = self.axis.ends, self.coefficients
        rows = (table[:-2] + 4 * table[1:-1] + table[2:]) / 6
        columns = (table[:, :-2] + 4 * table[:, 1:-1] + table[:, 2:]) / 6
        lengths = np.hypot(self.axis.nodes(), self.axis.width)[:, None] * (last - first) / (ROWS - 1)
        return (columns[2:] - columns[:-2]) / (2 * lengths), (rows[:, 2:] - rows[:, :-2]) / (2 * _SPACING)

    @classmethod
    def through(cls, axis: Axis, values: Array) -> "Spline":
        """`values` has a row for each node of the axis, and a column for each of `SHOCKS`."""
        rows, columns = map(_interpolation, values.shape)
        return cls(axis, rows @ values @ columns.T)


@lru_cache(maxsize=8)
def _interpolation(count: int) -> Array:
    """The matrix that turns values at even nodes into the coefficients of a natural spline."""
    conditions = (np.eye(count + 2, k=-1) + 4 * np.eye(count + 2) + np.eye(count + 2, k=1)) / 6
    conditions[0, :3] = conditions[-1, -3:] = 1, -2, 1
    return np.linalg.inv(conditions)[:, 1:-1]


@dataclass(frozen=True)
class Splines:
    """A spline for each asset."""

    maps: Float[Tensor, "4 asset"]
    """Each spline's centre, width, low and scale: y is in row (asinh((y - centre) / width) - low) · scale."""
    coefficients: Float[Tensor, "asset row column"]

    @classmethod
    def of(cls, splines: tuple[Spline, ...], centres: Float[Tensor, " asset"]) -> "Splines":
        """Each asset's spline will be evaluated at y less its centre."""
        maps = [(x.axis.width, (s := x.axis.ends)[0], (ROWS - 1) / (s[1] - s[0])) for x in splines]
        coefficients = torch.from_numpy(np.stack([x.coefficients for x in splines]))
        return cls(torch.cat([centres[None], centres.new_tensor(maps).T]), coefficients)

    @cached_property
    def _in_float32(self) -> Tensor:
        return self.coefficients.float()

    def __call__(self, y: Float[Tensor, "*path asset"], shocks: Tensor) -> Tensor:
        """The values. The arguments broadcast, and autograd may differentiate once in either."""
        wanted = [x.requires_grad and torch.is_grad_enabled() for x in (y, shocks)]
        value, *slopes = self.jet(y, shocks, any(wanted))
        for x, slope, is_wanted in zip((y, shocks), slopes, wanted, strict=False):
            value = torch.addcmul(value, slope, x - x.detach()) if is_wanted else value
        return value

    def jet(self, y: Tensor, shocks: Tensor, with_slopes: bool = True) -> Tensor:
        """The values, stacked with their slopes in y and in ξ."""
        y, shocks = torch.broadcast_tensors(y.detach(), shocks.detach().to(y))
        if not kernels.applies(y, y.numel()):
            return self._in_torch(y, shocks)[: 1 + 2 * with_slopes]
        from osmhedge.kernels.splines import splines

        flat = [x.reshape(-1, x.shape[-1]).contiguous() for x in (y, shocks)]
        out = y.new_empty(1 + 2 * with_slopes, *flat[0].shape)
        coefficients = self._in_float32 if y.dtype == torch.float32 else self.coefficients
        splines(*(x.numpy() for x in (*flat, self.maps, coefficients)), _SPACING, out.numpy())
        return out.view(-1, *y.shape)

    def _in_torch(self, y: Tensor, shocks: Tensor) -> Tensor:
        (centre, width, low, scale), coefficients = self.maps.to(y.device), self.coefficients.to(y.device)
        count, rows, columns = coefficients.shape
        place = (((y - centre) / width).asinh() - low) * scale
        along = shocks.double() / _SPACING + (columns - 3) / 2
        (row, held, u), (column, inside, v) = _cell(place, rows - 3), _cell(along, columns - 3)
        steps, assets = torch.arange(4, device=y.device), torch.arange(count, device=y.device)
        corners = (assets * rows + row) * columns + column
        near = coefficients.flatten()[corners[..., None, None] + columns * steps[:, None] + steps]
        v[..., 0, :] += (along - inside)[..., None] * v[..., 1, :]
        parts, speed = u @ near @ v.mT, (held == place) * scale / (y - centre).hypot(width)
        return torch.stack([parts[..., 0, 0], parts[..., 1, 0] * speed, parts[..., 0, 1] / _SPACING]).to(y)


def _cell(place: Tensor, cells: int) -> tuple[Tensor, Tensor, Tensor]:
    """The cell, the nearest place on the grid, and there the B-splines' (derivative, neighbour) weights."""
    held = place.clamp(0, cells)
    cell = held.nan_to_num(0).floor().clamp(max=cells - 1)
    h, one, zero = held - cell, torch.ones_like(held), torch.zeros_like(held)
    powers = torch.stack([one, h, h**2, h**3, zero, one, 2 * h, 3 * h**2], -1)
    return cell.long(), held, powers.unflatten(-1, (2, 4)) @ place.new_tensor(_CUBICS)
