"""A subset of paths."""

from dataclasses import dataclass

import torch
from jaxtyping import Bool
from torch import Tensor


@dataclass(frozen=True)
class Subset:
    """Some of `total` paths, in order. Where it is all of them, nothing is copied."""

    index: Tensor
    total: int

    @classmethod
    def where(cls, mask: Bool[Tensor, " path"]) -> "Subset":
        return cls(mask.nonzero()[:, 0], len(mask))

    @classmethod
    def all(cls, values: Tensor) -> "Subset":
        return cls(torch.arange(len(values), device=values.device), len(values))

    def __len__(self) -> int:
        return len(self.index)

    def within(self, outer: "Subset") -> "Subset":
        """These rows of `outer`, as rows of what `outer` was taken from."""
        return Subset(self.take(outer.index), outer.total)

    def take(self, values: Tensor, dim: int = 0) -> Tensor:
        return values if len(self) == self.total else values.index_select(dim, self.index)

    def put(self, target: Tensor, values: Tensor) -> None:
        if len(self) == self.total:
            target.copy_(values)
        else:
            target.index_copy_(0, self.index, values)

    def add(self, target: Tensor, values: Tensor) -> None:
        if len(self) == self.total:
            target.add_(values)
        else:
            target.index_add_(0, self.index, values)
