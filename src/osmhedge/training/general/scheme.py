"""One trade's dates under the general fitter, and the evidence on the result."""

from collections.abc import Sequence

import torch
from torch import Tensor

from osmhedge.evidence.bounds import price_bounds
from osmhedge.evidence.correction import todays_correction
from osmhedge.evidence.error_bars import ErrorBars
from osmhedge.evidence.verdict import verdict
from osmhedge.expectation.continuation import ProductInSpace
from osmhedge.networks.network import Network
from osmhedge.networks.statuses import DateNetworks
from osmhedge.pricing.dated_networks import DatedNetworks
from osmhedge.pricing.evidence import DateFit
from osmhedge.pricing.record import SOLUTION, Tensors, TradeRecord
from osmhedge.pricing.solution import Solution
from osmhedge.training.drawn_states import name_of
from osmhedge.training.general.fitter import OVERTIME, GeneralFitter
from osmhedge.training.general.points import state_pool
from osmhedge.training.plan import Plan
from osmhedge.training.schedule import FitDate
from osmhedge.training.solver import Scheme

_EASY = 3e-5
"""A first date whose loss is below this shows that the trade is easy to fit."""
_REMEDY = "Use solver=accurate, or raise solver.points, solver.width and solver.evaluations."


class GeneralScheme(Scheme):
    def __init__(self, plan: Plan, device: torch.device) -> None:
        self._plan, self._problem = plan, plan.problem
        self._like = torch.empty(0, dtype=plan.problem.tuning.precision, device=device)
        self._turns = {(date.time, date.group): turn for turn, date in enumerate(plan.dates)}
        self.times = [date.time for date in plan.dates]
        self.most_steps = OVERTIME * plan.budget(plan.dates[0]).iterations

    def start(self, done: Sequence[Tensors]) -> GeneralFitter:
        date, product, later = self._plan.dates[len(done)], self._problem.product, None
        if (date.source, 0) in self._turns:
            later = product.continuation(product.networks(self._stored(done, date.source)))
        parent, analogue = (
            {} if t is None else done[self._turns[t, date.group]] for t in (date.parent, date.analogue)
        )
        budget = self._plan.budget(date, bool(done) and float(done[0]["loss"]) < _EASY)
        return GeneralFitter(self._plan, date, budget, self.pool(date), later, parent, analogue)

    def pool(self, date: FitDate) -> Tensor:
        """The states from which a date's training points are chosen."""
        if (given := self._plan.given.states.get(name_of(date.time))) is not None:
            return given.to(self._like)
        return state_pool(self._problem, date.time, self._plan.budget(date).points, self._like)

    @torch.no_grad()
    def finish(self, done: Sequence[Tensors], bounds: bool) -> list[TradeRecord]:
        problem, given, evaluations, like = (
            self._problem,
            self._plan.given,
            self._plan.evaluations,
            self._like,
        )
        by_time = {time: self._stored(done, time) for time in sorted(set(self.times))}
        networks = DatedNetworks(
            ProductInSpace(given.terms, problem.space), by_time, problem.jumps, problem.driver.linear
        )
        solution = Solution(given.terms, problem.model, problem.directions, networks)

        interval = (
            price_bounds(problem, networks.at, evaluations // 2, like) if bounds and networks.linear else None
        )
        bars = ErrorBars(solution, problem, evaluations, like)
        fits = [
            DateFit(
                time,
                *(max(float(x[name]) for x in self._results(done, time)) for name in ("loss", "residual")),
            )
            for time in problem.grid[:-1]
        ]
        price = problem.product.price_today(networks.at, like.device)
        evidence = verdict(
            problem,
            fits,
            price,
            float(problem.floors[0]),
            interval,
            _REMEDY,
            bars.ordinary.bars.tolist(),
            bars.near_dates(),
        )
        shared = todays_correction(solution, problem, interval, evaluations // 4, like).tensors()
        shared |= {"region": bars.region().limits, "traits": torch.tensor([networks.jumps, networks.linear])}
        return [TradeRecord.of(given, SOLUTION, by_time, shared, evidence)]

    def _results(self, done: Sequence[Tensors], time: float) -> list[Tensors]:
        """A date's result for each group of statuses."""
        return [done[self._turns[time, group]] for group in range(len(self._problem.groups))]

    def _stored(self, done: Sequence[Tensors], time: float) -> Tensors:
        """What a model keeps of a date."""
        parts = [
            Network.from_tensors(x).tensors()
            | {name: x[name] for name in ("premium", "outputs", "mixing") if name in x}
            for x in self._results(done, time)
        ]
        return DateNetworks.joined(self._problem.groups, parts)
