"""The default solver: OSM with small networks for each trade, fitted by Gauss-Newton steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch

from osmhedge.expectation.problem import Problem
from osmhedge.pricing.record import Tensors
from osmhedge.training.drawn_states import name_of
from osmhedge.training.general.scheme import GeneralScheme
from osmhedge.training.one_index.scheme import IndexScheme
from osmhedge.training.one_index.trade import IndexTrade
from osmhedge.training.plan import Plan, Sizes
from osmhedge.training.simulation import SimulationScheme, can_simulate
from osmhedge.training.solver import Scheme, Solver

_INDEX_EFFORT = 0.02
"""The effort of one trade's date in a batch, over that of a date which is fitted alone."""
_SIMULATION_EFFORT = 10.0
"""The effort of each asset in a simulation, likewise."""


@dataclass(frozen=True)
class FastSolver(Sizes, Solver):
    limits: ClassVar[Mapping[str, tuple[float, float]]] = {
        "width": (4, 256),
        "features": (3, 24),
        "points": (256, 2**20),
        "pairs": (1, 4096),
        "iterations": (1, 1000),
        "evaluations": (2**12, 2**32),
        "theta": (0.0, 1.0),
        "tolerance": (0.1, 10.0),
        "trainings": (1, 5),
    }

    def batch_key(self, problem: Problem) -> tuple[int, bool] | None:
        """Options on one index go together if they have as many units, and all or none have a smile."""
        width = Plan(problem, self).index_width
        return None if width is None else (width, problem.space.is_exact)

    def states(self, problem: Problem) -> Tensors:
        if (plan := Plan(problem, self)).index_width:
            trade = IndexTrade(plan)
            return {
                name_of(time): torch.tensor(trade.span(time), dtype=torch.float64) for time in trade.sources
            }
        scheme = GeneralScheme(plan, torch.device("cpu"))
        return {name_of(date.time): scheme.pool(date) for date in plan.dates}

    def scheme(self, problems: Sequence[Problem], device: torch.device) -> Scheme:
        plans = [Plan(problem, self) for problem in problems]
        if self._is_simulated(problems[0]):
            return SimulationScheme(plans[0], device)
        return IndexScheme(plans, device) if plans[0].index_width else GeneralScheme(plans[0], device)

    def costs(self, problems: Sequence[Problem]) -> list[float]:
        """The last entry is the effort of the evidence."""
        if self._is_simulated(problems[0]):
            return [_SIMULATION_EFFORT * problems[0].terms.product.size]
        counts = [len(Plan(problem, self).dates) for problem in problems]
        if self.batch_key(problems[0]):
            turns = [_INDEX_EFFORT * (4 + sum(n < count for count in counts)) for n in range(max(counts))]
            return [*turns, _INDEX_EFFORT * sum(counts)]
        effort = 1.0 if problems[0].tuning.is_1d else 1 + problems[0].space.size / 8
        return [*[effort] * counts[0], 15 * effort]

    def _is_simulated(self, problem: Problem) -> bool:
        return problem.for_today and not self.batch_key(problem) and can_simulate(problem)


def accurate_solver() -> FastSolver:
    return FastSolver(width=32, features=10, points=4096, pairs=32, iterations=4, evaluations=2**24)
