"""How the fast solver trains a trade: by which fitter, on which dates, and with how much effort on each."""

import math
from dataclasses import dataclass
from functools import cached_property

from osmhedge.contracts.payoffs import Custom
from osmhedge.expectation.problem import Problem
from osmhedge.pricing.index_option import IndexOption
from osmhedge.training.schedule import FitDate, regridded, schedule

_GOOD_ENOUGH = {1: 3e-8, 2: 3e-7, 3: 2e-6}
"""The loss at which a fit stops, in one, two and more coordinates. Delta is off by about its root."""
_NOISE = 0.008
"""The relative noise in the labels at 8 pairs, above which a date takes more pairs."""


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


@dataclass(frozen=True, kw_only=True)
class Budget:
    """The effort that the general fitter spends on one date."""

    width: int
    points: int
    iterations: int
    good_enough: float
    """The loss at which to stop."""
    detail: int
    """About how many features of a family the payoff offers."""
    features: int = 0
    """How many features to have, where there are candidates."""
    moves_features: bool = True
    pairs: int
    most_pairs: int = 0
    noise: float = 0.0
    """A label takes more pairs of steps, up to `most_pairs`, if its relative noise is above this."""


@dataclass(frozen=True)
class Plan:
    given: Problem
    sizes: Sizes

    @cached_property
    def problem(self) -> Problem:
        """The given problem, on the dates that it needs."""
        return regridded(self.given)

    @cached_property
    def dates(self) -> list[FitDate]:
        return schedule(self.problem)

    @cached_property
    def index_width(self) -> int | None:
        """The hidden units of an option on one log-normal index. Other trades take the general fitter."""
        given, terms = self.given, self.given.terms
        if not given.driver.linear or IndexOption.of(terms, given.space, given.directions) is None:
            return None
        reach = given.space.step_rates(0.0, terms.maturity).vol * math.sqrt(terms.maturity)
        needs = min(int(2 * reach), 8) + len(given.breaks[:1])
        return round(self.sizes.width * (4 + (needs + 1) // 2 * 2) / 3)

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
            * (tuning.evidence_share if tuning.is_1d or self.problem.space.is_exact else 1)
        )

    def budget(self, date: FitDate, is_easy: bool = False) -> Budget:
        """`is_easy` says that the first date was fitted closely, so that the others need less."""
        is_1d = self.problem.tuning.is_1d
        if self.problem.terms.product.has_levels:
            return self._levels_in_1d(date) if is_1d else self._levels_in_several(date)
        return self._in_1d(date) if is_1d else self._in_several(date, is_easy)

    def _in_1d(self, date: FitDate) -> Budget:
        problem, sizes = self.problem, self.sizes
        nodes = max(8, sizes.pairs) * (
            64 if problem.jumps_at(date.source) else 6 if date.has_sharp_labels else 3
        )
        width = round(sizes.width * (2 + min(float(problem.space.reach(0.0, problem.terms.maturity)), 4)) / 3)
        if problem.space.sharpest(date.time) < date.kink - date.time:  # The vol has bends of its own.
            width, nodes = 2 * width, max(nodes, 9 * sizes.pairs)
        # The errors of dates that take their labels from the next one add up.
        share = 1 if date.has_sharp_labels else min(0.1, 1000 / len(problem.grid) ** 2)
        return Budget(
            width=width,
            points=sizes.points // 4,
            iterations=12 * sizes.iterations,
            good_enough=_GOOD_ENOUGH[1] * share,
            detail=sizes.features,
            pairs=nodes,
        )

    def _in_several(self, date: FitDate, is_easy: bool) -> Budget:
        problem, sizes, space, maturity = (
            self.problem,
            self.sizes,
            self.problem.space,
            self.problem.terms.maturity,
        )
        width, points, pairs = sizes.width, sizes.points, sizes.pairs
        if space.size == 2:
            is_lean, pairs = is_easy and space.is_exact, max(16, pairs)
            width, points = (4 * width // 3, points // 2) if is_lean else (5 * width // 3, points)
        if isinstance(problem.terms.payoff, Custom):
            width = max(width, 4 * sizes.width // 3)
        pairs *= (
            4 if date.source == maturity else 1
        )  # A payoff is cheap to value, and has the sharpest kinks.
        is_long = date.source - date.time > 0.015 * maturity
        return Budget(
            width=width,
            points=points,
            iterations=sizes.iterations
            * (12 if date.parent is None else 3 if date.has_sharp_labels else 1 + is_long),
            # Greeks in a factor that is not traded are small beside the loss, and need the closest fit.
            good_enough=_GOOD_ENOUGH[min(space.size, 3)] if space.size == len(space.leverage) else 0.0,
            detail=sizes.features,
            # The further from maturity, the more it matters how the assets may yet move.
            features=round(sizes.features * (1.6 + math.sqrt(1 - date.time / maturity))),
            pairs=pairs,
            most_pairs=pairs * (2 if not space.steps_far else 8 if date.has_sharp_labels else 16),
            noise=_NOISE * math.sqrt(8 / sizes.pairs),
        )

    def _levels_in_1d(self, date: FitDate) -> Budget:
        """Each of a product's levels leaves a step in the value, which takes more units than a kink."""
        sizes, barrier = self.sizes, self.problem.terms.product.barrier
        return Budget(
            width=4 * sizes.width // 3,
            points=sizes.points // 4,
            iterations=sizes.iterations * (8 if date.parent is None else 3 if date.has_a_new_shape else 2),
            good_enough=_GOOD_ENOUGH[1],
            detail=sizes.features,
            pairs=max(8, sizes.pairs) * (12 if barrier and barrier.times is None else 4),
        )

    def _levels_in_several(self, date: FitDate) -> Budget:
        sizes, size = self.sizes, self.problem.space.size
        at_an_event = 16 if date.source == self.problem.terms.maturity else 4 if size == 2 else 2
        # Up to `detail` assets are features themselves. With more, errors add up unless the features move.
        detail = max(3, sizes.features - 1)
        return Budget(
            width=(7 if size <= detail else 10) * sizes.width // 6,
            points=sizes.points,
            iterations=sizes.iterations * (8 if date.parent is None else 3 if date.has_a_new_shape else 1),
            good_enough=_GOOD_ENOUGH[3],
            detail=detail,
            moves_features=date.has_a_new_shape or size > detail,
            pairs=sizes.pairs * (at_an_event if date.source == date.kink else 1),
        )
