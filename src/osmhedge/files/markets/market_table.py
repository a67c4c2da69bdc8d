"""A table that a market file names. It is read once, however many assets it serves."""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from string import punctuation

from osmhedge.files.markets.wide_tables import find_grid, lengthen
from osmhedge.files.notation.screening import screen
from osmhedge.files.notation.tickers import Tickers
from osmhedge.files.tables.columns import Columns, report_unused
from osmhedge.files.tables.table import Row, best_row, read_table
from osmhedge.files.tables.text import is_file
from osmhedge.files.tables.values import Names, Unreadable, fold, is_number, is_percentage
from osmhedge.inputs.errors import InputError, Notify, listing, show

LONGEST_TABLE = 200_000
_ASSET_HEADINGS = ("asset", "ticker", "symbol", "underlying", "name", "stock", "security", "instrument")
_UNITS = {"%": r"%|pct|percent(?:age)?", "D": r"days|dte", "M": r"months"}
_UNIT = re.compile(rf"(?i)[ _(\[]*(?:in[ _])?(?:%|(?<![a-z])(?:{'|'.join(_UNITS.values())})(?![a-z]))[)\]]?")


class MarketTable:
    """A table's `columns` by field, and its rows by asset. Faults are noted in its `table`."""

    def __init__(
        self,
        path: Path,
        headings: Mapping[str, str],
        names: Sequence[str],
        expected: str,
        notify: Notify,
        grid_of: str = "",
    ) -> None:
        """With `grid_of`, the table may also be a grid of that field's values."""
        if not is_file(path):
            raise Unreadable(f"expected values or a table's path, but there is no file {path}")
        self.names, known = Tickers(names), Columns(**headings)

        def score(row: list[str]) -> int:
            count = len(known.locate(_bare(row)))
            return count and count + any(map(self.names.find_listed, row))

        def find_header(rows: Sequence[list[str]]) -> int | None:
            index = best_row(list(map(score, rows)), 2)
            return find_grid(rows, grid_of) if index is None and grid_of else index

        self.table = table = read_table(path, find_header, expected, notify, LONGEST_TABLE, names)
        table.drop_overlong_rows()
        if grid_of:
            lengthen(table, grid_of)
        self.columns = known.locate(_bare(table.header))
        self._absent = [name for name in headings if name not in self.columns]
        self._asset_column = self._find_asset_column()
        self._rows = self._by_asset()
        self._screened = False

    @property
    def others(self) -> list[int]:
        """The columns that are not read."""
        used = {*self.columns.values(), self._asset_column}
        return [column for column in range(len(self.table.header)) if column not in used]

    @property
    def assets(self) -> list[str] | None:
        """The assets that have rows, or None if the table names no asset and so serves any."""
        return None if self._asset_column is None else list(self._rows)

    def rows(self, asset: str | None) -> list[Row]:
        if self._asset_column is None or asset is None:
            return self.table.rows
        if asset not in self._rows:
            raise InputError(
                f"{self.table.path}: it has no row for {asset!r}; expected one, or a market that does not "
                "name this table for that asset"
            )
        return self._rows[asset]

    def cell(self, row: Row, column: int) -> str:
        """A cell, with any unit that only its heading states."""
        text, unit = row.at(column), self.unit(column)
        return text + unit if unit and is_number(text) and not is_percentage(text) else text

    def unit(self, column: int) -> str:
        """The unit that a column's heading states: %, D for days, M for months, or nothing."""
        stated = match[0].lower() if (match := _UNIT.search(self.table.header[column][:200])) else ""
        return next((unit for unit, words in _UNITS.items() if re.search(words, stated)), "")

    def screen(self, columns: Collection[int], rows: Sequence[Row], harmless: Collection[str]) -> None:
        """Refuse those of these columns that could change what the rows mean, and name the rest once."""
        table, remedy = self.table, "If it does not, delete it or head it `comment`"
        passed = [
            column
            for column in columns
            if fold(table.header[column]) in _ASSET_HEADINGS
            or screen(table, column, (row.at(column) for row in rows), "values", remedy, harmless=harmless)
        ]
        if not self._screened:
            self._screened = True
            report_unused(table, self.columns.values(), passed, self._absent)

    def _find_asset_column(self) -> int | None:
        """The column whose cells name most of the market's assets, or else one headed like `asset`."""
        table = self.table

        def merit(column: int) -> tuple[int, bool]:
            named = set(map(self.names.find_listed, set(table.column(column)))) - {None}
            return len(named), fold(table.header[column]) in _ASSET_HEADINGS

        free = [column for column in range(len(table.header)) if column not in self.columns.values()]
        best = max(free, key=merit, default=None)
        return best if best is not None and any(merit(best)) else None

    def _by_asset(self) -> dict[str, list[Row]]:
        """Each asset's rows. A name that is written once stands for the rows under it too."""
        table = self.table
        labels = [] if self._asset_column is None else list(table.column(self._asset_column))
        is_written_once = not any(label and label == following for label, following in pairwise(labels))
        by_label, label = dict[str, list[Row]](), ""
        for row, written in zip(table.rows, labels, strict=False):
            if label := written or label * is_written_once:
                by_label.setdefault(label, []).append(row)
            else:
                table.fault("the asset is empty; expected its name", row)
        by_asset, spellings = dict[str, list[Row]](), self.names.among(by_label)
        for name, written_as in spellings.items():
            if len(set(map(Names.key, written_as))) > 1:
                table.fault(f"{listing(written_as)} could each be {name!r}; expected one of them")
            by_asset[name] = sorted(row for label in written_as for row in by_label[label])
        self._note_strangers(sorted(by_label.keys() - set().union(*spellings.values())))
        return by_asset

    def _note_strangers(self, labels: Sequence[str]) -> None:
        """Tell of the table's other assets, but refuse a known name that only has stray punctuation."""
        for label in labels:
            if name := self.names.find(label.strip(punctuation)):
                self.table.fault(f"{show(label)} may be {name!r}; expected that name, or no such row")
        if labels:
            self.table.notice(f"ignored {listing(labels)}, which the market does not have.")


def _bare(header: Sequence[str]) -> list[str]:
    """Headings without their units. One that is a unit alone stays."""
    return [_UNIT.sub("", heading[:200]) or heading for heading in header]
