"""The features with their derivatives, a tile of paths at a time.

A feature is a kind, and four rows of numbers by coordinate. `features/` defines what each kind means.
"""

import math

import numpy as np

from osmhedge.kernels.scalars import Array, exp, exp2, kernel, log, normal

_LINEAR, _GEOMETRIC, _SUM, _NORM, _EXTREME, _ORTHANT, _BEYOND, _UNTOUCHED = range(8)
TILE = 128


@kernel
def _extreme(tables: Array, x: Array, order: int, value: Array, parts: Array, work: Array) -> None:
    """The logarithm of a soft extreme. `parts` get its gradient, and the diagonal of its Hessian."""
    real, (size, count) = x.dtype.type, x.shape
    total, pull, one = work[0], work[1], real(1)
    sign = one if tables[0, 0] > 0 else -one
    value[:] = -np.inf * sign
    for i in range(size):
        shift = tables[1, i]
        for n in range(count):
            level = x[i, n] + shift
            value[n] = level if level * sign > value[n] * sign else value[n]
    for step in range(4):
        total[:], pull[:] = 0, 0
        for i in range(size):
            power, shift, tail = tables[0, i], tables[1, i], tables[2, i]
            farthest, exponent = real(math.sqrt(1 + 80 * tail)), real(-0.5 / math.log(2)) / tail
            returns, pulls, bends, is_curved = x[i], parts[0, i], parts[1, i], order == 2 and step == 3
            for n in range(count):
                rate = (value[n] - returns[n] - shift) * (power * tail) + one
                rate = farthest if rate > farthest else rate
                term = exp2((rate * rate - one) * exponent)
                total[n] += term
                pull[n] += term * rate * power
                pulls[n] = term * rate * power
                if is_curved:
                    bends[n] = (rate * rate - tail) * term * (power * power)
        for n in range(count):
            pull[n] = one / pull[n]
            value[n] += log(total[n]) * total[n] * pull[n]
    for part in range(order):
        for i in range(size):
            for n in range(count):
                parts[part, i, n] *= pull[n]


@kernel
def extremes(tables: Array, x: Array, values: Array, parts: Array) -> None:
    """The `_extreme` of several features, with its gradient."""
    work = np.empty((2, x.shape[1]), x.dtype)
    for f in range(len(tables)):
        _extreme(tables[f], x, 1, values[f], parts[f], work)


@kernel
def _orthant(tables: Array, x: Array, order: int, value: Array, parts: Array) -> None:
    """An `Orthant` feature, with its derivatives in `parts` as `_feature` lays them out."""
    real, (size, count) = x.dtype.type, x.shape
    least, floor, half = real(1e-7), real(math.exp(-40)), real(0.5)
    value[:] = 1
    for i in range(size):
        power, edge, returns, gradient = tables[0, i], tables[1, i], x[i], parts[0, i]
        for n in range(count):
            chance, density = normal(power * (returns[n] - edge))
            product = value[n] * (chance + least)
            value[n] = floor if product < floor else product
            gradient[n] = power * density / (chance + least)
    for i in range(size if order else 0):
        power, edge, returns, gradient = tables[0, i], tables[1, i], x[i], parts[0, i]
        for n in range(count if order == 2 else 0):
            parts[1, i, n] = -value[n] * gradient[n] * (power * power * (returns[n] - edge) + gradient[n])
            parts[2, i, n] = -half * gradient[n]
        for n in range(count):
            gradient[n] *= value[n]


@kernel
def _gate(kind: int, tables: Array, x: Array, order: int, value: Array, parts: Array, work: Array) -> None:
    """A `Beyond` or an `Untouched` feature, with its derivatives in `parts` as `_feature` lays them out."""
    real, (size, count) = x.dtype.type, x.shape
    least, zero, one, two, overshoot, bulge = real(1e-7), real(0), real(1), real(2), real(0.5826), real(0.045)
    total, terms, bond = work[0], work[1], tables[2, 0]
    total[:] = 1 - size
    for i in range(size):
        power, edge, returns, slopes, bends = tables[0, i], tables[1, i], x[i], parts[0, i], parts[1, i]
        if kind == _BEYOND:
            for n in range(count):
                z = power * (returns[n] - edge)
                terms[n], density = normal(z)
                slopes[n], bends[n] = density, -z * density
        else:
            wait = tables[3, i]
            for n in range(count):
                h = power / wait * (returns[n] - edge)
                above, density = normal(h)
                terms[n] = wait * ((h + overshoot) * above + (one + bulge) * density)
                slopes[n] = above + (overshoot - bulge * h) * density
                bends[n] = (one - bulge - overshoot * h + bulge * h * h) * density / wait
            for n in range(count):
                chance, density = normal(terms[n])
                bends[n] = two * density * (bends[n] - terms[n] * slopes[n] * slopes[n])
                terms[n], slopes[n] = two * chance - one, two * density * slopes[n]
        for n in range(count):
            value[n] = (zero if terms[n] < zero else terms[n]) + least
            terms[n] = exp(-bond * log(value[n]))
            total[n] += terms[n]
        for n in range(count if order else 0):
            slope = power * slopes[n] / value[n]
            bends[n] = terms[n] * (power * power * bends[n] / value[n] - (one + bond) * slope * slope)
            slopes[n] = terms[n] * slope
    for n in range(count):
        level = -log(total[n]) / bond
        value[n] = exp(real(-40) if level < real(-40) else level)
    for i in range(size if order else 0):
        for n in range(count):
            parts[2, i, n] = -(one + bond) / two * parts[0, i, n] / total[n]
            parts[0, i, n] *= value[n] / total[n]
            parts[1, i, n] *= value[n] / total[n]


