"""The default solver: OSM with small networks for each trade, fitted by Gauss-Newton steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from osmhedge.contracts.payoffs import Custom
from osmhedge.evidence.assessment import assess, record_of, too_large
from osmhedge.evidence.bounds import price_bounds
from osmhedge.evidence.correction import sharpen
from osmhedge.evidence.error_bars import Comparison
from osmhedge.expectation.leap import walk_of
from osmhedge.expectation.problem import Problem
from osmhedge.inputs.errors import InputError
from osmhedge.networks.network import Network
from osmhedge.networks.statuses import DateNetworks
from osmhedge.pricing.evidence import Bounds
from osmhedge.pricing.record import SOLUTION, Tensors, TradeRecord
from osmhedge.pricing.solution import Solution
from osmhedge.training.drawn_states import name_of
from osmhedge.training.network_fit import OVERTIME, Budget, NetworkFit
from osmhedge.training.one_index.line import Line, is_line
from osmhedge.training.one_index.scheme import LineScheme
from osmhedge.training.samples import Pairs, state_pool
from osmhedge.training.schedule import FitDate, regridded, schedule
from osmhedge.training.solver import Scheme, Solver

_EXACT_ENOUGH = 3e-8
"""The loss at which a fit in one dimension stops. Dates whose errors add up go lower."""
_GOOD_ENOUGH = (3e-7, 2e-6)
"""The same in two dimensions, and in more. Its root is about delta's relative error."""
_EASY = 3e-5
_NOISE = 0.008
"""The relative noise in the labels at 8 pairs, above which a date takes more."""
_LINE_EFFORT = 0.02
"""Of one date in a batch, over that of a date fitted alone."""
_REMEDY = "Use solver=accurate, or raise solver.points, solver.width and solver.evaluations."


