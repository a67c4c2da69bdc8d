"""The default solver: OSM with small networks for each trade, fitted by Gauss-Newton steps."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial

import torch

from osmhedge.inputs.errors import InputError
from osmhedge.pricing.network import Network
from osmhedge.pricing.record import Tensors, TradeRecord
from osmhedge.training import today
from osmhedge.training.assessment import assess, record_of
from osmhedge.training.bounds import price_bounds
from osmhedge.training.date_fit import Budget, DateFit
from osmhedge.training.problem import Problem, ValueFunction
from osmhedge.training.schedule import Stop, schedule
from osmhedge.training.solver import Scheme, Solver

_REMEDY = "Use solver=accurate, or raise solver.points, solver.width and solver.evaluations."


@dataclass(frozen=True)
class FastSolver(Solver):
    """The sizes are for a trade of several dimensions. One that reduces to one dimension takes less."""

    width: int = 24
    """Hidden units."""
    features: int = 5
    """About how many features of each family a payoff offers."""
    points: int = 2048
    """Training states at each date."""
    pairs: int = 8
    """Antithetic pairs of steps out of each state. Dates just before a kink take more."""
    iterations: int = 3
    """The most Gauss-Newton steps at a date. Dates just before a kink take more."""
    evaluations: int = 2**22
    """Network evaluations for the bounds. A quarter as many sharpen today's Greeks."""
    theta: float = 0.5
    """ϑ_y, the weight of the earlier date's driver in each step."""

    def __post_init__(self) -> None:
        ranges = {
            "width": (4, 256),
            "features": (3, 24),
            "points": (256, 2**20),
            "pairs": (1, 4096),
            "iterations": (1, 1000),
            "evaluations": (2**12, 2**32),
        }
        faults = [
            f"solver.{name} is {value!r}; expected a whole number from {low:,} to {high:,}"
            for name, (low, high) in ranges.items()
            if type(value := getattr(self, name)) is not int or not low <= value <= high
        ]
        if not isinstance(self.theta, int | float) or not 0 <= self.theta <= 1:
            faults.append(f"solver.theta is {self.theta!r}; expected a number from 0 to 1")
        if faults:
            raise InputError(*faults)

    def scheme(self, problems: Sequence[Problem], device: torch.device) -> Scheme:
        (problem,) = problems
        return _FastScheme(self, problem, device)

    def costs(self, problems: Sequence[Problem]) -> list[float]:
        (problem,) = problems
        size = len(problem.chart.origin)
        effort = 1.0 if size == 1 else 3 + size / 3
        costs = [
            effort * (3 if stop.fresh else 1) for stop in schedule(problem.grid, problem.terms.exercise_dates)
        ]
        return [*costs, 20 * effort]

    def budget(self, problem: Problem, stop: Stop) -> Budget:
        width, points, pairs = self.width, self.points, self.pairs
        if len(problem.chart.origin) == 1:
            width, points, pairs = max(4, 2 * width // 3), points // 2, max(8, pairs)
        elif len(problem.chart.origin) == 2:
            width, points, pairs = 5 * width // 3, 3 * points // 4, max(16, pairs)
        if stop.fresh:
            pairs *= 8 if stop.source == problem.terms.maturity else 2
        if problem.jumps_at(stop.source) and len(problem.chart.origin) > 2:
            pairs *= 2
        return Budget(
            width,
            self.features,
            points,
            pairs,
            self.iterations * (12 if stop.parent is None else 3 if stop.fresh else 1),
        )


def accurate_solver() -> FastSolver:
    return FastSolver(width=32, features=10, points=4096, pairs=32, iterations=4, evaluations=2**24)


class _FastScheme(Scheme):
    def __init__(self, solver: FastSolver, problem: Problem, device: torch.device) -> None:
        self.solver, self.problem = solver, problem
        self.like = torch.empty(0, dtype=torch.float64, device=device)
        self.stops = schedule(problem.grid, problem.terms.exercise_dates)
        self.times = [stop.time for stop in self.stops]
        self.most_steps = solver.budget(problem, self.stops[0]).iterations
        self._positions = {time: index for index, time in enumerate(self.times)}

    def start(self, done: Sequence[Tensors]) -> DateFit:
        stop = self.stops[len(done)]
        source, parent = self._network(done, stop.source), self._network(done, stop.parent)
        budget = self.solver.budget(self.problem, stop)
        return DateFit(self.problem, stop, source, parent, budget, self.solver.theta, self.like)

    def finish(self, done: Sequence[Tensors], bounds: bool) -> list[TradeRecord]:
        problem, evaluations, rough = self.problem, self.solver.evaluations, self.like.float()
        continuation = partial(self._continuation, done)
        by_time = {
            time: Network.from_tensors(result).tensors()
            for time, result in zip(self.times, done, strict=True)
        }
        losses = {time: float(result["loss"]) for time, result in zip(self.times, done, strict=True)}
        with torch.no_grad():
            is_bounded = bounds and problem.driver.linear
            found = price_bounds(problem, continuation, evaluations, rough) if is_bounded else None
            network = Network.from_tensors(by_time[0.0]).to(self.like)
            quote = network.quote(problem.chart.origin.to(self.like)[None], 2)
            correction = today.correction(problem, continuation, quote, found, evaluations // 4, rough)
            by_time[0.0] |= {f"today.{name}": tensor for name, tensor in asdict(correction).items()}
            evidence = assess(problem, continuation, losses, found, _REMEDY, rough)
        return [record_of(problem, "charted", by_time, evidence)]

    def _network(self, done: Sequence[Tensors], time: float | None) -> Network | None:
        index = None if time is None else self._positions.get(time)
        return None if index is None else Network.from_tensors(done[index]).to(self.like)

    def _continuation(self, done: Sequence[Tensors], time: float) -> ValueFunction | None:
        network = self._network(done, time)
        return None if network is None else network.pricer()
