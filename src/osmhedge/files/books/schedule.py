"""A trade's maturity and other dates, as times from the valuation date."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial
from typing import Any

from osmhedge.files.books.position_table import PositionTable
from osmhedge.files.notation.symbols import ListedOption
from osmhedge.files.notation.times import Dates, is_date, is_dated, read_time
from osmhedge.files.notation.vocabulary import BERMUDAN, meaning, read_words
from osmhedge.files.tables.entry import Entry, Values
from osmhedge.files.tables.values import Numbers, Unreadable, is_number, items
from osmhedge.inputs.dates import TOLERANCE, evenly, months_after, tenor_parts
from osmhedge.inputs.errors import show
from osmhedge.inputs.limits import MAX_DATES, MAX_MATURITY
from osmhedge.inputs.periods import WORDS, Period, whole_months
from osmhedge.inputs.trade import exercise_time_fault

RECENT = 7 / 365
"""A trade_date this many years ahead, or a maturity this many years past, is not taken for a slip."""
_EXPECTED = f"european, american, {WORDS}, a number of dates, or times separated by |"


class TradeEntry(Entry):
    """A row of a book, with what its other terms are read against."""

    option: ListedOption | None = None
    """The listed option that the row's symbol names."""
    start: float | None = None
    """The years from the valuation date to the trade_date, which are negative if that has passed."""
    ends_on_a_date = False
    """Whether the maturity was given as a date, and not as years or a tenor."""
    has_matured = False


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

    def add_start(self, entry: TradeEntry) -> None:
        texts = self._positions.texts(entry.row, "trade_date")
        starts = [entry.read("trade_date", self._start, text) for text in texts]
        entry.start = starts[0] if starts else None

    def _start(self, text: str) -> float:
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
        """What a cell of exercise says: a style under the key `exercise`, or a schedule under `dates`."""
        if not re.search(r"\d", text) and not Period.named(text):
            return read_words(text, "exercise", _EXPECTED)
        return {"dates": self.dates(text, start, "exercise dates")}

    def dates(self, text: str, start: float, name: str = "dates") -> Any:
        """A count, times, or a period or lone tenor, which `pinned` settles once the maturity is known."""
        if period := Period.named(text):
            return period
        if tenor_parts(text):
            return _Tenor(text, self.time(text, start))
        if is_number(text) and not is_dated(text) and (count := self._numbers.read(text)).is_integer():
            if not 1 <= count <= MAX_DATES:
                raise Unreadable(f"a whole number counts the {name}. Expected 1 to {MAX_DATES:,}")
            return int(count)
        if _listed(text) == [text]:
            return (self.time(text, start),)
        times = []
        for item in _listed(text):
            try:
                times.append(self.time(item, start, self._list_numbers))
            except Unreadable as error:
                raise Unreadable(f"for {show(item)}, {error}") from None
        return tuple(times)

    def pinned(self, entry: TradeEntry, name: str, dates: Any) -> Any:
        """A schedule as times from today, past ones included, or as a count of equal periods from today."""
        maturity, start = entry.values.get("maturity", 0.0), entry.start
        if isinstance(dates, _Tenor):
            dates = _meant(dates, name, maturity, start or 0.0)
        if isinstance(dates, tuple | str) or not 0 < (life := maturity - (start or 0.0)) <= 2 * MAX_MATURITY:
            return dates if isinstance(dates, tuple | str) else 1
        first_day = self._day(start or 0.0)
        months = first_day and whole_months(first_day, life)
        if start is None and entry.ends_on_a_date and dates != 1:
            if isinstance(dates, Period) and months and 365 * life > _days(first_day, months) + 0.5:
                raise Unreadable(f"the first {name} date may be within days; expected a trade_date, to tell")
            self._positions.assume(
                entry.row,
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

    def check_maturity(self, entry: TradeEntry, labels: Sequence[str]) -> None:
        """Mark a trade that has matured. A past maturity that is more likely a slip is a fault."""
        written, start = self._positions.texts(entry.row, "maturity"), entry.start
        entry.ends_on_a_date = is_a_date = is_dated(written[0]) if written else entry.option is not None
        if (maturity := entry.values.get("maturity")) is None or maturity > TOLERANCE:
            return
        if not (maturity > start if start is not None else is_a_date and maturity >= -RECENT):
            hint = ", or a trade_date before it, which leaves a trade out once it has matured" * is_a_date
            reason = f"it has expired. Expected a time after {self._today or 0}{hint}"
        elif maturity + entry.values.get("pay_lag", 0.0) > TOLERANCE:
            reason = "its last payment is fixed and not yet made. Count that cash apart, and delete the row"
        else:
            entry.has_matured = True
            return
        entry.fault(f"maturity is {show((written or labels)[0])}; {reason}", "maturity")
        del entry.values["maturity"]

    def add_exercise(self, entry: TradeEntry) -> None:
        """Turn a row's style and `dates` into its `exercise` from today on, or raise Unreadable."""
        values = entry.values
        style, written, maturity = values.get("exercise"), values.pop("dates", None), values.get("maturity")
        if written is None:
            if style == BERMUDAN:
                raise Unreadable(f"exercise is bermudan, with no dates; expected {_EXPECTED}")
            return
        is_at_maturity = written in (1, (maturity,)) or getattr(written, "time", 0) == maturity
        if style == "american" or (style == "european" and not is_at_maturity):
            raise Unreadable(f"exercise is {style}, but has dates too; expected bermudan, or no dates")
        if maturity is None:
            return
        dates = values["exercise"] = self.pinned(entry, "exercise", written)
        if isinstance(written, tuple | _Tenor):
            self._check_exercise_times(entry, dates)
        if isinstance(dates, int) or "exercise" in entry.unreadable:
            return
        if min(dates) <= TOLERANCE:
            self._positions.assume(entry.row, "exercise dates up to today are dropped in {rows}.")
        if min(map(abs, dates)) <= TOLERANCE:
            self._positions.assume(entry.row, "today is an exercise date in {rows}, and is taken as unused.")
        values["exercise"] = tuple(time for time in dates if time > TOLERANCE) or "european"

    def _check_exercise_times(self, entry: TradeEntry, times: Sequence[float]) -> None:
        """Refuse the times that lie outside the trade's life, named as the user wrote them."""
        start, texts = entry.start, partial(self._positions.texts, entry.row)
        cell = next(text for text in texts("exercise") if not meaning(text, "exercise"))
        stated = "".join(f" (maturity is {show(text)})" for text in texts("maturity")[:1])
        for text, time in zip(_listed(cell), times, strict=True):
            has_passed = time <= TOLERANCE and (start is not None or is_dated(text))
            subject = f"the exercise date {show(text)}"
            if start is not None and time <= start:
                entry.fault(f"{subject} is not after the trade_date; expected a later one", "exercise")
            elif not has_passed and (fault := exercise_time_fault(time, entry.values["maturity"])):
                entry.fault(f"{subject} {fault}{stated}", "exercise")


def _listed(text: str) -> list[str]:
    """The times in a cell. Dates and tenors may be separated by commas or semicolons too."""
    parts = re.split(" *[,;] *", text)
    is_split = not is_dated(text) and all(is_date(part) or tenor_parts(part) for part in parts)
    return parts if is_split else items(text)


def _meant(tenor: _Tenor, name: str, maturity: float, start: float) -> Period | tuple[float]:
    """A lone tenor as a period or as one date. Observations end at maturity, so for them it is a period."""
    months, days = tenor_parts(tenor.text) or (0, 0)
    periods = (maturity - start) / max(tenor.time - start, TOLERANCE)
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
    """Years without their rounding error, if they are a whole number of days."""
    return day if abs((day := round(365 * years) / 365) - years) < 1e-12 else years
