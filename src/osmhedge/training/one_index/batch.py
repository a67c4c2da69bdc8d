"""The trades of a batch, and the networks that have been fitted for them."""

from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from osmhedge.expectation.index_moves import GaussianMoves, TabledMoves
from osmhedge.expectation.one_index import IndexSteps, Panels
from osmhedge.networks.one_index import OTHER_COLUMNS, IndexNetworks
from osmhedge.training.one_index.trade import IndexTrade

Row = tuple[int, float, float]
"""A trade's position, and the start and the end of a step."""

CHUNK_POINTS = (2**15, 2**12)
"""The points that are checked at once: on a GPU, and on the CPU."""
_CHECKING_NODES = 7
"""A check's quadrature has this many nodes in a panel, which is more than the labels' has."""
_FRESH_POINTS = 8


class IndexBatch:
    def __init__(self, trades: Sequence[IndexTrade], width: int, device: torch.device) -> None:
        self.trades, self.width, self.device = trades, width, device
        shape = len(trades), max(len(trade.sources) for trade in trades) + 1, 3 * width + OTHER_COLUMNS
        self.fitted = torch.zeros(shape, dtype=torch.float64, device=device)
        """The packed networks, by trade and by the position of their date."""

    def tensor(self, values: ArrayLike) -> Tensor:
        return torch.from_numpy(np.array(values, dtype=np.float64)).to(self.device)

    def columns(self, rows: ArrayLike) -> tuple[Tensor, ...]:
        return self.tensor(rows).split(1, 1)

    def networks(self, dates: Sequence[tuple[int, float]]) -> IndexNetworks:
        """The networks of each trade, by its position, at a date."""
        positions = [self.trades[j].positions[time] for j, time in dates]
        return IndexNetworks.unpacked(self.fitted[[j for j, _ in dates], positions])

    def steps(self, rows: Sequence[Row]) -> IndexSteps:
        terms = np.array([self.trades[j].step(start, end) for j, start, end in rows], dtype=np.float64)
        *_, kept, cash, _, american = terms.T
        later = self.networks([(j, end) for j, _, end in rows])
        mean, deviation, *columns = self.columns(terms)
        moves = GaussianMoves(mean, deviation)
        if not self.trades[0].problem.space.is_exact:
            tables: list[Any] = [
                self.trades[j].problem.space.transition(start, end) for j, start, end in rows
            ]
            moves = TabledMoves(mean, deviation, tables[0].side_by_side(tables))
        flags = bool((kept != 1).any() or cash.any()), bool(american.any())
        return IndexSteps(*columns, moves, later, *flags)  # type: ignore[call-arg, arg-type]

    def ordinary(self, rows: Sequence[Row], count: int) -> Tensor:
        """Even quantiles of where today's state moves: in turn risk-neutrally, and in the real world."""
        ends = [
            [self.trades[j].scattered(t, 0.0, x, real) for real in (False, True) for x in (-2, 0, 2)]
            for j, t, _ in rows
        ]
        low, middle, high = np.array(ends).reshape(-1, 2, 3)[:, np.arange(count) % 2].transpose(2, 0, 1)
        halves = np.array([NormalDist().inv_cdf((n + 0.5) / count) for n in range(count)]) / 2
        return self.tensor(middle + halves * np.where(halves > 0, high - middle, middle - low))

    def fresh_points(self, rows: Sequence[Row]) -> Tensor:
        """Real-world states that training has not seen."""
        return self.ordinary(rows, _FRESH_POINTS)[:, 1::2]

    def residuals(self, rows: Sequence[Row]) -> list[float]:
        """The `residual` of the fitted networks at the start of each step."""
        parts = (rows[chunk] for chunk in self.chunks(len(rows), _FRESH_POINTS))
        gaps = [
            residual(self.steps(part), self.networks([row[:2] for row in part]), self.fresh_points(part))
            for part in parts
        ]
        return torch.cat(gaps).tolist()

    def chunks(self, rows: int, points: int) -> Iterator[slice]:
        """As many rows at once as keep a processor's cache, or a GPU, well used."""
        size = CHUNK_POINTS[self.device.type == "cpu"] // points
        return (slice(start, start + size) for start in range(0, rows, size))


def checking_panels(steps: IndexSteps, points: Tensor) -> Panels:
    return steps.panels(points, steps.kinks(*points.aminmax(dim=1, keepdim=True)), _CHECKING_NODES)


def checking_jets(steps: IndexSteps, points: Tensor) -> Tensor:
    return steps.jets(points, steps.kinks(*points.aminmax(dim=1, keepdim=True)), _CHECKING_NODES)


def residual(steps: IndexSteps, networks: IndexNetworks, points: Tensor) -> Tensor:
    """Each row's root-mean-square gap between its network's price and the quadrature of its step."""
    panels = checking_panels(steps, points)
    return (panels.mean(panels.arrival.value) - networks.price(panels.levels)).square().mean(1).sqrt()
