"""The trades of a batch, and the networks that have been fitted for them."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from osmhedge.expectation.one_index import Steps
from osmhedge.networks.one_index import OTHER_COLUMNS, Networks
from osmhedge.pricing.record import Tensors
from osmhedge.training.one_index.line import Line

Row = tuple[int, float, float]
"""A trade's position, and the start and the end of a step."""


class Batch:
    def __init__(self, lines: Sequence[Line], width: int, device: torch.device) -> None:
        self.lines, self.width, self.device = lines, width, device
        self.most = max(len(line.sources) for line in lines)
        shape = len(lines), self.most + 1, 3 * width + OTHER_COLUMNS
        self.fitted = torch.zeros(shape, dtype=torch.float64, device=device)
        """By trade and by the position of its date."""
        self.losses: list[list[float]] = [[] for _ in lines]
        self._taken = 0

    def active(self, turn: int) -> list[int]:
        """The trades that have a date to fit in this turn."""
        return [j for j, line in enumerate(self.lines) if turn < len(line.sources)]

    def take(self, done: Sequence[Tensors]) -> None:
        """The results that are new."""
        for turn in range(self._taken, len(done)):
            active = self.active(turn)
            self.fitted[active, turn + 1] = done[turn]["networks"].to(self.device)
            for j, loss in zip(active, done[turn]["loss"].tolist(), strict=True):
                self.losses[j].append(loss)
        self._taken = len(done)

    def tensor(self, values: ArrayLike) -> Tensor:
        return torch.from_numpy(np.array(values, dtype=np.float64)).to(self.device)

    def columns(self, rows: Sequence[Sequence[float]]) -> tuple[Tensor, ...]:
        return self.tensor(rows).split(1, 1)

    def networks(self, dates: Sequence[tuple[int, float]]) -> Networks:
        positions = [self.lines[j].positions[time] for j, time in dates]
        return Networks.unpacked(self.fitted[[j for j, _ in dates], positions])

    def steps(self, rows: Sequence[Row]) -> Steps:
        terms = np.array([self.lines[j].step(start, end) for j, start, end in rows], dtype=np.float64)
        *_, kept, cash, _, american = terms.T
        later = self.networks([(j, end) for j, _, end in rows])
        flags = bool((kept != 1).any() or cash.any()), bool(american.any())
        return Steps(*self.tensor(terms).split(1, 1), later, *flags)  # type: ignore[call-arg, arg-type]

    def spans(self, rows: Sequence[Row]) -> tuple[Tensor, ...]:
        return self.columns([self.lines[j].span(start) for j, start, _ in rows])
