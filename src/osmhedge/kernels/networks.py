"""A network's value with its derivatives, from its features, a tile of paths at a time."""

import numpy as np

from osmhedge.kernels.features import TILE, tile_features
from osmhedge.kernels.scalars import Array, kernel, normal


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
    values, parts = np.ones((features + 1, TILE), real), np.zeros((features, 3, size, TILE), real)
    work, inputs = np.zeros((2 + 2 * size, TILE), real), np.empty((width, TILE), real)
    slopes, densities = np.empty((width, TILE), real), np.empty((width, TILE), real)
    first, total = np.empty((features, TILE), real), np.empty((1, TILE), real)
    leans, by_feature = np.empty((size, width, TILE), real), np.empty((features, TILE), real)
    pulls, weights = np.empty((features, width), real), np.empty((width, features), real)
    # The products of features add s · squares · s / 2 to the price.
    squares, turned = np.zeros((features if len(pairs) else 0, features), real), np.zeros_like(first)
    for m in range(len(pairs)):
        squares[pairs[m, 0], pairs[m, 1]] += output[width + features + 1 + m]
        squares[pairs[m, 1], pairs[m, 0]] += output[width + features + 1 + m]
    for k in range(width):
        for f in range(features):
            pulls[f, k], weights[k, f] = output[k] * hidden[k, f], hidden[k, f]
    for start in range(0, len(points), TILE):
        count = tile_features(kinds, tables, points, start, order, values, parts, work)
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
    terms, parts = np.ones((outputs.shape[1], TILE), real), np.zeros((features, 3, size, TILE), real)
    work, totals = np.zeros((2 + 2 * size, TILE), real), np.empty((len(outputs), TILE), real)
    units, values, products = (
        terms[:width],
        terms[width : width + features + 1],
        terms[width + features + 1 :],
    )
    for start in range(0, len(points), TILE):
        count = tile_features(kinds, tables, points, start, 0, values, parts, work)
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
