"""What a desk holds now, from its own list, a broker's statement or an earlier ticket."""

import math
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from osmhedge.files.books.position_table import (
    HEADINGS,
    QUANTITY,
    SYMBOL,
    PositionTable,
    Readers,
    Values,
    words,
)
from osmhedge.files.notation.symbols import listed_option
from osmhedge.files.notation.times import Dates
from osmhedge.files.tables.columns import Columns
from osmhedge.files.tables.table import NO_HEADER, Row, Table, is_pair, read_table
from osmhedge.files.tables.values import Names, Numbers, Unreadable, fold
from osmhedge.inputs.errors import Notify, listing, to_stderr

_COLUMNS = Columns(
    instrument=f"name asset ticker symbol {SYMBOL} id",
    underlyings="underlying underlying_symbol underlying_ticker",
    quantity=f"held holding holdings {QUANTITY} amount target",
    **HEADINGS,
)
_TICKET_NAME = re.compile(r" (?:put|call|exchange) \S+ \S+$")
_REMEDY = "If it does not matter, give the ticket --ignore-columns {}"


def read_holdings(
    path: str | Path,
    *,
    known: Collection[str] = (),
    ignore_columns: Collection[str] = (),
    notify: Notify = to_stderr,
) -> dict[str, float]:
    """The units held of each instrument, from `instrument,held` rows or from an earlier ticket.

    Names stay as written. Only an option that a broker describes, by its symbol or in columns, is named as
    a ticket names it (`AAA call 105 2027-06-17`), unless it is one of the `known` instruments.
    """
    table = read_table(path, _find_header, "the columns instrument and held", notify)
    table.header = table.header or ["instrument", "held"]
    is_ticket = _reduce_ticket(table)
    positions = PositionTable(table, _COLUMNS, Names(()), ignore_columns, _REMEDY)
    positions.screen(("instrument", "quantity", "side", "multiplier"), is_summed=False)
    for column, fields in (
        ("instrument", {"instrument", "underlyings"}),
        ("held", {"quantity", "long", "short"}),
    ):
        if not fields & positions.sources.keys():
            table.fault(f"the column {column!r} is missing; the header has {listing(table.header)}")
            table.check()
    numbers = table.numbers(positions.cells("quantity", "long", "short", "multiplier", "strike"))
    terms, sizes = _term_readers(positions, numbers), positions.size_readers(numbers)
    holdings: dict[str, float] = {}
    for row in table.rows:
        labels = [str(row.at(c)) for f in ("instrument", "underlyings") for c in positions.sources.get(f, ())]
        if positions.is_remark(row, labels):
            continue
        name = next(filter(None, labels), "")
        is_named = is_ticket or name in known or bool(_TICKET_NAME.search(name))
        values, unreadable = positions.read(row, sizes if is_named else {**terms, **sizes}, name)
        units: float | None = None
        try:
            if not (is_named or unreadable):
                name = _name(positions, row, values, labels)
            if not unreadable and (units := positions.units(row, values)) is None:
                raise Unreadable("held is empty; expected a number")
        except Unreadable as error:
            table.fault(str(error), row, name)
        if not name or name in holdings:
            table.fault(f"instrument is {'repeated' if name else 'empty'}; expected each one once", row, name)
        holdings[name] = units or 0.0
    table.check()
    if (last := next(reversed(holdings), "")).casefold() == "total" and last not in known:
        *others, total = holdings.values()
        if others and math.isclose(total, math.fsum(others), abs_tol=0.01):
            table.notice(f"ignored the last row, {last!r}, which adds up the others.")
            del holdings[last]
    positions.report()
    return holdings


def _find_header(rows: Sequence[list[str]]) -> int | None:
    index = _COLUMNS.find_header(rows)
    return NO_HEADER if index is None and is_pair(rows[0]) else index


def _reduce_ticket(table: Table) -> bool:
    """If the table is a ticket, keep only its instruments and targets."""
    headings = list(map(fold, table.header))
    if not {"instrument", "target", "held", "trade"} <= set(headings):
        return False
    table.notice("this is a ticket, so its trades are taken as done: the holdings are its target column.")
    table.drop_overlong_rows()
    kept = [headings.index("instrument"), headings.index("target")]
    table.header = ["instrument", "held"]
    table.rows = [Row(row.number, [row.at(column) for column in kept]) for row in table.rows]
    return True


def _term_readers(positions: PositionTable, numbers: Numbers) -> Readers:
    dates = Dates(positions.cells("maturity"))
    return {
        "type": lambda text: words(text, "type", "call or put"),
        "strike": lambda text: {"strike": strike} if (strike := numbers.read(text)) else {},
        "maturity": lambda text: {"expiry": dates.read_or_serial(text)},
    }


def _name(positions: PositionTable, row: Row, values: Values, labels: Sequence[str]) -> str:
    """A row's instrument. A listed option's multiplier is added to `values`."""
    labels = list(filter(None, labels))
    terms = [values.get(key) for key in ("type", "strike", "expiry")]
    plain = [label for label in labels if not listed_option(label)]
    if option := next(filter(None, map(listed_option, labels)), None):
        stated = [option.type, option.strike, option.expiry]
        if any(own not in (None, term) for own, term in zip(terms, stated, strict=True)):
            raise Unreadable("the terms are not those of the option's symbol; expected the two to agree")
        if faults := positions.add_contract_size(row, values, option):
            raise Unreadable(faults[0])
        terms, plain = list(stated), [option.root]
    elif not any(terms):
        values.setdefault("payoff", "stock")
        return labels[0] if labels else ""
    if not (all(terms) and plain):
        raise Unreadable("an option needs its asset, type, strike and expiry date; expected all four")
    asset = next(iter(positions.texts(row, "underlyings")), plain[0])
    return f"{asset} {terms[0]} {terms[1]:.10g} {terms[2]}"
