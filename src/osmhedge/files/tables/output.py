"""CSV output that is safe to open in a spreadsheet, and reads back unchanged."""

import csv
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from osmhedge.files.tables.escaping import escape, unescape
from osmhedge.inputs.atomic import atomic_file
from osmhedge.inputs.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

TEXT_COLUMNS = ("id", "factor", "factor_1", "factor_2", "instrument", "strategy", "asset", "other", "name")


def write_table(frame: "pd.DataFrame", path: str | Path) -> None:
    """Write the columns of `frame`, without its index. A missing value is an empty cell."""
    frame = _with_text(frame, escape)
    # Some locales' spreadsheets split at semicolons and tabs, where a formula could then begin.
    texts = {*map(str, frame.columns), *map(str, frame.select_dtypes(exclude="number").to_numpy().flat)}
    is_splittable = not set("".join(texts)).isdisjoint(";\t\r")
    with atomic_file(path) as draft:
        quoting = csv.QUOTE_ALL if is_splittable else csv.QUOTE_MINIMAL
        frame.to_csv(draft, index=False, lineterminator="\n", quoting=quoting, compression=None)


def write_rows(header: Sequence[str], rows: Iterable[Sequence[Any]], path: str | Path) -> None:
    import pandas as pd

    write_table(pd.DataFrame(rows, columns=header, dtype=object), path)


def read_output(path: str | Path, text: Collection[str] = TEXT_COLUMNS) -> "pd.DataFrame":
    """Read what `write_table` wrote. The `text` columns stay text even if they look like numbers."""
    import pandas as pd

    try:
        frame = pd.read_csv(path, dtype=dict.fromkeys(text, str), keep_default_na=False, na_values="")
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: not a readable table of results ({error})") from None
    return _with_text(frame.fillna(dict.fromkeys(frame.select_dtypes(exclude="number"), "")), unescape)


def _with_text(frame: "pd.DataFrame", change: Callable[[str], str]) -> "pd.DataFrame":
    """A copy of `frame` with `change` applied to its headings and to each cell that is text."""

    def changed(value: Any) -> Any:
        return change(value) if isinstance(value, str) else value

    frame = frame.rename(columns=changed)
    for position, (_, column) in enumerate(frame.items()):
        if any(isinstance(cell, str) for cell in column):
            frame.isetitem(position, column.map(changed))
    return frame
