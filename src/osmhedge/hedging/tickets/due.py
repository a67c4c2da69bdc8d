"""What a trade's own terms bring on a ticket's date and on its next one, and the barriers that are near."""

import math
from collections.abc import Iterator

import pandas as pd
from torch import Tensor

from osmhedge.contracts.product import FIXED, statuses_like
from osmhedge.expectation.watch import Watch
from osmhedge.hedging.tickets.past import Past
from osmhedge.inputs import dates
from osmhedge.markets.catalogue import model_of, own_market
from osmhedge.pricing.pricer import Pricer

COLUMNS = ["id", "time", "event", "amount", "level", "index"]
_NEAR, _SOON = 2.5, 7 / 365
"""A barrier is near within this many deviations of a move over these years."""

Row = tuple[str, float, str, float, float, float]


def due(pricer: Pricer, t: float, state: Tensor, trades: list[int], past: Past) -> pd.DataFrame:
    """An amount is for the whole position, if the index is at or above the level then."""
    fixed = [
        (
            pricer.ids[j],
            payment.time,
            FIXED,
            pricer.book.trades[j].quantity * payment.amount,
            math.nan,
            math.nan,
        )
        for j, payments in past.unpaid.items()
        for payment in payments
    ]
    return pd.DataFrame(
        [*fixed, *(row for j in trades for row in _rows(pricer, j, t, state))], columns=COLUMNS
    )


def _rows(pricer: Pricer, j: int, t: float, state: Tensor) -> Iterator[Row]:
    trade, terms = pricer.book.trades[j], pricer.valuations[j].terms
    product, own, status, nothing = terms.product, state[:, list(terms.factors)], terms.status, float("nan")
    if product.index is None:
        return
    index, barrier = float(product.index.of(own)), product.barrier
    if terms.has_event(t):
        outcome = product.outcome(t, own, statuses_like(own, status))
        if barrier and barrier.threatens(status) and barrier.watches(t) and barrier.is_reached(own):
            name, paid = (
                ("knock-in", nothing) if barrier.after else ("knock-out", trade.quantity * barrier.rebate)
            )
            yield trade.id, t, name, paid, barrier.level, index
        for name, amount, level in product.offers(t, status):
            if index >= (level or 0.0) * (1 - 1e-12):
                yield trade.id, t, name, trade.quantity * amount, level or nothing, index
        if outcome.ends is not None and outcome.ends:
            return
        status = int(outcome.following(statuses_like(own, status)))
    for time in dates.within(product.binding_events(), t, terms.maturity):
        if offers := product.offers(time, status):
            yield from (
                (trade.id, time, name, trade.quantity * amount, level or nothing, index)
                for name, amount, level in offers
            )
            if any(name != FIXED for name, *_ in offers):
                break
    if (
        barrier
        and barrier.threatens(status)
        and (later := dates.within(barrier.times or [terms.maturity], t, terms.maturity))
    ):
        time, model = later[0] if barrier.times else t, model_of(own_market(pricer.market, terms.factors))
        if time - t <= 4 * _SOON and Watch(barrier, model).distance(t, max(time - t, _SOON), own) < _NEAR:
            yield trade.id, time, "near the barrier", nothing, barrier.level, index