@kernel
def _feature(
    kind: int, tables: Array, x: Array, levels: Array, order: int, value: Array, parts: Array, work: Array
) -> None:
    """One feature. Up to `order`, `parts` get its gradient g, and h and e of diag(h) - e gᵀ - g eᵀ."""
    real, (size, count) = x.dtype.type, x.shape
    half, zero, total = real(0.5), real(0), work[0]
    if kind == _ORTHANT:
        _orthant(tables, x, order, value, parts)
        return
    if kind >= _BEYOND:
        _gate(kind, tables, x, order, value, parts, work)
        return
    if kind == _EXTREME:
        _extreme(tables, x, order, value, parts, work)
    else:
        value[:] = 0
        for i in range(size):
            weight, inputs, gradient = tables[0, i], x[i] if kind <= _GEOMETRIC else levels[i], parts[0, i]
            for n in range(count):
                term = weight * inputs[n] * (inputs[n] if kind == _NORM else real(1))
                value[n] += term
                gradient[n] = weight if kind <= _GEOMETRIC else term
        if kind == _NORM:
            for i in range(size if order else 0):
                for n in range(count):
                    parts[0, i, n] /= value[n]
            for n in range(count):
                value[n] = half * log(value[n])
        bend = real(1 if kind == _SUM else 2 if kind == _NORM else 0)
        for i in range(size if order == 2 else 0):
            for n in range(count):
                parts[1, i, n] = bend * parts[0, i, n]
    is_logarithm = kind != _LINEAR and kind != _SUM
    if order == 2:
        total[:] = 0
        for i in range(size):
            for n in range(count):
                total[n] += parts[1, i, n]
        for i in range(size):
            for n in range(count):
                cross = parts[1, i, n] - half * (total[n] + real(1)) * parts[0, i, n]
                parts[2, i, n] = cross if is_logarithm else zero
    if is_logarithm:
        for n in range(count):
            value[n] = exp(value[n])
        for part in range(order):
            for i in range(size):
                for n in range(count):
                    parts[part, i, n] *= value[n]


@kernel
def tile_features(
    kinds: Array,
    tables: Array,
    points: Array,
    start: int,
    order: int,
    values: Array,
    parts: Array,
    work: Array,
) -> int:
    """All the features on the tile of paths that begins at `start`. Returns how many paths it holds."""
    size, count = points.shape[1], min(TILE, len(points) - start)
    x, levels = work[2 : 2 + size], work[2 + size :]
    for i in range(size):
        for n in range(count):
            x[i, n] = points[start + n, i]
        for n in range(x.shape[1]):
            levels[i, n] = exp(x[i, n])
    for f in range(len(kinds)):
        kind, width = kinds[f, 0], kinds[f, 1]
        _feature(kind, tables[f], x[:width], levels[:width], order, values[f], parts[f], work)
    return count


@kernel
def feature_rows(kinds: Array, tables: Array, points: Array, first: Array, second: Array, out: Array) -> None:
    """`out` (4, feature, path): the values, the derivatives along each direction, and that along both."""
    size, features = points.shape[1], len(kinds)
    values, parts = np.empty((features, TILE)), np.zeros((features, 3, size, TILE))
    work, ways, sums = np.zeros((2 + 2 * size, TILE)), np.zeros((2, size, TILE)), np.empty((5, TILE))
    for start in range(0, len(points), TILE):
        count = tile_features(kinds, tables, points, start, 2, values, parts, work)
        for i in range(size):
            for n in range(count):
                ways[0, i, n], ways[1, i, n] = first[start + n, i], second[start + n, i]
        for f in range(features):
            sums[:] = 0
            for i in range(size):
                for side in range(2):
                    for n in range(count):
                        sums[side, n] += parts[f, 0, i, n] * ways[side, i, n]
                    for n in range(count):
                        sums[2 + side, n] += parts[f, 2, i, n] * ways[side, i, n]
                for n in range(count):
                    sums[4, n] += parts[f, 1, i, n] * ways[0, i, n] * ways[1, i, n]
            for n in range(count):
                out[0, f, start + n], out[1, f, start + n] = values[f, n], sums[0, n]
                out[2, f, start + n] = sums[1, n]
                out[3, f, start + n] = sums[4, n] - sums[2, n] * sums[1, n] - sums[3, n] * sums[0, n]
