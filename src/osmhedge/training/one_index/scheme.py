"""The dates of a batch of options on one index. In each turn, every trade fits its next date."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from osmhedge.evidence.verdict import Findings, verdict
from osmhedge.pricing.evidence import DateFit
from osmhedge.pricing.record import SOLUTION, Tensors, TradeRecord
from osmhedge.training.one_index.batch import IndexBatch
from osmhedge.training.one_index.bounds import price_bounds
from osmhedge.training.one_index.checks import Checks
from osmhedge.training.one_index.fitter import IndexFitter
from osmhedge.training.one_index.trade import IndexTrade
from osmhedge.training.plan import Plan
from osmhedge.training.solver import Scheme

_REMEDY = "Use solver=accurate, or raise solver.width."
_VALIDATIONS = 8
"""The Trainer validates about so many of a batch's dates, as its loop costs half as much as a date's fit.

`finish` measures the residuals of all dates at once.
"""


class IndexScheme(Scheme):
    most_steps = 1

    def __init__(
        self,
        plans: Sequence[Plan],
        device: torch.device,
        first: int = 0,
        records: Sequence[TradeRecord | None] = (),
    ) -> None:
        """`records` are those of an earlier scheme. `plans` are for the gaps in them, which it missed."""
        width = plans[0].index_width
        assert width is not None
        # All its dates cost so little that a mark takes them too.
        plans = [replace(plan, given=replace(plan.given, for_today=False, precedent=None)) for plan in plans]
        self.batch, self._taken = IndexBatch(list(map(IndexTrade, plans)), width, device), 0
        self._plans, self.first, self._records = plans, first, list(records or [None] * len(plans))
        self._positions = [n for n, record in enumerate(self._records) if record is None]
        self._steps = [list(trade.sources.items()) for trade in self.batch.trades]
        self.times = [time for time, _ in max(self._steps, key=len)]
        self.dates_a_validation = max(1, len(self.times) // _VALIDATIONS)

    def trades_at(self, turn: int) -> list[int]:
        return [self._positions[j] for j in self._fitted_in(turn)]

    def start(self, done: Sequence[Tensors]) -> IndexFitter:
        self._take(done)
        return IndexFitter(self.batch, [(j, *self._steps[j][len(done)]) for j in self._fitted_in(len(done))])

    @torch.no_grad()
    def finish(self, done: Sequence[Tensors], bounds: bool) -> "list[TradeRecord] | IndexScheme":
        self._take(done)
        sizes = self._plans[0].sizes
        batch, checks, fits = self.batch, Checks(self.batch), [dict[float, DateFit]() for _ in self._steps]
        rows = [(j, *self._steps[j][turn]) for turn in range(len(done)) for j in self._fitted_in(turn)]
        losses = torch.cat([result["loss"] for result in done]).tolist()
        for (j, time, _), loss, residual in zip(rows, losses, batch.residuals(rows), strict=True):
            fits[j][time] = DateFit(time, loss, residual)
        intervals = price_bounds(batch) if bounds else [None] * len(batch.trades)
        fitted, records, again = batch.fitted.cpu().numpy(), list(self._records), list[Plan]()
        for j, (trade, today, interval) in enumerate(zip(batch.trades, checks.today, intervals, strict=True)):
            on_grid, floor = [fits[j][time] for time in trade.problem.grid[:-1]], float(checks.floors[j, 0])
            findings = Findings(today.network_price, floor, interval, checks.bars[j], (), sizes.tolerance)
            if findings.fall_short and (effort := self._plans[j].effort.doubled(sizes.trainings)):
                again.append(replace(self._plans[j], raised=effort))
                continue
            evidence = verdict(trade.problem, on_grid, findings, _REMEDY)
            shared = {
                "region": checks.region(j),
                "traits": np.array([False, True]),
                **today.correction(interval),
            }
            by_time = {
                time: _tensors(fitted[j, trade.positions[time]], batch.width) for time in trade.sources
            }
            records[self._positions[j]] = TradeRecord.of(trade.given, SOLUTION, by_time, shared, evidence)
        if again:
            return IndexScheme(again, batch.device, self.first + len(done), records)
        return [record for record in records if record is not None]

    def _fitted_in(self, turn: int) -> list[int]:
        return [j for j, steps in enumerate(self._steps) if turn < len(steps)]

    def _take(self, done: Sequence[Tensors]) -> None:
        """Put the networks of the turns that are new into the batch."""
        for turn in range(self._taken, len(done)):
            self.batch.fitted[self._fitted_in(turn), turn + 1] = done[turn]["networks"].to(self.batch.device)
        self._taken = len(done)


def _tensors(row: np.ndarray, width: int) -> dict[str, np.ndarray]:
    """A packed network as a `Network` stores it."""
    tensors = {
        "block0.Product": np.ones((1, 1, 1)),
        "centre": np.zeros(1),
        "hidden": row[: 2 * width].reshape(2, width).T,
        "output": row[2 * width : 3 * width + 2],
    }
    premium = row[3 * width + 2 :]
    return tensors | {"premium": premium} if premium[0] else tensors
