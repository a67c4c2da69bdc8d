"""One trade's dates under the general fitter, and the evidence on the result."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from osmhedge.evidence.bounds import price_bounds
from osmhedge.evidence.correction import todays_correction
from osmhedge.evidence.error_bars import ErrorBars
from osmhedge.evidence.verdict import Findings, verdict
from osmhedge.expectation.continuation import ProductInSpace
from osmhedge.expectation.precedent import Earlier
from osmhedge.networks.network import Network
from osmhedge.networks.statuses import DateNetworks
from osmhedge.pricing.dated_networks import DatedNetworks
from osmhedge.pricing.evidence import DateFit
from osmhedge.pricing.record import SOLUTION, Tensors, TradeRecord
from osmhedge.pricing.solution import Solution
from osmhedge.training.drawn_states import name_of
from osmhedge.training.effort import Shortfall
from osmhedge.training.general.fitter import OVERTIME, GeneralFitter
from osmhedge.training.general.points import state_pool
from osmhedge.training.general.units import Origins
from osmhedge.training.plan import Plan
from osmhedge.training.schedule import FitDate
from osmhedge.training.solver import Scheme

_REMEDY = "Use solver=accurate, which starts from a larger effort."
_ALSO_STORED = ("premium", "outputs", "mixing", "offsets", "chosen")
"""What a model keeps of a date beside its network. A later day's refit starts from the last two."""
_CLEARLY_LESS = 0.7
"""One error is clearly less than another, or than its tolerance, below this share of it."""


class GeneralScheme(Scheme):
    def __init__(self, plan: Plan, device: torch.device, first: int = 0) -> None:
        self._plan, self._problem, self.first = plan, plan.problem, first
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
        if (earlier := self._earlier(date)) is not None:
            budget = self._plan.refit_budget(date)
        else:
            budget = self._plan.budget(date, float(done[0]["loss"]) if done else math.inf)
        return GeneralFitter(
            self._plan, date, budget, self.pool(date), later, Origins(parent, analogue, earlier)
        )

    def _earlier(self, date: FitDate) -> Earlier | None:
        problem = self._problem
        if problem.precedent is None or not self._plan.effort.is_refit:
            return None
        return problem.precedent.near(problem.product, date.time, problem.groups[date.group][0])

    def pool(self, date: FitDate) -> Tensor:
        """The states from which a date's training points are chosen."""
        given = self._plan.given.states.get(name_of(date.time))
        if given is not None and self._plan.effort.trainings == 1:
            return given.to(self._like)
        return state_pool(self._problem, date.time, self._plan.budget(date).points, self._like)

    @torch.no_grad()
    def finish(self, done: Sequence[Tensors], bounds: bool) -> "list[TradeRecord] | GeneralScheme":
        plan, problem, given, like = self._plan, self._problem, self._plan.given, self._like
        by_time = {time: self._stored(done, time) for time in sorted(set(self.times))}
        traits = (problem.jumps, problem.driver.linear, problem.jumps and not given.terms.american)
        networks = DatedNetworks(ProductInSpace(given.terms, problem.space), by_time, *traits)
        solution = Solution(given.terms, problem.model, problem.directions, networks)
        has_bounds, evaluations = bounds and networks.linear, plan.evaluations
        is_quick = plan.effort.is_quick
        interval = (
            price_bounds(problem, networks.at, evaluations // 2, like, is_quick) if has_bounds else None
        )
        bars = ErrorBars(
            solution, problem, evaluations, like, plan.sizes.tolerance, plan.effort.checks, is_quick
        )
        findings = Findings(
            problem.product.price_today(networks.at, like.device),
            float(problem.floors[0]),
            interval,
            bars.ordinary.bars.tolist(),
            bars.near_dates(),
            plan.sizes.tolerance,
        )
        fits = [
            DateFit(
                time,
                *(max(float(x[name]) for x in self._results(done, time)) for name in ("loss", "residual")),
            )
            for time in problem.grid[:-1]
        ]
        shortfall = Shortfall() if bars.has_tiny_budget else self._shortfall(findings, bars, done)
        if (effort := plan.effort.raised(shortfall, plan.seconds, plan.sizes.trainings)) is not None:
            # More checks alone need no new training, and take this scheme's dates.
            first = self.first + len(done) * (not effort.fits_as(plan.effort))
            return GeneralScheme(replace(plan, raised=effort), like.device, first)
        shared = todays_correction(solution, problem, interval, evaluations // 4, like).tensors()
        shared |= {"region": bars.region().limits, "traits": torch.tensor(traits)}
        shared |= {"for_today": torch.ones(())} if problem.is_marked_only else {}
        return [TradeRecord.of(given, SOLUTION, by_time, shared, verdict(problem, fits, findings, _REMEDY))]

    def _shortfall(self, findings: Findings, bars: ErrorBars, done: Sequence[Tensors]) -> Shortfall:
        """Find the cause of each error that is too large."""
        noise, steps, gap = findings.parts_of_a_wide_interval
        of_checks, of_dates = noise > max(steps, gap), steps > max(noise, gap)
        of_fits = gap > max(noise, steps) or findings.disagrees
        if findings.too_large_on_paths:
            tolerances, errors = done[0]["loss"].new_tensor(bars.tolerances), bars.ordinary
            least, most = (errors.relative(margin).cpu() / tolerances for margin in (-1, 2))
            if least.max() < _CLEARLY_LESS:  # Four times the draws would halve a bar that is all noise.
                of_checks |= bool(most.max() < 2)
            else:
                on_dates, worst = bars.on_the_dates().relative(1).cpu() / tolerances, least.argmax()
                is_interpolation = bool(on_dates[worst] < _CLEARLY_LESS * least[worst])
                of_dates, of_fits = of_dates or is_interpolation, of_fits or not is_interpolation
        if findings.too_large_near_dates:
            of_dates, of_fits = True, of_fits or self._plan.effort.trainings > 1
        shares = torch.stack([x["noise"] / x["loss"][0] for x in done])
        return Shortfall(of_checks, of_dates, of_fits, float(shares.nanmedian()))

    def _results(self, done: Sequence[Tensors], time: float) -> list[Tensors]:
        """A date's result for each group of statuses."""
        return [done[self._turns[time, group]] for group in range(len(self._problem.groups))]

    def _stored(self, done: Sequence[Tensors], time: float) -> Tensors:
        """What a model keeps of a date, in an order that is the same for results from the cache."""
        parts = [
            Network.from_tensors(x).tensors()
            | {name: x[name] for name in sorted(x) if name.startswith(_ALSO_STORED)}
            for x in self._results(done, time)
        ]
        return DateNetworks.joined(self._problem.groups, parts)
