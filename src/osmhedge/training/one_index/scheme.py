"""The backward induction of a batch. In each turn, every trade fits its next date."""

from collections.abc import Sequence

import numpy as np
import torch

from osmhedge.evidence.assessment import judged, record_of
from osmhedge.expectation.problem import Problem
from osmhedge.inputs import dates
from osmhedge.networks.one_index import Premiums
from osmhedge.pricing.record import SOLUTION, Tensors, TradeRecord
from osmhedge.training.one_index.batch import Batch
from osmhedge.training.one_index.bounds import price_bounds
from osmhedge.training.one_index.checks import Checks
from osmhedge.training.one_index.fit import LineFit
from osmhedge.training.one_index.line import Line
from osmhedge.training.solver import Scheme

_REMEDY = "Use solver=accurate, or raise solver.width."


class LineScheme(Scheme):
    most_steps = 1

    def __init__(self, problems: Sequence[Problem], width: int, points: int, device: torch.device) -> None:
        self.batch, self._points = Batch([Line(problem) for problem in problems], width, device), points
        self._dates = [list(line.sources.items()) for line in self.batch.lines]
        self.times = [time for time, _ in max(self._dates, key=len)]

    def trades_at(self, turn: int) -> Sequence[int]:
        return self.batch.active(turn)

    def start(self, done: Sequence[Tensors]) -> LineFit:
        batch = self.batch
        batch.take(done)
        rows = [(j, *self._dates[j][len(done)]) for j in batch.active(len(done))]
        years, interest, drift, shift, ends_on_kink = batch.columns(
            [_premium_terms(batch.lines[j], start, end) for j, start, end in rows]
        )
        low, high = batch.spans(rows)
        premiums = Premiums(years, interest, drift, shift)
        return LineFit(batch.steps(rows), low, high, premiums, ends_on_kink, batch.width, self._points)

    @torch.no_grad()
    def finish(self, done: Sequence[Tensors], bounds: bool) -> list[TradeRecord]:
        batch = self.batch
        batch.take(done)
        checks, fitted, records = Checks(batch), batch.fitted.cpu().numpy(), []
        all_bounds = price_bounds(batch) if bounds else [None] * len(batch.lines)
        for j, (line, found) in enumerate(zip(batch.lines, all_bounds, strict=True)):
            today, floor = checks.today[j], float(checks.floors[j, 0])
            evidence = judged(checks.fits[j], today.network_price, floor, found, _REMEDY, checks.errors[j])
            correction = today.correction(0.0 if found is None else found.pull(today.price))
            shared = {"region": checks.region(j), "traits": np.array([False, True])}
            shared |= {f"today.{name}": value for name, value in correction.items()}
            by_time = {time: _tensors(fitted[j, line.positions[time]], batch.width) for time in line.sources}
            records.append(record_of(line.given, SOLUTION, by_time, evidence, shared))
        return records


def _premium_terms(line: Line, start: float, end: float) -> tuple[float, ...]:
    terms = line.problem.terms
    if not terms.american:
        return 0, 0, 0, 0, 1
    interest = line.problem.space.carry.rate.integral(start, end)
    return end - start, interest, 0, line.growth(start, end), dates.contains(line.kinks, end)


def _tensors(row: np.ndarray, width: int) -> dict[str, np.ndarray]:
    """A packed network as `pricing.network.Network` stores it."""
    tensors = {
        "block0.Product": np.ones((1, 1, 1)),
        "centre": np.zeros(1),
        "hidden": row[: 2 * width].reshape(2, width).T,
        "output": row[2 * width : 3 * width + 2],
    }
    premium = row[3 * width + 2 :]
    return tensors | {"premium": premium} if premium[0] else tensors
