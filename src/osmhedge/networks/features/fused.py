"""Features computed by the Numba kernels, for the kinds of block that have one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from osmhedge import kernels
from osmhedge.networks.features.blocks import Block, feature_derivatives

KINDS = ("Linear", "GeometricMean", "Sum", "Norm", "SoftExtreme", "Orthant", "Beyond", "Untouched")
"""The kinds of block that have kernels, in the order of their codes there."""


class Packed(NamedTuple):
    kinds: NDArray[np.int64]
    """(feature, 2) Each one's kind, and how many coordinates it reads."""
    tables: NDArray[Any]
    """(feature, 4, coordinate) Each feature's rows of its block's tables, padded with zeros."""


def packed(blocks: Sequence[Block]) -> Packed | None:
    """The blocks as the arrays that the kernels read, or None if one of them has no kernel."""
    if any(type(block).__name__ not in KINDS for block in blocks):
        return None
    tables, size = [block.tables().numpy().swapaxes(0, 1) for block in blocks], 0
    kinds = [
        (KINDS.index(type(block).__name__), table.shape[2])
        for block, table in zip(blocks, tables, strict=True)
        for _ in table
    ]
    joined = np.zeros((len(kinds), 4, max(width for _, width in kinds)), tables[0].dtype)
    for table in tables:
        joined[size : size + len(table), : table.shape[1], : table.shape[2]] = table
        size += len(table)
    return Packed(np.array(kinds), joined)


def directional(
    blocks: Sequence[Block], points: Tensor, first: Tensor, second: Tensor
) -> Float[Tensor, "4 feature path"]:
    """The features, their derivatives along each of two directions, and that along both."""
    if kernels.applies(points, len(points)) and (arrays := packed(blocks)) is not None:
        from osmhedge.kernels.features import feature_rows

        out = points.new_empty(4, len(arrays.kinds), len(points))
        feature_rows(*arrays, *(x.contiguous().numpy() for x in (points, first, second, out)))
        return out
    size, parts = max(64, 2**16 // points.shape[1] // sum(block.tables().shape[1] for block in blocks)), []
    for where, along, moved in zip(points.split(size), first.split(size), second.split(size), strict=True):
        part = feature_derivatives(blocks, where)
        parts.append(
            torch.stack([part.values, part.along(along), part.along(moved), part.across(along, moved)])
        )
    return torch.cat(parts, 1).mT
