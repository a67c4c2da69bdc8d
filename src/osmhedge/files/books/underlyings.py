"""The assets that a row of a book is on, which its columns name or an option's symbol implies."""

import re
from collections.abc import Sequence

from osmhedge.files.books.position_table import PositionTable, Values
from osmhedge.files.notation.screening import is_exotic
from osmhedge.files.notation.symbols import ListedOption, listed_option
from osmhedge.files.notation.vocabulary import KINDS
from osmhedge.files.tables.table import Row
from osmhedge.files.tables.values import Names, Unreadable, fold, items
from osmhedge.inputs.book import Note
from osmhedge.inputs.errors import show


class Underlyings:
    def __init__(self, positions: PositionTable, names: Names, assets: Sequence[str]) -> None:
        self._positions, self._names, self._assets = positions, names, assets

    def listed(self, text: str) -> ListedOption | None:
        return None if self._names.find(text) else listed_option(text)

    def _read(self, text: str) -> str | tuple[str, ...]:
        if text.casefold() == "all" and text not in self._assets:
            return "all"
        parts = [part.strip() for part in re.split("[,;/+]", text)]
        if self._names.find(text) is None and len(parts) > 1 and all(map(self._names.find_listed, parts)):
            raise Unreadable(f"expected the names separated by |, as in {'|'.join(parts[:3])}")
        return tuple(self._names.find_listed(item) or str(item) for item in items(text))

    def add(
        self,
        row: Row,
        values: Values,
        unreadable: set[str],
        labels: Sequence[str],
        option: ListedOption | None,
        name: str,
    ) -> list[str]:
        """Put the row's underlyings into `values`, and return any faults."""
        # A ticker such as NA looks like an empty cell, and a column named basket may hold only a label.
        columns = [c for field in ("underlyings", "symbol") for c in self._positions.sources.get(field, ())]
        texts = [row.at(c) for c in columns if row.at(c) in labels or self._names.find(row.at(c))]
        texts = [text for text in texts if not self.listed(text)] + ([option.root] if option else [])
        if not texts:
            if len(self._assets) == 1:
                return []
            if not columns:
                self._positions.assume(row, "there are no underlyings in {rows}, so they are all the assets.")
                return []
            unreadable.add("underlyings")
            return ["underlyings is empty; expected asset names, or all"]
        if (found := self._positions.table.read(self._read, texts[0], "underlyings", row, name)) is None:
            unreadable.add("underlyings")
            return []
        values["underlyings"] = found
        for text in texts[1:]:
            asset = self._names.find_listed(text)
            if asset and found != "all" and asset not in found:
                return [f"the row names both {show(texts[0])} and {show(asset)}; expected one, or A|B"]
            if not asset and Note.claims(values) and text in self._baskets(row):
                return [
                    f"basket is {show(text)}, but a note is on the worst of its underlyings; expected it "
                    "empty"
                ]
            if not asset and is_exotic(text):
                return [f"{show(text)} is not understood; expected {KINDS}"]
        return []

    def _baskets(self, row: Row) -> list[str]:
        columns = self._positions.sources.get("underlyings", ())
        return [
            row.at(column) for column in columns if fold(self._positions.table.header[column]) == "basket"
        ]
