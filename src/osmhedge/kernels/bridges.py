"""The chances that Brownian bridges stay above zero on some dates. `expectation.bridges` explains them."""

import numpy as np

from osmhedge.kernels.scalars import Array, kernel, normal


@kernel
def survivals(
    start: Array,
    end: Array,
    is_near: Array,
    blocks: Array,
    lines: Array,
    rest: Array,
    is_ratio: bool,
    out: Array,
) -> None:
    """`out` gets each path's joint chance, which with `is_ratio` is over the product of the faces' own."""
    real, (_, faces, count, samples) = start.dtype.type, rest.shape
    own, least, chances = np.empty(samples, real), np.empty(samples, real), np.empty(samples, real)
    for n in range(len(start)):
        out[n], product = 1, 1.0
        if is_near[n].sum() <= is_ratio:
            continue
        least[:] = np.inf
        for i in range(faces):
            if not is_near[n, i]:
                continue
            own[:] = np.inf
            for k in range(count):
                line, moves = lines[0, k] * start[n, i] + lines[1, k] * end[n, i], rest[blocks[n], i, k]
                for j in range(samples):
                    own[j] = line + moves[j] if line + moves[j] < own[j] else own[j]
            for j in range(samples):
                least[j] = own[j] if own[j] < least[j] else least[j]
            if is_ratio:
                for j in range(samples):
                    chances[j] = normal(own[j])[0]
                product *= chances.sum() / samples + 1e-12
        for j in range(samples):
            chances[j] = normal(least[j])[0]
        out[n] = chances.sum() / samples / product