@dataclass(frozen=True)
class FastSolver(Solver):
    """The sizes are for a trade of several dimensions. One that reduces to one dimension takes less."""

    width: int = 24
    """Hidden units."""
    features: int = 5
    """Scales the number of features, designed or chosen."""
    points: int = 2048
    """Training states at each date."""
    pairs: int = 8
    """The fewest antithetic pairs of steps out of each state. Dates with noisy labels take more."""
    iterations: int = 3
    """Gauss-Newton steps at a date. Dates just before a kink take more, as do poor fits that still gain."""
    evaluations: int = 2**22
    """Network evaluations for the bounds. Error bars and today's sharpening take about as many."""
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

    def batch_key(self, problem: Problem) -> int | None:
        """Options on one index go together if they have as many units."""
        if not is_line(problem):
            return None
        terms = problem.terms
        reach = problem.space.step_rates(0.0, terms.maturity).vol * math.sqrt(terms.maturity)
        needs = min(int(2 * reach), 8) + len(problem.breaks[:1])
        return round(self.width * (4 + (needs + 1) // 2 * 2) / 3)

    def states(self, problem: Problem) -> Tensors:
        if is_line(problem):
            line = Line(problem)
            return {
                name_of(time): torch.tensor(line.span(time), dtype=torch.float64) for time in line.sources
            }
        scheme = _FastScheme(self, problem, torch.device("cpu"))
        return {name_of(date.time): scheme.pool(date) for date in scheme.fit_dates}

    def scheme(self, problems: Sequence[Problem], device: torch.device) -> Scheme:
        if (width := self.batch_key(problems[0])) is not None:
            return LineScheme(problems, width, 3 * width, device)
        (problem,) = problems
        return _FastScheme(self, problem, device)

    def costs(self, problems: Sequence[Problem]) -> list[float]:
        counts = [len(schedule(regridded(problem))) for problem in problems]
        if is_line(problems[0]):
            turns = [_LINE_EFFORT * (4 + sum(n < count for count in counts)) for n in range(max(counts))]
            return [*turns, _LINE_EFFORT * sum(counts)]
        size = len(problems[0].space.origin)
        effort = 1.0 if size == 1 else 1 + size / 8
        return [*[effort] * counts[0], 15 * effort]

    def budget(self, problem: Problem, date: FitDate, is_easy: bool = False) -> Budget:
        """`is_easy` says that the first date was fitted closely, so that the others need less."""
        size, maturity = problem.space.size, problem.terms.maturity
        width, points = self.width, self.points
        if problem.terms.product.has_levels:
            return self._budget_with_levels(problem, date)
        if size == 1:
            nodes = max(8, self.pairs) * (64 if problem.jumps_at(date.source) else 6 if date.fresh else 3)
            width = round(width * (2 + min(float(problem.space.reach(0.0, maturity)), 4)) / 3)
            if problem.space.sharpest(date.time) < date.kink - date.time:  # The vol has bends of its own.
                width, nodes = 2 * width, max(nodes, 9 * self.pairs)
            good_enough = _EXACT_ENOUGH * (1 if date.fresh else min(0.1, 1000 / len(problem.grid) ** 2))
            return Budget(
                width,
                self.features,
                0,
                points // 4,
                Pairs(nodes, nodes, 0.0),
                12 * self.iterations,
                good_enough,
            )
        # A payoff is cheap to value, and has the sharpest kinks.
        least = max(16 if size == 2 else 1, self.pairs) * (4 if date.source == maturity else 1)
        most = least * (2 if not problem.space.steps_far else 8 if date.fresh else 16)
        pairs = Pairs(least, most, _NOISE * math.sqrt(8 / self.pairs))
        if size == 2:
            is_lean = is_easy and problem.space.is_exact
            width, points = (4 * width // 3, points // 2) if is_lean else (5 * width // 3, points)
        is_long = date.source - date.time > 0.015 * maturity
        iterations = self.iterations * (
            12 if date.parent is None else 3 if date.fresh else 2 if is_long else 1
        )
        # The further from maturity, the more it matters how the assets may yet move.
        features = round(self.features * (1.6 + math.sqrt(1 - date.time / maturity)))
        if isinstance(problem.terms.payoff, Custom):
            width = max(width, 4 * self.width // 3)
        # Greeks in a factor that is not traded are small beside the loss, and need all that a fit can give.
        good_enough = _GOOD_ENOUGH[size > 2] if size == len(problem.space.leverage) else 0.0
        return Budget(width, self.features, features, points, pairs, iterations, good_enough)

    def _budget_with_levels(self, problem: Problem, date: FitDate) -> Budget:
        """Each of a product's levels leaves a step, which takes more units than a kink."""
        is_line = (size := problem.space.size) == 1
        is_new = date.source == date.kink and not date.twin
        iterations = self.iterations * (8 if date.parent is None else 3 if is_new else 2 if is_line else 1)
        if is_line:
            barrier = problem.terms.product.barrier
            pairs = max(8, self.pairs) * (12 if barrier and barrier.times is None else 4)
            width, points = 4 * self.width // 3, self.points // 4
            return Budget(
                width, self.features, 0, points, Pairs(pairs, pairs, 0.0), iterations, _EXACT_ENOUGH
            )
        # A payoff is cheap to value.
        at_an_event = 16 if date.source == problem.terms.maturity else 4 if size == 2 else 2
        pairs = self.pairs * (at_an_event if date.source == date.kink else 1)
        # Up to `detail` assets are features themselves. With more, errors add up unless they move.
        detail = max(3, self.features - 1)
        sizes = (
            (7 if size <= detail else 10) * self.width // 6,
            detail,
            0,
            self.points,
            Pairs(pairs, pairs, 0.0),
        )
        return Budget(*sizes, iterations, _GOOD_ENOUGH[1], moves_features=is_new or size > detail)


def accurate_solver() -> FastSolver:
    return FastSolver(width=32, features=10, points=4096, pairs=32, iterations=4, evaluations=2**24)


class _FastScheme(Scheme):
    def __init__(self, solver: FastSolver, problem: Problem, device: torch.device) -> None:
        self.solver, self.given, self.problem = solver, problem, regridded(problem)
        self.like = torch.empty(0, dtype=torch.float64, device=device)
        self.fit_dates = schedule(self.problem)
        self.times = [date.time for date in self.fit_dates]
        self.most_steps = OVERTIME * solver.budget(self.problem, self.fit_dates[0]).iterations
        self._positions = {(date.time, date.group): index for index, date in enumerate(self.fit_dates)}

    def start(self, done: Sequence[Tensors]) -> NetworkFit:
        date, source = self.fit_dates[len(done)], None
        if (date.source, 0) in self._positions:
            product = self.problem.product
            source = product.continuation(product.networks(self._joined(done, date.source)))
        parent = {} if date.parent is None else done[self._positions[date.parent, date.group]]
        twin = {} if date.twin is None else done[self._positions[date.twin, date.group]]
        budget = self.solver.budget(self.problem, date, bool(done) and float(done[0]["loss"]) < _EASY)
        return NetworkFit(
            self.problem, date, source, parent, twin, budget, self.solver.theta, self.pool(date)
        )

    def pool(self, date: FitDate) -> torch.Tensor:
        """The states for a date. In one dimension, rounding to float32 would be the largest error."""
        like = self.like if self.problem.space.size == 1 else self.like.float()
        if (given := self.given.states.get(name_of(date.time))) is not None:
            return given.to(like)
        return state_pool(self.problem, date.time, self.solver.budget(self.problem, date).points, like)

    def _results(self, done: Sequence[Tensors], time: float) -> list[Tensors]:
        return [done[self._positions[time, group]] for group in range(len(self.problem.groups))]

    def _joined(self, done: Sequence[Tensors], time: float) -> Tensors:
        return DateNetworks.joined(self.problem.groups, list(map(_stored, self._results(done, time))))

    @torch.no_grad()
    def finish(self, done: Sequence[Tensors], bounds: bool) -> list[TradeRecord]:
        problem, evaluations = self.problem, self.solver.evaluations
        # In one and two dimensions few draws suffice. In one, rounding would be the larger error.
        size = problem.space.size
        like = self.like if size == 1 else self.like.float()
        evaluations //= {1: 4, 2: 2 if problem.space.is_exact else 1}.get(size, 1)
        by_time = {time: self._joined(done, time) for time in sorted(set(self.times))}
        solution = Solution(
            self.given.terms,
            problem.model,
            problem.directions,
            list(by_time),
            list(by_time.values()),
            problem.jumps,
            problem.driver.linear,
        )
        has_bounds = bounds and problem.driver.linear
        found = price_bounds(problem, solution.at, evaluations // 2, like) if has_bounds else None
        comparison = Comparison(solution, problem, evaluations, like)
        losses = {
            time: max(float(result["loss"]) for result in self._results(done, time)) for time in by_time
        }
        evidence = assess(problem, solution.at, losses, found, _REMEDY, like, comparison.errors)
        if large := too_large(comparison.near_dates):
            warning = f"Just before its dates, its errors are up to {large}. {_REMEDY}"
            evidence = replace(evidence, warnings=(*evidence.warnings, warning))
        solution = replace(
            self._sharpened(solution, found, evaluations // 4, like), region=comparison.region()
        )
        return [record_of(self.given, SOLUTION, by_time, evidence, solution.shared_tensors())]

    def _sharpened(
        self, solution: Solution, bounds: Bounds | None, evaluations: int, like: torch.Tensor
    ) -> Solution:
        """The bounds rest on paths to maturity, so they have the last word on today's price."""
        origin = self.problem.space.origin.to(self.like)
        walk = walk_of(self.problem, solution.at, 0.0, solution.terms.status)
        correction = sharpen(solution, walk, origin, evaluations, like).correction
        if bounds is not None:
            start = self.problem.model.start.to(self.like)[None]
            price = solution.sharpened_today(correction).continuation(0.0, start, 0).price[0]
            correction = replace(correction, price=correction.price + bounds.pull(float(price)))
        return solution.sharpened_today(correction)


def _stored(result: Tensors) -> Tensors:
    """What a model keeps of a fit."""
    return Network.from_tensors(result).tensors() | {
        name: result[name] for name in ("premium", "outputs", "mixing") if name in result
    }
