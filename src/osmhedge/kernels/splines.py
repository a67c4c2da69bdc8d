"""Bicubic splines in a log-spot and a shock."""

from typing import Any

import numpy as np

from osmhedge.kernels.scalars import Array, kernel, log

_BLOCK = 256
"""The number of points whose weights are worked out together, in a loop that vectorises."""


@kernel
def _rows(
    y: Array, centre: float, width: float, low: float, scale: float, places: Array, speeds: Array
) -> None:
    """Each log-spot's place among the rows, and that place's slope in it."""
    real = y.dtype.type
    shift, unit, first, size = real(centre), real(1 / width), real(low), real(scale)
    for n in range(len(y)):
        x = (y[n] - shift) * unit
        root = np.sqrt(real(1) + x * x)
        length = log(abs(x) + root) + real(0) * x
        places[n], speeds[n] = ((length if x > 0 else -length) - first) * size, size * unit / root


@kernel
def _weights(places: Array, cells: int, goes_on: float, out: Array, first: Array) -> None:
    """For each place: its first B-spline, and in `out` the values and slopes of that and the next three.

    Beyond the cells a spline goes on with its slope times `goes_on`.
    """
    real = places.dtype.type
    zero, one, half, sixth, last, on = real(0), real(1), real(0.5), real(1 / 6), real(cells), real(goes_on)
    for n in range(len(places)):
        held = zero if places[n] < zero else last if places[n] > last else places[n]
        cell = min(np.floor(held), last - one) if held > zero else zero
        h, beyond = held - cell, (places[n] - held) * on
        g, kept = one - h, one if held == places[n] else on
        a, b, c, d = -half * g * g, h * (real(1.5) * h - real(2)), g * (real(2) - real(1.5) * g), half * h * h
        out[0, n] = sixth * g * g * g + beyond * a
        out[1, n] = real(4) * sixth + h * h * (half * h - one) + beyond * b
        out[2, n] = real(4) * sixth + g * g * (half * g - one) + beyond * c
        out[3, n] = sixth * h * h * h + beyond * d
        out[4, n], out[5, n], out[6, n], out[7, n] = kept * a, kept * b, kept * c, kept * d
        first[n] = np.int32(cell)


@kernel
def _sums(table: Array, width: int, rows: Array, columns: Array, u: Array, v: Array, out: Array) -> None:
    """Each point's 16 coefficients, weighted by `u` along the rows and by `v` along the columns."""
    one, two, three, step = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(width)
    for n in range(len(out)):
        a, b, c, d = v[0, n], v[1, n], v[2, n], v[3, n]
        at, total = np.uint64(rows[n] * width + columns[n]), out.dtype.type(0)
        for k in range(4):
            total += u[k, n] * (
                a * table[at] + b * table[at + one] + (c * table[at + two] + d * table[at + three])
            )
            at += step
        out[n] = total


@kernel
def splines(y: Array, shocks: Array, maps: Array, coefficients: Array, spacing: float, out: Array) -> None:
    """Each asset's spline at (path, asset) arguments. `out` gets the values, and any slopes in y and ξ."""
    real: Any = y.dtype.type
    count, height, width = coefficients.shape
    spots, along, places = np.empty(_BLOCK, y.dtype), np.empty(_BLOCK, y.dtype), np.empty(_BLOCK, y.dtype)
    speeds, sums = np.empty(_BLOCK, y.dtype), np.empty(_BLOCK, y.dtype)
    u, v = np.empty((8, _BLOCK), y.dtype), np.empty((8, _BLOCK), y.dtype)
    rows, columns = np.empty(_BLOCK, np.int32), np.empty(_BLOCK, np.int32)
    steps, middle = real(1 / spacing), real((width - 3) / 2)
    for start in range(0, len(y), _BLOCK):
        size = min(_BLOCK, len(y) - start)
        for i in range(count):
            for n in range(size):
                spots[n], along[n] = y[start + n, i], shocks[start + n, i] * steps + middle
            _rows(spots[:size], maps[0, i], maps[1, i], maps[2, i], maps[3, i], places, speeds)
            _weights(places[:size], height - 3, 0.0, u, rows)
            _weights(along[:size], width - 3, 1.0, v, columns)
            table = coefficients[i].reshape(-1)
            for part in range(len(out)):
                _sums(table, width, rows, columns, u[4 * (part == 1) :], v[4 * (part == 2) :], sums[:size])
                for n in range(size):
                    factor = real(1) if part == 0 else speeds[n] if part == 1 else steps
                    out[part, start + n, i] = factor * sums[n]
