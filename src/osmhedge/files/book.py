"""The book file: one trade a row."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from osmhedge.files.columns import Columns, Parsers, optional, read_fields
from osmhedge.files.output import write_rows
from osmhedge.files.table import Row, Table, read_table
from osmhedge.files.times import Dates, is_date, read_maturity, read_time
from osmhedge.files.values import Names, Numbers, Unreadable, is_number
from osmhedge.inputs.book import PAYOFFS, Book, Trade, exercise_time_fault
from osmhedge.inputs.checks import custom_payoff_faults, trade_faults
from osmhedge.inputs.errors import InputError, Notify, listing, show, to_stderr
from osmhedge.inputs.limits import MAX_DATES, MAX_TRADES
from osmhedge.inputs.market import Market

_COLUMNS = Columns(
    id="trade_id trade",
    payoff="",
    type="option_type call_put put_call",
    underlyings="underlying assets asset tickers ticker",
    weights="weight",
    strike="strike_price",
    lower="lower_bound",
    upper="upper_bound",
    maturity="maturity_date expiry expiry_date expiration",
    exercise="exercise_style exercise_dates exercise_type",
    quantity="qty position",
    initial="",
)
_REQUIRED = ("id", "payoff", "maturity")
_STYLES = ("european", "american")


def read_book(
    path: str | Path, market: Market, *, custom_payoffs: Collection[str] = (), notify: Notify = to_stderr
) -> Book:
    """Read a book and check it against the market. InputError names every fault."""
    if faults := list(custom_payoff_faults(custom_payoffs)):
        raise InputError(*faults)
    expected = f"the columns {listing(Trade.model_fields)}"
    table = read_table(path, _COLUMNS.find_header, expected, notify, MAX_TRADES)
    if not table.rows:
        table.fault("the book is empty; expected at least one trade under the header")
    if len(table.rows) > MAX_TRADES:
        raise InputError(f"{path}: the book has {len(table.rows):,} trades; the limit is {MAX_TRADES:,}")
    reader = _TradeReader(table, market, custom_payoffs)
    trades = [reader.read(row) for row in table.rows]
    table.check()
    reader.report_defaults()
    return Book(Trade(**fields) for fields in trades)


def write_book(book: Book, path: str | Path) -> None:
    """Write a CSV file that `read_book` reads back as the same book."""
    rows = [[_cell(name, value) for name, value in trade] for trade in book.trades]
    write_rows(list(Trade.model_fields), rows, path)


def _cell(name: str, value: Any) -> Any:
    if not isinstance(value, tuple):
        return value
    # A lone whole number would be read as a count of dates.
    return "|".join(map(str, value)) + ("|" if name == "exercise" and len(value) == 1 else "")


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.split("|") if item.strip()] if "|" in text else [text]


class _TradeReader:
    """Turns rows into the fields of trades, noting faults in the table."""

    def __init__(self, table: Table, market: Market, custom_payoffs: Collection[str]) -> None:
        self.table, self.market, self.custom_payoffs = table, market, custom_payoffs
        self.columns = _COLUMNS.bind(table, _REQUIRED)
        self.assets, self.names = market.names, Names(market.names)
        self.first_rows: dict[str, int] = {}

        self.numbers = table.numbers(
            self._cells("strike", "lower", "upper", "maturity", "exercise", "quantity")
        )
        # A spreadsheet rewrites numbers in its own locale, but leaves a list as it was typed.
        listed = [item for cell in self._cells("weights", "exercise") for item in _items(cell)]
        self.list_numbers = Numbers(listed, self.numbers.mark)
        self.dates = Dates([*self._cells("maturity"), *listed])
        self.parsers: Parsers = {
            "id": str,
            "payoff": Names([*PAYOFFS, *custom_payoffs]).spell,
            "type": optional(lambda text: {"c": "call", "p": "put"}.get(text.lower(), text.lower())),
            "underlyings": self._underlyings,
            "weights": optional(self._weights),
            **dict.fromkeys(("strike", "lower", "upper"), optional(self.numbers.read)),
            "maturity": lambda text: read_maturity(text, market.valuation_date, self.numbers, self.dates),
            "exercise": self._exercise,
            "quantity": self.numbers.read,
            "initial": optional(self._weights),
        }

    def read(self, row: Row) -> dict[str, Any]:
        name = row.at(self.columns.get("id"))
        values, unreadable = read_fields(self.table, row, self.columns, self.parsers, name)
        unreadable |= {field for field in _REQUIRED if field not in self.columns}
        faults = self._exercise_faults(row, values)
        if faults:
            unreadable.add("exercise")
        if "underlyings" not in values and "underlyings" in self.columns and len(self.assets) > 1:
            faults += ["underlyings is empty; expected asset names, or all"] * (
                "underlyings" not in unreadable
            )
            unreadable.add("underlyings")
        if name and self.first_rows.setdefault(name, row.number) != row.number:
            faults.append(
                f"the id {show(name)} is repeated from row {self.first_rows[name]}; expected a new id"
            )
        valid, own_faults = Trade.examine(values, unreadable)
        for fault in (*faults, *own_faults, *trade_faults(valid, self.assets, self.custom_payoffs)):
            self.table.fault(fault, row, name)
        return valid

    def report_defaults(self) -> None:
        """Say where a default or a reading may not be what the user meant."""
        rows, quantity = self.table.rows, self.columns.get("quantity")
        if quantity is not None and (empty := [row.number for row in rows if not row.at(quantity)]):
            self.table.notice(f"quantity is empty in row {listing(empty)}, so it is -1: one unit sold.")
        if (asset := self.names.find("all")) and asset in self._cells("underlyings"):
            self.table.notice(f"{asset!r} is read as the asset of that name. Write 'all' for every asset.")

    def _cells(self, *fields: str) -> list[str]:
        return list(self.table.column(*map(self.columns.get, fields)))

    def _underlyings(self, text: str) -> str | tuple[str, ...]:
        if text.casefold() == "all" and text not in self.assets:
            return "all"
        parts = [part.strip() for part in re.split("[,;]", text)]
        if self.names.find(text) is None and len(parts) > 1 and all(map(self.names.find, parts)):
            raise Unreadable(f"expected the names separated by |, as in {'|'.join(parts[:3])}")
        return tuple(map(self.names.spell, _items(text)))

    def _weights(self, text: str) -> tuple[float, ...]:
        if not all(map(is_number, _items(text))):
            raise Unreadable("expected numbers separated by |, such as 0.5|0.5")
        return tuple(self.list_numbers.read(item, percent=True) for item in _items(text))

    def _exercise(self, text: str) -> str | int | tuple[float, ...]:
        if text.casefold() in _STYLES:
            return text.casefold()
        if is_number(text) and not is_date(text) and (count := self.numbers.read(text)).is_integer():
            if not 1 <= count <= MAX_DATES:
                raise Unreadable(f"a whole number counts the exercise dates. Expected 1 to {MAX_DATES:,}")
            return int(count)
        if not re.search(r"\d", text):
            raise Unreadable("expected european, american, a number of dates, or times separated by |")
        return tuple(self._exercise_time(item, is_alone=item == text) for item in _items(text))

    def _exercise_time(self, text: str, is_alone: bool) -> float:
        try:
            numbers = self.numbers if is_alone else self.list_numbers
            return read_time(text, self.market.valuation_date, numbers, self.dates)
        except Unreadable as error:
            raise Unreadable(str(error) if is_alone else f"for {show(text)}, {error}") from None

    def _exercise_faults(self, row: Row, values: dict[str, Any]) -> list[str]:
        """Times outside the trade's life, named as the user wrote them."""
        times, maturity = values.get("exercise"), values.get("maturity")
        if not isinstance(times, tuple) or maturity is None:
            return []
        written = zip(_items(row.at(self.columns["exercise"])), times, strict=True)
        stated = f"maturity is {show(row.at(self.columns['maturity']))}"
        faults = ((text, exercise_time_fault(time, maturity)) for text, time in written)
        return [f"the exercise date {show(text)} {fault} ({stated})" for text, fault in faults if fault]
