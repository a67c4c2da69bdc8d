"""Dates, tenors and times in years."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Literal

from osmhedge.files.tables.values import Numbers, Unreadable, fold, is_number, parse_argument
from osmhedge.inputs.curves import unit_doubt
from osmhedge.inputs.dates import months_after, tenor_parts, tenor_years
from osmhedge.inputs.errors import InputError, show

DateOrder = Literal["dmy", "mdy"]

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_CLOCK = re.compile(r"(?:t|,? +)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? *(?:[ap]m)? *(?:z|utc|gmt|[-+]\d\d:?\d\d)?$")
_YEAR_FIRST = re.compile(r"(\d{4}) ?[-/.年] ?(\d\d?) ?[-/.月] ?(\d\d?)[.日]?|((?:19|20|21)\d\d)(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_NAMED_MONTH = [
    re.compile(form.format(d=r"(?P<d>\d\d?)(?:st|nd|rd|th)?", m="(?P<m>[a-z]{3,9})", _="[-/., ']"))
    for form in (
        r"{d}{_}*{m}{_}*(?P<y>\d\d(?:\d\d)?)",
        r"{m}{_}*{d}{_}+(?P<y>\d\d(?:\d\d)?)",
        r"(?P<y>\d\d\d\d){_}*{m}{_}*{d}",
    )
]
_NIGHTS = {"on": "1D", "overnight": "1D", "tn": "2D", "sn": "3D"}
_SPREADSHEET_EPOCH = date(1899, 12, 30)


class Dates:
    """Reads the dates of one file, where 03/04/2027 means what the file's other dates say it does."""

    def __init__(self, samples: Iterable[str] = (), order: DateOrder | None = None) -> None:
        self._orders = (
            {order} if order else {o for s in set(samples) if len(r := _readings(s)) == 1 for o in r}
        )
        self._is_stated = order is not None

    def read(self, text: str) -> date:
        readings = _readings(text)
        if not readings:
            raise Unreadable("expected a date that exists, such as 2027-01-04")
        # Nobody writes the month first with dots.
        orders = self._orders - {"any"} or ({"dmy"} if text[:3].count(".") else {"dmy", "mdy"})
        if "any" in readings:
            return readings["any"]
        if self._is_stated and not orders & readings.keys():
            raise Unreadable(f"expected a date in the order {min(orders)}")
        days = sorted({day for order, day in readings.items() if order in orders} or readings.values())
        if len(days) > 1:
            raise Unreadable(
                f"that may be {days[0]:%d %B %Y} or {days[1]:%d %B %Y}, and no other date settles which. "
                f"Write it as {days[0]} or {days[1]}"
            )
        return days[0]

    def read_or_serial(self, text: str) -> date:
        """As `read`, but a spreadsheet's unformatted day number, such as 46470, is a date too."""
        return _SPREADSHEET_EPOCH + timedelta(int(text[:5])) if is_serial(text) else self.read(text)


@lru_cache(maxsize=4096)
def _readings(text: str) -> dict[str, date]:
    """The date in `text` under each order of day and month that makes it one, or under "any"."""
    text = _CLOCK.sub("", _WEEKDAY.sub("", " ".join(text[:80].casefold().split())))
    parts: dict[str, Sequence[str | int]] = {}
    if match := _YEAR_FIRST.fullmatch(text):
        parts["any"] = [part for part in match.groups() if part]
    elif match := _YEAR_LAST.fullmatch(text):
        parts = {"dmy": (match[4], match[3], match[1]), "mdy": (match[4], match[1], match[3])}
    elif match := next(filter(None, (form.fullmatch(text) for form in _NAMED_MONTH)), None):
        for month, name in enumerate(_MONTHS.split(), 1):
            if name.startswith(match["m"]):
                parts["any"] = (match["y"], month, match["d"])
    readings = {}
    for order, (year, number, day) in parts.items():
        century = 0 if len(str(year)) == 4 else 2000 if int(year) < 70 else 1900
        with suppress(ValueError):
            if 1900 <= century + int(year) < 2200:
                readings[order] = date(century + int(year), int(number), int(day))
    return readings


def is_date(text: str) -> bool:
    return bool(_readings(text))


def is_serial(text: str) -> bool:
    """Whether `text` may be a spreadsheet's day number, from 1954 to 2091."""
    return bool(re.fullmatch(r"[2-6][0-9]{4}(?:[.,]\d+)?", text))


def is_dated(text: str) -> bool:
    """Whether a time is given as a date or a day number, and not as years or a tenor."""
    return is_date(text) or is_serial(text)


def read_time(text: str, valuation_date: date | None, numbers: Numbers, dates: Dates) -> float:
    """Years from the valuation date, given as a number, a tenor or a date."""
    if is_dated(text):
        day = dates.read_or_serial(text)
        if valuation_date is None:
            raise Unreadable("a date needs a valuation_date in the market. Add one, or give years or a tenor")
        return (day - valuation_date).days / 365
    if (years := tenor_years(_NIGHTS.get(fold(text), text), valuation_date)) is not None:
        return years
    if not is_number(text):
        raise Unreadable("expected years (0.5), a tenor (6M), or a date that exists (2027-07-05)")
    return numbers.read(text)


def doubt_of_units(times: Iterable[str]) -> str | None:
    """Why these times are more likely days or months than years, if all are whole numbers without a unit."""
    return unit_doubt([int(text) if text.isdecimal() and len(text) < 5 else text for text in times])


def written_time(years: float, valuation_date: date | None) -> float | str:
    """A time as its date if it is a whole number of days from the valuation date, and otherwise in years."""
    days = round(365 * years)
    is_a_day = abs(days / 365 - years) < 1e-12
    return str(valuation_date + timedelta(days)) if valuation_date and is_a_day else years


def parse_time(text: str | float | date, valuation_date: date | None) -> float:
    """Years from the valuation date to `text`: a number, a tenor (6M) or a date, counted ACT/365F."""
    return parse_argument(lambda x: read_time(x, valuation_date, Numbers(), Dates()), text, "The time")


def parse_date(text: str, name: str, order: DateOrder | None = None) -> date:
    """A date given on the command line."""
    return parse_argument(Dates(order=order).read, text, name)


def parse_window(text: str | int, days: Iterable[date]) -> int:
    """How many of the latest returns a window holds: a count (250), a tenor (1Y), or a first date."""
    text = str(text).strip()
    if re.fullmatch(r"[0-9]{1,7}", text):
        return int(text)
    history = sorted(day.date() if isinstance(day, datetime) else day for day in days)
    years = parse_argument(lambda x: read_time(x, history[-1], Numbers(), Dates()), text, "The window")
    length = round(365 * (-years if is_date(text) else years))
    if (parts := tenor_parts(text)) and not parts[0] % 1 and years < 100:
        length = (history[-1] - months_after(history[-1], -int(parts[0]))).days + round(parts[1])
    count = sum((history[-1] - day).days <= length for day in history) - 1
    if count < 1:
        raise InputError(f"The window is {show(text)}; expected one that starts before {history[-1]}")
    return count
