"""Tables whose columns are known by name."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from osmhedge.files.table import Row, Table
from osmhedge.files.values import fold
from osmhedge.inputs.errors import listing

Parsers = Mapping[str, Callable[[str], Any]]

_NOTHING = frozenset({"", "-", "–", "—", "n/a", "na", "#n/a", "null", "none"})


class Columns:
    """The columns that a kind of table may have, each with its other headings, the best first."""

    def __init__(self, **synonyms: str) -> None:
        self._headings = {name: [fold(name), *map(fold, rest.split())] for name, rest in synonyms.items()}

    def locate(self, header: Sequence[str]) -> dict[str, int]:
        """Where each column that `header` has stands."""
        folded = list(map(_without_unit, header))
        found = {}
        for name, headings in self._headings.items():
            if heading := next((heading for heading in headings if heading in folded), None):
                found[name] = folded.index(heading)
        return found

    def find_header(self, rows: Sequence[list[str]]) -> int | None:
        """The row that names most columns, and at least two."""
        counts = [len(self.locate(row)) for row in rows]
        return counts.index(max(counts)) if max(counts) >= 2 else None

    def bind(self, table: Table, required: Collection[str]) -> dict[str, int]:
        """Locate the columns of `table`, and report those that are missing, repeated, misspelt or extra."""
        table.drop_overlong_rows()
        found = self.locate(table.header)
        used = {fold(table.header[column]) for column in found.values()}
        absent = {fold(name): name for name in self._headings if name not in found}
        extra = []
        for column, heading in enumerate(table.header):
            if column in found.values() or not heading:
                continue
            if fold(heading) in used:
                table.fault(f"the column {heading!r} is repeated; expected each column once")
            elif nearest := get_close_matches(fold(heading)[:50], absent, n=1, cutoff=0.82):
                # To ignore it would silently give every row the default.
                table.fault(f"the column {heading!r} is unknown. Did you mean {absent[nearest[0]]!r}?")
            else:
                extra.append(heading)
        if extra:
            table.notice(f"ignored the column{'s' * (len(extra) > 1)} {listing(extra)}.")
        for name in required:
            if name not in found:
                table.fault(f"the column {name!r} is missing; the header has {listing(table.header)}")
        return found


def _without_unit(heading: str) -> str:
    """`Maturity (years)` and `Strike (USD)` name columns. A unit that rescales, as (%), does not."""
    return fold(re.sub(r"\((?:(?i:years?|yrs?)|[A-Z]{3}|[$€£¥])\)$", "", heading))


def is_nothing(text: str) -> bool:
    """Whether a cell is one of the usual ways to leave a value out."""
    return text.casefold() in _NOTHING


def read_fields(
    table: Table, row: Row, columns: Mapping[str, int], parsers: Parsers, name: str
) -> tuple[dict[str, Any], set[str]]:
    """The values of a row's filled cells, and the fields that could not be read, whose faults are noted."""
    values, unreadable = {}, set()
    for field, parse in parsers.items():
        if text := row.at(columns.get(field)):
            faults = len(table.faults)
            value = table.read(parse, text, field, row, name)
            if len(table.faults) > faults:
                unreadable.add(field)
            elif value is not None:
                values[field] = value
    return values, unreadable


def optional(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """`parse`, for a field that a dash or n/a leaves out."""
    return lambda text: None if is_nothing(text) else parse(text)
