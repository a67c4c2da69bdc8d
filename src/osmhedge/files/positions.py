"""A desk's state today: its spots, its holdings, and the instruments that it can trade."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from osmhedge.files.columns import Columns, Parsers, optional, read_fields
from osmhedge.files.history import read_price, read_prices
from osmhedge.files.holdings import read_holdings
from osmhedge.files.price_layout import PRICE_COLUMNS, find_dated_header
from osmhedge.files.table import Row, Table, is_pair, read_table
from osmhedge.files.times import Dates, is_date, is_dated, read_maturity, read_time
from osmhedge.files.values import Names, Numbers, Unreadable, is_number
from osmhedge.inputs.checks import unknown_assets
from osmhedge.inputs.errors import InputError, Notify, listing, show, to_stderr
from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.limits import MAX_INSTRUMENTS
from osmhedge.inputs.market import Market

__all__ = ["read_holdings", "read_instruments", "read_spots"]

_INSTRUMENTS = Columns(
    type="kind option_type",
    asset="underlying underlyings assets ticker",
    other="other_asset second_asset asset_2",
    strike="strike_price ratio",
    maturity="maturity_date expiry expiry_date expiration",
    name="id instrument",
)


def read_spots(path: str | Path, market: Market, *, notify: Notify = to_stderr) -> tuple[float, ...]:
    """Each risk factor's value, from `asset,spot` rows, one wide row, or the latest date of a history."""
    names = Names(market.factors)
    expected = f"the columns asset and spot, or a column for each of {listing(market.factors)}"
    table = read_table(path, partial(_find_spots_header, names), expected, notify)
    is_history = (
        table.header and find_dated_header([table.header, *(row.cells for row in table.rows[:2])]) == 0
    )
    spots = _latest_closes(table, market) if is_history else _listed_spots(table, names)
    for factor, (level, _) in market.other_factors.items():
        if factor not in spots:
            table.notice(f"there is no {factor!r}, so it is the market's, {level:g}.")
            spots[factor] = level
    for factor in market.factors:
        if factor not in spots:
            table.fault(f"there is no spot for {factor!r}; expected one for each of {listing(market.names)}")
    table.check()
    return tuple(spots[factor] or 0.0 for factor in market.factors)


def _find_spots_header(names: Names, rows: Sequence[list[str]]) -> int | None:
    if (index := PRICE_COLUMNS.find_header(rows)) is not None:
        return index
    if sum(any(map(is_date, row)) for row in rows) > 2 and (index := find_dated_header(rows)) is not None:
        return index
    counts = [len(set(map(names.find, row)) - {None}) for row in rows]
    index = counts.index(max(counts))
    if not counts[index]:
        return None
    row = list(filter(None, rows[index]))
    if counts[index] == 1 and len(row) == 2 and names.find(row[0]) and is_number(row[1]):
        # Pairs under no header, or under headings of the user's own.
        while index and is_pair(rows[index - 1]):
            index -= 1
        return index - 1
    return index


def _latest_closes(table: Table, market: Market) -> dict[str, float | None]:
    closes = {name: prices.closes for name, prices in read_prices(table, market.factors).items()}
    last = {name: max(series) for name, series in closes.items() if series}
    for name, day in last.items():
        if day < max(last.values()):
            table.notice(f"{name!r} has no price on {max(last.values())}, so its spot is that of {day}.")
    return {name: series[last[name]] if series else None for name, series in closes.items()}


def _listed_spots(table: Table, names: Names) -> dict[str, float | None]:
    cells = list(_spot_cells(table, names))
    numbers = table.numbers(text for _, _, text in cells)
    spots: dict[str, float | None] = {}
    for row, label, text in cells:
        if (name := names.find(label)) in spots:
            table.fault(f"{show(label)} is repeated; expected each asset once", row)
        elif name is not None:
            spots[name] = table.read(
                partial(read_price, factor=name, numbers=numbers), text, "spot", row, name
            )
    if extra := [label for _, label, _ in cells if label and names.find(label) is None]:
        table.notice(f"ignored {listing(extra)}, which the market does not have.")
    return spots


