"""The earlier result from which each trade's training may start."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

from osmhedge.contracts.payoffs import PayoffFunction
from osmhedge.expectation.precedent import Precedent
from osmhedge.inputs.book import Book, Trade
from osmhedge.inputs.errors import InputError, show
from osmhedge.inputs.market import Market
from osmhedge.pricing.pricer import Pricer
from osmhedge.pricing.record import TradeRecord
from osmhedge.pricing.solution import Solution
from osmhedge.pricing.storage import TrainedPricer


@dataclass(frozen=True)
class Start:
    trade: Trade
    market: Market
    record: bytes

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.record).hexdigest()

    def precedent(self, payoffs: Mapping[str, PayoffFunction] | None) -> Precedent | None:
        """There is none if the user's function for the payoff has changed since."""
        try:
            solution = TradeRecord.from_bytes(self.record).valuation(self.trade, self.market, payoffs)
        except InputError:
            return None
        assert isinstance(solution, Solution)
        return solution.networks.precedent


def starts_in(earlier: Pricer | None, book: Book, market: Market) -> dict[str, Start]:
    """By id, the trades that `earlier` has networks for, on the same underlyings and under the same model."""
    if earlier is None:
        return {}
    if not isinstance(earlier, TrainedPricer):
        raise InputError(f"start is {show(earlier)}; expected a pricer from train, mark or load")

    def outline(trade: Trade, market: Market) -> tuple[object, ...]:
        return trade.id, trade.payoff, market.model, *(market.names[i] for i in trade.assets(market))

    wanted = {outline(trade, market) for trade in book.trades}
    parts = zip(earlier.book.trades, earlier.valuations, earlier.records, strict=True)
    return {
        trade.id: Start(trade, earlier.market, record)
        for trade, valuation, record in parts
        if isinstance(valuation, Solution) and outline(trade, earlier.market) in wanted
    }
