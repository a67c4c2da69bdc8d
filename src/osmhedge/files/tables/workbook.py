"""The cells of an xlsx workbook, as text."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import IO, Any
from xml.parsers import expat

from osmhedge.files.tables.values import Stored, Uncalculated
from osmhedge.inputs.errors import InputError, listing
from osmhedge.inputs.limits import MAX_CELLS, MAX_ROWS, MAX_UNPACKED_BYTES

_ON = ("1", "true")


@dataclass
class Sheet:
    rows: list[list[str]] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    """The notices to give if this sheet is the one that is read."""


def read_sheets(data: bytes, path: Path) -> dict[str, Sheet]:
    """Each visible sheet. A formula gives its saved value, or is Uncalculated if it has none."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{path}: unpacked, it is over the limit of {MAX_UNPACKED_BYTES // 2**20} MB"
                )
            warnings.simplefilter("ignore")  # They are about styles and extensions, which hold no values.
            return _read(data, path, _calculation(archive))
    except InputError:
        raise
    except Exception as error:  # A damaged archive fails in openpyxl with errors of nearly every type.
        raise InputError(
            f"{path}: not a readable xlsx workbook ({type(error).__name__}); save it as xlsx or CSV"
        ) from None


def _read(data: bytes, path: Path, calculation: dict[str, str]) -> dict[str, Sheet]:
    # Libraries that cannot calculate save 0 for a formula, and ask the spreadsheet to calculate on opening.
    is_pending = calculation.get("fullCalcOnLoad") in _ON
    sheets = {}
    for source, saved in zip(_worksheets(data, False), _worksheets(data, True), strict=True):
        sheet = sheets[source.title] = Sheet()
        formulas: dict[int, list[int]] = {}
        for row, cells in _rows(source, path, sum(len(row) for s in sheets.values() for row in s.rows)):
            sheet.rows.append([_text(cell) for cell in cells])
            if columns := [column for column, cell in enumerate(cells) if cell.data_type == "f"]:
                formulas[row] = columns
        for row, cells in _rows(saved, path) if formulas else ():
            for column in formulas.get(row, ()):
                cell = cells[column]
                if cell.value if is_pending else cell.value is not None or cell.data_type == "str":
                    sheet.rows[row][column] = _text(cell)
        if formulas and (is_pending or calculation.get("calcMode") == "manual"):
            sheet.notices.append("its formulas were not calculated on saving, so their values may be stale.")
        with source._get_source() as markup:
            _apply_layout(sheet, markup)
    return sheets


def _worksheets(data: bytes, data_only: bool) -> list[Any]:
    from openpyxl import load_workbook

    workbook = load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
    return [sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible"]


def _rows(sheet: Any, path: Path, count: int = 0) -> Iterator[tuple[int, Any]]:
    """A sheet's rows with their indices, within the limits. Earlier sheets held `count` cells."""
    sheet.reset_dimensions()  # Some writers state a wrong size, which would cut the table short.
    for row, cells in enumerate(sheet.iter_rows()):
        count += len(cells)
        if count > MAX_CELLS or row >= MAX_ROWS:
            raise InputError(f"{path}: over the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells")
        yield row, cells


def _elements(markup: IO[bytes], *names: str) -> dict[str, list[dict[str, str]]]:
    """The attributes of the elements so named. openpyxl's streaming reader drops some, and invents others."""
    elements: dict[str, list[dict[str, str]]] = {name: [] for name in names}
    parser = expat.ParserCreate()
    parser.StartElementHandler = lambda tag, values: elements.get(tag.rpartition(":")[2], []).append(values)
    parser.ParseFile(markup)
    return elements


def _calculation(archive: zipfile.ZipFile) -> dict[str, str]:
    for name in archive.namelist():
        if re.fullmatch(r"xl/workbook\d*\.xml", name):
            with archive.open(name) as markup:
                return next(iter(_elements(markup, "calcPr")["calcPr"]), {})
    return {}


def _apply_layout(sheet: Sheet, markup: IO[bytes]) -> None:
    """Give a merged cell's value to each row beside it, and tell of the rows that the user cannot see."""
    from openpyxl.utils import range_boundaries

    elements = _elements(markup, "row", "mergeCell")
    # A row with no cell of its own is the lower half of the row above, and not a copy of it.
    filled = {number: cells for number, cells in enumerate(sheet.rows, 1) if any(cells)}
    for merged in elements["mergeCell"]:
        column, top, _, bottom = range_boundaries(merged["ref"])
        if column <= len(filled.get(top, ())):
            for cells in filter(None, map(filled.get, range(top + 1, min(bottom, len(sheet.rows)) + 1))):
                cells += [""] * (column - len(cells))
                cells[column - 1] = filled[top][column - 1]
    numbers = (int(row.get("r", i)) for i, row in enumerate(elements["row"], 1) if row.get("hidden") in _ON)
    if hidden := [number for number in numbers if number in filled]:
        sheet.notices.append(
            f"hidden rows are read like the others: {listing(hidden)}. Delete any that should not count."
        )


def _text(cell: Any) -> str:
    value = cell.value
    if cell.data_type == "f":
        return Uncalculated(getattr(value, "text", value if isinstance(value, str) else None) or "=")
    if isinstance(value, date):
        return f"{value:%Y-%m-%d}"
    if isinstance(value, bool):
        return str(value).upper()
    if not isinstance(value, int | float):
        return "" if value is None else str(value)
    # _x leaves the width of x, *x fills the cell with x, and brackets hold a colour or a locale.
    parts = re.findall(r'"[^"]*"|[\\_*].|\[[^\]]*\]|.', cell.number_format or "")
    sections = re.split(";", "".join(_code(part) for part in parts))
    layout = sections[value < 0 and len(sections) > 1]
    if "%" in layout:
        return Stored(f"{Decimal(repr(value)).scaleb(2):f}%")
    if "p" in layout:
        return Stored(f"{value!r}%")
    if float(value).is_integer():
        # The format 000 is how a spreadsheet keeps the zeros of the id 007.
        return Stored(f"{int(value):0{len(layout) if set(layout) == {'0'} else 1}d}")
    return Stored(repr(value))


def _code(part: str) -> str:
    """What matters of one part of a number format. A % that is only shown, and does not scale, becomes p."""
    if len(part) == 1:
        return part if part in "%;0#.," else ""
    return "p" if part.strip('"\\ ') == "%" else ""
