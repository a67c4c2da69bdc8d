"""The table of a book or of holdings. Several columns may state one field, and none may be overlooked."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from osmhedge.files.books.statements import flatten_statement
from osmhedge.files.notation.screening import currencies, is_exotic, is_label, is_off, screen, words_of
from osmhedge.files.notation.tickers import Tickers
from osmhedge.files.notation.vocabulary import STRUCTURES, meaning
from osmhedge.files.tables.columns import Columns, is_nothing, misspelt, report_unused
from osmhedge.files.tables.entry import Entry, Values
from osmhedge.files.tables.table import Row, Table
from osmhedge.files.tables.values import fold, is_number
from osmhedge.inputs.errors import listing, show

Readers = Mapping[str, Callable[[str], Values]]
"""For each field, a function from a cell to the values that it states. `Short put` states two."""

HEADINGS = {
    "side": "buy_sell buy_or_sell sell_buy b_s long_short l_s bought_sold direction action position_type "
    "position_side trade_side transaction_type trade_type way sens",
    "multiplier": "mult contract_size contract_multiplier lot_size point_value shares_per_contract",
    "long": "long_qty long_quantity long_position qty_long quantity_long",
    "short": "short_qty short_quantity short_position qty_short quantity_short",
    "type": "option_type call_put put_call call_or_put put_or_call c_p p_c cp_flag right opt_type",
    "strike": "strike_price exercise_price strike_level strike_px strk",
    "maturity": "maturity_date expiry expiry_date expiration expiration_date exp_date exp expires "
    "last_trade_date_or_contract_month tenor",
    "level_of_detail": "data_discriminator",
}
"""The columns that books and holdings both have, each with its other headings."""
QUANTITY = (
    "qty position contracts lots units shares size pos net_position net_quantity net_qty position_size "
    "position_qty number_of_contracts no_of_contracts num_contracts number_of_options number_of_shares"
)
SYMBOL = (
    "option_symbol occ_symbol osi_symbol occ osi contract_symbol local_symbol financial_instrument contract "
    "security financial_instrument_description"
)

_VAGUE = {"action", "direction", "way", "positiontype", "transactiontype", "tradetype", "style", "right"}
"""Headings that count only above a cell which is understood."""
_LAST_RESORT = {"tenor", "amount", "target"}
"""Headings that count only if the field's best column holds no number."""
_WORD_FIELDS = ("payoff", "kind", "type", "side", "exercise")


