"""How the fast solver trains a trade: by which fitter, on which dates, and with how much effort on each."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from osmhedge.contracts.payoffs import Custom
from osmhedge.expectation.problem import Problem
from osmhedge.pricing.index_option import IndexOption
from osmhedge.training.effort import Effort
from osmhedge.training.schedule import FitDate, regridded, schedule

_NOISE = 0.008
"""The relative noise in the labels at 8 pairs, above which a date takes more pairs."""
_NOISE_ACROSS_LEVELS = 3
"""The factor on that noise for a product with levels, whose draws cost several times more."""
_SECONDS_A_DATE = 0.15
_WITH_CANDIDATES = 4
"""The factor on that time for a payoff of the user's own, whose features are chosen among many."""
_DATES_OF_A_MARK, _EVIDENCE_OF_A_MARK = 0.3, 0.25
"""The factors on the density of dates and on the evaluations, where only today's figures are wanted."""
_EVIDENCE_IF_QUICK = 1 / 8
"""The factor on the evaluations in a refit's first check."""
_FOR_A_SMILE = 2
"""An option on one index takes this many thirds of `solver.width` more, if the index has a smile."""
_EASY = 3e-5
"""A first date whose loss is below this shows that the trade is easy to fit."""


@dataclass(frozen=True)
class Sizes:
    """The fast solver's settings, for three or more coordinates. The plan adapts them to fewer."""

    width: int = 24
    """The number of hidden units."""
    features: int = 5
    """A scale for the number of features, designed or chosen."""
    points: int = 2048
    """The number of training states at each date."""
    pairs: int = 8
    """The fewest antithetic pairs of steps out of each state. Dates with noisy labels take more."""
    iterations: int = 3
    """The Gauss-Newton steps at a date. Dates before a kink take more, as do poor fits that still gain."""
    evaluations: int = 2**22
    """The network evaluations for the bounds. Error bars and today's correction take about as many."""
    theta: float = 0.5
    """ϑ_y, the weight of the earlier date's driver in each step."""
    tolerance: float = 1.0
    """The factor on the errors that the solver works to, and above which it warns."""
    trainings: int = 3
    """The most times that a trade is trained, each time with more effort, to meet the tolerance."""


@dataclass(frozen=True, kw_only=True)
class Budget:
    """The effort that the general fitter spends on one date."""

    width: int
    points: int
    iterations: int
    """With none, only the output layer is fitted."""
    good_enough: float
    """The loss at which to stop."""
    detail: int
    """About how many features of a family the payoff offers."""
    features: int
    """How many features to have, where there are candidates."""
    moves_features: bool
    pairs: int
    most_pairs: int
    noise: float
    """A label takes more pairs of steps, up to `most_pairs`, if its relative noise is above this."""


