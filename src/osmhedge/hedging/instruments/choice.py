"""Which options a hedge may hold."""

import math
from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement

from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.strategies import Menu, Pair, has_untraded_factor
from osmhedge.inputs.book import Book
from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market
from osmhedge.inputs.trade import STOCK
from osmhedge.markets.catalogue import model_of

_NEAR = 0.6
"""The shorter maturity of the default volatility hedges, as a share of the longer."""


def menu_for(book: Book, market: Market, settings: HedgeSettings, held: Sequence[Instrument] = ()) -> Menu:
    """The listed options, or else default ones on the assets and the pairs in which the book has gamma."""
    baskets = {tuple(sorted(trade.assets(market))) for trade in book.trades if trade.payoff != STOCK}
    gammas = {pair for basket in baskets for pair in combinations_with_replacement(basket, 2)}
    if settings.instruments is not None:
        return Menu(market, settings, settings.instruments, (), held, gammas)

    maturity = settings.instrument_maturity or 2 * book.horizon
    strikes = {i: settings.instrument_strike or market.assets[i].spot for i, j in sorted(gammas) if i == j}
    if has_untraded_factor(market):
        # Two maturities tell vega from gamma, and two wings carry vomma and vanna.
        vols, near = model_of(market).space().over(0.0, maturity).vols.tolist(), _NEAR * maturity
        listed = [
            _put(market, i, strike * math.exp(wing * vols[i] * math.sqrt(near)), expiry)
            for wing, expiry in ((0, near), (0, maturity), (-0.7, near), (0.7, near))
            for i, strike in strikes.items()
        ]
    else:
        listed = [_put(market, i, strike, maturity) for i, strike in strikes.items()]
        listed += [_exchange(market, i, j, maturity) for i, j in sorted(gammas - unpaired(market)) if i != j]
    # The puts for vega outlive the book, and their maturity is well apart from that of the other options.
    near = 2 * _NEAR * book.horizon
    second = 2 * book.horizon if 0.75 < maturity / near < 1 / 0.75 else near
    for_vega = [_put(market, i, strike, second) for i, strike in strikes.items()]
    return Menu(market, settings, listed, for_vega, held, gammas)


def expiries(book: Book, market: Market, settings: HedgeSettings) -> set[float]:
    """The times within the book's life at which hedge options expire. By default they all outlive it."""
    if settings.instruments is None and settings.instrument_maturity is None:
        return set()
    maturities = {option.maturity for option in menu_for(book, market, settings).listed}
    return {maturity for maturity in maturities if maturity < book.horizon}


def unpaired(market: Market) -> set[Pair]:
    """The pairs of assets that get no default exchange option, as they move as one or one has a smile."""
    matrix, smiles = market.correlation_matrix, [asset.smile is not None for asset in market.assets]
    pairs = combinations(range(len(matrix)), 2)
    return {(i, j) for i, j in pairs if abs(matrix[i][j]) > 1 - 1e-9 or smiles[i] or smiles[j]}


# Defaults are built unchecked: twice a valid maturity, or a ratio of valid spots, may exceed a file's limits.
def _put(market: Market, i: int, strike: float, maturity: float) -> Instrument:
    return Instrument.model_construct(
        type="put", asset=market.assets[i].name, strike=strike, maturity=maturity
    )


def _exchange(market: Market, i: int, j: int, maturity: float) -> Instrument:
    first, second = market.assets[i], market.assets[j]
    return Instrument.model_construct(
        type="exchange",
        asset=first.name,
        other=second.name,
        strike=first.spot / second.spot,
        maturity=maturity,
    )
