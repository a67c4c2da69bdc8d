"""The hidden layer's units ψ(z) = z Φ(z) + φ(z), and the regression on them."""

import numpy as np

from osmhedge.kernels.scalars import FARTHEST, Array, kernel, normal

_RUN = 64
"""The number of neighbouring paths taken together. Over so few, most units are flat or straight."""


@kernel
def normals(z: Array, slopes: Array, densities: Array) -> None:
    for n in range(len(z)):
        slopes[n], densities[n] = normal(z[n])


@kernel
def line_prices(levels: Array, weights: Array, offsets: Array, heights: Array, prices: Array) -> None:
    """Adds to `prices` (network, path) the units (network, unit) of networks that have one feature."""
    for b in range(len(levels)):
        for start in range(0, levels.shape[1], _RUN):
            level, price = levels[b, start : start + _RUN], prices[b, start : start + _RUN]
            low = high = level[0]
            for n in range(len(level)):
                low, high = min(low, level[n]), max(high, level[n])
            slope = constant = 0.0
            for k in range(weights.shape[1]):
                weight, offset, height = weights[b, k], offsets[b, k], heights[b, k]
                ends = weight * low + offset, weight * high + offset
                if min(ends) > FARTHEST:
                    slope, constant = slope + height * weight, constant + height * offset
                elif height != 0 and max(ends) > -FARTHEST:
                    for n in range(len(level)):
                        z = weight * level[n] + offset
                        cumulative, density = normal(z)
                        price[n] += height * (z * cumulative + density)
            for n in range(len(level)):
                price[n] += slope * level[n] + constant


@kernel
def premiums(tables: Array, time_value: Array, carry: Array, out: Array) -> None:
    """An American's premium from its tables. Most paths are beyond an end of them, and need no search."""
    for b in range(len(out)):
        ratios, levels, chords = tables[b, 0], tables[b, 1], tables[b, 2]
        for n in range(out.shape[1]):
            ratio = min(max(time_value[b, n] / max(carry[b, n], 1e-12), ratios[0]), ratios[-1])
            low, high = 0, len(ratios) - 1
            low, high = high if ratio == ratios[high] else low, low if ratio == ratios[low] else high
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if ratios[middle] <= ratio else (low, middle)
            out[b, n] = max(carry[b, n], 0.0) * (levels[low] + chords[low] * (ratio - ratios[low]))


@kernel
def design(units: Array, weight: Array, emphasis: Array, out: Array) -> None:
    """The regression's rows for each unit: prices, slopes and curvatures. `units` is as in `jacobian`."""
    paths, curved = len(weight), len(emphasis)
    slopes, densities = np.empty(paths), np.empty(paths)
    for k in range(len(out)):
        z, tangent, shift, bent = units[0, k], units[1, k], units[2, k], units[3, k]
        price, slope, curvature = out[k, :paths], out[k, paths : 2 * paths], out[k, 2 * paths :]
        normals(z, slopes, densities)
        for n in range(paths):
            price[n] = weight[n] * (z[n] * slopes[n] + densities[n])
            slope[n] = slopes[n] * tangent[n]
        for n in range(curved):
            curvature[n] = emphasis[n] * (densities[n] * tangent[n] * shift[n] + slopes[n] * bent[n])


@kernel
def jacobian(units: Array, rows: Array, weight: Array, emphasis: Array, out: Array) -> None:
    """The rows' derivatives in the hidden weights, (unit, feature, row).

    `units` and `rows` are (4, unit or feature, path): values, and derivatives along, moved and across.
    """
    paths, curved = len(weight), len(emphasis)
    slopes, densities = np.empty(paths, out.dtype), np.empty(paths, out.dtype)
    factors = np.empty((4, curved), out.dtype)
    for k in range(len(out)):
        z, tangent, shift, bent = units[0, k], units[1, k], units[2, k], units[3, k]
        normals(z, slopes, densities)
        for n in range(curved):
            density = emphasis[n] * densities[n]
            factors[0, n] = density * (bent[n] - z[n] * tangent[n] * shift[n])
            factors[1, n], factors[2, n] = density * shift[n], density * tangent[n]
            factors[3, n] = emphasis[n] * slopes[n]
        for f in range(rows.shape[1]):
            column, value, along = out[k, f], rows[0, f], rows[1, f]
            price, slope, curvature = column[:paths], column[paths : 2 * paths], column[2 * paths :]
            for n in range(paths):
                price[n] = slopes[n] * weight[n] * value[n]
            for n in range(paths):
                slope[n] = densities[n] * tangent[n] * value[n] + slopes[n] * along[n]
            for n in range(curved):
                first = factors[0, n] * value[n] + factors[1, n] * along[n]
                curvature[n] = first + factors[2, n] * rows[2, f, n] + factors[3, n] * rows[3, f, n]