def _spot_cells(table: Table, names: Names) -> Iterator[tuple[Row, str, str]]:
    if (
        any(map(names.find, table.header))
        and not {"asset", "spot"} <= PRICE_COLUMNS.locate(table.header).keys()
    ):
        table.drop_overlong_rows()
        if len(table.rows) > 1:
            table.fault(f"there are {len(table.rows)} rows of spots; expected one, or a date column")
        return (
            (row, name, row.at(column)) for row in table.rows[-1:] for column, name in enumerate(table.header)
        )
    if len(PRICE_COLUMNS.locate(table.header)) < 2:
        table.header = ["asset", "spot"]
    columns = PRICE_COLUMNS.bind(table, ("asset", "spot"))
    if not {"asset", "spot"} <= columns.keys():
        table.check()
    return ((row, row.at(columns["asset"]), row.at(columns["spot"])) for row in table.rows)


def read_instruments(
    path: str | Path, market: Market, *, notify: Notify = to_stderr
) -> tuple[Instrument, ...]:
    """The options that a hedge may use. An empty strike is at the money."""
    expected = f"the columns {listing(Instrument.model_fields)}"
    table = read_table(path, _INSTRUMENTS.find_header, expected, notify, MAX_INSTRUMENTS)
    if not 1 <= len(table.rows) <= MAX_INSTRUMENTS:
        raise InputError(
            f"{path}: there are {len(table.rows):,} instruments; expected 1 to {MAX_INSTRUMENTS:,}"
        )
    required = ("type", "asset", "maturity")
    columns = _INSTRUMENTS.bind(table, required)
    parsers = _instrument_parsers(table, columns, market)
    _drop_expired(table, columns.get("maturity"), market)
    spots = {asset.name: asset.spot for asset in market.assets}
    instruments, first_rows = [], dict[object, int]()
    for row in table.rows:
        name = row.at(columns.get("name"))
        values, unreadable = read_fields(table, row, columns, parsers, name)
        unreadable |= set(required) - columns.keys()
        valid, faults = Instrument.examine(_completed(values, spots), unreadable)
        for field in ("asset", "other"):
            faults += unknown_assets(field, [valid[field]] if valid.get(field) else [], market.names)
        terms = tuple(value for field, value in valid.items() if field != "name")
        for key in [] if faults or unreadable else filter(None, (terms, name)):
            if first_rows.setdefault(key, row.number) != row.number:
                faults = [f"it repeats the name or the terms of row {first_rows[key]}; expected each once"]
        for fault in faults:
            table.fault(fault, row, name)
        instruments.append(valid)
    table.check()
    return tuple(Instrument(**fields) for fields in instruments)


def _drop_expired(table: Table, column: int | None, market: Market) -> None:
    """A desk keeps its table from day to day. If no row would be left, each is refused as expired."""
    dates, expired = Dates(table.column(column)), set()
    for row in table.rows:
        with suppress(Unreadable):
            if (
                is_dated(text := row.at(column))
                and read_time(text, market.valuation_date, Numbers(), dates) <= 0
            ):
                expired.add(row.number)
    if 0 < len(expired) < len(table.rows):
        table.notice(f"left out row {listing(sorted(expired))}, expired by {market.valuation_date}.")
        table.rows = [row for row in table.rows if row.number not in expired]


def _instrument_parsers(table: Table, columns: dict[str, int], market: Market) -> Parsers:
    names = Names(market.names)
    numbers = table.numbers(table.column(columns.get("strike"), columns.get("maturity")))
    dates = Dates(table.column(columns.get("maturity")))
    kinds = {"p": "put", "c": "call", "margrabe": "exchange"}
    strike = optional(lambda text: None if text.casefold() == "atm" else numbers.read(text))
    return {
        "type": lambda text: kinds.get(text.casefold(), text.casefold()),
        "asset": lambda text: "|".join(names.spell(part.strip()) for part in text.split("|")),
        "other": lambda text: names.find(text) or optional(str)(text),
        "strike": strike,
        "maturity": lambda text: read_maturity(text, market.valuation_date, numbers, dates),
        "name": str,
    }


def _completed(values: dict[str, Any], spots: dict[str, float]) -> dict[str, Any]:
    """With the pair A|B split, and the strike at the money unless one is given."""
    if "|" in values.get("asset", "") and "other" not in values:
        values["asset"], values["other"] = values["asset"].split("|", 1)
    at_the_money = spots.get(values.get("asset", ""), 1.0) / spots.get(values.get("other", ""), 1.0)
    return {"strike": at_the_money, **values}
