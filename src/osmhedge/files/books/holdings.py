"""What a desk holds now, from its own list, a broker's statement or an earlier ticket."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

from osmhedge.files.books.position_table import HEADINGS, QUANTITY, SYMBOL, PositionTable, Readers
from osmhedge.files.books.sizes import Sizes
from osmhedge.files.notation.symbols import listed_option
from osmhedge.files.notation.tickers import Tickers
from osmhedge.files.notation.times import Dates
from osmhedge.files.notation.vocabulary import read_words
from osmhedge.files.tables.columns import Columns
from osmhedge.files.tables.entry import Entry
from osmhedge.files.tables.table import NO_HEADER, Row, Table, is_pair, read_table
from osmhedge.files.tables.values import Numbers, Unreadable, fold
from osmhedge.inputs.errors import Notify, to_stderr

_COLUMNS = Columns(
    instrument=f"name asset ticker symbol {SYMBOL} id",
    underlyings="underlying underlying_symbol underlying_ticker",
    quantity=f"held holding holdings {QUANTITY} amount target",
    **HEADINGS,
)
_REQUIRED = {"instrument": ("instrument", "underlyings"), "held": ("quantity", "long", "short")}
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
    table = read_table(path, _find_header, "the columns instrument and held", notify, names=known)
    table.header = table.header or ["instrument", "held"]
    is_ticket = _reduce_ticket(table)
    positions = PositionTable(table, _COLUMNS, Tickers(()), ignore_columns, _REMEDY)
    positions.screen(("instrument", "quantity", "side", "multiplier"), is_summed=False)
    for name, fields in _REQUIRED.items():
        if not positions.columns(*fields):
            table.lacks(name)
            table.check()
    numbers = table.numbers(positions.cells("quantity", "long", "short", "multiplier", "strike"))
    terms, sizes = _term_readers(positions, numbers), Sizes(positions, numbers)
    holdings: dict[str, float] = {}
    for row in table.rows:
        labels = [str(text) for text in map(row.at, positions.columns("instrument", "underlyings")) if text]
        if positions.is_remark(row, labels):
            continue
        entry, units = Entry(table, row, labels[0] if labels else ""), None
        is_named = is_ticket or entry.name in known or bool(_TICKET_NAME.search(entry.name))
        positions.read(entry, sizes.readers if is_named else {**terms, **sizes.readers})
        with entry.noting_faults():
            if not (is_named or entry.unreadable):
                _name_option(entry, labels, positions, sizes)
            if not entry.unreadable and (units := sizes.units(entry)) is None:
                raise Unreadable("held is empty; expected a number")
        if not entry.name or entry.name in holdings:
            entry.fault(f"instrument is {'repeated' if entry.name else 'empty'}; expected each one once")
        holdings[entry.name] = units or 0.0
    table.check()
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
        "type": lambda text: read_words(text, "type", "call or put"),
        "strike": lambda text: {"strike": strike} if (strike := numbers.read(text)) else {},
        "maturity": lambda text: {"expiry": dates.read_or_serial(text)},
    }


def _name_option(entry: Entry, labels: Sequence[str], positions: PositionTable, sizes: Sizes) -> None:
    """If the row describes an option, name it as a ticket would. Any other row holds shares."""
    terms = [entry.values.get(key) for key in ("type", "strike", "expiry")]
    if option := next(filter(None, map(listed_option, labels)), None):
        in_symbol = [option.type, option.strike, option.expiry]
        if any(cell not in (None, term) for cell, term in zip(terms, in_symbol, strict=True)):
            raise Unreadable("the terms are not those of the option's symbol; expected the two to agree")
        sizes.add_contract_size(entry, option)
        terms, labels = list(in_symbol), [option.root]
    elif not any(terms):
        entry.values.setdefault("payoff", "stock")
        return
    if not (all(terms) and labels):
        raise Unreadable("an option needs its asset, type, strike and expiry date; expected all four")
    asset = next(iter(positions.texts(entry.row, "underlyings")), labels[0])
    entry.name = f"{asset} {terms[0]} {terms[1]:.10g} {terms[2]}"
