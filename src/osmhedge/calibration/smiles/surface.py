"""A local vol: constant in time between expiries, and smooth in y = log(spot / the forwards' scale)."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from osmhedge.calibration.smiles.black import Array
from osmhedge.calibration.smiles.forwards import Forwards
from osmhedge.inputs import dates
from osmhedge.inputs.limits import MAX_VOL

_WING = 3.0
"""Beyond the last knot, the vol levels off over this many deviations."""
_FLAT = 3.0
"""After this many times `_WING`, the vol is constant."""
_MOST_IN_A_WING = 0.7
"""The most that log σ changes in a wing. So the vol stays within a factor of 2 of that at the last quote."""
_WIDENED = np.linspace(-1.5, 1.5, 7)
"""The part of a smile that is widened, in deviations."""
_WIDEST = 5.0
"""The years after which a smile widens no further."""


@dataclass(frozen=True, eq=False)
class Shape:
    """log σ is a natural cubic spline through values at `knots`, with wings that level off."""

    knots: Array
    deviation: float
    """The standard deviation of y by the expiry, at the vol at the money."""

    @cached_property
    def basis(self) -> CubicSpline:
        return CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="natural")

    @property
    def ends(self) -> tuple[float, float]:
        """The lowest and the highest y at which the vol still changes."""
        length = _FLAT * _WING * self.deviation
        return float(self.knots[0] - length), float(self.knots[-1] + length)

    def log_vols(self, values: Array, y: Array) -> tuple[Array, Array]:
        """log σ at each y, and its (y, knot) derivatives in the values at the knots."""
        inside, length = y.clip(self.knots[0], self.knots[-1]), _WING * self.deviation
        beyond = length * np.tanh((y.clip(*self.ends) - inside) / length)
        level, slope = self.basis(inside), self.basis(inside, 1) * beyond[:, None]
        wing = np.tanh(slope @ values / _MOST_IN_A_WING)
        return level @ values + _MOST_IN_A_WING * wing, level + (1 - wing**2)[:, None] * slope


@dataclass(frozen=True, eq=False)
class Slice:
    """The local vol from the previous expiry to this one. The last slice goes on for ever."""

    expiry: float
    shape: Shape
    values: Array
    """log σ at the shape's knots."""

    @classmethod
    def flat(cls, expiry: float, vol: float) -> "Slice":
        return cls(expiry, Shape(np.array([-1.0, 1.0]), 0.1), np.full(2, np.log(vol)))

    def vols(self, y: Array) -> Array:
        return np.exp(self.shape.log_vols(self.values, y)[0].clip(max=np.log(2 * MAX_VOL)))


Mix = tuple[tuple[Slice, float], ...]
"""The slices of a period, with their shares of it."""


@dataclass(frozen=True, eq=False)
class Surface:
    forwards: Forwards
    slices: tuple[Slice, ...]

    @cached_property
    def knots(self) -> tuple[float, ...]:
        """The time from which each slice holds."""
        return (0.0, *(piece.expiry for piece in self.slices[:-1]))

    @cached_property
    def widened(self) -> "Surface":
        """This surface with later slices, in which the smile widens with the root of time.

        A short expiry's steep wings price a sudden jump, and would be far too high a vol for years. So only
        the vol near the money goes on, as its mean over the second half of the table's life. At each doubling
        of that life its distances from the forward are √2 times as long.
        """
        last, slices = self.slices[-1], list(self.slices)
        centre = math.log(self.forwards.at(last.expiry) / self.forwards.scale(last.expiry))
        deviation, places = last.shape.deviation, last.shape.deviation * _WIDENED
        values = np.log(mean_vols(self.mix(last.expiry / 2, last.expiry), centre + places))
        while len(slices) == len(self.slices) or slices[-1].expiry < _WIDEST:
            deviation, places = math.sqrt(2) * deviation, math.sqrt(2) * places
            slices.append(Slice(2 * slices[-1].expiry, Shape(centre + places, deviation), values))
        return Surface(self.forwards, tuple(slices))

    def mix(self, start: float, end: float) -> Mix:
        """The slices that hold in the period, with their shares of it. An instant lies just after `start`."""
        inner = dates.within(self.knots, start, end - 2 * dates.TOLERANCE)
        first = bisect_right(self.knots, start + dates.TOLERANCE) - 1
        shares = (np.diff([start, *inner, end]) / (end - start)).round(9).tolist() if inner else [1.0]
        return tuple(zip(self.slices[first:], shares, strict=False))


def mean_vols(mix: Mix, y: Array) -> Array:
    """The root mean square of the local vol over a period, at each y."""
    return np.sqrt(sum(share * piece.vols(y) ** 2 for piece, share in mix))
