"""Marking a trade on which nobody has a choice. It takes no networks: paths are added until they suffice."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from osmhedge.evidence.verdict import Findings, verdict
from osmhedge.expectation.path_draws import REPLICATES
from osmhedge.expectation.problem import NEGLIGIBLE, Problem
from osmhedge.expectation.whole_paths import WholePaths
from osmhedge.numerics.draws import power_of_two
from osmhedge.pricing.differences import Measured, by_differences, starts
from osmhedge.pricing.evidence import Bounds
from osmhedge.pricing.record import SIMULATED, Tensors, TradeRecord
from osmhedge.pricing.simulated import Draws, Simulated
from osmhedge.training.general.scheme import GeneralScheme
from osmhedge.training.plan import Plan
from osmhedge.training.solver import Fitter, Scheme

_MOST_ASSETS = 6
"""Differences for the gamma of more assets would cost more than networks do."""
_LEAST_GAP = 0.2
"""Differences are too narrow within this many deviations of the whole life from a continuous barrier."""
_GOALS = (0.0002, 0.009, 0.06)
"""The standard errors to reach, as shares of the price, delta and gamma."""
_HOPELESS = 2.5
"""No more paths are tried if the most that are allowed would still miss a goal by this factor."""
_FIRST_MOVES, _MOST_MOVES = 1 / 4, 4
"""The moves of all the paths, over `solver.evaluations`: in a first try, and at most."""
_PATHS = (16, 2**15)
"""The fewest and the most paths in a replicate."""
_FOR_A_CHANGE = 8
"""The change in price to another state takes one in this many of the paths that the Greeks take."""


def can_simulate(problem: Problem) -> bool:
    """Whether whole paths can value this trade. It must be known where each jump lies."""
    product = problem.terms.product
    if not problem.steps_far or product.size > _MOST_ASSETS or product.has_choices:
        return False
    if (
        (watch := problem.watch)
        and watch.barrier.times is None
        and watch.barrier.threatens(problem.terms.status)
    ):
        gap = watch.distance(0.0, problem.terms.maturity, problem.model.start[None])
        if gap < _LEAST_GAP:
            return False
    return not problem.jumps if product.index is None else not product.index.is_spread


class SimulationScheme(Scheme):
    """Networks take over if the noise would stay above the tolerance."""

    times, most_steps = (), 0

    def __init__(self, plan: Plan, device: torch.device) -> None:
        self._plan, self._problem, self._sizes = plan, plan.given, plan.sizes
        self._paths, self._start = (
            WholePaths.of(plan.given.terms, plan.given.model),
            plan.given.model.start[None].to(device),
        )

    def start(self, done: Sequence[Tensors]) -> Fitter:
        raise AssertionError("A simulation has no dates.")

    @torch.no_grad()
    def finish(self, done: Sequence[Tensors], bounds: bool) -> list[TradeRecord] | Scheme:
        problem, floors = self._problem, self._problem.floors.to(self._start)
        # An option's price is judged against an at-the-money one's, as its noise does not shrink with it.
        least = floors / floors.new_tensor([NEGLIGIBLE, 1, 1])
        found, count = self._until_close(self._greeks, starts(problem.terms.product.size), least, slice(1, 3))
        priced, _ = self._until_close(self._price, 1, least, slice(1), count)
        today = Measured(
            replace(found.greeks, price=priced.greeks.price), torch.cat([priced.errors, found.errors[1:]])
        )
        price, error = float(today.greeks.price), float(today.errors[0])
        interval = Bounds(price, error, price, error) if bounds else None
        findings = Findings(price, float(floors[0]), interval, today.bars(floors), (), self._sizes.tolerance)
        if findings.fall_short:
            return GeneralScheme(self._plan, self._start.device)
        draws = Draws(problem.seed, count, max(count // _FOR_A_CHANGE, _PATHS[0]))
        tensors = Simulated(problem.terms, problem.model, draws, today, problem.terms.status).tensors()
        return [TradeRecord.of(problem, SIMULATED, {}, tensors, verdict(problem, (), findings, remedy=""))]

    def _until_close(
        self, measure: Callable[[int], Measured], starts: int, least: Tensor, judged: slice, fewest: int = 0
    ) -> tuple[Measured, int]:
        """What `measure` gives once its errors meet the goals or its paths their limit; and those paths."""
        sizes, goals = self._sizes, self._sizes.tolerance * least.new_tensor(_GOALS)[judged]
        each = sizes.evaluations / sizes.tolerance**2 / (REPLICATES * starts * self._paths.moves)
        count, most = (power_of_two(each * share, *_PATHS) for share in (_FIRST_MOVES, _MOST_MOVES))
        count = max(count, fewest)
        while True:
            found = measure(count)
            excess = float((found.errors[judged] / (goals * found.sizes.maximum(least)[judged])).max())
            if not 1 < excess < _HOPELESS * math.sqrt(most / count) or count >= most:
                return found, count
            count = power_of_two(count * excess**2, 2 * count, most)

    def _greeks(self, count: int) -> Measured:
        return by_differences(self._paths, self._start, count, self._problem.seed)

    def _price(self, count: int) -> Measured:
        draws = self._paths.draws(count, self._problem.seed, self._start)
        return Measured.of_prices(self._paths.prices(self._start, self._problem.terms.status, draws))
