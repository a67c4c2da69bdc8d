"""The terms of a barrier option, and the times at which any barrier is monitored."""

import math
from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from typing import Annotated, Any, Literal

from pydantic import Field

from osmhedge.inputs import dates
from osmhedge.inputs.errors import show
from osmhedge.inputs.limits import MAX_DATES, MAX_MAGNITUDE
from osmhedge.inputs.periods import WORDS
from osmhedge.inputs.record import Number
from osmhedge.inputs.trade import OPTION_PAYOFFS, TRADE_KINDS, VARIANTS, Trade, Weights, count_faults

MONITORING = f"continuous, daily, {WORDS}, maturity, a whole number of dates, or a list of times"
Monitoring = Annotated[
    Literal["continuous", "daily", "maturity"] | int | tuple[Number, ...] | None,
    Field(description=MONITORING),
]
KnockedIn = Annotated[bool | None, Field(description="yes or no")]
UNSTATED_KNOCK_IN = "knocked_in is missing; expected yes or no, as the barrier's monitoring has begun"
DAYS_A_YEAR = 252
"""The number of daily checks of a barrier in a year, in a market that has no valuation date."""


def monitoring_times(monitoring: Monitoring, maturity: float, today: date | None) -> tuple[float, ...] | None:
    """The times after today at which a barrier is checked, or None if that is continuous."""
    match monitoring:
        case "continuous" | None:
            return None
        case "maturity":
            return (maturity,)
        case "daily" if today is not None:
            days = range(1, math.ceil(365 * (maturity - dates.TOLERANCE)))
            return (*(day / 365 for day in days if (today + timedelta(day)).weekday() < 5), maturity)
        case "daily":
            return dates.evenly(maturity, max(1, round(DAYS_A_YEAR * maturity)))
        case int(count):
            return dates.evenly(maturity, count)
        case times:
            return dates.merge(min(float(t), maturity) for t in times if float(t) > dates.TOLERANCE)


def has_begun(schedule: Any) -> bool:
    """Whether a list of times has some that have passed."""
    return isinstance(schedule, tuple) and min(schedule, default=1.0) <= dates.TOLERANCE


def schedule_faults(name: str, schedule: Any, maturity: float, most: int) -> Iterator[str]:
    yield from count_faults(name, schedule, most)
    if isinstance(schedule, tuple) and max(schedule, default=0.0) > maturity + dates.TOLERANCE:
        yield f"{name} has the time {show(max(schedule))}; expected none after the maturity, {maturity:.6g}"


def barrier_is_monitored(barrier: float | None, monitoring: Monitoring, maturity: float) -> Iterator[str]:
    if barrier is not None and monitoring is None:
        yield f"monitoring is missing; expected {MONITORING}"
    if barrier is None and monitoring is not None:
        yield f"barrier is missing, but monitoring is {show(monitoring)}; expected a level"
    yield from schedule_faults("monitoring", monitoring, maturity, MAX_DATES)
    if monitoring == "daily" and DAYS_A_YEAR * maturity > MAX_DATES:
        yield f"monitoring is daily for {maturity:.3g} years; the limit is {MAX_DATES:,} dates"


def _barrier_suits_payoff(payoff: str, barrier: float | None, weights: Weights) -> Iterator[str]:
    if payoff not in OPTION_PAYOFFS:
        yield f"payoff is {show(payoff)}; expected one of {', '.join(OPTION_PAYOFFS)} with a barrier's terms"
    elif barrier is None:
        yield "barrier is missing; expected a level, as the trade has other terms of a barrier"
    elif barrier <= 0 and not (payoff == "arithmetic" and min(weights or (1,)) < 0):
        yield f"barrier is {show(barrier)}; expected a number above 0, as only a spread can be lower"


def _status_suits_type(barrier_type: str, knocked_in: bool | None, monitoring: Monitoring) -> Iterator[str]:
    if barrier_type.endswith("out") and knocked_in:
        yield f"knocked_in is yes, but barrier_type is {barrier_type}; a trade that was knocked out has ended"
    if barrier_type.endswith("in") and knocked_in is None and has_begun(monitoring):
        yield UNSTATED_KNOCK_IN


class BarrierOption(Trade):
    """An option that ends, or begins, once its own index is at or beyond `barrier` at a time of `monitoring`.

    The `rebate` is paid at the knock-out, or at maturity if there was no knock-in.
    """

    barrier: Number | None = Field(default=None, description="a level of the option's index")
    barrier_type: Literal["down-in", "down-out", "up-in", "up-out"] = Field(
        description="down-in, down-out, up-in or up-out"
    )
    monitoring: Monitoring = None
    rebate: float = Field(
        default=0.0, ge=0, le=MAX_MAGNITUDE, description="an amount of 0 or more, for each unit"
    )
    knocked_in: KnockedIn = None

    _rules = (*Trade._rules, _barrier_suits_payoff, barrier_is_monitored, _status_suits_type)

    @classmethod
    def claims(cls, values: Mapping[str, Any]) -> bool:
        is_stated = any(values.get(name) is not None for name in cls.own_terms())
        return is_stated and str(values.get("payoff")) not in TRADE_KINDS


VARIANTS.append(BarrierOption)
