"""A history of closing prices, wide or long."""

from collections.abc import Callable, Iterator, Sequence
from datetime import date
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from osmhedge.files.columns import Columns, is_nothing
from osmhedge.files.table import Row, Table, read_table
from osmhedge.files.times import DateOrder, Dates, is_date, is_serial
from osmhedge.files.values import Names, Numbers, Unreadable, fold, is_number
from osmhedge.inputs.errors import Notify, listing, show, to_stderr

if TYPE_CHECKING:
    import pandas as pd

Closes = dict[str, dict[date, float]]

PRICE_COLUMNS = Columns(
    date="dates day trade_date as_of as_of_date datetime timestamp time datum",
    asset="ticker symbol factor name underlying security instrument stock ric id",
    spot="close closing_price close_price px_last price last last_price value level adj_close adjusted_close",
)
_EXPECTED = "a date column and a column for each asset, or the columns date, asset and close"


def read_history(
    path: str | Path,
    names: Sequence[str] | None = None,
    *,
    date_order: DateOrder | None = None,
    notify: Notify = to_stderr,
) -> "pd.DataFrame":
    """Closing prices by ascending date and by asset, NaN where an asset has none.

    With `names`, those assets alone are read, and each must be there. `date_order` settles dates such as
    03/04/2027 where the file does not.
    """
    table = read_table(path, find_dated_header, _EXPECTED, notify)
    closes = read_closes(table, names, date_order)
    for name in names or ():
        if name not in closes:
            table.fault(
                f"there are no prices for {name!r}; expected prices for each of {listing(names or ())}"
            )
    if not closes and not table.faults:
        table.fault(f"there are no prices; expected {_EXPECTED}")
    table.check()

    import pandas as pd

    days = sorted({day for series in closes.values() for day in series})
    columns = {name: [closes[name].get(day) for day in days] for name in names or closes}
    return pd.DataFrame(columns, index=pd.DatetimeIndex(days, name="date"), dtype=float)


def find_dated_header(rows: Sequence[list[str]]) -> int | None:
    """The widest row of headings that stands above a row with a date."""
    widths = {}
    for index, row in enumerate(rows):
        below = next((cells for cells in rows[index + 1 :] if sum(map(bool, cells)) > 1), [])
        column = _date_column(row, [below])
        if column is not None and len(row) > 1 and not any(map(is_date, row[: column + 1])):
            is_named = "date" in PRICE_COLUMNS.locate(row)
            if is_named or not (is_number(row[column]) or any(map(is_date, row))):
                widths[index] = (is_named, sum(map(bool, row)), index)
    return max(widths, key=widths.__getitem__, default=None)


def _date_column(header: Sequence[str], rows: Sequence[list[str]]) -> int | None:
    if (named := PRICE_COLUMNS.locate(header).get("date")) is not None:
        return named
    cells = rows[0][: len(header)] if rows else []
    unlabelled = 0 if cells and not header[0] and is_serial(cells[0]) else None
    return next((column for column, cell in enumerate(cells) if is_date(cell)), unlabelled)


def read_closes(table: Table, names: Sequence[str] | None, date_order: DateOrder | None = None) -> Closes:
    """Each asset's prices by date. Faults are noted in the table."""
    column = _date_column(table.header, [row.cells for row in table.rows if sum(map(bool, row.cells)) > 1])
    table.drop_overlong_rows()
    # pandas puts the dates' heading on a row of its own when the other headings take several.
    table.rows = [row for row in table.rows if len(row.cells) > 1 or fold(row.cells[0]) != "date"]
    if column is None:
        return {}
    wanted = Names(names or ())
    spell = cache(wanted.find if names else _first_spelling())
    cells = [(row, name, text) for row, label, text in _cells(table, column, names) if (name := spell(label))]
    numbers = table.numbers(text for _, _, text in cells)
    days = _days(table, column, date_order)

    closes: Closes = {}
    for row, name, text in cells:
        day = days.get(row.at(column))
        if _is_hole(text):
            continue
        try:
            price = read_price(text, name, numbers)
        except Unreadable as error:
            table.fault(f"the price of {name!r} is {show(text)}; {error}", row)
            closes.setdefault(name, {})
            continue
        series = closes.setdefault(name, {})
        if day is not None and series.setdefault(day, price) != price:
            table.fault(
                f"{name!r} is {text} on {day}, but {series[day]:g} above; expected one price a day", row
            )
    order = dict.fromkeys(name for _, name, _ in cells)
    if not names and (empty := [name for name in order if name not in closes]):
        table.notice(f"ignored {listing(empty)}, without any prices.")
    return {name: closes[name] for name in order if name in closes}


