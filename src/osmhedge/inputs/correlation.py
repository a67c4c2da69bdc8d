"""What makes a correlation matrix valid, and the nearest one that is."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from osmhedge.inputs.errors import show

ROUNDING = 1e-8
"""Asymmetry, or a negative eigenvalue, smaller than this is rounding error."""


def entry_faults(matrix: Sequence[Sequence[float]], names: Sequence[str]) -> Iterator[str]:
    """Faults of shape, range and symmetry."""
    size = len(names)
    if len(matrix) != size or any(len(row) != size for row in matrix):
        lengths = " or ".join(map(str, sorted({len(row) for row in matrix}))) or "0"
        yield f"correlation has {len(matrix)} rows of {lengths}; expected {size} rows of {size}, one an asset"
        return
    for i, first in enumerate(names):
        if abs(matrix[i][i] - 1) > ROUNDING:
            yield f"correlation of {first!r} with itself is {show(matrix[i][i])}; expected 1"
        for j, second in enumerate(names[:i]):
            below, above = matrix[i][j], matrix[j][i]
            if abs(below - above) > ROUNDING:
                yield (
                    f"correlation of {second!r} with {first!r} is {show(above)}, but {show(below)} the other "
                    "way round; expected a symmetric matrix"
                )
            elif abs(below) > 1 + ROUNDING:
                yield f"correlation of {second!r} with {first!r} is {show(above)}; expected -1 to 1"


def smallest_eigenvalue(matrix: ArrayLike) -> float:
    return float(np.linalg.eigvalsh(np.asarray(matrix, dtype=float))[0])


def nearest_correlation(matrix: ArrayLike) -> NDArray[np.float64]:
    """The nearest correlation matrix in the Frobenius norm, by Higham's (2002) alternating projections."""
    current = np.array(matrix, dtype=float)
    correction = np.zeros_like(current)
    for _ in range(200):
        shifted = current - correction
        values, vectors = np.linalg.eigh(shifted)
        definite = (vectors * values.clip(min=0)) @ vectors.T
        correction = definite - shifted
        current = definite.copy()
        np.fill_diagonal(current, 1.0)
        if np.abs(definite.diagonal() - 1).max() < 1e-9:
            break
    # Scaling, unlike overwriting the diagonal, keeps the matrix semi-definite wherever the loop stopped.
    scale = np.sqrt(definite.diagonal())
    result = ((definite + definite.T) / 2 / np.outer(scale, scale)).clip(-1, 1)
    np.fill_diagonal(result, 1.0)
    return result


def describe_repair(before: ArrayLike, after: ArrayLike, names: Sequence[str], most: int = 10) -> str:
    """What a repair changed, the largest changes first."""
    old, new = np.asarray(before), np.asarray(after)
    change = np.triu(np.abs(new - old), 1)
    count = int((change > ROUNDING).sum())
    largest = zip(
        *np.unravel_index(np.argsort(-change, axis=None)[: min(most, count)], old.shape), strict=True
    )
    lines = [f"  {names[i]} with {names[j]}: {old[i, j]:.6g} -> {new[i, j]:.6g}" for i, j in largest]
    head = (
        f"the correlation matrix had the smallest eigenvalue {smallest_eigenvalue(old):.4g} and was repaired "
        f"to the nearest valid one. {count:,} pairs changed, by at most {change.max():.3g}"
    )
    return "\n".join([head + (f"; the largest {most}:" if count > most else ":"), *lines])
