"""Shares in the book, which are worth their spot and need no training."""

import torch
from torch import Tensor

from osmhedge.inputs.book import Trade
from osmhedge.inputs.market import Market
from osmhedge.numerics.quote import Quote
from osmhedge.pricing.valuation import OwnStates, Valuation, terms_of


class Stock(Valuation):
    """Its terms are those of a call struck at 0. Dividends go to the account, and not into the price."""

    def __init__(self, trade: Trade, market: Market) -> None:
        call = trade.model_copy(update={"payoff": "vanilla", "type": "call", "strike": 0.0})
        super().__init__(terms_of(call, market, steps=1))

    def continuation(self, t: float, states: OwnStates, order: int = 2) -> Quote:
        return self.terms.payoff.quote(states, order)

    def value(self, t: float, states: OwnStates, order: int = 2) -> tuple[Quote, Tensor]:
        return self.continuation(t, states, order), states.new_zeros(len(states), dtype=torch.bool)

    def charm(self, t: float, states: OwnStates) -> Tensor:
        return torch.zeros_like(states)