@dataclass(frozen=True)
class Plan:
    given: Problem
    sizes: Sizes
    raised: Effort | None = None
    """The effort, once the controller has raised it."""

    @cached_property
    def effort(self) -> Effort:
        first, precedent = Effort.at_first(self.sizes.tolerance), self.given.precedent
        can_refit = precedent is not None and precedent.suits(self.given.product)
        return self.raised or (replace(first, is_refit=True, is_quick=True) if can_refit else first)

    @cached_property
    def problem(self) -> Problem:
        """The given problem, on the dates that it needs."""
        share = _DATES_OF_A_MARK if self.given.is_marked_only else 1
        return regridded(self.given, share * self.effort.dates)

    @cached_property
    def dates(self) -> list[FitDate]:
        return schedule(self.problem, self.effort.dates)

    @cached_property
    def index_width(self) -> int | None:
        """The hidden units of an option on one index. Other trades take the general fitter."""
        given, terms, space = self.given, self.given.terms, self.given.space
        if not (given.steps_far and space.size == 1 and IndexOption.describes(terms)):
            return None
        reach = space.step_rates(0.0, terms.maturity).vol * math.sqrt(terms.maturity)
        needs = min(int(2 * reach), 8) + (len(given.breaks[:1]) if space.is_exact else _FOR_A_SMILE)
        return round(self.sizes.width * math.sqrt(self.effort.units) * (4 + (needs + 1) // 2 * 2) / 3)

    @property
    def theta(self) -> float:
        """A step across a jump has no gradient for the later date's driver, which then gets no weight."""
        return 1.0 if self.given.terms.product.has_levels else self.sizes.theta

    @property
    def evaluations(self) -> int:
        """The network evaluations for the evidence."""
        tuning = self.problem.tuning
        return int(
            self.sizes.evaluations
            * self.effort.checks
            * (_EVIDENCE_IF_QUICK if self.effort.is_quick else 1)
            * (_EVIDENCE_OF_A_MARK if self.problem.is_marked_only else 1)
            * (tuning.evidence_share if tuning.is_1d or self.problem.space.is_exact else 1)
        )

    @property
    def seconds(self) -> float:
        """About how long one core takes to fit all the dates, at the usual effort."""
        problem, space = self.problem, self.problem.space
        each = _SECONDS_A_DATE * (1 + space.size / 16) * (1 + problem.jumps) * (1 if space.is_exact else 1.5)
        has_candidates = isinstance(problem.terms.payoff, Custom) and space.size > 2
        return len(self.dates) / self.effort.dates * each * (_WITH_CANDIDATES if has_candidates else 1)

    def budget(self, date: FitDate, first_loss: float = math.inf) -> Budget:
        """`first_loss` is that of the first date. If it is small, the others need fewer states and units."""
        problem, sizes, effort, tuning = self.problem, self.sizes, self.effort, self.problem.tuning
        space, has_levels, maturity = problem.space, self._has_levels(date), problem.terms.maturity
        is_easy = first_loss < _EASY * sizes.tolerance**2 and space.is_exact and effort.trainings == 1
        units = effort.units * (tuning.easy_share if is_easy and not has_levels else 1)
        is_new = date.has_a_new_shape if has_levels else date.has_sharp_labels
        is_long = date.source - date.time > 0.015 * maturity and not has_levels
        iterations = max(
            12 if date.parent is None else 3 if is_new else 1 + is_long,
            min(tuning.fewest_iterations, 2) if has_levels else tuning.fewest_iterations,
        )
        # Gates stand in for one feature of each family.
        detail = max(3, round(sizes.features * math.sqrt(effort.units)) - has_levels)
        pairs, noise = self._pairs(date), _NOISE * math.sqrt(8 / sizes.pairs / effort.draws)
        return Budget(
            width=round(sizes.width * self._width_share(date, detail) * math.sqrt(units)),
            points=max(128, round(sizes.points * tuning.points_share * units)),
            iterations=math.ceil(sizes.iterations * iterations * math.sqrt(effort.units)),
            good_enough=self._good_enough(date) / effort.units**2,
            detail=detail,
            # The further from maturity, the more it matters how the assets may yet move.
            features=round(detail * (1.6 + math.sqrt(1 - date.time / maturity))) * (not tuning.is_1d),
            # Up to `detail` assets are features themselves, so that only a new shape needs the others moved.
            moves_features=not has_levels or is_new or space.size > detail,
            pairs=pairs,
            most_pairs=pairs * self._most_pairs(date),
            noise=noise * (_NOISE_ACROSS_LEVELS if has_levels else 1),
        )

    def refit_budget(self, date: FitDate) -> Budget:
        """The budget of a date whose hidden units come from an earlier day."""
        usual = self.budget(date)
        points = usual.points if self.problem.tuning.is_1d else usual.points // 2
        return replace(usual, points=points, most_pairs=0, iterations=0, moves_features=False)

    def _has_levels(self, date: FitDate) -> bool:
        """Whether this date's statuses have a level ahead. An option that has knocked in is a plain one."""
        product, status = self.problem.terms.product, self.problem.groups[date.group][0]
        return (product.barrier is not None and product.barrier.threatens(status)) or self._has_triggers

    @cached_property
    def _has_triggers(self) -> bool:
        return any(map(self.problem.terms.product.levels, self.problem.terms.events))

    def _width_share(self, date: FitDate, detail: int) -> float:
        problem, space, share = self.problem, self.problem.space, self.problem.tuning.width_share
        if problem.tuning.is_1d:
            share *= 1 + min(float(space.reach(0.0, problem.terms.maturity)), 4) / 2
            share *= 2 if self._vol_bends(date) else 1
        if problem.terms.product.has_levels:  # Each level leaves a step, which takes more units than a kink.
            return 5 / 3 if space.size > detail or space.size == 2 else 4 / 3
        return max(share, 4 / 3) if isinstance(problem.terms.payoff, Custom) and space.size > 1 else share

    def _vol_bends(self, date: FitDate) -> bool:
        """Whether a local vol leaves sharper bends in the value than the next event does."""
        return self.problem.space.sharpest(date.time) < date.kink - date.time

    def _good_enough(self, date: FitDate) -> float:
        problem, loss = self.problem, self.problem.tuning.good_enough
        if problem.space.size > len(problem.space.leverage):
            return 0.0  # Greeks in a factor that is not traded are small beside the loss.
        if not problem.tuning.is_1d or date.has_sharp_labels or self._has_levels(date):
            return loss
        # The errors of dates that take their labels from the next one add up.
        return loss * min(0.1, 1000 / len(problem.grid) ** 2)

    def _pairs(self, date: FitDate) -> int:
        """In one coordinate these are the nodes of a quadrature, which must resolve a kink or a jump."""
        problem, tuning = self.problem, self.problem.tuning
        pairs = max(
            round(max(self.sizes.pairs, tuning.fewest_pairs) * self.effort.draws), tuning.fewest_pairs
        )
        if not tuning.is_1d:  # A payoff is cheap to value, and has the sharpest kinks.
            return pairs * (4 if date.source == problem.terms.maturity else 1)
        if problem.terms.product.has_levels:  # Their jumps are integrated out.
            return 4 * pairs
        if problem.jumps_at(date.source):
            return 64 * pairs
        return pairs * (9 if self._vol_bends(date) else 6 if date.has_sharp_labels else 3)

    def _most_pairs(self, date: FitDate) -> int:
        """How many times its fewest pairs a noisy label may take. Costly steps get fewer."""
        problem = self.problem
        if problem.tuning.is_1d:
            return 0
        if problem.terms.product.has_levels:
            return 1 if not problem.space.steps_far else 2 if problem.space.size == 2 else 4
        return 2 if not problem.space.steps_far else 8 if date.has_sharp_labels else 16
