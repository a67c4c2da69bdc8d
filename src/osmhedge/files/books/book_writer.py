"""Writing a book as a file."""

from datetime import date
from pathlib import Path
from typing import Any

from osmhedge.files.notation.times import written_time
from osmhedge.files.tables.output import write_rows
from osmhedge.inputs.book import Book


def write_book(book: Book, path: str | Path, valuation_date: date | None = None) -> None:
    """Write a CSV file that `read_book` reads back as the same book.

    A `valuation_date` is written as each trade_date, and times as dates, so that the trades keep
    their dates in a later market. In a market with a date, a count of dates is read on calendar months.
    """
    pinned = {} if valuation_date is None else {"trade_date": str(valuation_date)}
    names = list(dict.fromkeys(name for trade in book.trades for name in type(trade).model_fields))
    rows = [
        [*(_cell(name, getattr(trade, name, None), valuation_date) for name in names), *pinned.values()]
        for trade in book.trades
    ]
    write_rows([*names, *pinned], rows, path)


def _cell(name: str, value: Any, today: date | None) -> Any:
    if name == "maturity":
        return written_time(value, today)
    if name in ("exercise", "observations", "monitoring") and isinstance(value, tuple):
        value = tuple(written_time(time, today) for time in value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, tuple):
        return value
    # A lone whole number would be read as a count of dates.
    return "|".join(map(str, value)) + (
        "|" if name not in ("underlyings", "weights", "initial") and len(value) == 1 else ""
    )
