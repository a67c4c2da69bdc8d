"""The quotes in one option-chain file, as they are written."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

from osmhedge.files.notation.symbols import Root, listed_option
from osmhedge.files.notation.times import DateOrder, Dates, doubt_of_units, is_dated, read_time
from osmhedge.files.notation.vocabulary import meaning, read_sign
from osmhedge.files.quotes.chain_layouts import Layout, find_header, layout_of
from osmhedge.files.quotes.sessions import read_stamp, session
from osmhedge.files.tables.columns import is_hole, optional
from osmhedge.files.tables.entry import Entry, Parsers, Values
from osmhedge.files.tables.table import Table, read_table
from osmhedge.files.tables.values import Unreadable
from osmhedge.inputs.errors import Notify, listing, show

_LONGEST = 500_000
_MOST_UNREADABLE = 0.1
"""The share of a file's quotes that may be unreadable. With more, the whole file is refused."""


@dataclass(frozen=True)
class ChainRow:
    """One quote. An unreadable one has whichever fields could be read."""

    row: int
    expiry: date | float | None = None
    strike: float | None = None
    type: float | None = None
    """1 for a call, and -1 for a put."""
    bid: float = 0.0
    ask: float = 0.0
    asset: str | None = None
    spot: float | None = None
    day: date | None = None
    traded: date | None = None
    exercise: str | None = None
    is_morning: bool = False
    """Whether it expires at the open."""
    has_root: bool = False
    """Whether its asset is named by an option's root, in which a digit marks an adjusted contract."""
    is_adjusted: bool = False
    is_unreadable: bool = False


def read_chain_rows(path: Path, order: DateOrder | None, notify: Notify) -> list[ChainRow]:
    table = read_table(path, find_header, "the columns expiry, strike, type, bid and ask", notify, _LONGEST)
    layout, sides = layout_of(table.header)
    parsers = _parsers(table, sides, order)
    stated = _stated(table, layout, parsers)
    for side, columns in sides.items():
        _check_columns(table, columns, {*stated, *["type"] * bool(side)})
    if not table.rows:
        table.fault("it has no quotes")
    table.check()
    rows = [
        _quote(
            Entry(table, row), columns, parsers, layout, stated | ({"type": read_sign(side)} if side else {})
        )
        for row in table.rows
        for side, columns in sides.items()
    ]
    if sum(row.is_unreadable for row in rows) > max(len(sides), _MOST_UNREADABLE * len(rows)):
        table.check()
    for fault in list(dict.fromkeys(table.faults))[:5]:
        notify(f"{fault}. That quote is left out.")
    return rows


def _check_columns(table: Table, columns: Mapping[str, int], stated: set[str]) -> None:
    needed = ("bid", "ask") if "symbol" in columns else ("expiry", "strike", "type", "bid", "ask")
    given = {*columns, *stated, *["expiry"] * ("days" in columns)}
    if missing := [name for name in needed if name not in given]:
        table.fault(f"it lacks the columns {listing(missing)}; the header has {listing(table.header)}")
    if doubt := doubt_of_units(table.column(columns.get("expiry"))):
        table.fault(f"{doubt}, or head them `days`")


def _stated(table: Table, layout: Layout, parsers: Parsers) -> dict[str, Any]:
    """What the layout, the lines over the header and the file's name say of all the quotes."""
    lines, texts = ["|".join(cells)[:500] for cells in table.above], dict(layout.known)
    for pattern, line in [(layout.file_name, table.path.stem), *product(layout.above, lines)]:
        texts = (match.groupdict() if (match := re.search(pattern, line)) else {}) | texts
    stated = {}
    for name, text in texts.items():
        try:
            stated["date" if name == "stamp" else name] = parsers[name](text.strip())
        except Unreadable as error:
            table.notice(f"ignored {show(text)}; {error}.")
    return stated


