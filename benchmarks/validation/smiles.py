"""Random trades under random smiles."""

import math

import numpy as np
from support.references.one_asset import IndexPde
from support.smile_markets import ShiftedValuation, jump_table, shifted_market, ssvi_table

from osmhedge import InputError, Market
from validation import structures
from validation.case import Case
from validation.draws import any_exercise, any_market, changing, log_uniform, option_on_several, struck_option


def _with_a_smile(draw, maturity):
    """One asset: a skew from mild to an index's, noisy quotes, and perhaps curves and dividends."""
    while True:
        market = any_market(draw, 1, maturity)
        vol = market.assets[0].vol
        if vol * math.sqrt(maturity) > 0.8:
            continue
        market = changing(draw, market, maturity, most=4) if draw.random() < 0.4 else market
        expiries = maturity * np.cumprod(draw.uniform(0.35, 0.75, draw.integers(1, 6))) * draw.uniform(1.5, 3)
        shape = float(draw.uniform(-0.8, 0.2)), float(draw.uniform(0.3, 1.1))
        rows = [
            (t, x, y + 0.002 * vol * draw.normal()) for t, x, y in ssvi_table(market, vol, *shape, expiries)
        ]
        try:
            return Market(**dict(market) | {"assets": [dict(market.assets[0]) | {"vol": rows}]})
        except InputError:  # Large cash dividends bent the table into an arbitrage.
            continue


def smile_several(draw):
    maturity, size = log_uniform(draw, 0.1, 3), int(draw.integers(2, 9))
    shifts = draw.uniform(-0.3, 1.2, size).tolist()
    shares = draw.uniform(0.6, 1, size)
    vols = (shares * min(log_uniform(draw, 0.15, 0.5), 0.3 / math.sqrt(maturity))).tolist()
    rates = draw.uniform([-0.01, 0, 0], [0.08, 0.04, 0.8]).tolist()
    market = shifted_market(shifts, vols, *rates, (maturity,), draw.uniform(20, 500, size).tolist())
    trade = option_on_several(draw, market, maturity, "european")

    def references(draws):
        return lambda: [ShiftedValuation(trade, market, shifts, vols, draws, seed) for seed in (1, 2)]

    reach = min(vols) * math.sqrt(maturity)
    return Case(trade, market, references(2**14), None, reach, 5e-4, closer_references=references(2**18))


def _with_steep_wings(draw, maturity):
    """One asset whose chain prices jumps, from a few days on. It may end before the maturity."""
    while True:
        market = any_market(draw, 1, maturity)
        market = changing(draw, market, maturity, most=2) if draw.random() < 0.3 else market
        vol = log_uniform(draw, 0.08, 0.7)
        days = np.cumsum(draw.integers(1, 12, 6) * 1.5 ** np.arange(6)).round() + 2
        jumps = log_uniform(draw, 0.3, 5), vol * draw.uniform(-0.4, 0.05), vol * draw.uniform(0.1, 0.4)
        table = jump_table(market, days[: draw.integers(1, 7)] / 365, vol, *jumps)
        rows = [(t, x, y * (1 + 0.003 * draw.normal())) for t, x, y in table]
        terms = {"assets": [dict(market.assets[0]) | {"vol": rows}], "extrapolation": "widening"}
        try:
            return Market(**dict(market) | terms)
        except InputError:  # Large cash dividends bent the table into an arbitrage.
            continue


def _on_one_asset(name, market_of, precision, vanillas, barriers, notes):
    """The families `name`_vanilla, _barrier and _note, each with its range of maturities."""

    def vanilla(draw):
        market = market_of(draw, maturity := log_uniform(draw, *vanillas))
        trade = struck_option(draw, market, "vanilla", maturity, any_exercise(draw, maturity))
        return Case(trade, market, lambda: [IndexPde(trade, market)], precision=precision)

    def barrier(draw):
        market = market_of(draw, maturity := log_uniform(draw, *barriers))
        return structures.barrier_on(draw, market, maturity, is_smile=True)

    def note(draw):
        market = market_of(draw, maturity := log_uniform(draw, *notes))
        monitoring = ["maturity", 12][draw.integers(2)]
        return structures.on_a_grid(structures.note_on(draw, market, maturity, monitoring), market)

    counts = {vanilla: 8, barrier: 2, note: 2}
    for family in counts:
        family.__name__ = f"{name}_{family.__name__}"
    return counts


FAMILIES = _on_one_asset("smile", _with_a_smile, 2e-4, (1 / 24, 8), (1 / 6, 3), (0.5, 4)) | {smile_several: 4}
STEEP_FAMILIES = _on_one_asset("steep", _with_steep_wings, 5e-4, (3 / 365, 0.5), (1 / 12, 1), (0.5, 2))
