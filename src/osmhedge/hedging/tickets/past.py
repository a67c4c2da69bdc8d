"""The status of notes and barrier options on a ticket's date, from what happened since the model's."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from itertools import pairwise
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from osmhedge.contracts.product import statuses_like
from osmhedge.contracts.terms import Terms
from osmhedge.expectation.watch import Watch
from osmhedge.hedging.simulation.timeline import DAY, usable_closes
from osmhedge.inputs import dates
from osmhedge.inputs.curves import Curve
from osmhedge.inputs.errors import InputError, choices, listing, show
from osmhedge.inputs.limits import STALE_DAYS
from osmhedge.inputs.notes import FACE
from osmhedge.markets.catalogue import model_of, own_market
from osmhedge.pricing.pricer import Pricer

_NEGLIGIBLE_CHANCE = 1e-4
"""A barrier counts as untouched if the chance of a touch that no close shows is below this."""
_FAR = (1e-3, 1e3)
"""Multiples of the spots that lie on either side of every level."""


@dataclass(frozen=True)
class Payment:
    """A payment on one unit of a trade, which has been fixed and is still to be made at `time`."""

    time: float
    amount: float
    value: float
    """The amount, discounted to the ticket's time."""


@dataclass(frozen=True)
class Past:
    """What is known of the trades just before a ticket's time, by their positions in the book."""

    status: dict[int, int] = field(default_factory=dict)
    ended: dict[int, float] = field(default_factory=dict)
    """The time at which its terms ended a trade. A history cannot show an exercise or an issuer's call."""
    unpaid: dict[int, list[Payment]] = field(default_factory=dict)


class _Unknown(Exception):
    """A trade's status cannot be settled from what was given. The message says why."""


def _passed_dates(terms: Terms, t: float) -> list[float]:
    """The dates before `t` that could change or end the trade. A continuous barrier has one a day."""
    product, barrier = terms.product, terms.product.barrier
    is_over = t > terms.maturity + max(product.pay_lag - DAY / 2, dates.TOLERANCE)
    if product.is_option or product.shares or is_over:
        return []
    watched = () if barrier is None else barrier.times or [day * DAY for day in range(1, int(t / DAY) + 1)]
    return list(dates.within(dates.merge(product.binding_events(), watched), 0.0, t - 2 * dates.TOLERANCE))


def past_of(
    pricer: Pricer,
    t: float,
    state: Tensor,
    history: pd.DataFrame | None = None,
    stated: Mapping[str, Mapping[str, Any]] | None = None,
    exempt: Collection[str] = (),
) -> Past:
    """Each status is as `stated`, or follows from the `history`, or is beyond doubt from today's `state`.

    InputError names the trades for which none of these holds.
    """
    past, stated, unknown = Past(), stated or {}, []
    if strangers := [name for name in stated if name not in pricer.ids]:
        raise InputError(f"The status of {show(strangers[0])} is given; {choices(strangers[0], pricer.ids)}")
    for j, name in enumerate(pricer.ids):
        trade = _TradePast(pricer, j, t, state.cpu(), past)
        try:
            if name in stated:
                trade.take(stated[name])
            elif trade.times and name not in exempt:
                trade.work_out(history)
        except _Unknown as cause:
            unknown.append(f"The status of {name!r} is unknown, as {cause}.")
    if unknown:
        raise InputError(
            *unknown,
            "Give the closes since the model's date with --history. Or state it: --status ID if it is "
            "alive and as the book has it, --status ID:knocked_in=yes,missed_coupons=1 if it changed, and "
            "--exercised ID if it has ended. In Python these are history=, status= and exercised=.",
        )
    return past


