"""Brokers' statements that are more than one table of positions. Each layout is a row of `_STATEMENTS`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from osmhedge.files.tables.table import Row, Table
from osmhedge.files.tables.values import fold, is_number
from osmhedge.inputs.errors import show


@dataclass(frozen=True)
class _Statement:
    marks: str
    """The headings by which the layout is known. The first two are of the instrument and of the quantity."""
    end: str
    """The first cell of the row at which the positions end."""
    remark: str = ""
    """The first cell of any other row that is no position."""
    group: str = ""
    """The first cell of a row that names the asset of the rows under it."""
    option: str = ""
    """The first cell of an option's row under it, with the groups `size`, `expiry` and `terms`."""


_STATEMENTS = {
    "Trader Workstation's portfolio": _Statement(
        "financial_instrument_description position", "Cash Balances"
    ),
    "thinkorswim's position statement": _Statement(
        "instrument qty days trade_price mark",
        r"(?i)Overall Totals?:?|Cash & Sweep.*|OVERALL P/L.*",
        r"(?i)Subtotals?:?",
        r"[/$.]?[A-Z]{1,5}(?:[./][A-Z])?\d?",
        r"(?P<size>[1-9]\d*) (?:\(\w+\) )?(?P<expiry>\d\d? [A-Z]{3} \d\d) "
        r"(?:\[[AP]M\] )?(?P<terms>[\d.]+ (?:CALL|PUT))",
    ),
}


def flatten_statement(table: Table) -> None:
    """If the table is such a statement, leave only its positions, each whole in one row."""
    headings = list(map(fold, table.header))
    for name, layout in _STATEMENTS.items():
        marks = list(map(fold, layout.marks.split()))
        if headings[:2] != marks[:2] or not set(marks) <= set(headings):
            continue
        ends = (n for n, row in enumerate(table.rows) if re.fullmatch(layout.end, row.at(0)))
        if rest := table.rows[(end := next(ends, len(table.rows))) :]:
            table.notice(f"it is {name}, whose positions end before row {rest[0].number}.")
        table.rows = table.rows[:end]
        if layout.group:
            table.header, table.rows = ["symbol", "quantity", "multiplier"], _ungrouped(table, layout)


def _ungrouped(table: Table, layout: _Statement) -> list[Row]:
    """One row for each position. An asset's row only sums up its shares and options, which follow it."""
    groups = list[tuple[Row, list[Row]]]()
    for row in table.rows:
        if re.fullmatch(layout.group, row.at(0)):
            groups.append((row, []))
        elif groups and len(row.cells) > 1 and not re.fullmatch(layout.remark, row.at(0)):
            groups[-1][1].append(row)
        elif is_number(row.at(1)):
            table.fault(f"{show(row.at(0))} stands under no asset; expected the asset's symbol above it", row)
    positions = [row for head, rows in groups for row in _positions(table, layout, head, rows)]
    return [row for row in positions if row.at(1) != "0"]


def _positions(table: Table, layout: _Statement, head: Row, rows: list[Row]) -> Iterator[Row]:
    asset = head.at(0)
    if not rows and head.at(1) and not head.at(2):  # A quantity with no days to an expiry is of shares.
        yield Row(head.number, [asset, head.at(1)])
    elif not rows:
        table.fault(f"{show(asset)} has no rows of its own; expand it, and export it again", head)
    for row in rows:
        if option := re.fullmatch(layout.option, row.at(0)):
            yield Row(
                row.number, [f"{asset} {option['expiry']} {option['terms']}", row.at(1), option["size"]]
            )
        elif row is rows[0] and not row.at(2):
            yield Row(row.number, [asset, row.at(1)])
        else:
            table.fault(f"{show(row.at(0))} is not understood; expected shares or a standard option", row)
