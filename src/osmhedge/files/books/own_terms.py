"""The columns that only some trades have: a barrier's, a note's, and those of products of the user's own."""

import re
from collections.abc import Callable
from functools import partial

from osmhedge.files.books import levels
from osmhedge.files.books.position_table import PositionTable, Readers
from osmhedge.files.books.schedule import Schedules, TradeEntry
from osmhedge.files.notation.screening import is_off
from osmhedge.files.tables.entry import Values
from osmhedge.files.tables.values import Numbers, Unreadable, is_no, is_number, items, read_flag
from osmhedge.inputs import dates
from osmhedge.inputs.barriers import MONITORING, UNSTATED_KNOCK_IN, has_begun
from osmhedge.inputs.book import BarrierOption, Note
from osmhedge.inputs.errors import listing, show
from osmhedge.inputs.notes import NOTE
from osmhedge.inputs.periods import Period
from osmhedge.inputs.trade import OPTION_TERMS, TRADE_KINDS, VARIANTS

_SYNONYMS = {
    "barrier": "barrier_level",
    "barrier_type": "barrier_kind",
    "monitoring": "barrier_monitoring barrier_observation",
    "observations": "observation_dates",
    "coupon_barrier": "coupon_trigger coupon_level",
    "autocall": "autocall_level autocall_barrier autocall_trigger",
    "pay_lag": "payment_lag",
}
_WATCHES = {
    "continuous": "continuous|continuously|intraday",
    "daily": "daily|daily close|close|1 ?b?d(?:ay)?",
    "maturity": "(?:at )?(?:maturity|expiry)|european|final",
}
_STATUS = ("knocked_in", "missed_coupons", "coupon_due")


def headings() -> dict[str, str]:
    """The columns that the known kinds of trade add to a book, each with its other headings."""
    names = (name for kind in (*VARIANTS, *TRADE_KINDS.values()) for name in kind.own_terms())
    return {name: _SYNONYMS.get(name, "") for name in names if name not in OPTION_TERMS}


def require_a_notes_payoff(positions: PositionTable) -> None:
    """Refuse notes without a payoff column. Read as options, they would get advice to ignore their terms."""
    stated = [name for name in ("coupon_barrier", "autocall") if not all(map(is_off, positions.cells(name)))]
    if stated and not positions.sources.keys() & {"payoff", "kind"}:
        positions.table.fault(
            f"it has a note's {stated[0]}, but no column 'payoff'; expected `note` there, and the note's "
            f"terms under the headings {listing(Note.own_terms(), 20)}"
        )
        positions.table.check()


class OwnTerms:
    """Reads one book's columns of barriers, notes and the user's own products."""

    def __init__(
        self,
        positions: PositionTable,
        schedules: Schedules,
        numbers: Numbers,
        lists: Callable[[str], tuple[float, ...]],
    ) -> None:
        self._positions, self._schedules, self._numbers, self._list = positions, schedules, numbers, lists
        self.names = [name for name in headings() if name in positions.sources]

    def readers(self, start: float) -> Readers:
        special: dict[str, Callable[[str], object]] = {
            **dict.fromkeys(("barrier", "rebate"), lambda text: levels.read_level(text, self._numbers)),
            "barrier_type": _barrier_type,
            "monitoring": lambda text: _watch(text) or self._schedules.dates(text, start),
            "observations": lambda text: self._schedules.dates(text, start),
            "pay_lag": self._lag,
            **dict.fromkeys(("memory", "issuer_call", "knocked_in"), read_flag),
        }
        return {name: partial(self._read, name, special.get(name, self._plain)) for name in self.names}

    def settle(self, entry: TradeEntry) -> None:
        """Keep the terms that suit the row's kind of trade, in that kind's units, and refuse the others."""
        values, payoff = entry.values, entry.values.get("payoff")
        if payoff in TRADE_KINDS:
            for name in ("barrier", "rebate", *["strike"] * (payoff == NOTE)):
                if isinstance(level := values.get(name), levels.Share):
                    values[name] = float(f"{level.percent / 100:.14g}")
        if payoff == NOTE and values.get("barrier_type") == "down-in":
            del values["barrier_type"]
        declared = TRADE_KINDS.get(str(payoff), BarrierOption).own_terms()
        for name in (name for name in self.names if name in values):
            # A 0 or a no is how a sheet leaves a term out.
            is_meant = name in declared and (name in (*_STATUS, "coupon") or payoff != NOTE)
            is_meant &= payoff in TRADE_KINDS or (name in ("barrier", *_STATUS) and "barrier_type" in values)
            if values[name] in (0, "", (), (0,)) and not is_meant:
                del values[name]
            elif name not in declared:
                del values[name]
                kind = f"a {payoff}" if payoff in TRADE_KINDS else "an option"
                written = self._positions.texts(entry.row, name)[0]
                entry.fault(f"{name} is {show(written)}; expected it empty for {kind}")
        if Note.claims(values) or BarrierOption.claims(values):
            self._settle_dates(entry)

    def _settle_dates(self, entry: TradeEntry) -> None:
        """Count a note's or a barrier's dates from the trade_date. If that has passed, it needs a status."""
        values = entry.values
        for name in (name for name in ("observations", "monitoring") if name in values):
            written, values[name] = values[name], 1  # A count of 1 is valid, so one fault brings no others.
            with entry.noting_faults():
                values[name] = self._schedules.pinned(entry, name.removesuffix("s"), written)
        observations = values.get("observations")
        if isinstance(observations, tuple) and any(abs(t) <= dates.TOLERANCE for t in observations):
            self._positions.assume(
                entry.row,
                "Warning: today is an observation in {rows}, and is taken as past. The price is after it.",
            )
        knocks_in = values.get("payoff") == NOTE or str(values.get("barrier_type")).endswith("in")
        is_watched = (entry.start or 0) < 0 and values.get("monitoring") in ("continuous", "daily")
        # Once an observation has passed, the Note's own rule asks for knocked_in.
        if knocks_in and is_watched and "knocked_in" not in values and not has_begun(observations):
            entry.fault(UNSTATED_KNOCK_IN)

    def _read(self, name: str, parse: Callable[[str], object], text: str) -> Values:
        if parse is not read_flag and parse != self._plain and is_no(text):
            return {name: 0.0} if is_number(text) else {}
        return {name: parse(text)}

    def _plain(self, text: str) -> object:
        """A number, a list of them, or text. The trade's class says what it must be."""
        if "|" in text and all(map(is_number, items(text))):
            return self._list(text)
        if is_number(text):
            return self._numbers.read(text, percent=True)
        return False if is_no(text) else text

    def _lag(self, text: str) -> float:
        if (years := dates.tenor_years(text)) is not None:
            return years
        if (years := self._numbers.read(text)) >= 1:
            raise Unreadable(f"expected a tenor, such as {text}D")
        return years


def _barrier_type(text: str) -> str:
    match = re.fullmatch(r"(down|up|d|u)[ _&-]*(?:and|n)?[ _-]*(in|out|i|o)", text.casefold())
    if match is None:
        raise Unreadable("expected down-in, down-out, up-in or up-out")
    return f"{'down' if match[1][0] == 'd' else 'up'}-{'in' if match[2][0] == 'i' else 'out'}"


def _watch(text: str) -> str | None:
    word = next((name for name, words in _WATCHES.items() if re.fullmatch(words, text.casefold())), None)
    if word is None and not re.search(r"\d", text) and not Period.named(text):
        raise Unreadable(f"expected {MONITORING}")
    return word
