"""Schedules that repeat, such as `quarterly`, and the dates that they give."""

import math
import re
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import count, takewhile

from osmhedge.inputs import dates
from osmhedge.inputs.limits import MAX_DATES

WORDS = "weekly, monthly, quarterly, semiannual, annual"
ADJUSTMENT_DAYS = 5
"""A maturity may lie this many days from a whole number of months, if it was moved to a trading day."""


@dataclass(frozen=True)
class Period:
    months: int = 0
    days: int = 0

    @staticmethod
    def named(word: str) -> "Period | None":
        return _NAMED.get(re.sub(r"[ _-]", "", word.casefold()))

    @property
    def years(self) -> float:
        return self.months / 12 + self.days / 365

    def schedule(self, life: float, start: date | None = None) -> int | tuple[float, ...]:
        """The times up to `life`, in years from the `start`, on calendar months if that is known.

        Where the life is no whole number of periods, the dates run back from the maturity, and the first
        period is the short one. Without a `start`, whole periods are given as their count.
        """
        periods = life / self.years
        if periods > MAX_DATES or (start is None and abs(periods - round(periods)) < 1e-6):
            return math.ceil(periods - 1e-6)
        if start is None:
            return tuple(life - k * self.years for k in reversed(range(math.ceil(periods))))
        end = start + timedelta(round(365 * life))
        if self.months and (months := whole_months(start, life)) and months % self.months == 0:
            days = [dates.months_after(start, n) for n in range(self.months, months, self.months)]
        else:
            earlier = (dates.months_after(end, -k * self.months) - timedelta(k * self.days) for k in count(1))
            days = sorted(takewhile(start.__lt__, earlier))
        return (*((day - start).days / 365 for day in days), life)


_NAMED = {
    "weekly": Period(days=7),
    "monthly": Period(1),
    "quarterly": Period(3),
    **dict.fromkeys(("semiannual", "semiannually", "halfyearly"), Period(6)),
    **dict.fromkeys(("annual", "annually", "yearly"), Period(12)),
}


def whole_months(start: date, life: float) -> int | None:
    """The calendar months in `life` years from `start`, if they are a whole number."""
    months = round(12 * life)
    days = (dates.months_after(start, months) - start).days
    return months if months and abs(365 * life - days) <= ADJUSTMENT_DAYS + 1e-6 else None
