"""Feature blocks as the kernels read them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from osmhedge.features.blocks import Block

KINDS = ("Linear", "GeometricMean", "Sum", "Norm", "SoftExtreme")
"""In the order of the kernels' codes."""


class Packed(NamedTuple):
    kinds: NDArray[np.int64]
    """(feature, 2) Each one's kind, and how many coordinates it reads."""
    tables: NDArray[Any]
    """(feature, 3, coordinate)"""


def packed(blocks: Sequence[Block]) -> Packed | None:
    """None if a block has no kernel."""
    if any(type(block).__name__ not in KINDS for block in blocks):
        return None
    tables, size = [block.tables().numpy().swapaxes(0, 1) for block in blocks], 0
    kinds = [
        (KINDS.index(type(block).__name__), own.shape[2])
        for block, own in zip(blocks, tables, strict=True)
        for _ in own
    ]
    joined = np.zeros((len(kinds), 3, max(width for _, width in kinds)), tables[0].dtype)
    for own in tables:
        joined[size : size + len(own), : own.shape[1], : own.shape[2]] = own
        size += len(own)
    return Packed(np.array(kinds), joined)
