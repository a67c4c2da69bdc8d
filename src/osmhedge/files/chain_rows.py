"""The rows of one option-chain file: CBOE's quote table, yfinance's chain, or plain rows."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from osmhedge.files.columns import Columns, optional, read_fields
from osmhedge.files.curve_tables import whole_numbers
from osmhedge.files.price_layout import is_hole
from osmhedge.files.symbols import listed_option
from osmhedge.files.table import Table, read_table
from osmhedge.files.times import DateOrder, Dates, is_date, is_dated, read_time
from osmhedge.files.values import Numbers, Unreadable, fold, is_number
from osmhedge.inputs.curves import unit_doubt
from osmhedge.inputs.errors import Notify, listing

_COLUMNS = Columns(
    expiry="expiration expiration_date expiry_date exp_date maturity tenor",
    strike="strike_price",
    type="option_type right call_put put_call cp cp_flag",
    bid="bid_price best_bid",
    ask="ask_price offer best_offer best_ask",
    symbol="contract_symbol option_symbol contract contract_name",
    asset="underlying underlying_symbol ticker root name",
    spot="underlying_price underlying_last spot_price",
    date="quote_date valuation_date as_of",
    traded="last_trade_date last_trade_time",
    exercise="style exercise_style",
)
_LONGEST = 500_000
_SIGNS = {"c": 1.0, "call": 1.0, "calls": 1.0, "p": -1.0, "put": -1.0, "puts": -1.0}
_STYLES = {"e": "european", "european": "european", "a": "american", "american": "american"}
_DAY_ABOVE = re.compile(r"[A-Za-z]{3,9}\.? \d\d?,? \d{4}|\d{4}-\d\d-\d\d")


@dataclass(frozen=True)
class ChainRow:
    where: str
    expiry: date | float
    strike: float
    type: float
    """1 for a call, and -1 for a put."""
    bid: float = 0.0
    ask: float = 0.0
    asset: str | None = None
    spot: float | None = None
    day: date | None = None
    traded: date | None = None
    exercise: str | None = None


def read_chain_rows(path: Path, order: DateOrder | None, notify: Notify) -> list[ChainRow]:
    table = read_table(
        path, _COLUMNS.find_header, "the columns expiry, strike, type, bid and ask", notify, _LONGEST
    )
    table.drop_overlong_rows()
    sides, rows = list(_sides(table.header)), list[ChainRow]()
    for columns, _ in sides:
        needed = ("bid", "ask") if "symbol" in columns else ("expiry", "strike", "type", "bid", "ask")
        if missing := [name for name in needed if name not in columns]:
            table.fault(f"it lacks the columns {listing(missing)}; the header has {listing(table.header)}")
    table.check()
    for columns, known in sides:
        if doubt := unit_doubt(whole_numbers(list(table.column(columns.get("expiry"))))):
            table.fault(doubt)
        if (
            any(names := list(table.column(columns.get("asset"))))
            and "symbol" not in columns
            and not all(names)
        ):
            table.fault("the asset is empty; expected its name on each row", table.rows[names.index("")])
        parsers, known = _parsers(table, columns, order), known | _above(table)
        for row in table.rows:
            # A side with no price is dropped later, and counted.
            own = {
                name: c for name, c in columns.items() if name not in ("bid", "ask") or not is_hole(row.at(c))
            }
            values, unreadable = read_fields(table, row, own, parsers, "")
            values = _of_symbol(values.pop("symbol", "")) | known | values
            values["day"] = values.pop("date", None)
            if missing := [
                name for name in ("expiry", "strike", "type") if name not in {*values, *unreadable}
            ]:
                table.fault(f"it lacks {listing(missing)}, and has no option's symbol that says them", row)
            elif not unreadable:
                rows.append(ChainRow(f"{path}, row {row.number}", **values))
    if not table.rows:
        table.fault("it has no quotes")
    table.check()
    return rows


def _sides(header: Sequence[str]) -> Iterator[tuple[dict[str, int], dict[str, Any]]]:
    """The columns of each quote in a row, and what the layout says of it. CBOE puts a put beside its call."""
    found, folded = _COLUMNS.locate(header), list(map(fold, header))
    if not {"calls", "puts"} <= set(folded):
        yield found, {}
        return
    for name in ("calls", "puts"):
        start = folded.index(name)
        own = {key: folded.index(key, start) for key in ("bid", "ask") if key in folded[start:]}
        shared = {key: found[key] for key in ("expiry", "strike") if key in found}
        yield shared | own | {"symbol": start}, {"type": _SIGNS[name]}


def _above(table: Table) -> dict[str, Any]:
    """The spot and the date, from the lines over CBOE's header."""
    found: dict[str, Any] = {}
    for cell in (cell for cells in table.above for cell in cells):
        if (last := re.fullmatch(r"(?i)last: *(.+)", cell)) and is_number(last[1]):
            found["spot"] = Numbers([last[1]]).read(last[1]) or None
        elif (day := _DAY_ABOVE.search(cell)) and is_date(day[0]):
            found["date"] = Dates().read(day[0])
    return found


def _of_symbol(text: str) -> dict[str, Any]:
    """A symbol that names no option is the asset's."""
    if (option := listed_option(text)) is None:
        return {"asset": text} if text else {}
    terms = {"expiry": option.expiry, "strike": option.strike, "type": _SIGNS[option.type]}
    return terms | {"asset": option.root, "exercise": option.exercise}


def _parsers(
    table: Table, columns: dict[str, int], order: DateOrder | None
) -> dict[str, Callable[[str], Any]]:
    numbers = table.numbers(table.column(*map(columns.get, ("strike", "bid", "ask", "spot"))))
    days = Dates(filter(is_dated, set(table.column(*map(columns.get, ("expiry", "date", "traded"))))), order)

    def expiry(text: str) -> date | float:
        return days.read_or_serial(text) if is_dated(text) else read_time(text, None, numbers, days)

    def price(text: str) -> float:
        if (value := numbers.read(text)) < 0:
            raise Unreadable("expected a price of 0 or more")
        return value

    def level(text: str) -> float:
        if (value := numbers.read(text)) <= 0:
            raise Unreadable("expected a price above 0")
        return value

    def one_of(words: dict[str, Any], expected: str) -> Callable[[str], Any]:
        def word(text: str) -> Any:
            if fold(text) not in words:
                raise Unreadable(f"expected {expected}")
            return words[fold(text)]

        return word

    parsers = {
        "expiry": expiry,
        "strike": level,
        "type": one_of(_SIGNS, "call or put"),
        "bid": price,
        "ask": price,
    }
    parsers |= {
        "symbol": str,
        "asset": str,
        "spot": level,
        "exercise": one_of(_STYLES, "european or american"),
    }
    parsers |= dict.fromkeys(("date", "traded"), days.read_or_serial)
    return {
        name: parse if name in ("asset", "symbol") else optional(parse) for name, parse in parsers.items()
    }
