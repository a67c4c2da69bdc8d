"""The backward induction that the paper's recipe and its baselines share."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from tqdm import tqdm

from osmhedge.expectation.problem import Problem
from osmhedge.inputs.errors import InputError, listing
from osmhedge.inputs.limits import check_memory
from osmhedge.pricing.dense import Perceptrons, networks_of
from osmhedge.pricing.record import Tensors, TradeRecord
from osmhedge.training.dense.descent import Descent, Stage
from osmhedge.training.dense.duration import Duration, fitted, measure_duration
from osmhedge.training.dense.export import export
from osmhedge.training.dense.period import Period
from osmhedge.training.dense.settings import Settings
from osmhedge.training.dense.system import SAMPLE, System
from osmhedge.training.solver import Scheme, Solver


@dataclass(frozen=True, kw_only=True)
class DenseSolver(Settings, Solver):
    """A scheme is the losses that it minimises at each date."""

    whole_book = True
    stages: ClassVar[tuple[Stage, ...]]

    def scheme(self, problems: Sequence[Problem], device: torch.device) -> "DenseScheme":
        return DenseScheme(self, problems, device)

    def costs(self, problems: Sequence[Problem]) -> list[float]:
        _check_supported(problems)
        self._check_memory(problems)
        return [float(iterations) for iterations, _ in self.budgets(problems)]

    def budgets(self, problems: Sequence[Problem]) -> list[tuple[int, float]]:
        """Each date's steps for each loss and its learning rate, from the last date back."""
        maturities = {len(problem.grid) - 1 for problem in problems}
        first, other = (
            (self.first_iterations, self.first_learning_rate),
            (self.iterations, self.learning_rate),
        )
        return [first if end in maturities else other for end in range(max(maturities), 0, -1)]

    def _check_memory(self, problems: Sequence[Problem]) -> None:
        """Counts a batch's outputs and gradients, and all dates' weights with their exported copies."""
        trades, size, dates = len(problems), len(problems[0].terms.factors), len(self.budgets(problems))
        names = [name for stage in self.stages for name in stage.networks]
        outputs = trades * size ** (2 if "bend" in names else 1)
        hidden = len(names) * self.layers * self.width
        activations = self.batch * (outputs + hidden * (1 if "slope" in names else trades)) + SAMPLE * hidden
        weights = (dates + 4) * (outputs * self.width + trades * hidden * (self.width + size / self.layers))
        check_memory(
            4 * (4 * activations + 2 * weights),
            f"One set of networks for {trades:,} trades, {size} risk factors and {dates:,} dates",
            "Use solver=fast, or lower solver.batch, solver.width or grid.steps.",
        )


def _check_supported(problems: Sequence[Problem]) -> None:
    model, remedy = problems[0].model, "Use solver=fast or solver=accurate."
    if model.market.changes_with_time or not model.is_steady:
        what = "curves or discrete dividends" if model.is_steady else f"the model {model.market.model!r}"
        what = "a smile" if model.market.smiles else what
        raise InputError(
            f"The baselines take a market that does not change with time, and not {what}. {remedy}"
        )
    products = (problem.terms.product for problem in problems)
    if ids := [x.trade.id for x in products if len(x.statuses()) > 1 or x.index is not None]:
        raise InputError(
            f"The baselines take no note, barrier or trade that remembers its past: {listing(ids)}. {remedy}"
        )


class DenseScheme(Scheme):
    def __init__(self, solver: DenseSolver, problems: Sequence[Problem], device: torch.device) -> None:
        self._solver, self._system = solver, System(problems, solver.spread, device)
        self._budgets = solver.budgets(problems)
        self._announced = False
        self.times = self._system.grid[-2::-1]
        self.most_steps = len(solver.stages) * max(iterations for iterations, _ in self._budgets)

    def start(self, done: Sequence[Tensors]) -> Descent:
        if not self._announced:
            tqdm.write(self.duration(len(done)).notice(), file=sys.stderr)  # Above any progress bar.
            self._announced = True
        later = self._networks(done[-1]) if done else None
        return self._descent(len(done), later, *self._budgets[len(done)])

    def finish(self, done: Sequence[Tensors], bounds: bool) -> list[TradeRecord]:
        evaluations = self._solver.evaluations if bounds else None
        system, results = self._system, done[::-1]
        return [
            export(problem, j, results, evaluations, system.like) for j, problem in enumerate(system.problems)
        ]

    def duration(self, finished: int = 0) -> Duration:
        """How long the dates after the first `finished` will take, from steps that are thrown away."""
        rate, position = self._solver.learning_rate, len(self.times) // 2
        later = self._networks(fitted(self._descent(0, None, 1, rate)).result())
        budgets = [iterations for iterations, _ in self._budgets[finished:]]
        return measure_duration(lambda iterations: self._descent(position, later, iterations, rate), budgets)

    def _descent(self, position: int, later: Perceptrons | None, iterations: int, rate: float) -> Descent:
        solver = self._solver
        period = Period(self._system, len(self.times) - 1 - position, later, solver.theta)
        return Descent(period, solver.stages, later, solver, iterations, rate)

    def _networks(self, result: Tensors) -> Perceptrons:
        return {name: network.to(self._system.like) for name, network in networks_of(result).items()}