class _TradePast:
    """Works out one trade's status and unpaid payments, and enters them into `past`."""

    def __init__(self, pricer: Pricer, j: int, t: float, state: Tensor, past: Past) -> None:
        self._pricer, self._j, self._t, self._past = pricer, j, t, past
        self._terms = terms = pricer.valuations[j].terms
        self.times = _passed_dates(terms, t)
        self._product, self._today = terms.product, state[:, list(terms.factors)]
        self._start = state.new_tensor([pricer.market.levels])[:, list(terms.factors)]
        self._events = [time for time in self.times if dates.contains(terms.product.binding_events(), time)]

    def take(self, stated: Mapping[str, Any]) -> None:
        """Enter the status that the user states."""
        status = dict(stated)
        due = status.pop("coupon_due", None)
        self._past.status[self._j] = position = self._product.position_of(status)
        if position not in self._product.possible(self._t):
            raise InputError(f"Trade {self._product.trade.id!r} cannot have the status {show(status)} yet.")
        if due is None:
            self._add_certain_payments()
        elif not isinstance(due, int | float) or not 0 <= due < math.inf:
            raise InputError(f"coupon_due is {show(due)}; expected a share of the face value, such as 2%")
        elif unpaid := [time for time in self._events if self._is_unpaid(time)]:
            rate = Curve.of(self._pricer.market.rate).integral(unpaid[-1], unpaid[-1] + self._product.pay_lag)
            self._add_payment(unpaid[-1], FACE * due * math.exp(-rate))

    def work_out(self, history: pd.DataFrame | None) -> None:
        """Enter the status that the closes show, or else the book's if nothing can have changed it."""
        try:
            closes = self._closes(history)
        except _Unknown as gap:
            try:
                self._keep_the_books_status()
            except _Unknown as doubt:
                raise _Unknown(f"{doubt}, and {gap}") from None
            return
        status = torch.tensor([self._terms.status])
        for time, state in zip(self.times, closes.split(1), strict=True):
            outcome = self._product.outcome(time, state, status)
            self._add_payment(time, 0.0 if outcome.cash is None else float(outcome.cash))
            if outcome.ends is not None and outcome.ends:
                self._past.ended[self._j] = time
                return
            status = outcome.following(status)
        self._past.status[self._j] = int(status)
        if (barrier := self._product.barrier) and barrier.times is None:
            self._rule_out_a_touch(int(status), [0.0, *self.times], torch.cat([self._start, closes]))

    def _keep_the_books_status(self) -> None:
        """Without closes, the book's status holds only where nothing can have changed it."""
        status = statuses_like(spots := self._far_spots(), self._terms.status)
        for time in self._events:
            outcome = self._product.on(time, spots, status)
            is_final = time >= self._terms.maturity - dates.TOLERANCE
            if is_final or outcome.ends is not None or (outcome.following(status) != status).any():
                raise _Unknown(f"its date {self._named(time)} has passed")
        barrier = self._product.barrier
        if barrier and any(map(barrier.watches, self.times)):
            self._rule_out_a_touch(self._terms.status, [0.0], self._start)
        self._add_certain_payments()

    def _rule_out_a_touch(self, status: int, times: Sequence[float], states: Tensor) -> None:
        """Raise _Unknown if Brownian bridges through `states` and today's may have touched the barrier."""
        barrier = self._product.barrier
        assert barrier is not None
        if not barrier.threatens(status) or (barrier.watches(self._t) and barrier.is_reached(self._today)):
            return
        model = model_of(own_market(self._pricer.market, self._terms.factors))
        periods, path = list(pairwise([*times, self._t])), torch.cat([states, self._today])[:, None]
        if (chance := 1 - float(Watch(barrier, model).survival(periods, path).prod())) > _NEGLIGIBLE_CHANCE:
            raise _Unknown(f"its barrier may have been touched unseen, with a chance of up to {chance:.2%}")

    def _add_certain_payments(self) -> None:
        """Enter the unpaid payments that do not depend on the spots, and raise _Unknown for any other."""
        spots = self._far_spots()
        for time in filter(self._is_unpaid, self._events):
            cash = self._product.on(time, spots, statuses_like(spots, self._terms.status)).cash
            if cash is not None and cash.min() < cash.max():
                raise _Unknown(
                    f"its coupon of {self._named(time)} may be unpaid (state it as ID:coupon_due=2%)"
                )
            self._add_payment(time, 0.0 if cash is None else float(cash[0]))

    def _add_payment(self, time: float, cash: float) -> None:
        """`cash` is a payment's value on the date that fixed it, as a product gives it."""
        if cash and self._is_unpaid(time):
            rate, paid = Curve.of(self._pricer.market.rate), time + self._product.pay_lag
            amount, value = (cash * math.exp(rate.integral(time, end)) for end in (paid, self._t))
            self._past.unpaid.setdefault(self._j, []).append(Payment(paid, amount, value))

    def _is_unpaid(self, time: float) -> bool:
        return self._product.lag_of(time) > self._t - time + dates.TOLERANCE

    def _far_spots(self) -> Tensor:
        spots = self._today[:, : self._product.size]
        return torch.cat([spots, *(spots * multiple for multiple in _FAR)])

    def _closes(self, history: pd.DataFrame | None) -> Tensor:
        """The state on each of the dates that have passed. Factors that are not traded stay as they were."""
        market = self._pricer.market
        if history is None:
            raise _Unknown("there is no history")
        if market.valuation_date is None:
            raise _Unknown("a history cannot say, as the model's market has no valuation_date")
        names = [market.names[i] for i in self._pricer.book.trades[self._j].assets(market)]
        priced = history.dropna(axis=1, how="all").rename(columns=str)
        if missing := [name for name in names if name not in priced]:
            raise _Unknown(f"the history has no prices for {listing(missing)}")
        closes, stale = usable_closes(history, market, set(names)), pd.Timedelta(days=STALE_DAYS)
        days = pd.DatetimeIndex(list(map(self._named, self.times)))
        latest = pd.concat(
            [closes[x].dropna().reindex(days, method="ffill", tolerance=stale) for x in names], axis=1
        )
        if len(lacking := days[latest.isna().any(axis=1)]):
            raise _Unknown(f"the history lacks a close on or just before {lacking[0].date()}")
        states = self._start.repeat(len(days), 1)
        states[:, : len(names)] = torch.tensor(latest.to_numpy())
        return states

    def _named(self, time: float) -> str:
        today = self._pricer.market.valuation_date
        return f"t={time:.4g}" if today is None else str(today + timedelta(int(time / DAY + 1e-6)))
