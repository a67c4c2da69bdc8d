"""The risk of holding the book and a hedge unchanged for one period, by full revaluation."""

import math
from collections.abc import Mapping

import pandas as pd
import torch
from torch import Tensor

from osmhedge.hedging.risk import risk_measures
from osmhedge.hedging.simulation.schedule import dividend_dates
from osmhedge.hedging.tickets.today import BookToday
from osmhedge.hedging.weights.solve import Holdings
from osmhedge.inputs import dates
from osmhedge.markets.catalogue import model_of
from osmhedge.markets.formulas.options import Options
from osmhedge.numerics import seeds

_PATHS = 4096
_PIECE = 256


def period_risk(
    book: BookToday, options: Options, hedges: Mapping[str, Holdings], period: float
) -> pd.DataFrame:
    """`position, deviation, es95` of the discounted PnL, under the model's risk-neutral law and before costs.

    Events are settled as they fall, an American's only before a drop. An option that expires pays then.
    """
    market, t, end = book.pricer.market, book.time, book.time + period
    model, stream, assets = model_of(market), seeds.stream("ticket"), len(market.assets)
    is_stock = {j: bool(book.pricer.valuations[j].terms.product.shares) for j in book.hedged}
    ends = {j: min(book.pricer.book.trades[j].maturity, end) for j in book.hedged if not is_stock[j]}
    expiries = options.maturity.clamp(t, end)
    shares, weights = (
        torch.cat([getattr(h, part) for h in hedges.values()]) for part in ("shares", "options")
    )
    for j in filter(is_stock.get, book.hedged):
        shares[:, book.pricer.valuations[j].terms.factors[0]] += book.pricer.book.trades[j].quantity

    states, before = book.state.repeat(_PATHS, 1), t
    terms = {j: book.pricer.valuations[j].terms for j in ends}
    events = [dates.within(own.events, t, end) for own in terms.values() if not own.american]
    barriers = filter(None, (own.product.barrier for own in terms.values()))
    events += [dates.within(barrier.simulated_times, t, end) for barrier in barriers]
    is_open = {j: states.new_ones(_PATHS, dtype=torch.bool) for j in ends}
    status = {j: states.new_full((_PATHS,), book.status[j], dtype=torch.long) for j in ends}
    pnl = states.new_zeros(_PATHS, len(hedges)) - sum(book.held_value(j) for j in ends)
    pnl -= options.greeks(t, book.state).price @ weights.T + book.state[:, :assets] @ shares.T
    for time in dates.merge(ends.values(), expiries.tolist(), dividend_dates(market, t, end), *events, [end]):
        shock = torch.randn(_PATHS, model.shocks(before, time), generator=stream)
        later, discount = model.step(states, before, time, shock.to(states)), model.discount(t, time)
        pnl += discount * model.carry.income(before, time, states, later) @ shares.T
        states, before = later, time
        for j in is_open:
            pnl += discount * _paid(book, j, time, ends[j], states, is_open[j], status[j])[:, None]
        due = weights * ((expiries - time).abs() <= dates.TOLERANCE).to(weights)
        if due.any():
            pnl += discount * torch.cat(
                [options.greeks(time, part).price @ due.T for part in states.split(_PIECE)]
            )
    pnl += model.discount(t, end) * states[:, :assets] @ shares.T
    risks = [risk_measures(own) for own in pnl.T.cpu().numpy()]
    return pd.DataFrame(
        {
            "position": list(hedges),
            "deviation": [math.sqrt(risk["variance"]) for risk in risks],
            "es95": [risk["es95"] for risk in risks],
        }
    )


def _paid(
    book: BookToday, j: int, t: float, end: float, states: Tensor, is_open: Tensor, status: Tensor
) -> Tensor:
    """What a trade pays at `t`, with what is left of it at its `end`. It updates `is_open` and `status`."""
    valuation, paid = book.pricer.valuations[j], torch.zeros_like(states[:, 0])
    terms, own = valuation.terms, states[:, list(valuation.terms.factors)]
    is_last = abs(t - end) <= dates.TOLERANCE
    is_eve = bool(dates.within(terms.ex_dates, t, t + dates.EVE))
    if (
        t <= end + dates.TOLERANCE
        and terms.has_event(t)
        and (is_last or is_eve or not terms.american or terms.may_jump(t))
    ):
        settled = valuation.settled(t, own, status)
        paid += settled.cash * is_open
        is_open &= ~settled.ends
        status.copy_(settled.outcome.following(status))
    if is_last and is_open.any():
        paid += valuation.held(t, own, status, 0).price * is_open
    return book.pricer.book.trades[j].quantity * paid
