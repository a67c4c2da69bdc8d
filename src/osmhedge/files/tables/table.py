"""The one reader of tables: CSV, TSV and xlsx, as people save them."""

import csv
import io
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from osmhedge.files.tables.escaping import unescape
from osmhedge.files.tables.text import decode, read_bytes
from osmhedge.files.tables.values import (
    Numbers,
    Stored,
    T,
    Uncalculated,
    Unreadable,
    is_error,
    is_number,
    tidy,
)
from osmhedge.files.tables.workbook import read_sheets
from osmhedge.inputs.errors import InputError, Notify, listing, show
from osmhedge.inputs.limits import MAX_CELLS, MAX_COLUMNS, MAX_FILE_BYTES, MAX_ROWS

FindHeader = Callable[[Sequence[list[str]]], int | None]
"""Picks the header among a table's first rows. NO_HEADER says that the first row is already data."""
NO_HEADER = -1

_ROWS_SEARCHED = 50
_MOST_FAULTS = 10_000
_OLD_OR_LOCKED_WORKBOOK = b"\xd0\xcf\x11\xe0"


class Row(NamedTuple):
    number: int
    """The row's number as an editor or a spreadsheet shows it."""
    cells: list[str]
    """The row's cells, up to the last that is not empty."""

    def at(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


@dataclass
class Table:
    """A header and the rows under it, with the faults that its reader has found so far."""

    path: Path
    header: list[str]
    rows: list[Row]
    delimiter: str | None
    """The character between cells, or None for a workbook."""
    notify: Notify
    faults: list[str] = field(default_factory=list)
    above: list[list[str]] = field(default_factory=list)
    """The rows over the header, which may be titles or further rows of headings."""

    def fault(self, message: str, row: Row | None = None, name: str = "") -> None:
        where = ("" if row is None else f", row {row.number}") + (f" ({show(name)})" if name else "")
        self.faults.append(f"{self.path}{where}: {message}")
        if len(self.faults) >= _MOST_FAULTS:
            self.check()

    def lacks(self, column: str, detail: str = "") -> None:
        self.fault(f"the column {column!r} is missing{detail}; the header has {listing(self.header)}")

    def notice(self, message: str) -> None:
        self.notify(f"{self.path}: {message}")

    def check(self) -> None:
        if self.faults:
            raise InputError(*self.faults)

    def read(self, parse: Callable[[str], T], text: str, label: str, row: Row, name: str = "") -> T | None:
        """The value of a cell, or None with a fault."""
        try:
            if isinstance(text, Uncalculated):
                raise Unreadable(
                    "this formula was not calculated. Open the workbook in a spreadsheet, and save it again"
                )
            if parse is not str and is_error(text):
                raise Unreadable("that is a spreadsheet's error. Expected a value, or an empty cell")
            return parse(text)
        except Unreadable as error:
            self.fault(f"{label} is {show(text)}; {error}", row, name)
            return None

    def drop_overlong_rows(self) -> None:
        """Refuse rows that run past the header: an unquoted separator has shifted their cells."""
        width = len(self.header)
        overlong = [row for row in self.rows if len(row.cells) > width]
        if overlong and self.delimiter is None:
            self.notice(f"ignored cells under no heading, in row {listing(row.number for row in overlong)}.")
            self.rows = [Row(number, cells[:width]) for number, cells in self.rows if any(cells[:width])]
            return
        for row in overlong:
            self.fault(
                f"there are {len(row.cells)} cells, ending in {listing(row.cells[width - 1 :], 4)}; expected "
                f"the header's {width}. Put quotes round a value that holds {self.delimiter!r}",
                row,
            )
        self.rows = [row for row in self.rows if len(row.cells) <= width]

    def column(self, *columns: int | None) -> Iterator[str]:
        return (row.at(column) for row in self.rows for column in columns)

    def numbers(self, samples: Iterable[str]) -> Numbers:
        """How to read this table's numbers, given the cells that hold them."""
        cells = list(samples)
        numbers = Numbers(cells, "." if self.delimiter == "," else None)
        if len(numbers.marks) > 1 or (numbers.mark == "," == self.delimiter):
            self.notice("numbers such as 1,5 are read with a decimal comma, and 1.5 with a decimal point.")
        elif numbers.mark is None and self.delimiter != ";":
            # 1.000 and 2.500 may well be thousands. Outside semicolon files, 101.125 hardly is.
            decimals = (
                c for c in cells if not isinstance(c, Stored) and re.fullmatch(r"-?\d+\.\d\d[1-9]", c)
            )
            if example := next(decimals, None):
                self.notice(f"the point in numbers such as {example} is read as a decimal point.")
                numbers.mark = "."
        return numbers


def read_table(
    path: str | Path,
    find_header: FindHeader,
    expected: str,
    notify: Notify,
    most_rows: int = MAX_ROWS,
    names: Collection[str] = (),
) -> Table:
    """Read the table whose header `find_header` recognises. `expected` describes that header.

    A last row that starts with one of `names` is never taken for a total, even if that name is Total.
    """
    path = Path(path)
    data = read_bytes(path, MAX_FILE_BYTES)
    if data.startswith(_OLD_OR_LOCKED_WORKBOOK):
        raise InputError(f"{path}: an old (xls) or password-protected workbook; save it as plain xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        delimiter, rows = None, _best_sheet(data, path, find_header, notify)
    else:
        text = decode(data, path, notify)
        delimiter = _best_delimiter(text, find_header)
        rows = list(_within_limits(_split(text, delimiter, path), path, most_rows))
    start = _header_index(rows, find_header)
    if start is None:
        problem = f"no header found (the first row is {listing(rows[0].cells, 6)})" if rows else "it is empty"
        raise InputError(f"{path}: {problem}; expected {expected}")
    header = [] if start == NO_HEADER else rows[start].cells
    body = [row for row in rows[start + 1 :] if row.cells != header]
    table = Table(path, header, body, delimiter, notify, above=[row.cells for row in rows[: max(start, 0)]])
    for heading in header:
        table.read(str, heading, "a heading", rows[start])
    _drop_notes(table, {*names, *header})
    _drop_margin(table)
    return table


def best_row(scores: Sequence[int], least: int) -> int | None:
    """The index of the first row with the highest score, unless that score is below `least`."""
    return scores.index(max(scores)) if max(scores) >= least else None


def is_row_numbers(cells: Sequence[str]) -> bool:
    """Whether a column only counts the rows, from 0 or 1, as pandas and spreadsheets write it."""
    return any(list(cells) == [str(first + n) for n in range(len(cells))] for first in (0, 1))


def is_pair(cells: list[str]) -> bool:
    """Whether a row is a name and a number, as in a table without a header."""
    filled = list(filter(None, cells))
    return len(filled) == 2 and is_number(filled[1])


def _header_index(rows: Iterable[Row], find_header: FindHeader) -> int | None:
    first = [row.cells for row in islice(rows, _ROWS_SEARCHED)]
    return find_header(first) if first else None


def _best_sheet(data: bytes, path: Path, find_header: FindHeader, notify: Notify) -> list[Row]:
    workbook = read_sheets(data, path)
    sheets = {
        title: list(_within_limits(_filled(enumerate(sheet.rows, 1)), path))
        for title, sheet in workbook.items()
    }
    fitting = [title for title, rows in sheets.items() if _header_index(rows, find_header) is not None]
    if len(fitting) > 1:
        notify(f"{path}: read the sheet {fitting[0]!r}, and ignored {listing(fitting[1:])}.")
    for notice in workbook[fitting[0]].notices if fitting else ():
        notify(f"{path}: {notice}")
    return sheets[fitting[0]] if fitting else next(filter(None, sheets.values()), [])


def _best_delimiter(text: str, find_header: FindHeader) -> str:
    """The delimiter that reveals the header and splits most rows. A comma loses a tie: it may be decimal."""

    def merit(delimiter: str) -> tuple[bool, int]:
        rows: list[Row] = []
        with suppress(InputError):
            rows.extend(islice(_split(text[: 2**20], delimiter, Path()), _ROWS_SEARCHED))
        is_split = [len(row.cells) > 1 for row in rows]
        return any(is_split) and _header_index(rows, find_header) is not None, sum(is_split)

    return max("\t;,|", key=merit)


def _split(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    # A last line shows whether a quote was left open: it would swallow that line, and all before it.
    end = "\0"
    reader = csv.reader(io.StringIO(f"{text}\n{end}"), delimiter=delimiter, skipinitialspace=True)
    number = 1
    with suppress(csv.Error):
        for cells in reader:
            if cells == [end]:
                return
            if cells and cells[-1].endswith(end):
                break
            yield from _filled([(number, cells)])
            number = reader.line_num + 1
    raise InputError(f'{path}, row {number}: a quote (") is not closed, or a cell is far too long')


def _filled(rows: Iterable[tuple[int, list[str]]]) -> Iterator[Row]:
    for number, raw in rows:
        cells = [cell if isinstance(cell, Stored | Uncalculated) else _clean(cell) for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(number, cells)


def _clean(cell: str) -> str:
    cell = tidy(cell)
    if cell.startswith('="') and cell.endswith('"') and cell.count('"') == 2:
        return cell[2:-1].strip()  # How exports keep a spreadsheet from turning 007 into 7.
    return unescape(cell)


def _within_limits(rows: Iterable[Row], path: Path, most_rows: int = MAX_ROWS) -> Iterator[Row]:
    cells = 0
    for count, row in enumerate(rows, 1):
        cells += len(row.cells)
        if count > most_rows + _ROWS_SEARCHED:
            raise InputError(f"{path}: there are too many rows; the limit is {most_rows:,}")
        if cells > MAX_CELLS or len(row.cells) > MAX_COLUMNS:
            raise InputError(
                f"{path}, row {row.number}: over the limit of {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells"
            )
        yield row


def _drop_notes(table: Table, names: Collection[str]) -> None:
    """Leave out # comments, and the totals and remarks under a table."""

    def is_footer(row: Row) -> bool:
        first, *others = filter(None, row.cells)
        is_total = re.fullmatch(r"(grand )?totals?:?", first.casefold()) and first not in names
        # Total is also a company. In a narrow table its row would look the same, so there the sum must show.
        is_sum = bool(is_total) and all(map(is_number, others)) and (len(table.header) > 3 or _adds_up(table))
        return is_sum or (" " in first and not others)

    def is_comment(row: Row) -> bool:
        return len(row.cells) == 1 and row.cells[0].startswith("# ")

    notes = list(filter(is_comment, table.rows))
    table.rows = [row for row in table.rows if not is_comment(row)]
    while len(table.rows) > 1 and is_footer(table.rows[-1]):
        notes.append(table.rows.pop())
    for row in sorted(notes)[:20]:
        table.notice(f"ignored row {row.number}, {show(' '.join(filter(None, row.cells)))}, as a note.")


def _adds_up(table: Table) -> bool:
    """Whether the last cell of the last row is the sum of the cells above it."""
    cells = list(table.column(len(table.rows[-1].cells) - 1))
    with suppress(Unreadable):
        *parts, total = map(Numbers(cells).read, cells)
        return math.isclose(total, math.fsum(parts), abs_tol=0.01)
    return False


def _drop_margin(table: Table) -> None:
    """Leave out the empty columns to the left of a table."""
    lines = filter(None, [table.header, *(row.cells for row in table.rows)])
    margin = min((next(i for i, cell in enumerate(cells) if cell) for cells in lines), default=0)
    if margin:
        table.header, table.above = table.header[margin:], [cells[margin:] for cells in table.above]
        table.rows = [Row(number, cells[margin:]) for number, cells in table.rows]
