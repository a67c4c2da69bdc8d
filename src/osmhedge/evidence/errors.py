"""The statistics of errors in price, delta and gamma, which both fitters share, and their tolerances."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.expectation.states import STRESS

NAMES = ("price", "delta", "gamma")
TOLERANCES = (0.008, 0.04, 0.2)
"""The relative errors that are accepted under stress, or just before a date."""
ORDINARY_TOLERANCES = (0.005, 0.025, 0.125)
"""The errors accepted on ordinary paths. On a handful of paths, the error is up to twice its mean."""
REACHES = (STRESS, 0.7, 0.35)
"""The log-returns up to which each kind of stress is tried."""
LEAST_REACH = 0.1
"""The trained region reaches this far even where every stress fails."""
DATES = 16
"""Errors on ordinary paths are measured at this many times in a trade's life."""


@dataclass(frozen=True)
class Errors:
    squares: Float[Tensor, "*trade state 3"]
    """The squared errors at each state. They may be noisy, and even negative."""
    sizes: Float[Tensor, "*trade _state 3"]
    """The squares of the values, whose mean the errors are judged against."""
    floors: Tensor
    """The least size of each of the three: noise in nothing is no fault."""

    @classmethod
    def joined(cls, parts: Iterable["Errors"]) -> "Errors":
        squares, sizes, floors = zip(*((x.squares, x.sizes, x.floors) for x in parts), strict=True)
        return cls(torch.cat(squares), torch.cat(sizes), floors[0])

    def relative(self, margin: float) -> Float[Tensor, "*trade 3"]:
        """The root-mean-square errors over those of the values, plus `margin` standard errors."""
        squares = self.squares
        mean = squares.mean(-2).relu() + margin * squares.std(-2) / math.sqrt(squares.shape[-2])
        return (mean.relu() / self.sizes.mean(-2).maximum(self.floors.square())).sqrt()

    @property
    def bars(self) -> Float[Tensor, "*trade 3"]:
        return self.relative(2)

    def against(self, ordinary: "Errors") -> "Errors":
        """A crash may leave a trade worthless. There its errors count against its size on ordinary paths."""
        sizes = self.sizes.mean(-2, keepdim=True).maximum(ordinary.sizes.mean(-2, keepdim=True))
        return Errors(self.squares, sizes, self.floors)

    def are_tolerable(self, share: float = 1.0) -> Tensor:
        """Whether all three lie within this share of the tolerances under stress, by a standard error."""
        return (self.relative(1) <= share * self.squares.new_tensor(TOLERANCES)).all(-1)

    def surely_exceed(self, tolerances: tuple[float, ...], margin: float = 1) -> bool:
        return bool((self.relative(-margin) > self.squares.new_tensor(tolerances)).any())
