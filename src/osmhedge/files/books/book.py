"""The book file as a whole: its columns, and what becomes of each row. `trade_rows` reads a row's terms."""

from collections.abc import Collection
from pathlib import Path

from osmhedge.files.books import own_terms
from osmhedge.files.books.position_table import HEADINGS, QUANTITY, SYMBOL, PositionTable
from osmhedge.files.books.schedule import TradeEntry
from osmhedge.files.books.trade_rows import TradeReader
from osmhedge.files.notation.tickers import Tickers
from osmhedge.files.tables.columns import Columns
from osmhedge.files.tables.table import Table, read_table
from osmhedge.inputs.book import Book, Trade
from osmhedge.inputs.checks import custom_payoff_faults
from osmhedge.inputs.errors import InputError, Notify, listing, to_stderr
from osmhedge.inputs.limits import MAX_TRADES
from osmhedge.inputs.market import Market
from osmhedge.inputs.review import Review, completed
from osmhedge.inputs.trade import STOCK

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
_EXPECTED = [name for name in Trade.model_fields if name != "as_written"]
_EXPECTED += ["side", "multiplier", "notional", "trade_date"]
_REMEDY = "To price the book without it, set book.ignore_columns=[{}]"


def read_book(
    path: str | Path | Table,
    market: Market,
    *,
    custom_payoffs: Collection[str] = (),
    ignore_columns: Collection[str] = (),
    notify: Notify = to_stderr,
) -> Book:
    """Read a book, or its `book_table`, and check it against the market. InputError names every fault.

    A column that could change the risk and is not understood is refused, unless it is in `ignore_columns`.
    """
    if faults := list(custom_payoff_faults(custom_payoffs)):
        raise InputError(*faults)
    table, columns = path if isinstance(path, Table) else book_table(path, notify), _columns()
    columns.join_numbered(table, ("underlyings", "weights", "initial"))
    ignored = [ignore_columns] if isinstance(ignore_columns, str) else ignore_columns
    positions = PositionTable(table, columns, Tickers(market.names), ignored, _REMEDY)
    own_terms.require_a_notes_payoff(positions)
    positions.screen((*_EXPECTED, "barrier", "barrier_type", "monitoring", "autocall", "observations"))
    trades = _trades(positions, market, custom_payoffs)
    positions.report()
    if (asset := positions.names.find("all")) and asset in positions.cells("underlyings"):
        table.notice(f"{asset!r} is read as the asset of that name. Write 'all' for every asset.")
    return Book(trades)


def book_table(path: str | Path, notify: Notify = to_stderr) -> Table:
    """The book's rows, checked against their limit without the market, whose smiles take time to fit."""
    table = read_table(path, _columns().find_header, f"the columns {listing(_EXPECTED)}", notify, MAX_TRADES)
    if not table.rows:
        table.fault("the book is empty; expected at least one trade under the header")
    if len(table.rows) > MAX_TRADES:
        raise InputError(f"{path}: the book has {len(table.rows):,} trades; the limit is {MAX_TRADES:,}")
    return table


def _columns() -> Columns:
    """The columns are gathered on each call, as a user's products add their own."""
    return Columns(**_HEADINGS, **own_terms.headings())


def _trades(positions: PositionTable, market: Market, custom_payoffs: Collection[str]) -> list[Trade]:
    """The reviewed trades of the rows that are alive. InputError names the faults of the whole table."""
    table, today = positions.table, market.valuation_date
    reader, review = TradeReader(positions, market, custom_payoffs), Review(market)
    trades, alive, matured = list[Trade](), list[TradeEntry](), list[TradeEntry]()
    for entry in filter(None, map(reader.read, table.rows)):
        (matured if entry.has_matured else alive).append(entry)
        if not (entry.has_matured or entry.is_faulty or entry.unreadable):
            trades.append(_reviewed(entry, review))
    if not reader.has_options and any(entry.values.get("payoff") != STOCK for entry in alive):
        table.lacks("maturity")
    if table.rows and not alive:
        for entry in matured:
            entry.fault(f"it has expired. Expected a maturity after {today}")
        table.fault("no trade is left; expected at least one")
    table.check()
    if matured:
        table.notice(
            f"Warning: left out {listing(entry.name for entry in matured)}, which matured on or before "
            f"{today}. Any shares that they delivered belong in the holdings."
        )
    return trades


def _reviewed(entry: TradeEntry, review: Review) -> Trade:
    """The entry's trade. The strike in a listed option's symbol is a price, however far from the spot."""
    trade = Trade(**entry.values)
    for fault in review.faults(trade, certain=["strike"] if entry.option else []):
        entry.fault(fault)
    if entry.option and "strike" in review.doubts(trade):
        # The book is reviewed again before it is priced, when the symbol is no longer known.
        trade = trade.model_copy(update={"as_written": True})
    return completed(trade)
