"""A labelled correlation matrix in a table."""

from collections.abc import Sequence
from pathlib import Path

from osmhedge.files.tables.table import Row, Table, best_row, read_table
from osmhedge.files.tables.values import Names, Numbers, is_number
from osmhedge.inputs.errors import Notify, listing
from osmhedge.inputs.market import Matrix


def read_correlation(path: Path, assets: Sequence[str], notify: Notify) -> Matrix:
    """The matrix of `assets`, in their order. Either triangle may be left empty."""
    names = Names(assets)
    expected = f"a row of asset names ({listing(assets)}), then a row for each asset"
    table = read_table(path, lambda rows: best_row(list(map(names.count_in, rows)), 1), expected, notify)
    labels = _row_labels(table, names)
    table.drop_overlong_rows()
    table.check()
    columns = _positions(table, "column", ["", *table.header[1:]], assets)
    rows = {name: table.rows[i] for name, i in _positions(table, "row", labels, assets).items()}
    if extra := [name for name in table.header[1:] if name and names.find(name) is None]:
        table.notice(f"ignored {listing(extra)}, which the market does not have.")

    # No correlation is in the thousands, so the mark in 1,000 or 1.000 is decimal.
    def read(text: str) -> float:
        return Numbers(usual_mark="," if "," in text else ".").read(text, percent=True)

    entries = {
        (first, second): table.read(read, row.at(column), f"the correlation with {second!r}", row, first)
        for first, row in rows.items()
        for second, column in columns.items()
        if row.at(column)
    }
    present = [name for name in assets if name in rows and name in columns]
    for i, first in enumerate(present):
        entries.setdefault((first, first), 1.0)
        for second in present[:i]:
            if (first, second) not in entries and (second, first) not in entries:
                table.fault(f"the correlation with {second!r} is empty; expected -1 to 1", rows[first], first)
    table.check()
    return tuple(tuple(entries.get((a, b), entries.get((b, a))) or 0.0 for b in assets) for a in assets)


def _row_labels(table: Table, names: Names) -> list[str]:
    """Each row's asset. Afterwards the header and the rows all start with a cell for the label."""
    firsts = [row.cells[0] for row in table.rows]
    has_corner = not table.header[0] or (
        names.find(table.header[0]) is None
        and table.header[0] not in firsts
        and len(table.header) != len(table.rows)
    )
    is_labelled = any(names.find(cell) or (cell and not is_number(cell)) for cell in firsts)
    if is_labelled and not has_corner and max(len(row.cells) for row in table.rows) <= len(table.header):
        has_corner = names.find(table.header[0]) is None
    if not has_corner:
        table.header = ["", *table.header]
    if is_labelled or has_corner:
        return firsts
    table.rows = [Row(number, ["", *cells]) for number, cells in table.rows]
    if len(table.rows) != len(table.header) - 1:
        table.fault(f"there are {len(table.rows)} rows without names; expected {len(table.header) - 1}")
    return table.header[1:]


def _positions(table: Table, kind: str, labels: Sequence[str], assets: Sequence[str]) -> dict[str, int]:
    names = Names(assets)
    positions: dict[str, int] = {}
    for position, label in enumerate(labels):
        name = names.find(label)
        if name is not None and positions.setdefault(name, position) != position:
            table.fault(f"the {kind} {label!r} is repeated; expected each asset once")
    strangers = [label for label in labels if label and names.find(label) is None]
    for name in assets:
        if name not in positions:
            others = f". It has {listing(strangers)}" if strangers else ""
            table.fault(f"there is no {kind} for the asset {name!r}; expected one for each asset{others}")
    return positions
