"""Marking a trade on which nobody has a choice. It takes no networks: paths are added until they suffice."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from osmhedge.evidence.errors import ORDINARY_TOLERANCES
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
_FIRST_MOVES, _USUAL_MOVES, _MOST_MOVES = 1 / 4, 4, 32
"""The moves of all the paths, over `solver.evaluations`: at first, to reach the goals, and the tolerances."""
_PATHS = (16, 2**15)
"""The fewest and the most paths in a replicate."""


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
    return not problem.jumps if product.index is None else min(product.index.weights) > 0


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
        around = starts(problem.terms.product.size)
        found, count = self._until_close(self._greeks, around, slice(1, 3))
        priced, _ = self._until_close(self._price, 1, slice(1), count)
        today = Measured(
            replace(found.greeks, price=priced.greeks.price), torch.cat([priced.errors, found.errors[1:]])
        )
        price, error = float(today.greeks.price), float(today.errors[0])
        interval = Bounds(price, error, price, error) if bounds else None
        findings = Findings(price, float(floors[0]), interval, today.bars(floors), (), self._sizes.tolerance)
        if findings.fall_short:
            return GeneralScheme(self._plan, self._start.device)
        draws = Draws(problem.seed, count, min(count, self._paths_for(_USUAL_MOVES, around)) // 2)
        tensors = Simulated(problem.terms, problem.model, draws, today, problem.terms.status).tensors()
        return [TradeRecord.of(problem, SIMULATED, {}, tensors, verdict(problem, (), findings, remedy=""))]

    def _until_close(
        self, measure: Callable[[int], Measured], starts: int, judged: slice, fewest: int = 0
    ) -> tuple[Measured, int]:
        """What `measure` gives once more paths are not needed or would not suffice; and its paths."""
        sizes, floors = self._sizes, self._problem.floors.to(self._start)
        count, usual, most = (self._paths_for(x, starts) for x in (_FIRST_MOVES, _USUAL_MOVES, _MOST_MOVES))
        count, tolerances = max(count, fewest), floors.new_tensor(ORDINARY_TOLERANCES) / 2
        # An option's price has the goal of an at-the-money one, as its noise does not shrink with it.
        least = floors / floors.new_tensor([NEGLIGIBLE, 1, 1])

        def needed(found: Measured, shares: Tensor, floors: Tensor) -> float:
            allowed = (sizes.tolerance * shares * found.sizes.maximum(floors))[judged]
            return count * float((found.errors[judged] / allowed).max()) ** 2

        while True:
            found = measure(count)
            wanted, required = (
                needed(found, floors.new_tensor(_GOALS), least),
                needed(found, tolerances, floors),
            )
            # Sobol points gain faster than random ones would, so a first try overstates what is required.
            if max(min(wanted, usual), min(required, most)) <= count or not required < 4 * most:
                return found, count
            count = power_of_two(max(min(wanted, usual), required), 2 * count, most)

    def _paths_for(self, share: float, starts: int) -> int:
        """The paths in a replicate whose moves from all the starts are this share of the evaluations."""
        moves = share * self._sizes.evaluations / self._sizes.tolerance**2
        return power_of_two(moves / (REPLICATES * starts * self._paths.moves), *_PATHS)

    def _greeks(self, count: int) -> Measured:
        return by_differences(self._paths, self._start, count, self._problem.seed)

    def _price(self, count: int) -> Measured:
        draws = self._paths.draws(count, self._problem.seed, self._start)
        return Measured.of_prices(self._paths.prices(self._start, self._problem.terms.status, draws))
