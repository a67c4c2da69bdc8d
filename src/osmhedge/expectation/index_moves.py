"""How the index of each row of a batch moves in a step: by a Gaussian, or by the table of a local vol."""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.markets.state_space import Transition
from osmhedge.networks.one_index import ByPoint, Column

ByNode = Float[Tensor, "row point node"]

REACH = 6.0
"""The largest shock that a quadrature takes."""
_TRIED, _SECANT_STEPS = 13, 2


@dataclass(frozen=True)
class GaussianMoves:
    mean: Column
    deviation: Column
    """The mean and the deviation are those of the log-return's move."""

    @property
    def growth(self) -> Column:
        """The expected level at the end, over that at the start."""
        return (self.mean + self.deviation**2 / 2).exp()

    def ends(self, points: ByPoint, shocks: ByNode) -> ByNode:
        return torch.addcmul((points + self.mean)[:, :, None], self.deviation[:, :, None], shocks)

    def deviations(self, points: ByPoint) -> Tensor:
        """The deviation of a move from each point. It may be one column for all."""
        return self.deviation

    def shocks_to(self, points: ByPoint, ends: Float[Tensor, "row end"], exact: int) -> ByNode:
        """The shock that takes each point to each of `ends`. Only the first `exact` need be close."""
        return (ends[:, None] - (points + self.mean)[:, :, None]) / self.deviation[:, :, None]


@dataclass(frozen=True)
class TabledMoves(GaussianMoves):
    """The mean and the deviation are those at the money."""

    tables: Transition
    """The rows' moves side by side, as if each were an asset, on noise of unit size."""

    def ends(self, points: ByPoint, shocks: ByNode) -> ByNode:
        return self.tables.landed(points.T[:, None], shocks.permute(1, 2, 0)).permute(2, 0, 1).contiguous()

    def deviations(self, points: ByPoint) -> Tensor:
        return self.ends(points, points.new_tensor([-1, 1]).expand(*points.shape, -1)).diff()[:, :, 0] / 2

    def shocks_to(self, points: ByPoint, ends: Float[Tensor, "row end"], exact: int) -> ByNode:
        tried = torch.linspace(-REACH, REACH, _TRIED).to(points)
        reached, wanted = (
            self.ends(points, tried.expand(*points.shape, -1)),
            ends[:, None].expand(-1, points.shape[1], -1),
        )
        cells = torch.searchsorted(reached, wanted.contiguous()).clamp(1, _TRIED - 1)
        low, high = reached.gather(2, cells - 1), reached.gather(2, cells)
        slopes = (high - low).clamp(min=1e-12) / (tried[1] - tried[0])
        shocks = tried[cells] + (wanted - high) / slopes
        close, slopes, wanted = (x[:, :, :exact] for x in (shocks, slopes, wanted))
        is_reached, now = close.abs() < REACH, close.nan_to_num(0).clamp(-REACH, REACH)
        gaps = self.ends(points, now) - wanted
        for _ in range(_SECANT_STEPS):
            step = (-gaps / slopes).nan_to_num(0).clamp(-1, 1)
            now, before, gaps = now + step, gaps, self.ends(points, now + step) - wanted
            slopes = ((gaps - before) / step).where(step.abs() > 1e-9, slopes).clamp(min=1e-12)
        now = now - (gaps / slopes).nan_to_num(0).clamp(-0.1, 0.1)
        return torch.cat([now.where(is_reached, close), shocks[:, :, exact:]], 2)
