"""A move of several assets under local vols: each follows its own law, and their shocks are correlated."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.markets.carry import ByAsset
from osmhedge.markets.local_vol.law import pull_table
from osmhedge.markets.local_vol.splines import Spline, Splines

_FARTHEST = 30.0
"""The largest size of a log-return. A vol of hundreds of percent could otherwise round a spot to zero."""


@dataclass(frozen=True)
class LocalTransition:
    """A `Transition` of the log-returns: each moves by its table, at its own correlated shock."""

    tables: tuple[Spline, ...]
    """Each asset's move D(y, ξ), where y is its log-return less `scale`, and ξ its standard shock."""
    scale: ByAsset
    """The log-return of each forward at the start, leaving out cash dividends."""
    growth: ByAsset
    """How much `scale` grows within the move."""
    deviations: ByAsset
    """The standard deviations of the noise."""
    root: Float[Tensor, "asset asset"]

    @classmethod
    def side_by_side(cls, moves: Sequence["LocalTransition"]) -> "LocalTransition":
        """Moves of one asset each as one move of independent assets, whose noise is of unit size."""
        scale, growth = torch.cat([x.scale for x in moves]), torch.cat([x.growth for x in moves])
        ones = torch.ones_like(scale)
        return cls(tuple(x.tables[0] for x in moves), scale, growth, ones, torch.diag(ones))

    def moved(self, points: Tensor, shock: Tensor) -> Tensor:
        """The points at the end, from independent standard normal shocks."""
        return self._ends(points, shock.contiguous() @ (self.root / self.deviations[:, None]).T.to(points))

    def landed(self, points: Tensor, noise: Tensor) -> Tensor:
        return self._ends(points, noise / self.deviations.to(points))

    def forwards(self, points: Tensor) -> Tensor:
        return points + self.growth.to(points)

    def pulls(self, points: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        deviations = self.deviations.to(points)
        logs, by_start, by_shock = self._pulls.jet(points, noise / deviations)
        first = deviations * logs.exp()
        return first, first * (by_start + by_shock * first / deviations)

    def _ends(self, points: Tensor, shocks: Tensor) -> Tensor:
        ends = self._moves(points, shocks).add_(points).add_(self.growth.to(points))
        return ends.clamp(-_FARTHEST, _FARTHEST)

    @cached_property
    def _moves(self) -> Splines:
        return Splines.of(self.tables, self.scale)

    @cached_property
    def _pulls(self) -> Splines:
        return Splines.of(tuple(map(pull_table, self.tables)), self.scale)
