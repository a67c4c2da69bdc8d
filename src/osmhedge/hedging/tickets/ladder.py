"""The book's value under instant shocks to the spots."""

from collections.abc import Sequence
from itertools import product

import pandas as pd
import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.hedging.tickets.today import BookToday
from osmhedge.hedging.weights.solve import Holdings
from osmhedge.markets.formulas.options import Options

SHOCKS = (-0.2, -0.1, -0.05, -0.01, 0.0, 0.01, 0.05, 0.1, 0.2)


class Ladder:
    """Shocks all spots together, and then each of `assets` alone. A rung is one shock of one of those.

    Other risk factors stay as they are, and trades that end today count as cash.
    """

    def __init__(self, book: BookToday, options: Options, assets: Sequence[int]) -> None:
        names, state = book.pricer.market.names, book.state
        moves = [("all", list(range(len(names)))), *((names[i], [i]) for i in assets if len(names) > 1)]
        self._rungs = list(product(moves, SHOCKS))
        states = state.repeat(len(self._rungs), 1)
        for row, ((_, shocked), shock) in enumerate(self._rungs):
            states[row, shocked] *= 1 + shock

        cash = states.new_full((len(states),), book.table["value"][~book.table["hedged"]].sum())
        self._value = sum((book.value(j, book.time, states) for j in book.hedged), cash)
        self._outside = torch.zeros_like(cash, dtype=torch.bool)
        for outside in book.outside(states).values():
            self._outside |= outside
        prices = torch.cat([options.greeks(book.time, part).price for part in states.split(64)])
        unshocked = SHOCKS.index(0.0)
        self.book = self._value - self._value[unshocked]
        """(rung,) The change in the book's value."""
        self.shares = (states - state)[:, : len(names)]
        """(rung, asset) The change in the price of each share."""
        self.options = prices - prices[unshocked]
        """(rung, option) The change in the price of each of `options`."""

    def change(self, hedge: Holdings) -> Float[Tensor, " rung"]:
        """The change in the value of the book and a hedge together."""
        return self.book + self.shares @ hedge.shares[0] + self.options @ hedge.options[0]

    def table(self, hedge: Holdings, shares_only: Holdings) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "asset": [name for (name, _), _ in self._rungs],
                "shock": [shock for _, shock in self._rungs],
                "value": self._value.tolist(),
                "change": self.book.tolist(),
                "hedged_change": self.change(hedge).tolist(),
                "outside": self._outside.tolist(),
                "shares_only_change": self.change(shares_only).tolist(),
            }
        )
