"""The risk of holding the book and a hedge unchanged for one period, by full revaluation."""

import math
from collections.abc import Mapping

import pandas as pd
import torch

from osmhedge.contracts import dates
from osmhedge.hedging.risk import risk_measures
from osmhedge.hedging.tickets.today import BookToday
from osmhedge.hedging.weights.solve import Holdings
from osmhedge.markets.catalogue import model_of
from osmhedge.markets.formulas.options import Options
from osmhedge.numerics import seeds
from osmhedge.pricing.stock import Stock

_PATHS = 4096
_PIECE = 256


def period_risk(
    book: BookToday, options: Options, hedges: Mapping[str, Holdings], period: float
) -> pd.DataFrame:
    """`position, deviation, es95` of the discounted PnL, under the model's risk-neutral law and before costs.

    A trade or an option that ends within the period pays then.
    """
    market, t, end = book.pricer.market, book.time, book.time + period
    model, stream, assets = model_of(market), seeds.stream("ticket"), len(market.assets)
    dividends = book.state.new_tensor([asset.dividend for asset in market.assets])
    is_stock = {j: isinstance(book.pricer.valuations[j], Stock) for j in book.hedged}
    ends = {j: min(book.pricer.book.trades[j].maturity, end) for j in book.hedged if not is_stock[j]}
    expiries = options.maturity.clamp(t, end)
    shares, weights = (
        torch.cat([getattr(h, part) for h in hedges.values()]) for part in ("shares", "options")
    )
    for j in filter(is_stock.get, book.hedged):
        shares[:, book.pricer.valuations[j].terms.factors[0]] += book.pricer.book.trades[j].quantity

    states, before = book.state.repeat(_PATHS, 1), t
    pnl = states.new_zeros(_PATHS, len(hedges)) - book.table["value"].iloc[list(ends)].sum()
    pnl -= options.quote(t, book.state).price @ weights.T + book.state[:, :assets] @ shares.T
    for time in dates.merge(ends.values(), expiries.tolist(), [end]):
        shock = torch.randn(_PATHS, model.shocks(time - before), generator=stream)
        states, before = model.step(states, time - before, shock.to(states)), time
        discount = math.exp(-market.rate * (time - t))
        for j in (j for j, own in ends.items() if abs(own - time) <= dates.TOLERANCE):
            pnl += discount * book.value(j, time, states)[:, None]
        due = weights * ((expiries - time).abs() <= dates.TOLERANCE).to(weights)
        if due.any():
            pnl += discount * torch.cat(
                [options.quote(time, part).price @ due.T for part in states.split(_PIECE)]
            )
    pnl += (states[:, :assets] * ((dividends - market.rate) * period).exp()) @ shares.T
    risks = [risk_measures(own) for own in pnl.T.cpu().numpy()]
    return pd.DataFrame(
        {
            "position": list(hedges),
            "deviation": [math.sqrt(risk["variance"]) for risk in risks],
            "es95": [risk["es95"] for risk in risks],
        }
    )
