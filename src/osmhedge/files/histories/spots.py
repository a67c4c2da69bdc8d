"""The spots of a ticket's date, and the closes that lead up to it."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from functools import partial
from pathlib import Path

from osmhedge.files.histories.history import Reading, read_price, read_prices
from osmhedge.files.histories.price_layout import PRICE_COLUMNS, find_dated_header
from osmhedge.files.notation.tickers import Tickers
from osmhedge.files.notation.times import is_date
from osmhedge.files.tables.table import Row, Table, best_row, is_pair, read_table
from osmhedge.files.tables.values import Names, is_number
from osmhedge.inputs import dates
from osmhedge.inputs.errors import Notify, listing, show, to_stderr
from osmhedge.inputs.market import Market


def read_spots(
    path: str | Path,
    market: Market,
    day: date | None = None,
    reading: Reading = Reading(),
    *,
    notify: Notify = to_stderr,
) -> tuple[float, ...]:
    """Each risk factor's value, from `asset,spot` rows, one wide row, or a history's closes on `day`.

    Without a `day`, a history gives its latest closes.
    """
    table = _spots_table(path, market, notify)
    spots = _stated(table, market, day, reading)
    for factor, (level, _) in market.other_factors.items():
        if factor not in spots:
            table.notice(f"there is no {factor!r}, so it is the market's, {level:g}.")
            spots[factor] = level
    when = f" up to {day}" if day and _is_history(table) else ""
    for factor in market.factors:
        if factor not in spots:
            table.fault(
                f"there is no spot for {factor!r}{when}; expected one for each of {listing(market.names)}"
            )
    table.check()
    return tuple(spots[factor] or 0.0 for factor in market.factors)


def read_some_spots(
    path: Path, market: Market, day: date | None, reading: Reading, notify: Notify
) -> dict[str, float]:
    """As `read_spots`, from a file that may leave out all the assets but one."""
    table = _spots_table(path, market, notify)
    spots = {name: spot for name, spot in _stated(table, market, day, reading).items() if spot}
    if not spots and not table.faults:
        table.fault(f"it has no spot for {listing(market.names)}")
    table.check()
    return spots


def _stated(table: Table, market: Market, day: date | None, reading: Reading) -> dict[str, float | None]:
    if _is_history(table):
        return _closes_on(table, market, day, reading)
    return _listed_spots(table, Tickers(market.factors))


def is_history(path: str | Path, market: Market) -> bool:
    """Whether a file of spots has dates."""
    return _is_history(_spots_table(path, market, lambda notice: None))


def _spots_table(path: str | Path, market: Market, notify: Notify) -> Table:
    expected = f"the columns asset and spot, or a column for each of {listing(market.factors)}"
    return read_table(
        path, partial(_find_spots_header, Names(market.factors)), expected, notify, names=market.factors
    )


def _is_history(table: Table) -> bool:
    return (
        bool(table.header) and find_dated_header([table.header, *(row.cells for row in table.rows[:2])]) == 0
    )


def _closes_on(table: Table, market: Market, day: date | None, reading: Reading) -> dict[str, float | None]:
    """Each factor's close on `day`. That of the weekday before will do, unless an ex-date lies between."""
    closes = {
        name: prices.closes for name, prices in read_prices(table, market.factors, reading, day).items()
    }
    last = {name: max(series) for name, series in closes.items() if series}
    day, start = day or max(last.values(), default=date.max), market.valuation_date
    for name, latest in ((name, latest) for name, latest in last.items() if latest < day):
        weekdays = sum((day - timedelta(n)).weekday() < 5 for n in range(min((day - latest).days, 7)))
        ex_dates = market.ex_dates([market.names.index(name)]) if name in market.names else ()
        if weekdays > 1 or (
            start and dates.within(ex_dates, *((x - start).days / 365 for x in (latest, day)))
        ):
            table.fault(
                f"the last close of {name!r} is of {latest}; expected one of {day}. Ask for the ticket at "
                "the date of the closes, or give the spots as rows of asset and spot"
            )
        else:
            table.notice(f"{name!r} has no close on {day}, so its spot is that of {latest}.")
    return {name: series[last[name]] if series else None for name, series in closes.items()}


def _find_spots_header(names: Names, rows: Sequence[list[str]]) -> int | None:
    if (index := PRICE_COLUMNS.find_header(rows)) is not None:
        return index
    if sum(any(map(is_date, row)) for row in rows) > 2 and (index := find_dated_header(rows)) is not None:
        return index
    counts = list(map(names.count_in, rows))
    if (index := best_row(counts, 1)) is None:
        return None
    row = list(filter(None, rows[index]))
    if counts[index] == 1 and len(row) == 2 and names.find(row[0]) and is_number(row[1]):
        # Pairs under no header, or under headings of the user's own.
        while index and is_pair(rows[index - 1]):
            index -= 1
        return index - 1
    return index


def _listed_spots(table: Table, names: Tickers) -> dict[str, float | None]:
    cells = list(_spot_cells(table, names))
    numbers = table.numbers(text for _, _, text in cells)
    spots: dict[str, float | None] = {}
    spelt = {
        label: name
        for name, labels in names.among(label for _, label, _ in cells).items()
        for label in labels
    }
    for row, label, text in cells:
        if (name := spelt.get(label)) in spots:
            table.fault(f"{show(label)} is repeated; expected each asset once", row)
        elif name is not None:
            spots[name] = table.read(
                partial(read_price, factor=name, numbers=numbers), text, "spot", row, name
            )
    if extra := [label for _, label, _ in cells if label and label not in spelt]:
        table.notice(f"ignored {listing(extra)}, which the market does not have.")
    return spots


def _spot_cells(table: Table, names: Names) -> Iterator[tuple[Row, str, str]]:
    """The row, the asset's label and the text of each spot, in one wide row or in a row for each asset."""
    headed = PRICE_COLUMNS.locate(table.header).keys()
    if names.count_in(table.header) and not {"asset", "spot"} <= headed:
        table.drop_overlong_rows()
        if len(table.rows) > 1:
            table.fault(f"there are {len(table.rows)} rows of spots; expected one, or a date column")
        return (
            (row, name, row.at(column)) for row in table.rows[-1:] for column, name in enumerate(table.header)
        )
    if len(headed) < 2:
        table.header = ["asset", "spot"]
    columns = PRICE_COLUMNS.bind(table, ("asset", "spot"))
    if not {"asset", "spot"} <= columns.keys():
        table.check()
    return ((row, row.at(columns["asset"]), row.at(columns["spot"])) for row in table.rows)
