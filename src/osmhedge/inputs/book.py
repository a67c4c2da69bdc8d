"""A book of trades, of every kind that is built in."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pydantic import Field, SerializeAsAny

from osmhedge.inputs.barriers import BarrierOption
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.limits import MAX_MATURITY, MAX_TRADES
from osmhedge.inputs.notes import Note
from osmhedge.inputs.record import Record, plain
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


def _as_trades(entries: Sequence[Any]) -> list[Any]:
    """Mappings as the kinds of trade that their payoffs name."""
    trades, faults = [], list[str]()
    for entry in entries:
        try:
            trades.append(Trade(**entry) if isinstance(entry, Mapping) else entry)
        except InputError as error:
            faults += error.faults
    if faults:
        raise InputError(*faults)
    return trades


class Book(Record):
    """Trades with distinct ids."""

    trades: tuple[SerializeAsAny[Trade], ...] = Field(description="a list of trades")

    _rules = (_ids_are_distinct,)

    def __init__(self, trades: Any = (), **values: Any) -> None:
        super().__init__(trades=plain(trades, depth=1), **values)

    @classmethod
    def _convert(cls, name: str, value: Any, earlier: Mapping[str, Any]) -> Any:
        trades = super()._convert(name, _as_trades(value) if isinstance(value, tuple) else value, earlier)
        is_open_ended = [(trade.payoff, trade.maturity) == (STOCK, MAX_MATURITY) for trade in trades]
        pairs = list(zip(trades, is_open_ended, strict=True))
        life = {"maturity": max((trade.maturity for trade, is_open in pairs if not is_open), default=1.0)}
        return tuple(trade.model_copy(update=life) if is_open else trade for trade, is_open in pairs)

    @property
    def horizon(self) -> float:
        """The longest maturity."""
        return max(trade.maturity for trade in self.trades)
