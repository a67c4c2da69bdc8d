"""Random barrier options and notes on two assets, with a continuous barrier or with smiles."""

import math

import numpy as np
from support.references.pair_grid import PairGrid
from support.smile_markets import ssvi_table

from osmhedge import InputError, Market, Trade
from osmhedge.markets.catalogue import own_market
from validation import structures
from validation.draws import any_exercise, log_uniform


def continuous_pair(draw):
    """The worst of two with a barrier below, or the best with one above. Either asset can touch it alone."""
    maturity = log_uniform(draw, 1 / 6, 3)
    market = structures.market_for_a_grid(draw, 2, maturity)
    vol = max(x.vol[-1][1] if isinstance(x.vol, tuple) else x.vol for x in market.assets)
    deviation, is_down = vol * math.sqrt(maturity), draw.random() < 0.5
    weights = [100 / x.spot * math.exp(draw.uniform(-0.15, 0.15) * deviation) for x in market.assets]
    level = 100 * math.exp((-1 if is_down else 1) * draw.uniform(0.4, 1.4) * deviation)
    trade = Trade(
        id="trade",
        payoff="min" if is_down else "max",
        type=str(draw.choice(["call", "put"])),
        weights=weights,
        strike=100 * math.exp(draw.uniform(-0.3, 0.3) * deviation),
        maturity=maturity,
        exercise=any_exercise(draw, maturity, american=False),
        barrier=level,
        barrier_type=f"{'down' if is_down else 'up'}-{draw.choice(['in', 'out'])}",
        monitoring="continuous",
        rebate=float(draw.choice([0, 0.2 * abs(level - 100)], p=[0.7, 0.3])),
    )
    return structures.on_a_grid(trade, market, PairGrid)


def continuous_note(draw):
    maturity = log_uniform(draw, 0.5, 3)
    market = structures.market_for_a_grid(draw, 2, maturity)
    return structures.on_a_grid(structures.note_on(draw, market, maturity, "continuous"), market, PairGrid)


def smiles_note(draw):
    """Each asset has a skew of its own, from mild to an index's."""
    maturity = log_uniform(draw, 0.5, 3)
    while True:
        flat, assets = structures.market_for_a_grid(draw, 2, maturity, changes=0.0), []
        expiries = maturity * np.cumprod(draw.uniform(0.35, 0.75, draw.integers(1, 5))) * draw.uniform(1.5, 3)
        for n, asset in enumerate(flat.assets):
            shape = float(draw.uniform(-0.8, 0.0)), float(draw.uniform(0.3, 1.0))
            assets.append(
                dict(asset) | {"vol": ssvi_table(own_market(flat, [n]), asset.vol, *shape, expiries)}
            )
        try:
            market = Market(**dict(flat) | {"assets": assets})
        except InputError:  # A table has an arbitrage.
            continue
        trade = structures.note_on(draw, market, maturity, ["maturity", 60][draw.integers(2)])
        return structures.on_a_grid(trade, market, PairGrid)


FAMILIES = {continuous_pair: 3, continuous_note: 2, smiles_note: 3}
