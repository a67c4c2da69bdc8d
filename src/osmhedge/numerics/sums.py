"""Sums into places that may repeat, with the same rounding on every run."""

from torch import Tensor


def add_at(total: Tensor, dim: int, index: Tensor, values: Tensor) -> Tensor:
    """Add the slices of `values` along `dim` to those of `total` at `index`, in place, and return `total`.

    On a GPU, `index_add_` and `scatter_add_` add to a repeated place in whatever order the threads arrive, so
    two runs differ in their last digits. `index_put_` sorts the places first.
    """
    index = index.to(total.device)
    if total.is_cpu:
        return total.index_add_(dim, index, values)
    total.movedim(dim, 0).index_put_((index,), values.movedim(dim, 0), accumulate=True)
    return total