def read_price(text: str, factor: str, numbers: Numbers) -> float:
    """A spot, or a variance, which alone may be 0."""
    is_variance = factor.endswith(".variance")
    value = numbers.read(text, percent=is_variance)
    if value < 0 or (value == 0 and not is_variance):
        raise Unreadable("expected 0 or more" if is_variance else "expected a price above 0")
    return value


def _is_hole(text: str) -> bool:
    return is_nothing(text) or text.casefold() in ("nan", ".", "--", "#n/a n/a", "#na")


def _first_spelling() -> Callable[[str], str | None]:
    """Takes aaa and AAA for one asset."""
    seen: dict[str, str] = {}
    return lambda label: seen.setdefault(Names.key(label), str(label))


def _days(table: Table, column: int, order: DateOrder | None) -> dict[str, date | None]:
    """The date of each distinct cell. One that is not a date is reported once."""
    dates = Dates(table.column(column), order)
    days: dict[str, date | None] = {}
    for row in table.rows:
        if (text := row.at(column)) not in days:
            days[text] = table.read(dates.read_or_serial, text, "the date", row)
    return days


def _cells(table: Table, dated: int, names: Sequence[str] | None) -> Iterator[tuple[Row, str, str]]:
    """The row, the asset and the text of every price, whatever the layout."""
    found = PRICE_COLUMNS.locate(table.header)
    others = [column for column, heading in enumerate(table.header) if column != dated and heading]
    if len(others) == 2 and _lists_assets_by_date(table, others[0], dated):
        found = {"asset": others[0], "spot": others[1]} | found
    is_long = "asset" in found and "spot" in found
    is_one_asset = "spot" in found and (
        len(others) == 1 or {"open", "volume", "adjclose"} & set(map(fold, table.header))
    )
    if not (is_long or is_one_asset) or any(map(Names(names or ()).find, table.header)):
        yield from _wide_cells(table, dated, others)
        return
    used = (found.get("asset"), found["spot"])
    if extra := [table.header[column] for column in others if column not in used]:
        table.notice(f"read the prices in {table.header[found['spot']]!r}, and ignored {listing(extra)}.")
    only = names[0] if names and len(names) == 1 else table.path.stem
    if not is_long:
        table.notice(f"no column names the asset, so the prices are read as those of {only!r}.")
    for row in table.rows:
        name = row.at(found["asset"]) if is_long else only
        if name:
            yield row, name, row.at(found["spot"])
        else:
            table.fault(f"{table.header[found['asset']]} is empty; expected an asset's name", row)


def _lists_assets_by_date(table: Table, column: int, dated: int) -> bool:
    has_words = any(not (is_number(text) or _is_hole(text)) for text in table.column(column))
    return has_words and 1.5 * len(set(table.column(dated))) <= len(table.rows)


def _holds_names(table: Table, column: int) -> bool:
    return not any(map(is_number, table.column(column))) and not all(map(_is_hole, table.column(column)))


def _wide_cells(table: Table, dated: int, columns: list[int]) -> Iterator[tuple[Row, str, str]]:
    first: dict[str, int] = {}
    for column, heading in enumerate(table.header):
        if not heading and column > dated and any(table.column(column)):
            table.fault(f"column {column + 1} has values but no heading; expected an asset's name")
        elif column in columns and first.setdefault(Names.key(heading), column) != column:
            table.fault(f"the column {heading!r} is repeated; expected each asset once")
    prices = [column for column in first.values() if not _holds_names(table, column)]
    if remarks := [table.header[column] for column in first.values() if column not in prices]:
        table.notice(f"ignored {listing(remarks)}, with text and no prices.")
    return ((row, table.header[column], row.at(column)) for row in table.rows for column in prices)
