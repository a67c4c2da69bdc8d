"""A book of trades, of every kind that is built in."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from pydantic import Field, SerializeAsAny, field_validator

from osmhedge.inputs.barriers import BarrierOption
from osmhedge.inputs.limits import MAX_MATURITY, MAX_TRADES
from osmhedge.inputs.notes import Note
from osmhedge.inputs.record import Record, build_each, plain
from osmhedge.inputs.trade import STOCK, Trade

__all__ = ["BarrierOption", "Book", "Note", "Trade"]


def _ids_are_distinct(trades: Sequence[Trade]) -> Iterator[str]:
    if not trades:
        yield "the book is empty; expected at least one trade"
    elif len(trades) > MAX_TRADES:
        yield f"the book has {len(trades):,} trades; the limit is {MAX_TRADES:,}"
    for name, count in Counter(trade.id for trade in trades).items():
        if count > 1:
            yield f"the id {name!r} is repeated; expected a different id for each trade"


class Book(Record):
    """Trades with distinct ids."""

    trades: tuple[SerializeAsAny[Trade], ...] = Field(description="a list of trades")

    _rules = (_ids_are_distinct,)

    def __init__(self, trades: Any = (), **values: Any) -> None:
        super().__init__(trades=plain(trades, depth=1), **values)

    @field_validator("trades", mode="wrap")
    @classmethod
    def _as_trades(cls, entries: Any, validate: Callable[[Any], tuple[Trade, ...]]) -> tuple[Trade, ...]:
        """Build trades from mappings. Shares without a maturity get the longest of the other trades'."""
        if isinstance(entries, tuple):
            entries = build_each(lambda x: Trade(**x) if isinstance(x, Mapping) else x, entries)
        trades = [
            (trade, (trade.payoff, trade.maturity) == (STOCK, MAX_MATURITY)) for trade in validate(entries)
        ]
        life = {"maturity": max((trade.maturity for trade, is_open in trades if not is_open), default=1.0)}
        return tuple(trade.model_copy(update=life) if is_open else trade for trade, is_open in trades)

    @property
    def horizon(self) -> float:
        """The longest maturity."""
        return max(trade.maturity for trade in self.trades)
