"""The book's value under instant shocks to the spots."""

from itertools import product

import pandas as pd
import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.hedging.strategies import Hedges, Position
from osmhedge.pricing.pricer import Pricer

SHOCKS = (-0.2, -0.1, -0.05, -0.01, 0.0, 0.01, 0.05, 0.1, 0.2)


def ladder(
    pricer: Pricer,
    t: float,
    state: Float[Tensor, "1 factor"],
    trades: pd.DataFrame,
    hedges: Hedges,
    position: Position,
) -> pd.DataFrame:
    """Shock `all` spots together, then each asset that the book depends on. Other factors stay.

    `change` is the book's, and `hedged_change` adds that of `position`. Trades that end now are cash.
    """
    names = pricer.market.names
    assets = sorted({i for valuation in pricer.valuations for i in valuation.terms.factors if i < len(names)})
    moves = [("all", list(range(len(names)))), *((names[i], [i]) for i in assets if len(names) > 1)]
    rungs = list(product(moves, SHOCKS))
    states = state.repeat(len(rungs), 1)
    for row, ((_, shocked), shock) in enumerate(rungs):
        states[row, shocked] *= 1 + shock

    is_live = trades["status"] == "live"
    value = states.new_full((len(states),), trades["value"][~is_live].sum())
    outside = torch.zeros_like(value, dtype=torch.bool)
    for j in trades.index[is_live]:
        valuation = pricer.valuations[j]
        own = states[:, list(valuation.terms.factors)]
        value += pricer.book.trades[j].quantity * valuation.value(t, own, 0)[0].price
        outside |= valuation.outside(t, own)
    columns = hedges.strategies[0].solve.columns
    options = [
        hedges.options.quote(t, part).price[:, columns] @ position.options[0] for part in states.split(64)
    ]
    hedged = value + torch.cat(options) + states[:, : len(names)] @ position.shares[0]
    unshocked = SHOCKS.index(0.0)
    return pd.DataFrame(
        {
            "asset": [name for (name, _), _ in rungs],
            "shock": [shock for _, shock in rungs],
            "value": value.tolist(),
            "change": (value - value[unshocked]).tolist(),
            "hedged_change": (hedged - hedged[unshocked]).tolist(),
            "outside": outside.tolist(),
        }
    )
