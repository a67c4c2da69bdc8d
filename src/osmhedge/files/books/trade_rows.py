"""Reading one row of a book into the terms of a trade."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from functools import partial

from osmhedge.files.books import levels, own_terms
from osmhedge.files.books.position_table import PositionTable, Readers, agree
from osmhedge.files.books.schedule import Schedules, TradeEntry
from osmhedge.files.books.sizes import Sizes
from osmhedge.files.books.underlyings import add_underlyings
from osmhedge.files.notation.symbols import MORNING, ListedOption, listed_option
from osmhedge.files.notation.vocabulary import KINDS, meaning, read_words
from osmhedge.files.tables.entry import Entry, Values
from osmhedge.files.tables.table import Row
from osmhedge.files.tables.values import Names, Numbers, Unreadable, is_number, items, read_flag
from osmhedge.inputs.book import Trade
from osmhedge.inputs.checks import trade_faults
from osmhedge.inputs.errors import show
from osmhedge.inputs.market import Market
from osmhedge.inputs.trade import PAYOFFS, STOCK, TRADE_KINDS


class TradeReader:
    """Reads the rows of one book. Their faults are noted in its table."""

    def __init__(self, positions: PositionTable, market: Market, custom_payoffs: Collection[str]) -> None:
        self._positions, self._custom_payoffs = positions, custom_payoffs
        self._assets, self._spots = market.names, {asset.name: asset.spot for asset in market.assets}
        self._payoffs = Names([*PAYOFFS, STOCK, *TRADE_KINDS, *custom_payoffs])
        self._first_rows: dict[str, int] = {}
        self._made_up_ids = Counter[str]()
        further = own_terms.headings()
        amounts = ("maturity", "exercise", "quantity", "long", "short", "multiplier", "notional", "initial")
        cells = positions.cells(*levels.LEVELS, "strike_percent", *amounts, *further)
        self._numbers = numbers = positions.table.numbers(cells)
        # A spreadsheet rewrites numbers in its own locale, but leaves a list as it was typed.
        lists = positions.cells("weights", "exercise", "initial")
        lists += [cell for cell in positions.cells(*further) if "|" in cell]
        self._list_numbers = Numbers((item for cell in lists for item in items(cell)), numbers.mark)
        self._schedules = Schedules(positions, market.valuation_date, numbers, self._list_numbers)
        self._terms = own_terms.OwnTerms(positions, self._schedules, numbers, self._list)
        self._sizes = Sizes(positions, numbers)
        has_symbols = any(map(self._listed, positions.cells("underlyings", "symbol")))
        self.has_options = has_symbols or "maturity" in positions.sources

    def read(self, row: Row) -> TradeEntry | None:
        """The row, with the valid fields of its trade as its values. None for a row of cash or a total."""
        positions, entry = self._positions, TradeEntry(self._positions.table, row)
        labels = positions.texts(row, "underlyings", "symbol")
        entry.option = next(filter(None, map(self._listed, labels)), None)
        if entry.option is None and positions.is_remark(row, labels):
            return None
        self._add_id(entry, labels)
        self._schedules.add_start(entry)
        positions.read(entry, self._readers(entry.start or 0.0))
        if entry.option is not None:
            self._add_symbols_terms(entry, entry.option)
        self._schedules.check_maturity(entry, labels)
        if not entry.has_matured:
            self._complete(entry, labels)
            self._check(entry)
        return entry

    def _complete(self, entry: TradeEntry, labels: Sequence[str]) -> None:
        """Add what the row leaves to be worked out, and put its dates and levels in a Trade's units."""
        positions, values, option = self._positions, entry.values, entry.option
        assume = partial(positions.assume, entry.row)
        add_underlyings(entry, positions, self._assets, [text for text in labels if not self._listed(text)])
        if option is not None:
            if not values.keys() & {"exercise", "dates"}:
                values["exercise"] = option.exercise
                assume(
                    f"the listed options in {{rows}} are taken to be {option.exercise.title()}, as is usual."
                )
            with entry.noting_faults():
                self._sizes.add_contract_size(entry, option)
        self._add_payoff(entry, labels)
        with entry.noting_faults("exercise"):
            self._schedules.add_exercise(entry)
        self._terms.settle(entry)
        has_a_style = values.get("payoff") not in (STOCK, *TRADE_KINDS)
        if has_a_style and "exercise" not in {*values, *positions.sources}:
            assume("there is no exercise style in {rows}, so it is European.")
        with entry.noting_faults():
            levels.add_amounts(entry, self._spots, positions, self._sizes)

    def _check(self, entry: Entry) -> None:
        """Note what is wrong with the entry as a Trade in this market, and keep only its valid fields."""
        values = entry.values
        entry.unreadable |= {key for key in levels.LEVELS if isinstance(values.get(key), levels.Share)}
        if not self.has_options and values.get("payoff") != STOCK:
            entry.unreadable.add("maturity")  # The missing column is reported once, for the whole table.
        fields = {key: values[key] for key in (*Trade.model_fields, *self._terms.names) if key in values}
        entry.values, faults = Trade.examine(fields, entry.unreadable)
        for fault in (*faults, *trade_faults(entry.values, self._assets, self._custom_payoffs)):
            entry.fault(fault)

    def _listed(self, text: str) -> ListedOption | None:
        return None if self._positions.names.find(text) else listed_option(text)

    def _add_id(self, entry: Entry, labels: Sequence[str]) -> None:
        """Without a column of ids, one is made of the terms as written, so that it stays from day to day."""
        row, positions = entry.row, self._positions
        if "id" in positions.sources:
            name = str(text := row.at(positions.sources["id"][0]))
            entry.table.read(str, text, "id", row)
        else:
            terms = [*labels[:1], *positions.texts(row, "payoff", "type", "strike", "maturity")]
            name = " ".join(next(filter(self._listed, labels), " ".join(terms)).split())[:190] or "trade"
            self._made_up_ids[name] += 1
            name += f" ({count})" if (count := self._made_up_ids[name]) > 1 else ""
        if name:
            entry.name = entry.values["id"] = name
            if (first := self._first_rows.setdefault(name, row.number)) != row.number:
                entry.fault(f"the id {show(name)} is repeated from row {first}; expected a new id")

    def _readers(self, start: float) -> Readers:
        numbers, payoffs = self._numbers, self._payoffs
        return {
            "payoff": self._payoff,
            "kind": lambda text: self._payoff(text) if payoffs.find(text) else read_words(text, "", KINDS),
            "type": lambda text: read_words(text, "type", "call or put"),
            "weights": lambda text: {"weights": self._list(text)},
            "initial": lambda text: {"initial": self._list(text, percent=False)},
            "strike": lambda text: {"strike": levels.read_level(text, numbers)},
            "strike_percent": lambda text: {"strike": levels.read_level(text, numbers, in_percent=True)},
            "lower": lambda text: {"lower": levels.read_level(text, numbers)},
            "upper": lambda text: {"upper": levels.read_level(text, numbers)},
            "maturity": lambda text: {"maturity": self._schedules.time(text, start)},
            "exercise": lambda text: self._schedules.exercise(text, start),
            "notional": lambda text: {"notional": numbers.read(text)},
            "as_written": lambda text: {"as_written": read_flag(text)},
            **self._sizes.readers,
            **self._terms.readers(start),
        }

    def _payoff(self, text: str) -> Values:
        """The cell holds a payoff's name, or words such as `American put` that state several fields."""
        said = None if self._payoffs.find(text) else meaning(text)
        if said is not None and (said or "opt" in text.casefold()):
            return said
        return {"payoff": self._payoffs.spell(text)}

    def _list(self, text: str, percent: bool = True) -> tuple[float, ...]:
        if not all(map(is_number, items(text))):
            raise Unreadable("expected numbers separated by |, such as 0.5|0.5")
        numbers = self._list_numbers if percent or "|" in text else self._numbers
        return tuple(numbers.read(item, percent) for item in items(text))

    def _add_symbols_terms(self, entry: Entry, option: ListedOption) -> None:
        """Add the terms in an option's symbol, which the other columns must not contradict."""
        values = entry.values
        try:
            maturity = self._schedules.time(str(option.expiry), 0.0)
        except Unreadable as error:
            entry.fault(f"the option expires on {option.expiry}; {error}", "type", "strike", "maturity")
            return
        if values.get("payoff") == STOCK:
            del values["payoff"]
        terms = {"payoff": "vanilla", "type": option.type, "strike": option.strike, "maturity": maturity}
        for key, value in terms.items():
            if not agree(key, values.setdefault(key, value), value):
                entry.fault(f"the {key} is not that of the option's symbol; expected the two to agree")
        if values["maturity"] == maturity > 0 and option.listed_as.is_morning(option.expiry):
            values["maturity"] -= MORNING

    def _add_payoff(self, entry: Entry, labels: Sequence[str]) -> None:
        """Where a row does not state its payoff, it is a vanilla or shares."""
        values, unreadable = entry.values, entry.unreadable
        if values.get("strike") == 0 and "type" not in values:
            del values["strike"]  # Brokers write a strike of 0 for shares.
        is_option = (values.keys() | unreadable) & {"type", "strike", "lower", "upper", "maturity"}
        if values.get("payoff") == STOCK and is_option and not self._positions.texts(entry.row, "payoff"):
            del values["payoff"]  # That was the asset class of the underlying.
        if unreadable & {"payoff", "kind"}:
            unreadable.add("payoff")
        elif "payoff" not in values:
            is_one_asset = len(set(map(self._positions.names.find_listed, labels))) == 1
            is_worded = any(re.search(r"(?i)\b(?:call|put|option)s?\b", cell) for cell in entry.row.cells)
            is_plain = is_one_asset and values.get("multiplier", 1) == 1 and not (is_option or is_worded)
            if self.has_options and is_plain:
                values["payoff"] = STOCK
            elif not values.keys() & {"lower", "upper"}:
                values["payoff"] = "vanilla"
