"""The book file: one trade a row."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path

from osmhedge.files.books import levels, own_terms
from osmhedge.files.books.position_table import (
    HEADINGS,
    QUANTITY,
    SYMBOL,
    PositionTable,
    Readers,
    Values,
    agree,
    words,
)
from osmhedge.files.books.schedule import Schedules
from osmhedge.files.books.underlyings import Underlyings
from osmhedge.files.notation.symbols import MORNING, ListedOption
from osmhedge.files.notation.times import is_dated
from osmhedge.files.notation.vocabulary import BUY, KINDS, meaning
from osmhedge.files.tables.columns import Columns
from osmhedge.files.tables.table import Row, Table, read_table
from osmhedge.files.tables.values import Names, Numbers, Unreadable, is_number, items
from osmhedge.inputs import dates
from osmhedge.inputs.barriers import has_begun
from osmhedge.inputs.book import Book, Trade
from osmhedge.inputs.checks import custom_payoff_faults, trade_faults
from osmhedge.inputs.errors import InputError, Notify, listing, show, to_stderr
from osmhedge.inputs.limits import MAX_TRADES
from osmhedge.inputs.market import Market
from osmhedge.inputs.review import Review, completed
from osmhedge.inputs.trade import PAYOFFS, STOCK, TRADE_KINDS

_HEADINGS = dict(
    id="trade_id trade deal_id position_id trade_ref",
    payoff="payoff_type",
    kind="product product_type structure instrument_type security_type sec_type asset_class asset_category "
    "asset_type",
    underlyings="underlying assets asset tickers ticker underlying_symbol underlying_ticker underlying_asset "
    "underlier underliers undl symbols root root_symbol basket constituents components",
    symbol=f"{SYMBOL} instrument",
    weights="weight",
    strike_percent="strike% strike(%) %strike strike_pct strike_in% relative_strike",
    lower="lower_bound",
    upper="upper_bound",
    initial="initial_level initial_levels initial_fixing initial_fixings initial_price initial_spot "
    "fixing fixings spot_ref ref_spot reference_price reference_level s0",
    exercise="exercise_style exercise_dates exercise_type style option_style ex_style",
    trade_date="deal_date traded_on strike_date initial_fixing_date inception_date effective_date start_date "
    "issue_date",
    quantity=QUANTITY,
    as_written="",
    notional="notional_amount notional_value nominal nominal_amount",
    **HEADINGS,
)
_EXPECTED = (
    *(name for name in Trade.model_fields if name != "as_written"),
    "side",
    "multiplier",
    "notional",
    "trade_date",
)
_REMEDY = "To price the book without it, set book.ignore_columns=[{}]"


def read_book(
    path: str | Path,
    market: Market,
    *,
    custom_payoffs: Collection[str] = (),
    ignore_columns: Collection[str] = (),
    notify: Notify = to_stderr,
) -> Book:
    """Read a book and check it against the market. InputError names every fault.

    A column that could change the risk and is not understood is refused, unless it is in `ignore_columns`.
    """
    if faults := list(custom_payoff_faults(custom_payoffs)):
        raise InputError(*faults)
    table, ignored = (
        book_table(path, notify),
        [ignore_columns] if isinstance(ignore_columns, str) else ignore_columns,
    )
    return Book(_TradeReader(table, _columns(), market, custom_payoffs, ignored).trades())


def book_table(path: str | Path, notify: Notify = lambda notice: None) -> Table:
    """The book's rows, within their limit. That needs no market, whose smiles take time to fit."""
    table = read_table(path, _columns().find_header, f"the columns {listing(_EXPECTED)}", notify, MAX_TRADES)
    if not table.rows:
        table.fault("the book is empty; expected at least one trade under the header")
    if len(table.rows) > MAX_TRADES:
        raise InputError(f"{path}: the book has {len(table.rows):,} trades; the limit is {MAX_TRADES:,}")
    return table


def _columns() -> Columns:
    return Columns(**_HEADINGS, **own_terms.headings())


