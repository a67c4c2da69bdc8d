"""What a history of closes has made of the trades that remember their past."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import timedelta

import pandas as pd
import torch

from osmhedge.hedging.simulation.timeline import DAY, usable_closes
from osmhedge.inputs import dates
from osmhedge.inputs.errors import InputError, listing
from osmhedge.pricing.pricer import Pricer
from osmhedge.pricing.valuation import Terms

_STALE = pd.Timedelta(days=5)
"""A close older than this does not stand in for a date's."""


@dataclass(frozen=True)
class Past:
    """The trades just before a ticket's time, by position."""

    status: dict[int, int] = field(default_factory=dict)
    ended: dict[int, float] = field(default_factory=dict)
    """When its own terms ended a trade. Whether anyone used a choice is not in a history."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def passed_dates(terms: Terms, t: float) -> list[float]:
    """Those before `t` that could change the trade's status, or end it. A continuous watch is daily."""
    product, barrier, last = terms.product, terms.product.barrier, t - 2 * dates.TOLERANCE
    if product.is_option or product.shares or t > terms.maturity + dates.TOLERANCE:
        return []
    is_continuous = barrier is not None and barrier.times is None
    watched = (
        [day * DAY for day in range(1, int(t / DAY) + 1)]
        if is_continuous
        else barrier.times
        if barrier
        else ()
    )
    return list(dates.within(dates.merge(product.binding_events(), watched or ()), 0.0, last))


def past_of(pricer: Pricer, t: float, history: pd.DataFrame | None, exempt: set[str]) -> Past:
    """With no `history`, trades keep the book's status, with a warning where that may be wrong."""
    passed = {j: passed_dates(own.terms, t) for j, own in enumerate(pricer.valuations)}
    passed = {j: times for j, times in passed.items() if times and pricer.ids[j] not in exempt}
    if not passed:
        return Past()
    if history is None:
        doubt = (
            "Some of its dates have passed, but its status is still the book's. Give a history, so that "
            "calls, knocks and missed coupons are counted."
        )
        return Past(warnings=tuple(f"{pricer.ids[j]}: {doubt}" for j in passed))
    market = pricer.market
    if market.valuation_date is None:
        raise InputError("A history gives a status only if the model's market has a valuation_date.")
    needed = {market.names[i] for j in passed for i in pricer.book.trades[j].assets(market)}
    closes, found = usable_closes(history, market, needed), Past()
    for j, times in passed.items():
        terms = pricer.valuations[j].terms
        own = closes[[market.names[i] for i in pricer.book.trades[j].assets(market)]]
        days = [pd.Timestamp(market.valuation_date + timedelta(int(time / DAY + 1e-6))) for time in times]
        latest = pd.DataFrame(
            {name: own[name].dropna().reindex(days, method="ffill", tolerance=_STALE) for name in own}
        )
        states, status = torch.tensor(latest.to_numpy()), torch.tensor([terms.status])
        for time, day, state in zip(times, days, states.split(1), strict=True):
            if state.isnan().any():
                raise InputError(
                    f"The history lacks a close on or just before {day.date()}, for {pricer.ids[j]!r}."
                )
            outcome = terms.product.outcome(time, state, status)
            if outcome.ends is not None and outcome.ends:
                found.ended[j] = time
                break
            status = outcome.following(status)
        found.status[j] = int(status)
    return Past(found.status, found.ended, tuple(closes_only(pricer, passed)))


def closes_only(pricer: Pricer, trades: Iterable[int]) -> list[str]:
    """A note on those of these trades whose touches a history of closes may miss."""
    barriers = {pricer.ids[j]: pricer.valuations[j].terms.product.barrier for j in trades}
    names = [name for name, barrier in barriers.items() if barrier and barrier.times is None]
    return [f"The barrier of {listing(names)} is continuous, but was checked on closes only."] * bool(names)
