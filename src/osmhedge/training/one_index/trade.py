"""The market and the dates of one option on one index, as plain numbers, which are cheaper than tensors."""

import math
from functools import cached_property

from osmhedge.expectation.states import FURTHEST
from osmhedge.inputs import dates
from osmhedge.inputs.curves import Curve
from osmhedge.pricing.blind_spots import least_spots
from osmhedge.pricing.date_grid import DateGrid
from osmhedge.training.drawn_states import name_of
from osmhedge.training.plan import Plan

_LONGEST_STEP = 1.0
"""The deviation of a step, beyond which the quadrature would miss the growth of the index."""
_COVERED = 5.0
"""How many deviations of the paths the networks cover, from a stressed state."""


class IndexTrade:
    def __init__(self, plan: Plan) -> None:
        self.given, self.problem, self._plan = plan.given, plan.problem, plan
        terms, space, carry = self.problem.terms, self.problem.space, self.problem.space.carry
        forward, knots = terms.payoff.on_one_index(terms.product.spots), space.knots
        assert forward is not None and knots is not None
        self.constant, self.slope = forward
        self.leverage, self.maturity, self.kinks = float(space.leverage), terms.maturity, terms.kinks
        moves = [space.over(knot, knot) for knot in knots]
        self._trend = Curve(knots, tuple(float(x.trend) for x in moves))
        self._variance = Curve(knots, tuple(max(float(x.covariance), 1e-12) for x in moves))
        premium = carry.growth(0.0, self.maturity, real_world=True) - carry.growth(0.0, self.maturity)
        self._risk_premium = float(space.of_returns(premium))
        self._log_kept, self._cash = list[float](), list[float]()
        if carry.ex_dates:
            self._log_kept = space.of_returns(carry.kept.log().T)[0].tolist()
            self._cash = (carry.amounts[:, 0] / carry.spots[0]).tolist()

    @cached_property
    def sources(self) -> dict[float, float]:
        """For each date, in the order of fitting, the later date whose value gives its labels."""
        sources = {}
        for date in self._plan.dates:
            source = date.source
            if self.deviation(date.time, source) > _LONGEST_STEP:
                first, *later = dates.within(self.problem.grid, date.time, source)
                source = max([first, *(x for x in later if self.deviation(date.time, x) <= _LONGEST_STEP)])
            sources[date.time] = source
        return sources

    @cached_property
    def positions(self) -> dict[float, int]:
        """The position of each date's network. Position 0 is maturity, where waiting is worth nothing."""
        return {time: n for n, time in enumerate([self.maturity, *self.sources])}

    @property
    def chain(self) -> list[float]:
        """Today, the date that gives its labels, the date that gives that one's, and so on to maturity."""
        times = [0.0]
        while times[-1] in self.sources:
            times.append(self.sources[times[-1]])
        return times

    @cached_property
    def grid(self) -> DateGrid:
        return DateGrid(sorted(self.sources), self.kinks, self.problem.space.clock)

    def deviation(self, start: float, end: float) -> float:
        return math.sqrt(self._variance.integral(start, end))

    def growth(self, start: float, end: float) -> float:
        """The growth of the forward's logarithm, without any drops."""
        return self._trend.integral(start, end) + self._variance.integral(start, end) / 2

    def step(self, start: float, end: float) -> tuple[float, ...]:
        """The move's mean and deviation, then the columns of `IndexSteps`. No cash may be paid inside."""
        terms, carry = self.problem.terms, self.problem.space.carry
        inner, last = carry.rows(start, end - 2 * dates.TOLERANCE), carry.rows(end - dates.EVE, end)
        return (
            self._trend.integral(start, end) + sum(self._log_kept[row] for row in inner),
            self.deviation(start, end),
            self.constant,
            self.slope,
            self.deviation(end, self.sources.get(end, end)),
            carry.discount(start, end),
            math.exp(sum(self._log_kept[row] for row in last)),
            sum(self._cash[row] for row in last),
            terms.has_event(end),
            terms.american,
        )

    def carried(self, start: float, end: float) -> tuple[float, float]:
        """Along the forwards, either way in time, a level is multiplied by the first and loses the second."""
        if end < start:
            growth, cash = self.carried(end, start)
            return 1 / growth, -cash / growth
        growth, cash, carry = math.exp(self.growth(start, end)), 0.0, self.problem.space.carry
        for row in reversed(carry.rows(start, end)):
            later = math.exp(self.growth(carry.ex_dates[row], end))
            cash += self._cash[row] * later * growth / math.exp(self.growth(start, end))
            growth *= math.exp(self._log_kept[row])
        return growth, cash

    def least_level(self, t: float) -> float:
        """The share of today's spot below which a coming cash dividend leaves the networks blind."""
        carry = self.problem.space.carry
        return float(least_spots(carry, t, self.maturity, True) / carry.spots) if any(self._cash) else 0.0

    def scattered(self, t: float, start: float, shock: float, is_real: bool) -> float:
        """Roughly where a point moves from today to `t`. Cash dividends grow by half of the move."""
        carry = self.problem.space.carry
        noise = self._noise(t, start, shock) + is_real * self._risk_premium * t
        taken = log_kept = 0.0
        for row in carry.rows(0.0, t):
            log_kept += self._log_kept[row]
            taken += self._cash[row] * math.exp(-self.growth(0.0, carry.ex_dates[row]) - log_kept)
        left = max(1 - taken * math.exp(min(-start - noise / 2, 50)), 0.01)
        return start + noise + self._trend.integral(0.0, t) + log_kept + math.log(left)

    def _noise(self, t: float, start: float, shock: float) -> float:
        """How far a shock takes a point by `t`. Under a smile it goes further where the vol is higher."""
        space = self.problem.space
        return shock * self.deviation(0.0, t) if space.is_exact else space.reached(t, start, shock) - start

    def span(self, t: float) -> tuple[float, float]:
        """The lowest and the highest point that the network at `t` must cover."""
        if (given := self.given.states.get(name_of(t))) is not None:
            return float(given.min()), float(given.max())
        far = FURTHEST * self.leverage
        low = min(-far, *(self.scattered(t, -far, -_COVERED, is_real) for is_real in (False, True)))
        high = max(far, *(self.scattered(t, far, _COVERED, is_real) for is_real in (False, True)))
        # Weighted by the index, as a call's value is, paths lie higher.
        return low, high + self.deviation(0.0, t) ** 2
