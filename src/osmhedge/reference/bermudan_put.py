"""A Bermudan put of strike 1 on one log-normal asset, by Gaussian convolutions on a grid."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from scipy import fft
from torch import Tensor

Derivatives = Float[Tensor, "3 path"]
"""A value and its first two derivatives in x, the log of spot over strike."""

_REACH = 8.0
_MOST_POINTS = 2**15
_STENCIL = torch.arange(-2, 4)
_TO_POWERS = torch.linalg.inv(torch.vander(_STENCIL.double(), increasing=True)).T


@dataclass(frozen=True)
class _Slice:
    """The value on an exercise date: European puts that carry its kinks, and a smooth rest on the grid."""

    kinks: tuple[tuple[float, float], ...]
    """Each kink's place, and by how much the slope jumps there."""
    rest: NDArray[np.float64] | None


class BermudanPut:
    """The put's values. The grid moves with the risk-neutral drift, so a step back is a plain blur."""

    def __init__(
        self, vol: float, rate: float, dividend: float, dates: Sequence[float], start: float
    ) -> None:
        """`start` is today's x. The grid covers it and the strike."""
        self._vol, self._rate, self._dividend, self._dates = vol, rate, dividend, tuple(dates)
        self._trend = rate - dividend - vol**2 / 2
        deviation = vol * math.sqrt(dates[-1])
        margin = _REACH * deviation + abs(self._trend) * dates[-1]
        start = min(max(start, -4 * margin), 4 * margin)
        low, high = min(start, 0) - margin, max(start, 0) + margin
        self._spacing = max(deviation / max(128, 8 * math.sqrt(len(dates))), (high - low) / _MOST_POINTS)
        self._low, self._size = low, math.ceil((high - low) / self._spacing)
        self._slices = {len(dates) - 1: _Slice(((0.0, 1.0),), None)}
        for n in reversed(range(len(dates) - 1)):
            self._slices[n] = self._reflect(n)

    def continuation(self, t: float, x: Tensor) -> Derivatives:
        n = min(bisect_right(self._dates, t + 1e-9), len(self._dates) - 1)
        left, following = self._dates[n] - t, self._slices[n]
        derivatives = self._puts(following, left, x)
        if following.rest is not None:
            table = torch.from_numpy(self._blur(following.rest, left)).to(x)
            derivatives += self._interpolate(table, x - self._first_node(t))
        return derivatives

    def _first_node(self, t: float) -> float:
        return self._low - self._trend * (self._dates[-1] - t)

    def _reflect(self, n: int) -> _Slice:
        """The value on the n-th exercise date: the larger of the payoff and the continuation value."""
        left, following = self._dates[n + 1] - self._dates[n], self._slices[n + 1]
        x = self._first_node(self._dates[n]) + self._spacing * np.arange(self._size)
        held = self._puts(following, left, torch.from_numpy(x))[0].numpy()
        if following.rest is not None:
            held = held + self._blur(following.rest, left)
        gap = held + np.expm1(x.clip(max=1))
        kinks = self._crossings(x, gap)
        puts = sum(-jump * np.expm1((x - place).clip(max=0)) for place, jump in kinks)
        return _Slice(kinks, held - gap.clip(max=0) - puts)

    def _crossings(self, x: NDArray[np.float64], gap: NDArray[np.float64]) -> tuple[tuple[float, float], ...]:
        """The exercise boundaries: one, or with negative rates two. Rounding makes shallow false ones."""
        cells = np.flatnonzero((gap[1:-2] < 0) != (gap[2:-1] < 0)) + 1
        kinks = []
        for i in cells[np.abs(gap[cells + 1] - gap[cells]) > 1e-11]:
            slope, bend = gap[i + 1] - gap[i], (gap[i + 2] - gap[i + 1] - gap[i] + gap[i - 1]) / 2
            share = -gap[i] / slope
            share = min(max(share + bend * share * (1 - share) / (2 * slope), 0), 1)
            kinks.append((x[i] + share * self._spacing, abs(slope + bend * (share - 0.5)) / self._spacing))
        return tuple(sorted(kinks, key=lambda kink: -kink[1])[:2])

    def _puts(self, following: _Slice, left: float, x: Tensor) -> Derivatives:
        """Black and Scholes's value of the puts that carry the kinks."""
        deviation = self._vol * math.sqrt(left)
        derivatives = x.new_zeros(3, len(x))
        for place, jump in following.kinks:
            low = (x - place + self._trend * left) / deviation
            cash = jump * math.exp(-self._rate * left)
            asset = (
                jump * (x - place - self._dividend * left + torch.special.log_ndtr(-low - deviation)).exp()
            )
            density = cash / (deviation * math.sqrt(2 * math.pi)) * (-low.square() / 2).exp()
            derivatives += torch.stack(
                [cash / 2 * (low * math.sqrt(0.5)).erfc() - asset, -asset, density - asset]
            )
        return derivatives

    def _blur(self, rest: NDArray[np.float64], left: float) -> NDArray[np.float64]:
        """The discounted expectation of `rest`, which below the grid is linear in the spot."""
        width = self._vol * math.sqrt(left) / self._spacing
        offsets = np.arange(-(reach := math.ceil(_REACH * width)), reach + 1)
        if width > 0.8:
            kernel = np.exp(-((offsets / width) ** 2) / 2)
        else:
            kernel = (np.abs(offsets) == 1) * width**2 / 2 + (offsets == 0) * (1 - width**2)
        below = np.expm1(self._spacing * offsets[:reach]) / math.expm1(self._spacing)
        padded = np.concatenate([rest[0] + (rest[1] - rest[0]) * below, rest, np.zeros(reach)])
        size = fft.next_fast_len(len(padded), real=True)
        blurred = fft.irfft(fft.rfft(padded, size) * fft.rfft(kernel / kernel.sum(), size), size)
        return math.exp(-self._rate * left) * blurred[2 * reach : len(padded)]

    def _interpolate(self, table: Tensor, distance: Tensor) -> Derivatives:
        """The table's value and two derivatives, by the polynomial through the six nearest nodes."""
        position = distance / self._spacing
        inside = position.clamp(2, self._size - 4)
        cell = inside.floor()
        powers = table[cell.long()[:, None] + _STENCIL.to(table.device)] @ _TO_POWERS.to(table)
        offset = inside - cell
        value, slope, bend = table.new_zeros(3, len(distance))
        for coefficient in powers.flip(1).unbind(1):
            bend = torch.addcmul(2 * slope, bend, offset)
            slope = torch.addcmul(value, slope, offset)
            value = torch.addcmul(coefficient, value, offset)
        slope, bend = slope / self._spacing, bend / self._spacing**2
        beyond = slope * ((position - inside).clamp(max=0) * self._spacing).expm1()
        derivatives = torch.stack(
            [value + beyond, slope + beyond, torch.where(position < 2, slope + beyond, bend)]
        )
        return derivatives.masked_fill(position > self._size - 4, 0.0)
