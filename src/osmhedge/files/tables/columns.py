"""Tables whose columns are known by name."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from difflib import get_close_matches
from typing import Any

from osmhedge.files.tables.table import Table, best_row
from osmhedge.files.tables.values import fold
from osmhedge.inputs.errors import listing

_NOTHING = frozenset({"", "-", "--", "–", "—", "n/a", "na", "null", "none", "0.0 ()"})
"""The ways to leave a value out. Interactive Brokers writes the last under its heading Weight."""


class Columns:
    """The columns that a kind of table may have. Each keyword lists other headings, the best first."""

    def __init__(self, **synonyms: str) -> None:
        self._headings = {name: [fold(name), *map(fold, rest.split())] for name, rest in synonyms.items()}

    def sources(self, header: Sequence[str]) -> dict[str, list[int]]:
        """For each column in `header`, the positions of all the headings that name it, the best first."""
        folded = [self._bare(heading) for heading in header]
        positions = {
            name: [folded.index(heading) for heading in dict.fromkeys(headings) if heading in folded]
            for name, headings in self._headings.items()
        }
        return {name: columns for name, columns in positions.items() if columns}

    def locate(self, header: Sequence[str]) -> dict[str, int]:
        """For each column in `header`, the position of its best heading."""
        return {name: columns[0] for name, columns in self.sources(header).items()}

    def find_header(self, rows: Sequence[list[str]]) -> int | None:
        """The index of the row that names most columns, if it names at least two."""
        return best_row([len(self.locate(row)) for row in rows], 2)

    def bind(self, table: Table, required: Collection[str]) -> dict[str, int]:
        """Locate the columns of `table`, and report those that are missing, repeated, misspelt or extra."""
        table.drop_overlong_rows()
        located = self.locate(table.header)
        unused = [column for column in range(len(table.header)) if column not in located.values()]
        report_unused(
            table, located.values(), unused, [name for name in self._headings if name not in located]
        )
        for name in required:
            if name not in located:
                table.lacks(name)
        return located

    def join_numbered(self, table: Table, names: Collection[str]) -> None:
        """Turn `Underlying 1`, `Underlying 2` and the like into one column of lists."""
        for name in names:
            matches = (re.fullmatch(r"(.*\D)(\d{1,3})", self._bare(heading)) for heading in table.header)
            parts = sorted(
                (int(m[2]), c) for c, m in enumerate(matches) if m and m[1] in self._headings[name]
            )
            if len(parts) < 2 or name in self.locate(table.header):
                continue
            columns = [column for _, column in parts]
            for row in table.rows:
                cells = [row.at(column) for column in columns if not is_nothing(row.at(column))]
                row.cells.extend([""] * (max(columns) + 1 - len(row.cells)))
                for column in columns:
                    row.cells[column] = ""
                row.cells[columns[0]] = cells[0] if len(cells) == 1 else "|".join(cells)
            table.header = [
                name if c == columns[0] else "" if c in columns else h for c, h in enumerate(table.header)
            ]

    def _bare(self, heading: str) -> str:
        """The folded heading, less a currency or a synonym as in `Strike (USD)`. A scale, as (m), stays."""
        heading = re.sub(
            r"\((?:(?i:years?|yrs?)|[A-Z]{3}|[$€£¥])\)$|(?<=[a-z])[ _](?i:usd|eur|gbp|jpy|chf)$", "", heading
        )
        if match := re.fullmatch(r"(.+)\((.+)\)", heading):
            both = {fold(match[1]), fold(match[2])}
            if any(both <= set(headings) for headings in self._headings.values()):
                return fold(match[1])
        return fold(heading)


def report_unused(table: Table, used: Iterable[int], unused: Iterable[int], absent: Iterable[str]) -> None:
    """Refuse the `unused` columns that repeat a used one or misspell an `absent` one, and name the rest."""
    taken, absent = {fold(table.header[column]) for column in used}, list(absent)
    extra = []
    for heading in filter(None, (table.header[column] for column in unused)):
        if fold(heading) in taken:
            table.fault(f"the column {heading!r} is repeated; expected each column once")
        elif meant := misspelt(heading, absent):
            # To ignore it would silently give every row the default.
            table.fault(f"the column {heading!r} is unknown. Did you mean {meant!r}?")
        else:
            extra.append(heading)
    if extra:
        table.notice(f"ignored the column{'s' * (len(extra) > 1)} {listing(extra)}.")


def misspelt(heading: str, names: Iterable[str]) -> str | None:
    """The one of `names` that a heading nearly is. Words in brackets may be a scale, and are no slip."""
    if "(" in heading:
        return None
    spellings = {fold(name): name for name in names}
    return next((spellings[x] for x in get_close_matches(fold(heading)[:50], spellings, 1, 0.82)), None)


def is_nothing(text: str) -> bool:
    """Whether a cell is one of the usual ways to leave a value out."""
    return text.casefold() in _NOTHING


def is_hole(text: str) -> bool:
    """Whether a cell of a series has no value. Vendors' add-ins write #N/A on a holiday."""
    return is_nothing(text) or text.casefold() in ("nan", ".", "#n/a", "#n/a n/a", "#na", "<na>", "nat")


def optional(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """A parser that gives None for a dash or n/a, and otherwise calls `parse`."""
    return lambda text: None if is_nothing(text) else parse(text)
