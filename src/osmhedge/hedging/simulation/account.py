"""The self-financing accounts of one hedge, on many paths."""

import math

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.weights.hedges import Position
from osmhedge.inputs.curves import Curve
from osmhedge.markets.carry import Carry
from osmhedge.numerics.subset import Subset

Amounts = Float[Tensor, " path"]


class Account:
    """A bank balance, shares and options. Spots and prices are passed for the `rows` concerned only."""

    def __init__(
        self,
        carry: Carry,
        spread: Curve,
        settings: HedgeSettings,
        options: int,
        precision: torch.dtype,
        like: Amounts,
    ) -> None:
        self._carry, self._spread = carry, spread
        self._asset_cost, self._option_cost = settings.asset_cost, settings.option_cost
        self.bank, self.costs, self.turnover, self.largest = like.new_zeros(4, len(like))
        self.shares = like.new_zeros(len(like), len(carry.spots))
        self.options = like.new_zeros(len(like), options, dtype=precision)

    def accrue(self, start: float, end: float, income: Float[Tensor, "path asset"]) -> None:
        """Add a period's interest to the bank, and the dividends, of which one share earned `income`."""
        lent = self.bank / self._carry.discount(start, end)
        if spread := self._spread.integral(start, end):
            lent = torch.where(self.bank < 0, lent * math.exp(spread), lent)
        self.bank = lent + (self.shares * income).sum(1)

    def holds(self, options: Bool[Tensor, " option"]) -> Bool[Tensor, " path"]:
        """The paths on which the account holds any of these options."""
        return ((self.options != 0) & options).any(1)

    def collect(self, rows: Subset, expiring: Bool[Tensor, " option"], payoffs: Tensor) -> None:
        """Options that expire pay in cash, at no cost."""
        rows.add(self.bank, (rows.take(self.options) * payoffs * expiring).sum(1).to(self.bank))
        self.options.masked_fill_(expiring, 0.0)

    def trade(self, t: float, rows: Subset, target: Position, spots: Tensor, prices: Tensor) -> None:
        shares = (target.shares - rows.take(self.shares)).mul_(spots)
        options = (target.options - rows.take(self.options)).mul_(prices)
        spent = shares.sum(1) + options.sum(1)
        in_shares, in_options = shares.abs_().sum(1), options.abs_().sum(1)
        cost = self._asset_cost * in_shares + self._option_cost * in_options
        discount = self._carry.discount(0.0, t)
        rows.add(self.bank, -spent - cost)
        rows.add(self.costs, discount * cost)
        rows.add(self.turnover, discount * (in_shares + in_options))
        rows.put(self.largest, torch.maximum(rows.take(self.largest), target.largest))
        rows.put(self.shares, target.shares)
        rows.put(self.options, target.options)

    def value(self, rows: Subset, spots: Tensor, prices: Tensor) -> Amounts:
        """What the shares and the options are worth on `rows`."""
        return (rows.take(self.shares) * spots).sum(1) + (rows.take(self.options) * prices).sum(1)
