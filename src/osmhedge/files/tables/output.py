"""CSV output that is safe to open in a spreadsheet, and reads back unchanged."""

import csv
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from osmhedge.files.tables.escaping import escape, unescape
from osmhedge.inputs.atomic import atomic_file
from osmhedge.inputs.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

TEXT_COLUMNS = ("id", "factor", "factor_1", "factor_2", "instrument", "strategy", "asset", "other", "name")

_NUMBER = re.compile(r"-?(?:(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:e[-+][0-9]+)?|inf)|")


def write_table(frame: "pd.DataFrame", path: str | Path) -> None:
    """Write the columns of `frame`, without its index. A missing value is an empty cell."""
    columns = []
    for _, column in frame.items():
        is_dates = column.dtype.kind == "M" and (column.dropna() == column.dropna().dt.normalize()).all()
        values = column.dt.date if is_dates else column
        columns.append([None if gap else v for v, gap in zip(values.to_numpy(), values.isna(), strict=True)])
    write_rows(list(frame.columns), zip(*columns, strict=True), path)


def write_rows(header: Sequence[Any], rows: Iterable[Sequence[Any]], path: str | Path) -> None:
    with atomic_file(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        for row in (header, *rows):
            file.write((",".join(map(_field, row)) or '""') + "\n")


def _field(value: Any) -> str:
    if not isinstance(value, str):
        return "" if value is None else str(value)
    text = escape(value)
    # More is quoted than the csv module would: some locales' spreadsheets split at semicolons and tabs.
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text


def read_output(path: str | Path, text: Collection[str] = TEXT_COLUMNS) -> "pd.DataFrame":
    """Read what `write_table` wrote. The `text` columns stay text even if they look like numbers."""
    import pandas as pd

    try:
        with Path(path).open(encoding="utf-8", newline="") as file:
            header, *rows = csv.reader(file)
        columns = list(zip(*rows, strict=True)) or [()] * len(header)
        named = dict(zip(map(unescape, header), columns, strict=True))
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(f"{path}: not a readable table of results ({error})") from None
    return pd.DataFrame({name: _values(cells, name in text) for name, cells in named.items()})


def _values(cells: Sequence[str], is_text: bool) -> list[Any]:
    if not is_text and set(cells) <= {"True", "False"}:
        return [cell == "True" for cell in cells]
    if not is_text and all(map(_NUMBER.fullmatch, cells)):
        are_whole = all(cell.lstrip("-").isdigit() for cell in cells)
        return [int(cell) if are_whole else float(cell or "nan") for cell in cells]
    return list(map(unescape, cells))
