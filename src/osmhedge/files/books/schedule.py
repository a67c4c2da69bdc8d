"""A trade's maturity and other dates, as times from the valuation date."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

from osmhedge.files.books.position_table import PositionTable, Values, words
from osmhedge.files.notation.times import Dates, is_date, is_dated, read_time
from osmhedge.files.notation.vocabulary import BERMUDAN, meaning
from osmhedge.files.tables.table import Row
from osmhedge.files.tables.values import Numbers, Unreadable, is_number, items
from osmhedge.inputs.dates import evenly, months_after, tenor_parts
from osmhedge.inputs.errors import show
from osmhedge.inputs.limits import MAX_DATES, MAX_MATURITY
from osmhedge.inputs.periods import WORDS, Period, whole_months
from osmhedge.inputs.trade import exercise_time_fault

RECENT = 7 / 365
"""A book and its market may be this far apart in time, either way, without suggesting a slip."""
_TODAY = 1e-9
_EXPECTED = f"european, american, {WORDS}, a number of dates, or times separated by |"


@dataclass(frozen=True)
class _Tenor:
    """A lone tenor in a schedule, which may be one date or the period between all of them."""

    text: str
    time: float


class Schedules:
    """Reads the times of one book. `start` is the time of a trade's trade_date, from which its tenors run."""

    def __init__(
        self, positions: PositionTable, today: date | None, numbers: Numbers, list_numbers: Numbers
    ) -> None:
        self._positions, self._today = positions, today
        self._numbers, self._list_numbers = numbers, list_numbers
        cells = positions.cells("maturity", "exercise", "trade_date", "observations", "monitoring")
        self._dates = Dates(item.strip() for cell in cells for item in re.split("[|,;]", cell))

    def start(self, text: str) -> float:
        day = self._dates.read_or_serial(text)
        if self._today is None:
            raise Unreadable(
                "a date needs a valuation_date in the market. Add one, or count tenors from today with "
                "book.ignore_columns=[trade_date]"
            )
        if (start := (day - self._today).days / 365) > RECENT:
            raise Unreadable(f"a trade that starts later cannot be priced. Expected {self._today} or earlier")
        return start

    def time(self, text: str, start: float, numbers: Numbers | None = None) -> float:
        if is_dated(text):
            return read_time(text, self._today, numbers or self._numbers, self._dates)
        years = read_time(text, self._day(start), numbers or self._numbers, self._dates)
        return _on_a_day(start + years) if start else years

    def _day(self, start: float) -> date | None:
        return self._today and self._today + timedelta(round(365 * start))

    def exercise(self, text: str, start: float) -> Values:
        """A style as `exercise`, or a count or times as `dates`."""
        if not re.search(r"\d", text) and not Period.named(text):
            return words(text, "exercise", _EXPECTED)
        return {"dates": self.dates(text, start, "exercise dates")}

    def dates(self, text: str, start: float, name: str = "dates") -> Any:
        """A count, times, or what `pinned` turns into those once the maturity is known."""
        if period := Period.named(text):
            return period
        if tenor_parts(text):
            return _Tenor(text, self.time(text, start))
        if is_number(text) and not is_dated(text) and (count := self._numbers.read(text)).is_integer():
            if not 1 <= count <= MAX_DATES:
                raise Unreadable(f"a whole number counts the {name}. Expected 1 to {MAX_DATES:,}")
            return int(count)
        if not is_dated(text) and all(is_date(x) or tenor_parts(x) for x in re.split(" *[,;] *", text)):
            text = re.sub("[,;]", "|", text)
        if items(text) == [text]:
            return (self.time(text, start),)
        times = []
        for item in items(text):
            try:
                times.append(self.time(item, start, self._list_numbers))
            except Unreadable as error:
                raise Unreadable(f"for {show(item)}, {error}") from None
        return tuple(times)

    def pinned(
        self, row: Row, name: str, dates: Any, maturity: float, start: float | None, is_a_date: bool
    ) -> Any:
        """A schedule as times from the trade_date, with those that have passed, or else as a count."""
        if isinstance(dates, _Tenor):
            dates = _meant(dates, name, maturity, start or 0.0)
        if isinstance(dates, tuple | str) or not 0 < (life := maturity - (start or 0.0)) <= 2 * MAX_MATURITY:
            return dates if isinstance(dates, tuple | str) else 1
        first_day = self._day(start or 0.0)
        months = first_day and whole_months(first_day, life)
        if start is None and is_a_date and dates != 1:
            if isinstance(dates, Period) and months and 365 * life > _days(first_day, months) + 0.5:
                raise Unreadable(f"the first {name} date may be within days; expected a trade_date, to tell")
            self._positions.assume(
                row,
                f"the {name} dates of {{rows}} are counted from today, so they move with the valuation "
                "date. Add a trade_date to pin them.",
            )
        if isinstance(dates, int) and dates > 1 and months and months % dates == 0:
            dates = Period(months // dates)
        if isinstance(dates, Period):
            dates = dates.schedule(life, first_day)
        if isinstance(dates, int) and (not start or dates > MAX_DATES):
            return dates
        times = evenly(life, dates) if isinstance(dates, int) else dates
        return (*(_on_a_day((start or 0.0) + time) for time in times[:-1]), maturity)

    def has_matured(self, maturity: float, start: float | None, is_a_date: bool) -> bool:
        """Whether a trade is over. Unreadable if its maturity is more likely a slip than a date gone by."""
        if maturity > _TODAY:
            return False
        if maturity > start if start is not None else is_a_date and maturity >= -RECENT:
            return True
        hint = ", or a trade_date before it, which leaves a trade out once it has matured" * is_a_date
        raise Unreadable(f"it has expired. Expected a time after {self._today or 0}{hint}")

    def settle(self, row: Row, values: Values, start: float | None, is_a_date: bool) -> list[str]:
        """Turn a row's style and `dates` into its `exercise` from today on, and return any faults."""
        style, dates, maturity = values.get("exercise"), values.pop("dates", None), values.get("maturity")
        if dates is None:
            return [f"exercise is bermudan, with no dates; expected {_EXPECTED}"] * (style == BERMUDAN)
        if style == "american" or (
            style == "european" and dates not in (1, (maturity,)) and getattr(dates, "time", 0) != maturity
        ):
            return [f"exercise is {style}, but has dates too; expected bermudan, or no dates"]
        if maturity is None:
            return []
        is_listed = isinstance(dates, tuple | _Tenor)
        try:
            dates = values["exercise"] = self.pinned(row, "exercise", dates, maturity, start, is_a_date)
        except Unreadable as error:
            return [str(error)]
        if isinstance(dates, int):
            return []
        if is_listed and (faults := self._faults(row, dates, maturity, start)):
            return faults
        if min(dates) <= _TODAY:
            self._positions.assume(row, "exercise dates up to today are dropped in {rows}.")
        if min(map(abs, dates)) <= _TODAY:
            self._positions.assume(row, "today is an exercise date in {rows}, and is taken as unused.")
        values["exercise"] = tuple(time for time in dates if time > _TODAY) or "european"
        return []

    def _faults(self, row: Row, times: Sequence[float], maturity: float, start: float | None) -> list[str]:
        """Times outside the trade's life, named as the user wrote them."""
        cell = next(text for text in self._positions.texts(row, "exercise") if not meaning(text, "exercise"))
        stated = "".join(
            f" (maturity is {show(text)})" for text in self._positions.texts(row, "maturity")[:1]
        )
        faults = []
        for text, time in zip(items(cell), times, strict=True):
            if start is not None and time <= start:
                faults.append(
                    f"the exercise date {show(text)} is not after the trade_date; expected a later one"
                )
            elif (time > _TODAY or (start is None and not is_dated(text))) and (
                fault := exercise_time_fault(time, maturity)
            ):
                faults.append(f"the exercise date {show(text)} {fault}{stated}")
        return faults


def _meant(tenor: _Tenor, name: str, maturity: float, start: float) -> Period | tuple[float]:
    """A lone observation lies at the maturity, so a shorter tenor is a period. Elsewhere it may be either."""
    (months, days), periods = (
        tenor_parts(tenor.text) or (0, 0),
        (maturity - start) / max(tenor.time - start, 1e-9),
    )
    if periods < 1.05 or months % 1 or days % 1 or not months + days:
        return (tenor.time,)
    if name == "observation":
        return Period(int(months), int(days))
    if name == "exercise" and (periods < 2.5 or abs(periods / round(periods) - 1) > 0.03):
        return (tenor.time,)
    raise Unreadable(
        f"{name} is {show(tenor.text)}, which may be a period or one date; expected one of {WORDS}, a "
        f"number of dates, or {tenor.text}| for that date alone"
    )


def _days(start: date | None, months: int) -> int:
    return (months_after(start, months) - start).days if start else 0


def _on_a_day(years: float) -> float:
    """A sum of whole days, without its rounding."""
    return day if abs((day := round(365 * years) / 365) - years) < 1e-12 else years