class PositionTable:
    """Reads rows into values. Faults are noted in the table, and assumptions are kept for `report`."""

    def __init__(
        self, table: Table, columns: Columns, names: Tickers, ignored: Collection[str], remedy: str
    ) -> None:
        """`remedy` tells the user how to ignore a column on purpose, with {} for its heading."""
        self.table, self.names, self._remedy = table, names, remedy
        self._assumed: dict[str, list[int]] = {}
        self._plain_texts: dict[int, set[str]] = {}
        """By column, the cells of the rows that have no barrier and no observations."""
        flatten_statement(table)
        table.drop_overlong_rows()
        self._ignored = self._on_purpose(ignored, columns.sources(table.header))
        header = ["" if column in self._ignored else heading for column, heading in enumerate(table.header)]
        meant = {field: self._meant(field, headed) for field, headed in columns.sources(header).items()}
        self.sources = {field: kept for field, kept in meant.items() if kept}
        """The positions of the columns that state each field, the best first."""
        if "payoff" in meant:
            self.sources.pop("kind", None)
        self._drop_lots()

    def screen(self, absent: Iterable[str], is_summed: bool = True) -> None:
        """Refuse the unread columns that could change the risk, or that misspell an `absent` field.

        Rows whose values are summed must be in one currency.
        """
        table = self.table
        used = set(self.columns(*self.sources))
        present, taken = set(self.sources), {fold(table.header[column]) for column in used}
        present |= {"payoff"} if "kind" in present else set()
        for field in (*_WORD_FIELDS, "quantity"):
            present.update(name for text in set(self.cells(field)) for name in meaning(text) or ())
        absent = [name for name in absent if name not in self.sources]
        harmless, money = [], dict[str, set[str]]()
        rows = [row for row in table.rows if self._has_terms(row)]
        for column, heading in enumerate(table.header):
            if column in used or column in self._ignored:
                continue
            cells = [row.at(column) for row in rows]
            cells = [text for text in cells if not (is_nothing(text) or self._is_stated(text, column))]
            if heading and (fold(heading) in taken or misspelt(heading, absent)):
                harmless.append(column)  # It is refused below, as repeated or misspelt.
            elif stated := currencies(heading, cells):
                money[heading] = stated
                harmless.append(column)
            elif screen(table, column, cells, "risk", self._remedy_for([heading]), present):
                harmless.append(column)
                if text := next(filter(is_exotic, cells), None):
                    table.notice(f"{heading!r} says {show(text)}, which is not taken for a term.")
        if is_summed and len(every := sorted(set().union(*money.values()))) > 1:
            reason = f"{listing(money)} has {listing(every)}, and currencies cannot be added"
            table.fault(f"{reason}. {self._remedy_for(money)}")
        if len(signs := set(re.findall("[$€£¥₹]", " ".join(self.cells("strike", "notional"))))) > 1:
            table.fault(f"there are amounts in {listing(sorted(signs))}; expected one currency")
        report_unused(table, used, harmless, absent)

    def columns(self, *fields: str) -> list[int]:
        return [column for field in fields for column in self.sources.get(field, ())]

    def cells(self, *fields: str) -> list[str]:
        """The filled cells of all rows that state these fields."""
        return [text for column in self.columns(*fields) for text in self._filled(column)]

    def texts(self, row: Row, *fields: str) -> list[str]:
        """The filled cells of one row that state these fields, the best first."""
        return [text for text in map(row.at, self.columns(*fields)) if not is_nothing(text)]

    def read(self, entry: Entry, readers: Readers) -> None:
        """Add what the row's cells say to the entry. Columns that state the same value must agree."""
        row, header, origins = entry.row, self.table.header, dict[str, int]()
        for field, reader in readers.items():
            for column in self.sources.get(field, ()):
                text, heading = row.at(column), header[column]
                said = None if is_nothing(text) else entry.read(field, reader, text, heading.lower())
                for key, value in (said or {}).items():
                    first = origins.setdefault(key, column)
                    if not agree(key, entry.values.setdefault(key, value), value):
                        clash = f"{header[first]} is {show(row.at(first))}, but {heading} is {show(text)}"
                        entry.fault(f"{clash}. {self._remedy_for([heading])}")

    def is_remark(self, row: Row, labels: Collection[str]) -> bool:
        """Whether a row of a broker's statement is cash or a total: it has no size, terms or known asset."""
        if self._has_terms(row) or any(map(self.names.find_listed, labels)):
            return False
        if not any(re.search(r"(?i)cash|total|money market|pending", cell) for cell in row.cells):
            return False
        self.assume(row, "ignored {rows}, as cash or a total.")
        return True

    def assume(self, row: Row, notice: str) -> None:
        """Keep a notice, in which {rows} will stand for all the rows that it is about."""
        self._assumed.setdefault(notice, []).append(row.number)

    def report(self) -> None:
        for notice, rows in self._assumed.items():
            where = "any row" if len(rows) == len(self.table.rows) > 1 and " no " in notice else None
            self.table.notice(notice.replace("{rows}", where or f"row {listing(rows)}"))

    def _has_terms(self, row: Row) -> bool:
        terms = self.texts(row, "quantity", "long", "short", "notional", "payoff", "strike", "maturity")
        return bool(terms) or "quantity" not in self.sources

    def _is_stated(self, text: str, column: int) -> bool:
        """Whether a cell only names a barrier or a note, and every row that has it gives the terms too."""
        if not self.sources.keys() & {"barrier", "observations"} or not STRUCTURES.search(text):
            return False
        if column not in self._plain_texts:
            plain = (
                row for row in self.table.rows if all(map(is_off, self.texts(row, "barrier", "observations")))
            )
            self._plain_texts[column] = {row.at(column) for row in plain}
        is_a_name = is_label(self.table.header[column], ("product", "structure", "style", "kind"))
        return is_a_name and not (text in self._plain_texts[column] or is_exotic(STRUCTURES.sub(" ", text)))

    def _filled(self, column: int) -> list[str]:
        return [text for text in self.table.column(column) if not is_nothing(text)]

    def _remedy_for(self, headings: Iterable[str]) -> str:
        return self._remedy.format(",".join(words_of(text).replace(" ", "_") or "_" for text in headings))

    def _on_purpose(self, ignored: Collection[str], sources: Mapping[str, list[int]]) -> set[int]:
        """The columns that the user asked to ignore, by their headings or else by their field's name."""
        keys, columns = list(map(_key, self.table.header)), list[int]()
        for name in ignored:
            columns += [c for c, key in enumerate(keys) if key == _key(name)] or sources.get(name, [])
        if columns:
            self.table.notice(f"ignored {listing(self.table.header[c] for c in columns)}, as asked.")
        return set(columns)

    def _meant(self, field: str, columns: list[int]) -> list[int]:
        """Of the columns whose headings could mean `field`, those whose cells bear that out."""

        def is_meant(column: int) -> bool:
            heading, cells = fold(self.table.header[column]), self._filled(column)
            if heading in _VAGUE:
                return any(meaning(text, field) for text in cells)
            if column == columns[0]:
                return True
            if heading == "position":
                return any(is_number(text) or meaning(text, "side") for text in cells)
            if heading in _LAST_RESORT:
                return not any(re.search(r"\d", text) for text in self._filled(columns[0]))
            return field != "id"

        return list(filter(is_meant, columns))

    def _drop_lots(self) -> None:
        """Leave out the tax lots that Interactive Brokers can list under each position."""
        levels = [(row, "".join(self.texts(row, "level_of_detail")).casefold()) for row in self.table.rows]
        if {"summary", "lot"} <= {level for _, level in levels}:
            self.table.rows = [row for row, level in levels if level != "lot"]
            self.table.notice("ignored the rows of lots, which the summary rows add up.")


def agree(field: str, first: Any, second: Any) -> bool:
    if field == "maturity":
        return abs(first - second) <= 7 / 365  # A payment date may stand beside the expiry.
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=1e-9)
    return first == second


def _key(heading: str) -> str:
    return words_of(str(heading)).replace(" ", "")