class _TradeReader:
    """Turns rows into trades, noting faults in the table."""

    def __init__(
        self,
        table: Table,
        columns: Columns,
        market: Market,
        custom_payoffs: Collection[str],
        ignored: Collection[str],
    ) -> None:
        self.table, self.market, self.custom_payoffs = table, market, custom_payoffs
        self.names, self.payoffs = (
            Names(market.names),
            Names([*PAYOFFS, STOCK, *TRADE_KINDS, *custom_payoffs]),
        )
        self.spots = {asset.name: asset.spot for asset in market.assets}
        columns.join_numbered(table, ("underlyings", "weights", "initial"))
        self.positions = positions = PositionTable(table, columns, self.names, ignored, _REMEDY)
        own_terms.require_a_notes_payoff(positions)
        positions.screen((*_EXPECTED, "barrier", "barrier_type", "monitoring", "autocall", "observations"))
        self.underlyings = Underlyings(positions, self.names, market.names)
        own = list(own_terms.headings())
        self.first_rows: dict[str, int] = {}
        self.made_up_ids = Counter[str]()
        self.matured: dict[int, str] = {}
        self.review, self.valid = Review(market), list[Trade]()

        amounts = ("maturity", "exercise", "quantity", "long", "short", "multiplier", "notional", "initial")
        self.numbers = table.numbers(positions.cells(*levels.LEVELS, "strike_percent", *amounts, *own))
        # A spreadsheet rewrites numbers in its own locale, but leaves a list as it was typed.
        listed = [item for cell in positions.cells("weights", "exercise", "initial") for item in items(cell)]
        listed += [item for cell in positions.cells(*own) if "|" in cell for item in items(cell)]
        self.list_numbers = Numbers(listed, self.numbers.mark)
        self.schedules = Schedules(positions, market.valuation_date, self.numbers, self.list_numbers)
        self.own = own_terms.OwnTerms(
            positions, self.schedules, self.numbers, partial(self._list, percent=True)
        )
        has_symbols = any(map(self.underlyings.listed, positions.cells("underlyings", "symbol")))
        self.has_options = has_symbols or "maturity" in positions.sources

    def trades(self) -> list[Trade]:
        table = self.table
        trades = [trade for row in table.rows if (trade := self._trade(row)) is not None]
        if not self.has_options and any(trade.get("payoff") != STOCK for trade in trades):
            table.fault(f"the column 'maturity' is missing; the header has {listing(table.header)}")
        if not trades and table.rows:
            ended = [row for row in table.rows if row.number in self.matured]
            for row in ended:
                today = self.market.valuation_date
                table.fault(
                    f"it has expired. Expected a maturity after {today}", row, self.matured[row.number]
                )
            table.fault("no trade is left; expected at least one")
        table.check()
        if self.matured:
            table.notice(
                f"Warning: left out {listing(self.matured.values())}, which matured on or before "
                f"{self.market.valuation_date}. Any shares that they delivered belong in the holdings."
            )
        self.positions.report()
        if (asset := self.names.find("all")) and asset in self.positions.cells("underlyings"):
            table.notice(f"{asset!r} is read as the asset of that name. Write 'all' for every asset.")
        return self.valid

    def _trade(self, row: Row) -> Values | None:
        """The valid fields of a row's trade, or None if it holds no trade that is still alive."""
        positions, table = self.positions, self.table
        labels = positions.texts(row, "underlyings", "symbol")
        option = next(filter(None, map(self.underlyings.listed, labels)), None)
        if option is None and positions.is_remark(row, labels):
            return None
        faults_before, name = len(table.faults), self._id(row, labels)
        starts = [
            table.read(self.schedules.start, t, "trade_date", row, name)
            for t in positions.texts(row, "trade_date")
        ]
        start = starts[0] if starts else None
        values, unreadable = positions.read(row, self._readers(start or 0.0), name)
        faults = self.underlyings.add(row, values, unreadable, labels, option, name)
        if option is not None:
            faults += self._add_listed(row, values, unreadable, option)
        self._add_payoff(row, values, unreadable, labels)

        written = positions.texts(row, "maturity")
        is_a_date = is_dated(written[0]) if written else option is not None
        try:
            if "maturity" in values and self.schedules.has_matured(values["maturity"], start, is_a_date):
                if values["maturity"] + values.get("pay_lag", 0.0) > dates.TOLERANCE:
                    raise Unreadable(
                        "its last payment is fixed and not yet made. Count that cash apart, and delete the "
                        "row"
                    )
                self.matured[row.number] = name
                return None
        except Unreadable as error:
            faults.append(f"maturity is {show((written or labels)[0])}; {error}")
            unreadable.add("maturity")
            del values["maturity"]
        if own := self.schedules.settle(row, values, start, is_a_date):
            faults += own
            unreadable.add("exercise")
        faults += self.own.settle(row, values, start, is_a_date)
        if "exercise" not in {*values, *positions.sources} and values.get("payoff") not in (
            STOCK,
            *TRADE_KINDS,
        ):
            positions.assume(row, "there is no exercise style in {rows}, so it is European.")
        try:
            self._add_amounts(row, values, unreadable, start)
        except Unreadable as error:
            faults.append(str(error))
        unreadable |= {key for key in levels.LEVELS if isinstance(values.get(key), levels.Share)}
        unreadable |= set() if self.has_options or values.get("payoff") == STOCK else {"maturity"}

        fields = {
            key: value for key, value in values.items() if key in Trade.model_fields or key in self.own.names
        }
        valid, own = Trade.examine({**fields, **({"id": name} if name else {})}, unreadable)
        for fault in (*faults, *own, *trade_faults(valid, self.market.names, self.custom_payoffs)):
            table.fault(fault, row, name)
        if len(table.faults) == faults_before and not unreadable:
            self._review(Trade(**valid), row, is_listed=option is not None)
        return valid

    def _review(self, trade: Trade, row: Row, is_listed: bool) -> None:
        """The strike in an option's symbol is a price, however far from the spot it is."""
        if is_listed and any(fault.startswith("strike") for fault in self.review.faults(trade)):
            trade = trade.model_copy(update={"as_written": True})
        for fault in self.review.faults(trade):
            self.table.fault(fault, row, trade.id)
        self.valid.append(completed(trade))

    def _id(self, row: Row, labels: Sequence[str]) -> str:
        """The row's own, or else one made of its terms as they are written, which stays from day to day."""
        if "id" not in self.positions.sources:
            terms = [*labels[:1], *self.positions.texts(row, "payoff", "type", "strike", "maturity")]
            name = (
                " ".join(next(filter(self.underlyings.listed, labels), " ".join(terms)).split())[:190]
                or "trade"
            )
            self.made_up_ids[name] += 1
            return name if self.made_up_ids[name] == 1 else f"{name} ({self.made_up_ids[name]})"
        name = row.at(self.positions.sources["id"][0])
        self.table.read(str, name, "id", row)
        if name and self.first_rows.setdefault(name, row.number) != row.number:
            fault = f"the id {show(name)} is repeated from row {self.first_rows[name]}; expected a new id"
            self.table.fault(fault, row, name)
        return str(name)

    def _readers(self, start: float) -> Readers:
        numbers = self.numbers
        return {
            "payoff": self._payoff,
            "kind": lambda text: self._payoff(text) if self.payoffs.find(text) else words(text, "", KINDS),
            "type": lambda text: words(text, "type", "call or put"),
            "weights": lambda text: {"weights": self._list(text, percent=True)},
            "initial": lambda text: {"initial": self._list(text, percent=False)},
            "strike": lambda text: {"strike": levels.read_level(text, numbers)},
            "strike_percent": lambda text: {"strike": levels.read_level(text, numbers, in_percent=True)},
            "lower": lambda text: {"lower": levels.read_level(text, numbers)},
            "upper": lambda text: {"upper": levels.read_level(text, numbers)},
            "maturity": lambda text: {"maturity": self.schedules.time(text, start)},
            "exercise": lambda text: self.schedules.exercise(text, start),
            "notional": lambda text: {"notional": numbers.read(text)},
            "as_written": lambda text: {"as_written": own_terms.read_flag(text)},
            **self.positions.size_readers(numbers),
            **self.own.readers(start),
        }

    def _payoff(self, text: str) -> Values:
        found = None if self.payoffs.find(text) else meaning(text)
        is_said = found is not None and (found or "opt" in text.casefold())
        return (found or {}) if is_said else {"payoff": self.payoffs.spell(text)}

    def _list(self, text: str, percent: bool) -> tuple[float, ...]:
        if not all(map(is_number, items(text))):
            raise Unreadable("expected numbers separated by |, such as 0.5|0.5")
        numbers = self.list_numbers if percent or "|" in text else self.numbers
        return tuple(numbers.read(item, percent) for item in items(text))

    def _add_listed(self, row: Row, values: Values, unreadable: set[str], option: ListedOption) -> list[str]:
        """The terms in an option's symbol, which the other columns must not contradict."""
        try:
            maturity = self.schedules.time(str(option.expiry), 0.0)
        except Unreadable as error:
            unreadable |= {"type", "strike", "maturity"}
            return [f"the option expires on {option.expiry}; {error}"]
        if values.get("payoff") == STOCK:
            del values["payoff"]
        terms = {"payoff": "vanilla", "type": option.type, "strike": option.strike, "maturity": maturity}
        faults = [
            f"the {key} is not that of the option's symbol; expected the two to agree"
            for key, value in terms.items()
            if not agree(key, values.setdefault(key, value), value)
        ]
        if values["maturity"] == maturity > 0 and option.listed_as.is_morning(option.expiry):
            values["maturity"] -= MORNING
        if not values.keys() & {"exercise", "dates"}:
            values["exercise"] = option.exercise
            style = option.exercise.capitalize()
            self.positions.assume(
                row, f"the listed options in {{rows}} are taken to be {style}, as is usual."
            )
        return faults + self.positions.add_contract_size(row, values, option)

    def _add_payoff(self, row: Row, values: Values, unreadable: set[str], labels: Sequence[str]) -> None:
        """Where a row does not state its payoff, it is a vanilla or shares."""
        if values.get("strike") == 0 and "type" not in values:
            del values["strike"]  # As brokers write it for shares.
        is_option = (values.keys() | unreadable) & {"type", "strike", "lower", "upper", "maturity"}
        is_stated = bool(self.positions.texts(row, "payoff"))
        if values.get("payoff") == STOCK and not is_stated and is_option:
            del values["payoff"]  # The class of the underlying, and not of the trade.
        if unreadable & {"payoff", "kind"}:
            unreadable.add("payoff")
        elif "payoff" not in values:
            is_plain = len(set(map(self.names.find_listed, labels))) == 1 and values.get("multiplier", 1) == 1
            is_worded = any(re.search(r"(?i)\b(?:call|put|option)s?\b", cell) for cell in row.cells)
            if self.has_options and is_plain and not (is_option or is_worded):
                values["payoff"] = STOCK
            elif not values.keys() & {"lower", "upper"}:
                values["payoff"] = "vanilla"

    def _add_amounts(self, row: Row, values: Values, unreadable: set[str], start: float | None) -> None:
        """The levels in the units of the payoff, and the position."""
        positions, underlyings = self.positions, values.get("underlyings", "all")
        assets = self.market.names if underlyings == "all" else underlyings
        if unreadable & {"underlyings", "initial"} or not assets or not set(assets) <= self.spots.keys():
            return
        spots = [self.spots[asset] for asset in assets]
        fixings = values.get("initial", spots)
        if len(fixings) != len(spots) or min(fixings) <= 0:
            return
        if "initial" not in values and levels.needs_fixings(values, len(spots)):
            if (start is not None and start < 0) or has_begun(values.get("observations")):
                unreadable.add("initial")
                raise Unreadable(
                    "initial is missing; expected the fixings of the trade_date, which has passed, as a "
                    "notional or a level in % rests on them"
                )
            positions.assume(row, "there is no initial in {rows}, so the fixings are today's spots.")
        levels.fix_levels(values, fixings)
        if unreadable & {"quantity", "side", "multiplier", "notional", "long", "short"}:
            return
        units = positions.units(row, values)
        if units is not None and values.get("notional"):
            levels.check_notional(values, units, fixings, spots)
        elif units is None and "notional" in values:
            units = positions.signed(values, values["notional"]) / levels.unit_notional(values, fixings)
        elif units is None and values.get("payoff") == STOCK and "maturity" not in values:
            raise Unreadable("quantity is missing; expected the number of shares")
        elif units is None:
            is_bought = values.get("side") == BUY
            one = "1: one unit bought" if is_bought else "-1: one unit sold"
            positions.assume(row, f"there is no quantity in {{rows}}, so it is {one}.")
            units = (1 if is_bought else -1) * values.get("multiplier", 1.0)
        values["quantity"] = units
