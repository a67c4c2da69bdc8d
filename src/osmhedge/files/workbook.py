"""The cells of an xlsx workbook, as text."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Any

from osmhedge.files.values import Stored
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.limits import MAX_CELLS, MAX_ROWS, MAX_UNPACKED_BYTES


def read_sheets(data: bytes, path: Path) -> dict[str, list[list[str]]]:
    """The rows of each visible sheet. A formula gives its saved value, or its own text if it has none."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{path}: unpacked, it is over the limit of {MAX_UNPACKED_BYTES // 2**20} MB"
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles and extensions, which hold no values.
            return _read(data, path)
    except InputError:
        raise
    except Exception as error:  # A damaged archive fails in openpyxl with errors of nearly every type.
        raise InputError(
            f"{path}: not a readable xlsx workbook ({type(error).__name__}); save it as xlsx or CSV"
        ) from None


def _read(data: bytes, path: Path) -> dict[str, list[list[str]]]:
    sheets: dict[str, list[list[str]]] = {}
    formulas = set()
    for title, row, cells in _rows(data, path, data_only=False):
        sheets.setdefault(title, []).append([_text(cell) for cell in cells])
        formulas |= {(title, row, column) for column, cell in enumerate(cells) if cell.data_type == "f"}
    for title, row, cells in _rows(data, path, data_only=True) if formulas else ():
        for column, cell in enumerate(cells):
            if (title, row, column) in formulas and (cell.value is not None or cell.data_type == "str"):
                sheets[title][row][column] = _text(cell)
    return sheets


def _rows(data: bytes, path: Path, data_only: bool) -> Iterator[tuple[str, int, Any]]:
    from openpyxl import load_workbook

    count = 0
    for sheet in load_workbook(io.BytesIO(data), read_only=True, data_only=data_only).worksheets:
        if sheet.sheet_state != "visible":
            continue
        sheet.reset_dimensions()  # Some writers state a wrong size, which would cut the table short.
        for row, cells in enumerate(sheet.iter_rows()):
            count += len(cells)
            if count > MAX_CELLS or row >= MAX_ROWS:
                raise InputError(f"{path}: over the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells")
            yield sheet.title, row, cells


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, date):
        return f"{value:%Y-%m-%d}"
    if isinstance(value, bool):
        return str(value).upper()
    if not isinstance(value, int | float):
        return "" if value is None else str(value)
    layout = re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
    if "%" in layout:
        return Stored(f"{Decimal(repr(value)).scaleb(2):f}%")
    if float(value).is_integer():
        # The format 000 is how a spreadsheet keeps the zeros of the id 007.
        return Stored(f"{int(value):0{len(layout) if set(layout) == {'0'} else 1}d}")
    return Stored(repr(value))
