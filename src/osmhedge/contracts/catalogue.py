"""The product that has a trade's rules."""

from collections.abc import Mapping

import torch

from osmhedge.contracts.barrier_option import KnockOption
from osmhedge.contracts.exercisable import Exercisable, Share
from osmhedge.contracts.note import WorstOfNote
from osmhedge.contracts.payoffs import PayoffFunction
from osmhedge.contracts.product import PRODUCTS, Product
from osmhedge.inputs.book import BarrierOption, Note, Trade
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.market import Market
from osmhedge.inputs.trade import is_stock


def product_of(
    trade: Trade, market: Market, steps: int, payoffs: Mapping[str, PayoffFunction] | None = None
) -> Product:
    """`steps` sets the dates on which a backtest lets an American's holder decide."""
    spots = [market.assets[i].spot for i in trade.assets(market)]
    if isinstance(trade, BarrierOption):
        return _unbreached(KnockOption(trade, spots, steps, market))
    if isinstance(trade, Note):
        return _unbreached(WorstOfNote(trade, spots, market))
    if trade.kind is None:
        return (Share if is_stock(trade.payoff, payoffs) else Exercisable)(trade, spots, steps, payoffs)
    if trade.kind not in PRODUCTS:
        raise InputError(
            f"Trade {trade.id!r} is a {trade.kind}, which has no rules; import the module of its Product."
        )
    product = PRODUCTS[trade.kind](trade, spots)
    product.check()
    return product


def _unbreached(product: Product) -> Product:
    """Today's spots must agree with the status, unless the day's close is said to be still to come."""
    trade, barrier, spots = product.trade, product.barrier, torch.tensor([product.spots], dtype=torch.float64)
    is_open = trade.monitoring == "continuous" or (trade.monitoring == "daily" and trade.knocked_in is None)
    if barrier is not None and is_open and not trade.knocked_in and barrier.is_reached(spots):
        remedy = "It is knocked out: remove it" if barrier.after is None else "Set knocked_in to yes"
        later = ", or set knocked_in to no if today's close is still to come" * (trade.monitoring == "daily")
        raise InputError(
            f"Trade {trade.id!r} is at {float(barrier.option.of(spots)):.6g} today, at or "
            f"{'below' if barrier.sign > 0 else 'above'} its barrier of {barrier.level:.6g}. {remedy}{later}."
        )
    return product
