"""The size of a position in units: its quantity, signed by its side and times its multiplier."""

import re
from functools import cached_property, partial
from statistics import median

from osmhedge.files.books.position_table import PositionTable, Readers
from osmhedge.files.notation.screening import is_off
from osmhedge.files.notation.symbols import CONTRACT_SIZE, ListedOption
from osmhedge.files.notation.vocabulary import BUY, SELL, meaning, read_words
from osmhedge.files.tables.columns import Columns, is_nothing
from osmhedge.files.tables.entry import Entry, Values
from osmhedge.files.tables.values import Numbers, Unreadable, fold, is_number
from osmhedge.inputs.errors import show
from osmhedge.inputs.trade import STOCK

_FIGURES = Columns(
    market_value="mkt_value position_value current_value net_liq",
    cost="cost_basis total_cost",
    mark="mid market_price mark_price last_price last bid price",
    trade_price="average_price avg_price open_price purchase_price",
)
_RATIOS = (("market_value", "mark"), ("cost", "trade_price"), ("cost", "mark"))
"""Pairs of an amount and a price, the best first. amount / (quantity × price) is about the contract size."""
_IN_UNITS = 5.0
"""A ratio below this shows that quantities are in units."""
_IN_CONTRACTS = (0.3 * CONTRACT_SIZE, 3 * CONTRACT_SIZE)
"""A ratio in this range shows that quantities are in standard contracts."""


class Sizes:
    """Reads the sizes of one table's positions. Its methods raise Unreadable where a size is unclear."""

    def __init__(self, positions: PositionTable, numbers: Numbers) -> None:
        self._positions = positions
        is_signed = any(re.search(r"[-−(]", text) for text in positions.cells("quantity", "notional"))
        self._needs_side = not is_signed and any(map(_side, set(positions.cells("side", "quantity"))))
        self.readers: Readers = {
            "quantity": lambda text: (
                {"side": _side(text)} if _side(text) else {"quantity": numbers.read(text)}
            ),
            "side": lambda text: read_words(text, "side", "buy or sell"),
            "multiplier": lambda text: {"multiplier": numbers.positive(text, "a number")},
            "long": lambda text: {"long": numbers.read(text)},
            "short": lambda text: {"short": abs(numbers.read(text))},
        }

    def signed(self, values: Values, amount: float) -> float:
        """`amount`, with the sign of the row's side."""
        side = values.get("side")
        if side == BUY and amount < 0:
            raise Unreadable(
                f"the side is buy, but the amount is {amount:g}; expected sell, or no minus sign"
            )
        if side is None and amount > 0 and self._needs_side:
            raise Unreadable("the side is empty; expected buy or sell, as no quantity in the file has a sign")
        return -abs(amount) + 0.0 if side == SELL else amount

    def units(self, entry: Entry) -> float | None:
        """The signed position that a row's quantity and multiplier give, or None if it has no quantity."""
        values, quantity = entry.values, entry.values.get("quantity")
        filled = [column for column in self._positions.columns("quantity") if entry.row.at(column)]
        if values.keys() & {"long", "short"}:
            net = values.get("long", 0.0) - values.get("short", 0.0)
            if quantity not in (None, net):
                raise Unreadable(f"the quantity is {quantity:g}, but long less short is {net:g}")
            quantity = net
        if quantity is None:
            hole = next(filter(is_nothing, map(entry.row.at, filled)), None)
            if hole and "notional" not in values:
                raise Unreadable(f"quantity is {show(hole)}; expected a number")
            return None
        if "multiplier" not in values and values.get("payoff") != STOCK:
            values["multiplier"] = self._unstated_multiplier(entry, [entry.table.header[c] for c in filled])
        return self.signed(values, quantity) * values.get("multiplier", 1.0)

    def add_contract_size(self, entry: Entry, option: ListedOption) -> None:
        """Give a listed option without a multiplier the one in its symbol, or else the standard one."""
        if option.size is not None:
            entry.values.setdefault("multiplier", option.size)
        if "multiplier" in entry.values:
            return
        if not option.is_standard:
            raise Unreadable(
                "multiplier is missing; expected one, as the option is adjusted or not listed in the US"
            )
        entry.values["multiplier"] = CONTRACT_SIZE
        notice = f"the listed options in {{rows}} are taken to be on {CONTRACT_SIZE:g} units each."
        self._positions.assume(entry.row, notice)

    def _unstated_multiplier(self, entry: Entry, headings: list[str]) -> float:
        """The multiplier of an option whose row has none. `headings` are those over its quantity."""
        assume = partial(self._positions.assume, entry.row)
        if counted := next(
            (text.lower() for text in headings if re.search("contract|lot", fold(text))), None
        ):
            raise Unreadable(
                f"multiplier is missing; expected the units in each of the {counted}, such as 100 or 1"
            )
        if "multiplier" in self._positions.sources:
            assume("there is no multiplier in {rows}, so the quantity is in units.")
            return 1.0
        if (size := self._shown_size) is None:
            raise Unreadable(
                "multiplier is missing, and the amounts do not show it; expected one, such as 100 or 1"
            )
        if size != 1:
            assume(f"the amounts show that {{rows}} counts contracts, of {size:g} units each.")
        return size

    @cached_property
    def _shown_size(self) -> float | None:
        """The contract size that a statement's amounts show: 1 if it has no amounts, and None if unclear."""
        table, texts = self._positions.table, self._positions.texts
        options = [row for row in table.rows if not all(map(is_off, texts(row, "strike")))]
        sized = [(row, quantity) for row in options for quantity in texts(row, "quantity")[:1]]
        columns = _FIGURES.locate(table.header)
        for pair in (pair for pair in _RATIOS if set(pair) <= columns.keys()):
            rows = [(quantity, *(row.at(columns[name]) for name in pair)) for row, quantity in sized]
            rows = [cells for cells in rows if all(is_number(cell) and "%" not in cell for cell in cells)]
            numbers = Numbers(cell for cells in rows for cell in cells)
            values = [[abs(numbers.read(cell)) for cell in cells] for cells in rows] if numbers.mark else []
            if ratios := [amount / (n * price) for n, amount, price in values if n * amount * price]:
                if (ratio := median(ratios)) < _IN_UNITS:
                    return 1.0
                return CONTRACT_SIZE if _IN_CONTRACTS[0] < ratio < _IN_CONTRACTS[1] else None
        return 1.0


def _side(text: str) -> str | None:
    """The side that a cell states in words. Some brokers write it in the column of positions."""
    return None if is_number(text) else (meaning(text, "side") or {}).get("side")
