"""What a trade's own terms bring on a ticket's date and on its next one, and the barriers that are near."""

import math
from collections.abc import Iterator

import pandas as pd
from torch import Tensor

from osmhedge.contracts.product import FIXED, statuses_like
from osmhedge.contracts.terms import Terms
from osmhedge.expectation.watch import Watch
from osmhedge.hedging.tickets.past import Past
from osmhedge.inputs import dates
from osmhedge.inputs.market import Market
from osmhedge.markets.catalogue import model_of, own_market
from osmhedge.pricing.pricer import Pricer

_COLUMNS = ["id", "time", "event", "amount", "level", "index"]
_NEAR, _SOON = 2.5, 7 / 365
"""A barrier is near if it lies within _NEAR standard deviations of the index's move over _SOON years."""

Event = tuple[float, str, float, float]
"""A time, the event's name, its amount for one unit, and its level. NaN stands for no amount or no level."""


def due(pricer: Pricer, t: float, state: Tensor, trades: list[int], past: Past) -> pd.DataFrame:
    """The events of `trades`. An amount is for the whole position, if the index is at or above the level."""
    rows = []
    for j, payments in past.unpaid.items():
        trade = pricer.book.trades[j]
        rows += [(trade.id, x.time, FIXED, trade.quantity * x.amount, math.nan, math.nan) for x in payments]
    for j in trades:
        trade, terms = pricer.book.trades[j], pricer.valuations[j].terms
        if terms.product.index is not None:
            spots = state[:, list(terms.factors)]
            index = float(terms.product.index.of(spots))
            for time, name, amount, level in _events(terms, pricer.market, t, spots, index):
                rows.append((trade.id, time, name, trade.quantity * amount, level, index))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _events(terms: Terms, market: Market, t: float, spots: Tensor, index: float) -> Iterator[Event]:
    """What happens to one trade now, what may happen on its next date, and whether its barrier is near."""
    product, barrier, status = terms.product, terms.product.barrier, terms.status
    if terms.has_event(t):
        outcome = product.outcome(t, spots, statuses_like(spots, status))
        if barrier and barrier.threatens(status) and barrier.watches(t) and barrier.is_reached(spots):
            name, paid = ("knock-in", math.nan) if barrier.after else ("knock-out", barrier.rebate)
            yield t, name, paid, barrier.level
        for name, amount, level in product.offers(t, status):
            if index >= (level or 0.0) * (1 - 1e-12):
                yield t, name, amount, level or math.nan
        if outcome.ends is not None and outcome.ends:
            return
        status = int(outcome.following(statuses_like(spots, status)))
    for time in dates.within(product.binding_events(), t, terms.maturity):
        offers = product.offers(time, status)
        yield from ((time, name, amount, level or math.nan) for name, amount, level in offers)
        if any(name != FIXED for name, *_ in offers):
            break
    if not (barrier and barrier.threatens(status)):
        return
    if later := dates.within(barrier.times or [terms.maturity], t, terms.maturity):
        time, model = later[0] if barrier.times else t, model_of(own_market(market, terms.factors))
        if time - t <= 4 * _SOON and Watch(barrier, model).distance(t, max(time - t, _SOON), spots) < _NEAR:
            yield time, "near the barrier", math.nan, barrier.level
