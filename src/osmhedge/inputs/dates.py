"""Times in years: tenors, sets of dates, and grids."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from datetime import date, datetime, timedelta
from numbers import Real
from typing import Any

from dateutil.relativedelta import relativedelta

from osmhedge.inputs.errors import InputError, show

TOLERANCE = 1e-9
"""Times closer than this, in years, are one date."""
EVE = 1e-8
"""The eve of an ex-date is this long before it: the last moment at which a share has its dividend."""

_TENOR_PART = r"(\d+(?:[.,]\d+)?) *(y(?:ears?|rs?)?|m(?:onths?|os?|ths?)?|w(?:eeks?|ks?)?|d(?:ays?)?) *"
_TENOR_UNITS = {"y": (12, 0), "m": (1, 0), "w": (0, 7), "d": (0, 1)}
_MOST_MONTHS = 2400


def tenor_parts(text: str) -> tuple[float, float] | None:
    """The months and the days in a tenor such as 6M or 1Y3M, if `text` is one."""
    if len(text) >= 60 or not re.fullmatch(f"(?:{_TENOR_PART})+", text.casefold()):
        return None
    pairs = re.findall(_TENOR_PART, text.casefold())
    parts = [(float(count.replace(",", ".")), _TENOR_UNITS[unit[0]]) for count, unit in pairs]
    return sum(n * months for n, (months, _) in parts), sum(n * days for n, (_, days) in parts)


def tenor_years(text: str, start: date | None = None) -> float | None:
    """The years in a tenor, if `text` is one. From a `start`, whole months are those of the calendar."""
    if (parts := tenor_parts(text)) is None:
        return None
    months, days = parts
    if start is None or months % 1 or months > _MOST_MONTHS:
        return months / 12 + days / 365
    return ((months_after(start, int(months)) - start).days + days) / 365


def months_after(day: date, months: int) -> date:
    """The same day of a later month, or that month's last."""
    return day + relativedelta(months=months)


def years_to(when: Any, today: date | None, subject: str) -> float:
    """Years, a tenor or a date from Python, as years from `today`. `subject` begins a refusal."""
    if isinstance(when, Real) and not isinstance(when, bool):
        return float(when)
    if isinstance(when, str) and (years := tenor_years(when.strip(), today)) is not None:
        return years
    try:
        day = date.fromisoformat(str(when.date() if isinstance(when, datetime) else when))
    except ValueError:
        raise InputError(f"{subject} {show(when)}; expected years (0.5), a tenor (6M) or a date") from None
    if today is None:
        raise InputError(
            f"{subject} {day}; expected years or a tenor. A date needs a Market that has a valuation_date, "
            "and the asset given to it as a dict"
        )
    return (day - today).days / 365


def evenly(horizon: float, count: int) -> tuple[float, ...]:
    """`count` equally spaced dates after time 0, the last exactly at `horizon`."""
    return (*(horizon * k / count for k in range(1, count)), horizon)


def merge(*groups: Iterable[float]) -> tuple[float, ...]:
    """The sorted union of some dates."""
    merged: list[float] = []
    for time in sorted(time for group in groups for time in group):
        if not merged or time - merged[-1] > TOLERANCE:
            merged.append(time)
    return tuple(merged)


def contains(dates: Sequence[float], time: float) -> bool:
    """Whether `time` is one of the sorted `dates`."""
    index = bisect_left(dates, time - TOLERANCE)
    return index < len(dates) and dates[index] <= time + TOLERANCE


def within(dates: Sequence[float], start: float, end: float) -> Sequence[float]:
    """Those of the sorted `dates` that are after `start`, up to and including `end`."""
    return dates[bisect_right(dates, start + TOLERANCE) : bisect_right(dates, end + TOLERANCE)]


def with_eves(ex_dates: Iterable[float]) -> list[float]:
    """Each ex-date, preceded by its eve."""
    return [time for ex_date in ex_dates for time in (ex_date - EVE, ex_date)]


def time_grid(dates: Sequence[float], steps: int) -> tuple[float, ...]:
    """Time 0, the `dates`, and those of `steps` equal steps that do not crowd one of them."""
    room = 0.3 * dates[-1] / steps

    def is_clear(time: float) -> bool:
        index = bisect_left(dates, time - room)
        return dates[index] > time + room

    return merge([0.0], dates, filter(is_clear, evenly(dates[-1], steps)))


def is_marked(time: float, following: float, maturity: float) -> bool:
    """Whether an exercise date leaves a marked kink in the value. It does unless the next is soon after."""
    return following - time >= 0.04 * maturity


def described(years: float, today: date | None) -> str:
    """A time for a message: its nearest date, or else its day from today."""
    days = max(round(365 * years), years > 0)
    return str(today + timedelta(days)) if today else f"day {days:,}"
