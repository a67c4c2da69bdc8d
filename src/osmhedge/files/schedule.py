"""A trade's maturity and other dates, as times from the valuation date."""

import re
from collections.abc import Sequence
from datetime import date
from typing import Any

from osmhedge.files.position_table import PositionTable, Values, words
from osmhedge.files.table import Row
from osmhedge.files.times import Dates, is_dated, read_time
from osmhedge.files.values import Numbers, Unreadable, is_number, items
from osmhedge.files.vocabulary import BERMUDAN, meaning
from osmhedge.inputs.errors import show
from osmhedge.inputs.limits import MAX_DATES
from osmhedge.inputs.trade import exercise_time_fault

RECENT = 7 / 365
"""A book and its market may be this far apart in time, either way, without suggesting a slip."""
_TODAY = 1e-9
_EXPECTED = "european, american, a number of dates, or times separated by |"


class Schedules:
    """Reads the times of one book. `start` is the time of a trade's trade_date, from which its tenors run."""

    def __init__(
        self, positions: PositionTable, today: date | None, numbers: Numbers, list_numbers: Numbers
    ) -> None:
        self._positions, self._today = positions, today
        self._numbers, self._list_numbers = numbers, list_numbers
        cells = positions.cells("maturity", "exercise", "trade_date", "observations", "monitoring")
        self._dates = Dates(item for cell in cells for item in items(cell))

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
        years = read_time(text, self._today, numbers or self._numbers, self._dates)
        return years if is_dated(text) else years + start

    def exercise(self, text: str, start: float) -> Values:
        """A style as `exercise`, or a count or times as `dates`."""
        if not re.search(r"\d", text):
            return words(text, "exercise", _EXPECTED)
        return {"dates": self.dates(text, start, "exercise dates")}

    def dates(self, text: str, start: float, name: str = "dates") -> int | tuple[float, ...]:
        """A count, or times."""
        if is_number(text) and not is_dated(text) and (count := self._numbers.read(text)).is_integer():
            if not 1 <= count <= MAX_DATES:
                raise Unreadable(f"a whole number counts the {name}. Expected 1 to {MAX_DATES:,}")
            return int(count)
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
        """A count of dates as times from the trade_date, if there is one, with those that have passed."""
        if not isinstance(dates, int):
            return dates
        if start is None and is_a_date and dates > 1:
            self._positions.assume(
                row,
                f"the {name} dates of {{rows}} are counted from today, so they move with the valuation "
                "date. Add a trade_date to pin them.",
            )
        return (
            (*(start + (maturity - start) * k / dates for k in range(1, dates)), maturity) if start else dates
        )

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
        if style == "american" or (style == "european" and dates not in (1, (maturity,))):
            return [f"exercise is {style}, but has dates too; expected bermudan, or no dates"]
        values["exercise"] = dates
        if maturity is None:
            return []
        if isinstance(dates, int):
            if isinstance(dates := self.pinned(row, "exercise", dates, maturity, start, is_a_date), int):
                return []
        elif faults := self._faults(row, dates, maturity, start):
            return faults
        if min(dates) <= _TODAY:
            self._positions.assume(row, "exercise dates up to today are dropped in {rows}.")
        if min(map(abs, dates)) <= _TODAY:
            self._positions.assume(
                row, "Warning: today is an exercise date in {rows}, and is taken as unused."
            )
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
