"""A note on the worst of its underlyings: coupons, calls, and a put that a barrier knocks in."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import torch

from osmhedge.contracts.barrier import Barrier, largest_drops
from osmhedge.contracts.events import Choice, Flags, Outcome, Party, Statuses
from osmhedge.contracts.payoffs import Arithmetic, Minimum, Option, PayoffFunction, Spots
from osmhedge.contracts.product import FIXED, Product, Status, spots_of
from osmhedge.inputs import dates
from osmhedge.inputs.barriers import monitoring_times
from osmhedge.inputs.curves import Curve
from osmhedge.inputs.market import Market
from osmhedge.inputs.notes import FACE, Note

_ROUNDING = 1 - 1e-12
"""A performance that equals a level on paper has reached it."""
_SPARE = 12
"""A user may ask for this many more missed coupons than the past allows."""


class WorstOfNote(Product):
    """The note's index is the worst performance, from 100. A late payment is discounted to its event."""

    terms = Note

    @classmethod
    def of(
        cls, trade: Note, market: Market, steps: int, payoffs: Mapping[str, PayoffFunction] | None
    ) -> Product:
        return cls(trade, spots_of(trade, market), market)

    def __init__(self, trade: Note, spots: Sequence[float], market: Market) -> None:
        super().__init__(trade, spots)
        self._rate, self._times = Curve.of(market.rate), trade.observation_times
        self.pay_lag = trade.pay_lag
        self._coupons = [FACE * x for x in trade.by_observation("coupon") or [0.0] * len(self._times)]
        self._coupon_levels, self._call_levels = map(trade.by_observation, ("coupon_barrier", "autocall"))
        self.observations = tuple(t for t in self._times if t > dates.TOLERANCE)
        remembers = trade.memory and self._coupon_levels is not None
        self._most_today = (trade.missed_coupons or 0) + min(len(self._times), _SPARE) if remembers else 0
        self._counts = self._most_today + len(self.observations) if remembers else 1
        """How many numbers of missed coupons there are, from 0."""
        weights = tuple(FACE / fixing for fixing in trade.initial or spots)
        kind = Minimum if len(spots) > 1 else Arithmetic
        self.index: Option = kind(-1.0, FACE * (trade.strike or 1.0), weights)
        if trade.barrier is not None:
            times = monitoring_times(trade.monitoring, trade.maturity, market.valuation_date)
            after = tuple(range(self._counts, 2 * self._counts)) * 2
            drops = largest_drops(market, trade.assets(market), trade.maturity)
            self.barrier = Barrier(
                self.index, FACE * trade.barrier, 1.0, times, trade.maturity, after, drops=drops
            )
        self._owed: dict[int, list[float]] = {}
        self._due: dict[float, float] = {}
        """A coupon that was fixed before today, by the event that brings it."""
        if trade.coupon_due and (unpaid := trade.unpaid_observations):
            paid = self._times[unpaid[-1]] + trade.pay_lag
            # The note may end on its next observation, and the coupon is owed all the same.
            event = min(paid, self.observations[0])
            self._due[event] = FACE * trade.coupon_due * math.exp(-self._rate.integral(event, paid))
        self._events = dates.merge(self.observations, self.barrier.marked if self.barrier else (), self._due)

    @cached_property
    def payoff(self) -> Option:
        return self.index

    @property
    def non_negative(self) -> bool:
        return True

    def events(self) -> Sequence[float]:
        return self._events

    def statuses(self) -> Sequence[Status]:
        return self._statuses

    @cached_property
    def _statuses(self) -> Sequence[Status]:
        knocks = (False, True) if self.barrier else (False,)
        return [{"knocked_in": x, "missed_coupons": n} for x in knocks for n in range(self._counts)]

    def today(self) -> Status:
        return {"knocked_in": bool(self.trade.knocked_in), "missed_coupons": self.trade.missed_coupons or 0}

    def position_of(self, status: Status) -> int:
        """A note that cannot catch up on coupons is worth the same however many it missed."""
        missed = status.get("missed_coupons")
        is_forgotten = self._counts == 1 and type(missed) is int and missed > 0
        return super().position_of({**status, "missed_coupons": 0} if is_forgotten else status)

    def possible(self, t: float) -> Sequence[int]:
        most = self._most_today + len(dates.within(self.observations, 0.0, t))
        return [status for status in range(len(self._statuses)) if status % self._counts <= most]

    def levels(self, t: float) -> Sequence[float]:
        if not dates.contains(self.observations, t):
            return ()
        n = self._number(t)
        return [level for level in (self.coupon_level(n), self.call_level(n)) if level]

    def offers(self, t: float, status: int) -> Sequence[tuple[str, float, float | None]]:
        fixed = [(FIXED, due, None)] if (due := self._due_on(t)) else []
        if not dates.contains(self.observations, t):
            return fixed
        n = self._number(t)
        offers: list[tuple[str, float, float | None]] = [*fixed]
        offers += [("coupon", self.owed(n)[status % self._counts], self.coupon_level(n) or None)] * bool(
            self.trade.coupon
        )
        offers += [("autocall", FACE, level)] if (level := self.call_level(n)) else []
        offers += [("issuer's call", FACE, None)] * (self.trade.issuer_call and self.is_callable(n))
        return offers + [("redemption", FACE, self._safe_level(t, status))] * (n == len(self._times) - 1)

    def _safe_level(self, t: float, status: int) -> float | None:
        """The level above which the whole face value comes back."""
        if self.barrier is None:
            return None
        if not self.barrier.threatens(status):
            return self.index.strike
        return min(self.barrier.level, self.index.strike) if self.barrier.watches(t) else None

    def coupon_level(self, n: int) -> float:
        """The level of the index from which the observation at this position pays its coupon."""
        return FACE * self._coupon_levels[n] if self._coupon_levels else 0.0

    def call_level(self, n: int) -> float | None:
        return FACE * self._call_levels[n] if self._call_levels and self.is_callable(n) else None

    def is_callable(self, n: int) -> bool:
        return self.trade.first_call - 1 <= n < len(self._times) - 1

    def owed(self, n: int) -> list[float]:
        """What the observation at this position pays after 0, 1, 2 and more missed coupons."""
        if n not in self._owed:
            missed = [self._coupons[max(n - k, 0)] for k in range(self._counts)]
            self._owed[n] = [math.fsum(missed[: k + 1]) for k in range(self._counts)]
        return self._owed[n]

    def on(self, t: float, spots: Spots, status: Statuses) -> Outcome:
        outcome = self._observed(t, spots, status)
        if due := self._due_on(t):
            cash = torch.zeros_like(spots[:, 0]) if outcome.cash is None else outcome.cash
            return replace(outcome, cash=cash + due)
        return outcome

    def lag_of(self, t: float) -> float:
        return self.pay_lag if dates.contains(self.observations, t) else 0.0

    def _due_on(self, t: float) -> float:
        return sum(amount for time, amount in self._due.items() if abs(time - t) <= dates.TOLERANCE)

    def _observed(self, t: float, spots: Spots, status: Statuses) -> Outcome:
        if not dates.contains(self.observations, t):
            return Outcome()
        n, worst = self._number(t), self.index.of(spots)
        missed, late = status % self._counts, math.exp(-self._rate.integral(t, t + self.trade.pay_lag))
        pays = worst >= self.coupon_level(n) * _ROUNDING
        cash = spots.new_tensor(self.owed(n))[missed] * pays
        if n == len(self._times) - 1:
            kept = (worst / self.index.strike).clamp(max=1)
            return Outcome(cash=late * (cash + FACE * torch.where(status >= self._counts, kept, 1.0)))
        called: Flags | None = None
        if (level := self.call_level(n)) is not None:
            called = worst >= level * _ROUNDING
            cash = cash + FACE * called
        following = status - missed + (missed + 1).clamp(max=self._counts - 1) * ~pays
        may_call = self.trade.issuer_call and self.is_callable(n)
        choice = Choice(Party.ISSUER, torch.full_like(worst, late * FACE)) if may_call else None
        return Outcome(late * cash, following, called, choice)

    def _number(self, t: float) -> int:
        return len(self._times) - len(dates.within(self._times, t - 2 * dates.TOLERANCE, math.inf))
