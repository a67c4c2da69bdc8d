"""The assets that a row of a book is on, which its columns name or an option's symbol implies."""

import re
from collections.abc import Sequence
from functools import partial

from osmhedge.files.books.position_table import PositionTable
from osmhedge.files.books.schedule import TradeEntry
from osmhedge.files.notation.screening import is_exotic
from osmhedge.files.notation.tickers import Tickers
from osmhedge.files.notation.vocabulary import KINDS
from osmhedge.files.tables.values import Unreadable, fold, items
from osmhedge.inputs.book import Note
from osmhedge.inputs.errors import show


def add_underlyings(
    entry: TradeEntry, positions: PositionTable, assets: Sequence[str], labels: Sequence[str]
) -> None:
    """Read the row's underlyings. `labels` are its filled cells of them, other than options' symbols."""
    row, names = entry.row, positions.names
    columns = positions.columns("underlyings", "symbol")
    # A ticker such as NA looks like an empty cell, and so is not among the labels.
    texts = [text for text in map(row.at, columns) if text in labels or names.find(text)]
    texts += [entry.option.root] if entry.option else []
    if not texts:
        if len(assets) > 1 and columns:
            entry.fault("underlyings is empty; expected asset names, or all", "underlyings")
        elif len(assets) > 1:
            positions.assume(row, "there are no underlyings in {rows}, so they are all the assets.")
        return
    if (underlyings := entry.read("underlyings", partial(_read, names), texts[0])) is None:
        return
    entry.values["underlyings"] = underlyings
    baskets = [row.at(column) for column in columns if fold(entry.table.header[column]) == "basket"]
    for text in texts[1:]:
        if asset := names.find_listed(text):
            if underlyings != "all" and asset not in underlyings:
                entry.fault(f"the row names both {show(texts[0])} and {show(asset)}; expected one, or A|B")
        elif text in baskets and Note.claims(entry.values):
            entry.fault(
                f"basket is {show(text)}, but a note is on the worst of its underlyings; expected it empty"
            )
        elif is_exotic(text):
            entry.fault(f"{show(text)} is not understood; expected {KINDS}")


def _read(names: Tickers, text: str) -> str | tuple[str, ...]:
    if text.casefold() == "all" and text not in names:
        return "all"
    parts = [part.strip() for part in re.split("[,;/+]", text)]
    if names.find(text) is None and len(parts) > 1 and all(map(names.find_listed, parts)):
        raise Unreadable(f"expected the names separated by |, as in {'|'.join(parts[:3])}")
    return tuple(names.find_listed(item) or str(item) for item in items(text))
