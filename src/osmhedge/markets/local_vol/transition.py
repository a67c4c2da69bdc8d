"""A move of several assets under local vols: each follows its own law, and their shocks are correlated."""

from dataclasses import dataclass
from functools import cached_property

from jaxtyping import Float
from torch import Tensor

from osmhedge.markets.carry import ByAsset
from osmhedge.markets.local_vol.law import pull_table
from osmhedge.markets.local_vol.splines import Spline, Splines

_FARTHEST = 30.0
"""Of a log-return. A vol of hundreds of percent would otherwise take a spot to zero in floating point."""


@dataclass(frozen=True)
class LocalTransition:
    """The `Transition` of a space of log-returns."""

    tables: tuple[Spline, ...]
    """Each asset's move, as a function of its log-spot over the forwards' scale and of its standard shock."""
    scale: ByAsset
    """The log-return of the forwards' scale at the start."""
    growth: ByAsset
    """That scale's growth within the move."""
    deviations: ByAsset
    """Of the noise."""
    root: Float[Tensor, "asset asset"]

    def moved(self, points: Tensor, shock: Tensor) -> Tensor:
        """Where independent standard normal shocks lead."""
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
        return (
            self._moves(points, shocks).add_(points).add_(self.growth.to(points)).clamp(-_FARTHEST, _FARTHEST)
        )

    @cached_property
    def _moves(self) -> Splines:
        return Splines.of(self.tables, self.scale)

    @cached_property
    def _pulls(self) -> Splines:
        return Splines.of(tuple(map(pull_table, self.tables)), self.scale)
