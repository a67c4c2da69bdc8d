"""Which options a hedge may hold."""

import math
from itertools import combinations

from osmhedge.hedging.settings import HedgeSettings
from osmhedge.inputs.book import Book
from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market
from osmhedge.inputs.trade import STOCK
from osmhedge.markets.catalogue import model_of

_NEAR = 0.6
"""The shorter maturity of the default volatility hedges, as a share of the longer."""


def instruments_for(book: Book, market: Market, settings: HedgeSettings) -> tuple[Instrument, ...]:
    """The listed instruments, or else defaults on the assets and the pairs that the book depends on."""
    if settings.instruments is not None:
        return settings.instruments
    maturity = settings.instrument_maturity or 2 * book.horizon
    assets = sorted(curved_assets(book, market))
    strikes = {i: settings.instrument_strike or market.assets[i].spot for i in assets}
    if len(market.factors) > len(market.assets):
        # Two maturities tell vega from gamma, and two wings carry vomma and vanna.
        vols, near = model_of(market).space().over(0.0, maturity).vols.tolist(), _NEAR * maturity
        return tuple(
            _put(market, i, strikes[i] * math.exp(wing * vols[i] * math.sqrt(near)), expiry)
            for wing, expiry in ((0, near), (0, maturity), (-0.7, near), (0.7, near))
            for i in assets
        )
    puts = (_put(market, i, strikes[i], maturity) for i in assets)
    pairs = sorted(linked_pairs(book, market) - unpaired(market))
    return (*puts, *(_exchange(market, i, j, maturity) for i, j in pairs))


def vega_instruments(book: Book, market: Market, settings: HedgeSettings) -> tuple[Instrument, ...]:
    """A second put on each asset, which outlives the book. Two maturities tell vega from gamma."""
    if settings.instruments is not None:
        return ()
    first, near = settings.instrument_maturity or 2 * book.horizon, 2 * _NEAR * book.horizon
    maturity = near if not 0.75 < first / near < 1 / 0.75 else 2 * book.horizon
    strikes = {
        i: settings.instrument_strike or market.assets[i].spot for i in sorted(curved_assets(book, market))
    }
    return tuple(_put(market, i, strike, maturity) for i, strike in strikes.items())


def expiries(book: Book, market: Market, settings: HedgeSettings) -> set[float]:
    """When instruments expire within the book's life."""
    if settings.instruments is None and settings.instrument_maturity is None:
        return set()
    maturities = {option.maturity for option in instruments_for(book, market, settings)}
    return {maturity for maturity in maturities if maturity < book.horizon}


def curved_assets(book: Book, market: Market) -> set[int]:
    """The assets in which the book may have a gamma. Shares have none."""
    return {asset for trade in book.trades if trade.payoff != STOCK for asset in trade.assets(market)}


def linked_pairs(book: Book, market: Market) -> set[tuple[int, int]]:
    """The pairs of assets, in ascending order, in which the book has a cross-gamma."""
    baskets = {tuple(sorted(trade.assets(market))) for trade in book.trades}
    return {pair for basket in baskets for pair in combinations(basket, 2)}


def unpaired(market: Market) -> set[tuple[int, int]]:
    """The pairs of assets whose cross-gamma is left to puts: they move as one, or one has a smile."""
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
