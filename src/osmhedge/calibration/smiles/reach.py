"""Notices for the trades that reach beyond their assets' tables of vols."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from osmhedge.inputs import dates
from osmhedge.inputs.book import BarrierOption, Book, Note, Trade
from osmhedge.inputs.curves import Curve
from osmhedge.inputs.errors import listing
from osmhedge.inputs.market import Market
from osmhedge.inputs.review import index_of
from osmhedge.inputs.smile_table import is_smile
from osmhedge.inputs.trade import PAYOFFS, STOCK

_LATER = {
    "constant": "the last local vol goes on unchanged",
    "widening": "the vol at the money goes on at its recent mean, the smile widens with the root of time",
}
_SAME_EXPIRY = 1.5 / 365


def beyond_the_quotes(book: Book, market: Market) -> Iterator[str]:
    """One notice for each asset's later trades, and one for those with levels beyond its strikes."""
    assets = {asset.name: asset for asset in market.assets}
    ranges = {name: _ranges(vol) for name, x in assets.items() if is_smile(vol := x.parameters.get("vol"))}
    later, wider = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    for trade in (trade for trade in book.trades if ranges and trade.payoff != STOCK):
        names = market.names if trade.underlyings == "all" else trade.underlyings
        levels = _levels(trade, [assets[name].spot for name in names])
        for name, prices in (
            (name, prices) for name, prices in zip(names, levels, strict=True) if name in ranges
        ):
            expiry = next((t for t in ranges[name] if t > trade.maturity - _SAME_EXPIRY), None)
            low, high = ranges[name][expiry or max(ranges[name])]
            later[name] += [trade.id] * (expiry is None)
            wider[name] += [trade.id] * any(not 0.9999 * low <= x <= 1.0001 * high for x in prices)
    for name, ids in ((name, ids) for name, ids in later.items() if ids):
        last, asset = max(ranges[name]), assets[name]
        today = market.valuation_date
        end = f"in {round(365 * last):,} days" + (f", on {dates.described(last, today)}" if today else "")
        vol = _LATER[market.extrapolation] if asset.smile else "the last forward vol goes on"
        yield (
            f"{name}: its quotes end {end}, before the maturity of {listing(ids, 4)}. After that {vol}, "
            f"and the yield is {Curve.of(asset.dividend).at(last):.2%}."
        )
    for name, ids in ((name, ids) for name, ids in wider.items() if ids and assets[name].smile):
        yield (
            f"{name}: a strike or a barrier of {listing(ids, 4)} lies beyond its quoted strikes. There the "
            "local vol levels off, within a factor of 2 of that at the last quote."
        )


def _ranges(table: Sequence[Sequence[float]]) -> dict[float, tuple[float, float]]:
    """The lowest and the highest strike of each expiry."""
    lowest = {row[0]: row[1] for row in reversed(table)}
    return {row[0]: (lowest[row[0]], row[1]) for row in table}


def _levels(trade: Trade, spots: Sequence[float]) -> list[list[float]]:
    """For each underlying, its prices at the trade's levels, if all the underlyings move together."""
    if isinstance(trade, Note):
        stated = (trade.barrier, trade.coupon_barrier, trade.strike)
        shares = [x for term in stated for x in (term if isinstance(term, tuple) else (term,)) if x]
        return [[fixing * x for x in shares] for fixing in trade.initial or spots]
    if trade.payoff not in PAYOFFS or min(trade.weights or (1,)) <= 0:
        return [[] for _ in spots]
    barrier = trade.barrier if isinstance(trade, BarrierOption) else None
    levels = [x for x in (trade.strike, trade.lower, trade.upper, barrier) if x]
    today = [x * scale for x, scale in zip(spots, trade.scales or [1.0] * len(spots), strict=True)]
    if trade.payoff != "corridor":
        today = [index_of(trade.payoff, trade.weights, today)] * len(spots)
    return [[spot * x / index for x in levels] for spot, index in zip(spots, today, strict=True)]
