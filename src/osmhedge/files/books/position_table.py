"""What books and holdings share: several columns may state one thing, and none that matters is ignored."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property
from typing import Any

from osmhedge.files.books.contract_sizes import shown_size
from osmhedge.files.books.statements import flatten_statement
from osmhedge.files.notation.screening import concern, currencies, is_exotic, is_label, is_off, words_of
from osmhedge.files.notation.symbols import CONTRACT_SIZE, ListedOption
from osmhedge.files.notation.vocabulary import BUY, SELL, STRUCTURES, meaning
from osmhedge.files.tables.columns import Columns, is_nothing, misspelt, report_unused
from osmhedge.files.tables.table import Row, Table
from osmhedge.files.tables.values import Names, Numbers, Unreadable, fold, is_number
from osmhedge.inputs.errors import listing, show
from osmhedge.inputs.trade import STOCK

Values = dict[str, Any]
Readers = Mapping[str, Callable[[str], Values]]
"""By field: what a cell in one of its columns says, which may be about other fields too."""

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
"""Those that both kinds of table have."""
QUANTITY = (
    "qty position contracts lots units shares size pos net_position net_quantity net_qty position_size "
    "position_qty number_of_contracts no_of_contracts num_contracts number_of_options number_of_shares"
)
SYMBOL = (
    "option_symbol occ_symbol osi_symbol occ osi contract_symbol local_symbol financial_instrument contract "
    "security financial_instrument_description"
)

_CONTRACTS = re.compile("contract|lot")
_VAGUE = {"action", "direction", "way", "positiontype", "transactiontype", "tradetype", "style", "right"}
"""Headings that count only above a cell which is understood."""
_LAST_RESORT = {"tenor", "amount", "target"}
_WORD_FIELDS = ("payoff", "kind", "type", "side", "exercise")


class PositionTable:
    """Reads rows into values. Faults are noted in the table, and assumptions are kept for `report`."""

    def __init__(
        self, table: Table, columns: Columns, names: Names, ignored: Collection[str], remedy: str
    ) -> None:
        """`remedy` says how to ignore the column {} on purpose."""
        self.table, self._names, self._remedy = table, names, remedy
        self._assumed: dict[str, list[int]] = {}
        self._plain_texts: dict[int, set[str]] = {}
        """By column, the cells of the rows that have no barrier and no observations."""
        flatten_statement(table)
        table.drop_overlong_rows()
        self._ignored = self._on_purpose(ignored, columns.sources(table.header))
        header = ["" if column in self._ignored else heading for column, heading in enumerate(table.header)]
        self.sources = {field: self._meant(field, found) for field, found in columns.sources(header).items()}
        if "payoff" in self.sources:
            self.sources.pop("kind", None)
        self.sources = {field: found for field, found in self.sources.items() if found}
        self._drop_lots()
        is_signed = any(re.search(r"[-−(]", text) for text in self.cells("quantity", "notional"))
        has_sides = any(
            "side" in (meaning(text, "side") or {})
            for text in set(self.cells("side", "quantity"))
            if not is_number(text)
        )
        self._needs_side = has_sides and not is_signed

    def screen(self, absent: Iterable[str], is_summed: bool = True) -> None:
        """Refuse the unread columns that could change the risk, or that misspell an `absent` field.

        Rows whose values are summed must be in one currency.
        """
        table = self.table
        used = {column for found in self.sources.values() for column in found}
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
            elif found := currencies(heading, cells):
                money[heading] = found
                harmless.append(column)
            elif reason := concern(heading, cells, present):
                label = show(heading) if heading else column + 1
                self._refuse([heading], f"the column {label} could change the risk, and {reason}")
            else:
                harmless.append(column)
                if text := next(filter(is_exotic, cells), None):
                    table.notice(f"{heading!r} says {show(text)}, which is not taken for a term.")
        if is_summed and len(every := sorted(set().union(*money.values()))) > 1:
            self._refuse(money, f"{listing(money)} has {listing(every)}, and currencies cannot be added")
        if len(signs := set(re.findall("[$€£¥₹]", " ".join(self.cells("strike", "notional"))))) > 1:
            table.fault(f"there are amounts in {listing(sorted(signs))}; expected one currency")
        report_unused(table, used, harmless, absent)

    def cells(self, *fields: str) -> list[str]:
        return [
            text
            for field in fields
            for column in self.sources.get(field, ())
            for text in self._filled(column)
        ]

    def texts(self, row: Row, *fields: str) -> list[str]:
        """The cells of a row that state these fields, the best first."""
        cells = (row.at(column) for field in fields for column in self.sources.get(field, ()))
        return [text for text in cells if not is_nothing(text)]

    def read(self, row: Row, readers: Readers, name: str) -> tuple[Values, set[str]]:
        """What a row says, and the fields that could not be read. Columns must agree where they overlap."""
        values: Values = {}
        origins: dict[str, int] = {}
        unreadable = set()
        for field, reader in readers.items():
            for column in self.sources.get(field, ()):
                text, heading = row.at(column), self.table.header[column]
                said = {} if is_nothing(text) else self.table.read(reader, text, heading.lower(), row, name)
                unreadable |= {field} if said is None else set()
                for key, value in (said or {}).items():
                    first = origins.setdefault(key, column)
                    if not agree(key, values.setdefault(key, value), value):
                        stated = f"{self.table.header[first]} is {show(row.at(first))}"
                        self._refuse([heading], f"{stated}, but {heading} is {show(text)}", row, name)
        return values, unreadable

    def size_readers(self, numbers: Numbers) -> Readers:
        def quantity(text: str) -> Values:
            side = None if is_number(text) else (meaning(text, "side") or {}).get("side")
            return {"side": side} if side else {"quantity": numbers.read(text)}

        def multiplier(text: str) -> Values:
            if (value := numbers.read(text)) <= 0:
                raise Unreadable("expected a number above 0")
            return {"multiplier": value}

        return {
            "quantity": quantity,
            "side": lambda text: words(text, "side", "buy or sell"),
            "multiplier": multiplier,
            "long": lambda text: {"long": numbers.read(text)},
            "short": lambda text: {"short": abs(numbers.read(text))},
        }

    def signed(self, values: Values, amount: float) -> float:
        """`amount`, with the sign of the row's side. Unreadable says how the two contradict each other."""
        side = values.get("side")
        if side == BUY and amount < 0:
            raise Unreadable(
                f"the side is buy, but the amount is {amount:g}; expected sell, or no minus sign"
            )
        if side is None and amount > 0 and self._needs_side:
            raise Unreadable("the side is empty; expected buy or sell, as no quantity in the file has a sign")
        return -abs(amount) + 0.0 if side == SELL else amount

    def units(self, row: Row, values: Values) -> float | None:
        """The signed position that a row's quantity and multiplier give, if it has a quantity."""
        quantity = values.get("quantity")
        if values.keys() & {"long", "short"}:
            net = values.get("long", 0.0) - values.get("short", 0.0)
            if quantity not in (None, net):
                raise Unreadable(f"the quantity is {quantity:g}, but long less short is {net:g}")
            quantity = net
        if quantity is None:
            written = [row.at(column) for column in self.sources.get("quantity", ())]
            if "notional" not in values and (hole := next((t for t in written if t and is_nothing(t)), None)):
                raise Unreadable(f"quantity is {show(hole)}; expected a number")
            return None
        if "multiplier" not in values and values.get("payoff") != STOCK:
            headings = [
                self.table.header[column] for column in self.sources.get("quantity", ()) if row.at(column)
            ]
            if counted := next((text for text in headings if _CONTRACTS.search(fold(text))), None):
                raise Unreadable(
                    f"multiplier is missing; expected the units in each of the {counted.lower()}, such as "
                    "100 or 1"
                )
            if "multiplier" in self.sources:
                self.assume(row, "there is no multiplier in {rows}, so the quantity is in units.")
            elif self._shown_size is None:
                raise Unreadable(
                    "multiplier is missing, and the amounts do not show it; expected one, such as 100 or 1"
                )
            elif self._shown_size != 1:
                values["multiplier"] = self._shown_size
                self.assume(
                    row,
                    f"the amounts show that {{rows}} counts contracts, of {self._shown_size:g} units each.",
                )
        return self.signed(values, quantity) * values.get("multiplier", 1.0)

    @cached_property
    def _shown_size(self) -> float | None:
        options = (row for row in self.table.rows if any(not is_off(x) for x in self.texts(row, "strike")))
        return shown_size(self.table, [(row, x) for row in options for x in self.texts(row, "quantity")[:1]])

    def add_contract_size(self, row: Row, values: Values, option: ListedOption) -> list[str]:
        """Give a listed option without a multiplier the standard one, or return the fault."""
        if option.size is not None:
            values.setdefault("multiplier", option.size)
        if "multiplier" in values:
            return []
        if not option.is_standard:
            return ["multiplier is missing; expected one, as the option is adjusted or not listed in the US"]
        values["multiplier"] = CONTRACT_SIZE
        self.assume(row, f"the listed options in {{rows}} are taken to be on {CONTRACT_SIZE:g} units each.")
        return []

    def is_remark(self, row: Row, labels: Collection[str]) -> bool:
        """Whether a row of a broker's statement is cash or a total: it has no size, terms or known asset."""
        if self._has_terms(row) or any(map(self._names.find_listed, labels)):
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

    def _refuse(self, headings: Iterable[str], reason: str, row: Row | None = None, name: str = "") -> None:
        keys = ",".join("_".join(words_of(heading).split()) or "_" for heading in headings)
        self.table.fault(f"{reason}. {self._remedy.format(keys)}", row, name)

    def _on_purpose(self, ignored: Collection[str], sources: Mapping[str, list[int]]) -> set[int]:
        """The columns with these headings. A field's name that heads none stands for all its columns."""
        keys, columns = list(map(_key, self.table.header)), list[int]()
        for name in ignored:
            columns += [c for c, key in enumerate(keys) if key == _key(name)] or sources.get(name, [])
        if columns:
            self.table.notice(f"ignored {listing(self.table.header[c] for c in columns)}, as asked.")
        return set(columns)

    def _meant(self, field: str, columns: list[int]) -> list[int]:
        """Those of the columns headed as `field` that do hold it."""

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
        """Interactive Brokers can list each position, and under it the lots that make it up."""
        levels = [(row, "".join(self.texts(row, "level_of_detail")).casefold()) for row in self.table.rows]
        if {"summary", "lot"} <= {level for _, level in levels}:
            self.table.rows = [row for row, level in levels if level != "lot"]
            self.table.notice("ignored the rows of lots, which the summary rows add up.")


def words(text: str, field: str, expected: str) -> Values:
    """What a cell of words says."""
    # Option chains head their calls and puts as the side.
    needed = {"side": {"side", "type"}, "exercise": {"exercise"}}.get(field)
    if (found := meaning(text, field)) is None or (needed and not needed & found.keys()):
        raise Unreadable(f"expected {expected}")
    return found


def agree(field: str, first: Any, second: Any) -> bool:
    if field == "maturity":
        return abs(first - second) <= 7 / 365  # A payment date may stand beside the expiry.
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=1e-9)
    return first == second


def _key(heading: str) -> str:
    return words_of(str(heading)).replace(" ", "")