def _quote(
    entry: Entry, columns: Mapping[str, int], parsers: Parsers, layout: Layout, stated: Values
) -> ChainRow:
    table, row, values = entry.table, entry.row, entry.values
    if len(row.cells) > len(table.header) and table.delimiter:
        entry.fault(f"there are {len(row.cells)} cells; expected the header's {len(table.header)}")
    # A quote with no bid or no ask is no fault. It is left out later, and counted.
    filled = {name: c for name, c in columns.items() if name not in ("bid", "ask") or not is_hole(row.at(c))}
    entry.read_fields(filled, parsers)
    if "strike" in values:
        values["strike"] = round(values["strike"] * layout.strike_unit, 10)
    if ask := values.pop("spot_ask", None):
        values["spot"] = (values.get("spot", ask) + ask) / 2
    values = _with_root(dict(stated) | values)
    is_in_new_york = values.pop("is_listed") or layout.is_in_new_york
    days, expiry = values.pop("days", None), values.get("expiry")
    if days is not None and expiry is None:
        values["expiry"] = days / 365
    elif days is not None and isinstance(expiry, date):
        values.setdefault("date", expiry - timedelta(int(days)))
    for name, moment in (("day", values.pop("date", None)), ("traded", values.pop("traded", None))):
        values[name] = moment and (session(moment) if is_in_new_york else _day(moment))
    if missing := [name for name in ("expiry", "strike", "type") if name not in {*values, *entry.unreadable}]:
        entry.fault(f"it lacks {listing(missing)}, and has no option's symbol that says them")
    return ChainRow(row.number, **values, is_unreadable=entry.is_faulty)


def _with_root(values: dict[str, Any]) -> dict[str, Any]:
    """The values, with what an option's symbol or root adds. A symbol that is no option's is the asset's."""
    symbol, written = values.pop("symbol", ""), values.pop("root", "")
    if option := listed_option(symbol):
        terms: Values = {"expiry": option.expiry, "strike": option.strike, "type": read_sign(option.type)}
        values, root = terms | {"exercise": option.exercise} | values, option.listed_as
    else:
        values, root = ({"asset": symbol} if symbol and not written else {}) | values, Root(written)
    if not root.text:
        return values | {"is_listed": False}
    terms = {"asset": root.asset, "has_root": True, "is_morning": root.is_morning(values.get("expiry"))}
    if asset := values.get("asset"):
        terms |= {"has_root": False, "is_adjusted": root.unadjusted != root.text != asset.upper()}
        terms |= {} if option else {"exercise": root.exercise}
    return terms | values | {"is_listed": bool(option and option.is_in_the_us)}


def _day(moment: date) -> date:
    return moment.date() if isinstance(moment, datetime) else moment


def _parsers(table: Table, sides: Mapping[str, Mapping[str, int]], order: DateOrder | None) -> Parsers:
    def cells(*names: str) -> set[str]:
        return set(table.column(*(columns.get(name) for columns in sides.values() for name in names)))

    numbers = table.numbers(sorted(cells("strike", "bid", "ask", "spot")))
    days = Dates(filter(is_dated, cells("expiry", "date", "traded")), order)

    def expiry(text: str) -> date | float:
        return days.read_or_serial(text) if is_dated(text) else read_time(text, None, numbers, days)

    def moment(text: str) -> date:
        """A day, or a moment if the cell has a time with its zone. Midnight only stands for a day."""
        day = days.read_or_serial(text)
        with suppress(ValueError):
            if (stamp := datetime.fromisoformat(text)).tzinfo and (stamp.hour or stamp.minute):
                return stamp
        return day

    def price(text: str) -> float:
        if (value := numbers.read(text)) < 0:
            raise Unreadable("expected a price of 0 or more")
        return value

    def count(text: str) -> float:
        if not 0 <= (value := numbers.read(text.removesuffix("d"))) < 1e5:
            raise Unreadable("expected a number of days")
        return value

    def style(text: str) -> str:
        if (said := (meaning(text, "exercise") or {}).get("exercise")) not in ("european", "american"):
            raise Unreadable("expected european or american")
        return str(said)

    parsers: Parsers = {
        "expiry": expiry,
        "days": count,
        "strike": numbers.positive,
        "type": read_sign,
        "exercise": cache(style),
        "stamp": read_stamp,
        **dict.fromkeys(("bid", "ask"), price),
        **dict.fromkeys(("spot", "spot_ask"), lambda text: price(text) or None),
        **dict.fromkeys(("date", "traded"), moment),
        **dict.fromkeys(("is_morning", "is_adjusted"), lambda text: text != "0"),
    }
    named: dict[str, Any] = {"asset": lambda text: text.removeprefix("^"), "symbol": str, "root": str}
    return {name: optional(parse) for name, parse in parsers.items()} | named
