"""The product that has a trade's rules."""

from collections.abc import Mapping

import torch

from osmhedge.contracts import barrier_option, exercisable, note  # noqa: F401  They register their products.
from osmhedge.contracts.barrier import Barrier
from osmhedge.contracts.payoffs import PayoffFunction
from osmhedge.contracts.product import PRODUCTS, Product
from osmhedge.inputs.book import Trade
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.market import Market


def product_of(
    trade: Trade, market: Market, steps: int, payoffs: Mapping[str, PayoffFunction] | None = None
) -> Product:
    """`steps` sets the dates on which a backtest lets an American's holder decide."""
    names = [trade.kind] if trade.kind else [terms.__name__ for terms in type(trade).__mro__]
    if (kind := next(filter(None, map(PRODUCTS.get, names)), None)) is None:
        raise InputError(
            f"Trade {trade.id!r} is a {trade.kind}, which has no rules; import the module of its Product."
        )
    product = kind.of(trade, market, steps, payoffs)
    if product.barrier is not None:
        _refuse_a_breach(product, product.barrier)
    return product


def _refuse_a_breach(product: Product, barrier: Barrier) -> None:
    """Today's spots must agree with the status, unless the day's close is said to be still to come."""
    trade, spots = product.trade, torch.tensor([product.spots], dtype=torch.float64)
    is_open = trade.monitoring == "continuous" or (trade.monitoring == "daily" and trade.knocked_in is None)
    if is_open and not trade.knocked_in and barrier.is_reached(spots):
        remedy = "It is knocked out: remove it" if barrier.after is None else "Set knocked_in to yes"
        later = ", or set knocked_in to no if today's close is still to come" * (trade.monitoring == "daily")
        raise InputError(
            f"Trade {trade.id!r} is at {float(barrier.option.of(spots)):.6g} today, at or "
            f"{'below' if barrier.sign > 0 else 'above'} its barrier of {barrier.level:.6g}. {remedy}{later}."
        )
