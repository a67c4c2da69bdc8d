"""The table of the options that a hedge may trade."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from osmhedge.files.notation.screening import screen
from osmhedge.files.notation.times import Dates, is_dated, read_time
from osmhedge.files.tables.columns import Columns, optional
from osmhedge.files.tables.entry import Entry, Parsers
from osmhedge.files.tables.table import Table, read_table
from osmhedge.files.tables.values import Names, Numbers, Unreadable
from osmhedge.inputs.checks import unknown_assets
from osmhedge.inputs.errors import InputError, Notify, listing, to_stderr
from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.limits import MAX_INSTRUMENTS
from osmhedge.inputs.market import Market

_INSTRUMENTS = Columns(
    type="kind option_type",
    asset="underlying underlyings assets ticker",
    other="other_asset second_asset asset_2",
    strike="strike_price ratio",
    maturity="maturity_date expiry expiry_date expiration",
    name="id instrument",
)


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
    for column in (column for column in range(len(table.header)) if column not in columns.values()):
        screen(table, column, table.column(column), "options", "Delete it", harmless=("symbol", "volume"))
    parsers = _instrument_parsers(table, columns, market)
    _drop_expired(table, columns.get("maturity"), market)
    spots = {asset.name: asset.spot for asset in market.assets}
    instruments, first_rows = [], dict[object, int]()
    for row in table.rows:
        entry = Entry(table, row, row.at(columns.get("name")))
        entry.read_fields(columns, parsers)
        entry.unreadable |= set(required) - columns.keys()
        valid, faults = Instrument.examine(_completed(entry.values, spots), entry.unreadable)
        for field in ("asset", "other"):
            faults += unknown_assets(field, [valid[field]] if valid.get(field) else [], market.names)
        terms = tuple(value for field, value in valid.items() if field != "name")
        for key in [] if faults or entry.unreadable else filter(None, (terms, entry.name)):
            if first_rows.setdefault(key, row.number) != row.number:
                faults = [f"it repeats the name or the terms of row {first_rows[key]}; expected each once"]
        for fault in faults:
            entry.fault(fault)
        instruments.append(valid)
    table.check()
    return tuple(Instrument(**fields) for fields in instruments)


def _drop_expired(table: Table, column: int | None, market: Market) -> None:
    """Leave out the rows whose expiry date has passed. If that is all of them, they stay, to be refused."""
    dates, expired = Dates(table.column(column)), set()
    for row in (row for row in table.rows if is_dated(row.at(column))):
        with suppress(Unreadable):
            if read_time(row.at(column), market.valuation_date, Numbers(), dates) <= 0:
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

    def maturity(text: str) -> float:
        if (years := read_time(text, market.valuation_date, numbers, dates)) <= 0:
            raise Unreadable(f"it has expired. Expected a time after {market.valuation_date or 0}")
        return years

    return {
        "type": lambda text: kinds.get(text.casefold(), text.casefold()),
        "asset": lambda text: "|".join(names.spell(part.strip()) for part in text.split("|")),
        "other": lambda text: names.find(text) or optional(str)(text),
        "strike": strike,
        "maturity": maturity,
        "name": str,
    }


def _completed(values: dict[str, Any], spots: dict[str, float]) -> dict[str, Any]:
    """The values with a pair A|B split into two assets, and a strike at the money unless one is given."""
    if "|" in values.get("asset", "") and "other" not in values:
        values["asset"], values["other"] = values["asset"].split("|", 1)
    at_the_money = spots.get(values.get("asset", ""), 1.0) / spots.get(values.get("other", ""), 1.0)
    return {"strike": at_the_money, **values}
