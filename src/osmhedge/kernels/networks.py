"""A network's features and value with their derivatives, a tile of paths at a time.

A feature is a kind, and four rows of numbers by coordinate. `features/` defines what each kind means.
"""

import math

import numpy as np

from osmhedge.kernels.scalars import Array, exp, exp2, kernel, log, normal

_LINEAR, _GEOMETRIC, _SUM, _NORM, _EXTREME, _ORTHANT, _BEYOND, _UNTOUCHED = range(8)
_TILE = 128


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
def _features(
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
    size, count = points.shape[1], min(_TILE, len(points) - start)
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
    values, parts = np.empty((features, _TILE)), np.zeros((features, 3, size, _TILE))
    work, ways, sums = np.zeros((2 + 2 * size, _TILE)), np.zeros((2, size, _TILE)), np.empty((5, _TILE))
    for start in range(0, len(points), _TILE):
        count = _features(kinds, tables, points, start, 2, values, parts, work)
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


@kernel
def _add(total: Array, factor: float, terms: Array) -> None:
    for n in range(len(total)):
        total[n] += factor * terms[n]


@kernel
def _add_product(total: Array, first: Array, second: Array) -> None:
    for n in range(len(total)):
        total[n] += first[n] * second[n]


@kernel
def _combine(weights: Array, terms: Array, out: Array) -> None:
    """out += weights @ terms, four terms at a time, so that `out` is seldom read and written."""
    for row in range(len(out)):
        w, total, whole = weights[row], out[row], len(terms) // 4 * 4
        for k in range(0, whole, 4):
            a, b, c, d = w[k], w[k + 1], w[k + 2], w[k + 3]
            for n in range(len(total)):
                total[n] += a * terms[k, n] + b * terms[k + 1, n] + c * terms[k + 2, n] + d * terms[k + 3, n]
        for k in range(whole, len(terms)):
            _add(total, w[k], terms[k])


@kernel
def quotes(
    kinds: Array,
    tables: Array,
    centre: Array,
    hidden: Array,
    pairs: Array,
    output: Array,
    points: Array,
    order: int,
    price: Array,
    delta: Array,
    gamma: Array,
) -> None:
    """A `Network`'s price, delta and gamma, up to `order`, laid out as in `PathGreeks`."""
    real, size, features, width = points.dtype.type, points.shape[1], len(kinds), len(hidden)
    values, parts = np.ones((features + 1, _TILE), real), np.zeros((features, 3, size, _TILE), real)
    work, inputs = np.zeros((2 + 2 * size, _TILE), real), np.empty((width, _TILE), real)
    slopes, densities = np.empty((width, _TILE), real), np.empty((width, _TILE), real)
    first, total = np.empty((features, _TILE), real), np.empty((1, _TILE), real)
    leans, by_feature = np.empty((size, width, _TILE), real), np.empty((features, _TILE), real)
    pulls, weights = np.empty((features, width), real), np.empty((width, features), real)
    # The products of features add s · squares · s / 2 to the price.
    squares, turned = np.zeros((features if len(pairs) else 0, features), real), np.zeros_like(first)
    for m in range(len(pairs)):
        squares[pairs[m, 0], pairs[m, 1]] += output[width + features + 1 + m]
        squares[pairs[m, 1], pairs[m, 0]] += output[width + features + 1 + m]
    for k in range(width):
        for f in range(features):
            pulls[f, k], weights[k, f] = output[k] * hidden[k, f], hidden[k, f]
    for start in range(0, len(points), _TILE):
        count = _features(kinds, tables, points, start, order, values, parts, work)
        sums = total[0]
        for f in range(features):
            for n in range(count):
                values[f, n] -= centre[f]
        inputs[:], sums[:] = 0, 0
        _combine(hidden, values, inputs)
        for f in range(features + 1):
            _add(sums, output[width + f], values[f])
        first[:] = 0
        _combine(squares, values[:features], first[: len(squares)])
        for f in range(len(squares)):
            for n in range(len(sums)):
                sums[n] += real(0.5) * first[f, n] * values[f, n]
        for k in range(width):
            height, z, slope, density = output[k], inputs[k], slopes[k], densities[k]
            for n in range(len(z)):
                cumulative, bell = normal(z[n])
                slope[n], density[n] = cumulative, height * bell
                sums[n] += height * (z[n] * cumulative + bell)
        for n in range(count):
            price[start + n] = sums[n]
        if order == 0:
            continue
        for f in range(features):
            first[f, :] += output[width + f]
        _combine(pulls, slopes, first)
        for i in range(size):
            sums[:] = 0
            for f in range(features):
                _add_product(sums, first[f], parts[f, 0, i])
            for n in range(count):
                delta[start + n, i] = sums[n]
        if order == 1:
            continue
        for i in range(size):
            for f in range(features):
                for n in range(len(sums)):
                    by_feature[f, n] = parts[f, 0, i, n]
                    parts[f, 2, i, n] *= -first[f, n]
            leans[i] = 0
            _combine(weights, by_feature, leans[i])
            turned[: len(squares)] = 0
            _combine(squares, by_feature, turned[: len(squares)])
            for k in range(width):
                for n in range(len(sums)):
                    slopes[k, n] = densities[k, n] * leans[i, k, n]
            for j in range(i + 1):
                sums[:] = 0
                for k in range(width):
                    _add_product(sums, slopes[k], leans[j, k])
                for f in range(len(squares)):
                    _add_product(sums, turned[f], parts[f, 0, j])
                for f in range(features):
                    _add_product(sums, parts[f, 2, i], parts[f, 0, j])
                    _add_product(sums, parts[f, 2, j], parts[f, 0, i])
                    if i == j:
                        _add_product(sums, first[f], parts[f, 1, i])
                for n in range(count):
                    gamma[start + n, i, j] = gamma[start + n, j, i] = sums[n]


@kernel
def prices(
    kinds: Array,
    tables: Array,
    centre: Array,
    hidden: Array,
    pairs: Array,
    outputs: Array,
    points: Array,
    out: Array,
) -> None:
    """`out` (output, path): the prices of networks that differ only in their output layers."""
    real, size, features, width = points.dtype.type, points.shape[1], len(kinds), len(hidden)
    terms, parts = np.ones((outputs.shape[1], _TILE), real), np.zeros((features, 3, size, _TILE), real)
    work, totals = np.zeros((2 + 2 * size, _TILE), real), np.empty((len(outputs), _TILE), real)
    units, values, products = (
        terms[:width],
        terms[width : width + features + 1],
        terms[width + features + 1 :],
    )
    for start in range(0, len(points), _TILE):
        count = _features(kinds, tables, points, start, 0, values, parts, work)
        for f in range(features):
            for n in range(count):
                values[f, n] -= centre[f]
        units[:], totals[:] = 0, 0
        _combine(hidden, values, units)
        for k in range(width):
            z = units[k]
            for n in range(len(z)):
                cumulative, bell = normal(z[n])
                z[n] = z[n] * cumulative + bell
        for m in range(len(pairs)):
            product, first, second = products[m], values[pairs[m, 0]], values[pairs[m, 1]]
            for n in range(len(product)):
                product[n] = first[n] * second[n]
        _combine(outputs, terms, totals)
        for row in range(len(outputs)):
            for n in range(count):
                out[row, start + n] = totals[row, n]
