"""How vendors lay out their option chains. To read another vendor's, add a row to `LAYOUTS`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from osmhedge.files.tables.columns import Columns
from osmhedge.files.tables.table import best_row
from osmhedge.files.tables.values import fold

COLUMNS = Columns(
    expiry="expiration expiration_date expiry_date expire_date exp_date exdate maturity tenor",
    days="dte days_to_expiry days_to_expiration",
    strike="strike_price",
    type="option_type right call_put put_call cp cp_flag",
    bid="bid_price best_bid",
    ask="ask_price offer best_offer best_ask",
    symbol="contract_symbol option_symbol contract contract_name",
    asset="underlying underlying_symbol ticker name",
    root="",
    spot="underlying_price underlying_last spot_price",
    date="quote_date valuation_date as_of",
    traded="last_trade_date last_trade_time",
    exercise="style exercise_style",
)
"""The headings that mean the same in every layout."""


@dataclass(frozen=True)
class Layout:
    """One vendor's layout. Headings are separated by spaces, best first; `bid@2` is the second `bid`."""

    name: str
    marks: str = ""
    """The headings that a file must have to be of this layout, beside those of its `sides`."""
    sides: Mapping[str, Mapping[str, str]] = field(default_factory=lambda: {"": {}})
    """The headings of each quote in a row, under `call` or `put`, or under '' if the row states the type."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """The headings of other fields, in place of those of `COLUMNS`."""
    above: Sequence[str] = ()
    """Patterns for the lines over the header, with their cells joined by |. Groups are named as fields."""
    file_name: str = ""
    """A pattern for the file's name, with groups named as fields."""
    known: Mapping[str, str] = field(default_factory=dict)
    """What holds for every quote, unless its row says otherwise."""
    strike_unit: float = 1.0
    is_in_new_york: bool = False
    """Whether its options are listed in the US, so that its dates are those of New York's sessions."""

    def located(self, header: Sequence[str]) -> dict[str, dict[str, int]] | None:
        """By side, the column of each field. None if the header is not of this layout."""
        folded = list(map(fold, header))

        def find(fields: Mapping[str, str]) -> dict[str, int | None]:
            return {name: _find(folded, headings) for name, headings in fields.items()}

        needed = [*self.marks.split(), *(x for fields in self.sides.values() for x in fields.values())]
        if any(_find(folded, headings) is None for headings in needed):
            return None
        shared = COLUMNS.locate(header) | find(self.columns)
        sides = {side: shared | find(fields) for side, fields in self.sides.items()}
        return {side: {name: n for name, n in x.items() if n is not None} for side, x in sides.items()}


def _find(folded: Sequence[str], headings: str) -> int | None:
    for heading, _, count in (text.partition("@") for text in headings.split()):
        columns = [n for n, text in enumerate(folded) if text == fold(heading)]
        if len(columns) >= int(count or 1):
            return columns[int(count or 1) - 1]
    return None


LAYOUTS = (
    Layout(
        "Cboe's quote table",
        sides={
            "call": {"symbol": "calls", "bid": "bid", "ask": "ask"},
            "put": {"symbol": "puts", "bid": "bid@2", "ask": "ask@2"},
        },
        above=(
            r"(?i)\blast: *(?P<spot>[^|]+)",
            r"^[^|]+ \([^|]+\)\|(?P<spot>[\d.,]+)(?:\||$)",
            r"(?i)^(?:date ?: *)?(?P<stamp>[^|]*\d{4}[^|]*)\|bid",
            r"(?i)^date ?: *(?P<stamp>[^|]+)",
        ),
        is_in_new_york=True,
    ),
    Layout(
        "Cboe DataShop's end-of-day summary",
        sides={"": {"bid": "bid_1545", "ask": "ask_1545"}},
        columns={"spot": "underlying_bid_1545", "spot_ask": "underlying_ask_1545"},
        is_in_new_york=True,
    ),
    Layout(
        "OptionMetrics' IvyDB",
        "exdate cp_flag strike_price best_offer",
        columns={"asset": "ticker", "symbol": "", "is_morning": "am_settlement", "is_adjusted": "ss_flag"},
        strike_unit=0.001,
        is_in_new_york=True,
    ),
    Layout(
        "The NSE's option chain",
        "ltp chng_in_oi",
        sides={"call": {"bid": "bid", "ask": "ask"}, "put": {"bid": "bid@2", "ask": "ask@2"}},
        file_name=r"(?P<asset>[A-Z0-9&]+)-(?P<expiry>\d\d-[A-Za-z]{3}-\d{4})",
        known={"exercise": "european"},
    ),
    Layout(
        "Calls beside puts",
        sides={
            "call": {"bid": "call_bid calls_bid c_bid bid_call", "ask": "call_ask calls_ask c_ask ask_call"},
            "put": {"bid": "put_bid puts_bid p_bid bid_put", "ask": "put_ask puts_ask p_ask ask_put"},
        },
    ),
    Layout("Plain rows"),
)


def layout_of(header: Sequence[str]) -> tuple[Layout, dict[str, dict[str, int]]]:
    """The first layout that the header fits, and its columns. The last fits any."""
    return next((layout, sides) for layout in LAYOUTS if (sides := layout.located(header)) is not None)


def find_header(rows: Sequence[list[str]]) -> int | None:
    """The index of the row that names most fields, if it names at least two."""
    return best_row([max(map(len, layout_of(row)[1].values())) for row in rows], 2)
