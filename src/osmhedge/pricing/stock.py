"""Shares in the book, which are worth their spot and need no training."""

import torch
from torch import Tensor

from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.valuation import OwnStates, Valuation


class Stock(Valuation):
    """Dividends go to the account, and not into the price."""

    def continuation(self, t: float, states: OwnStates, order: int = 2) -> PathGreeks:
        return self.terms.payoff.greeks(states, order)

    def value(self, t: float, states: OwnStates, order: int = 2) -> tuple[PathGreeks, Tensor]:
        return self.continuation(t, states, order), states.new_zeros(len(states), dtype=torch.bool)

    def charm(self, t: float, states: OwnStates, share: float = 0.0) -> Tensor:
        return torch.zeros_like(states)
