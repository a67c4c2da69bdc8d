"""The risk of holding the book and a hedge unchanged for one period, by full revaluation."""

import math
from collections.abc import Iterator, Mapping

import pandas as pd
import torch
from torch import Tensor

from osmhedge.expectation.lifecycle import Lifecycle
from osmhedge.expectation.watch import Watch
from osmhedge.hedging.risk import risk_measures
from osmhedge.hedging.simulation.schedule import dividend_dates
from osmhedge.hedging.tickets.today import BookToday
from osmhedge.hedging.weights.solve import Holdings
from osmhedge.inputs import dates
from osmhedge.inputs.errors import listing
from osmhedge.markets.catalogue import model_of
from osmhedge.markets.formulas.options import Options
from osmhedge.numerics import seeds
from osmhedge.pricing.valuation import Valuation

_PATHS = 4096
_PIECE = 256


def period_risk(
    book: BookToday, options: Options, hedges: Mapping[str, Holdings], period: float
) -> pd.DataFrame:
    """Each position's `deviation` and `es95` of the discounted PnL: risk-neutral, and before costs.

    Events are settled as they fall, an American's only before a drop. An option that expires pays then.
    """
    market, t, end = book.pricer.market, book.time, book.time + period
    model, stream, assets = model_of(market), seeds.stream("ticket"), len(market.assets)
    is_stock = {j: bool(book.pricer.valuations[j].terms.product.shares) for j in book.hedged}
    marked = _marked(book)
    ends = {
        j: min(book.pricer.book.trades[j].maturity, end)
        for j in book.hedged
        if not is_stock[j] and j not in marked
    }
    expiries = options.maturity.clamp(t, end)
    shares, weights = (
        torch.cat([getattr(h, part) for h in hedges.values()]) for part in ("shares", "options")
    )
    for j in filter(is_stock.get, book.hedged):
        shares[:, book.pricer.valuations[j].terms.factors[0]] += book.pricer.book.trades[j].quantity

    states, before = book.state.repeat(_PATHS, 1), t
    terms = {j: book.pricer.valuations[j].terms for j in ends}
    events = [dates.within(x.events, t, end) for x in terms.values() if not x.american]
    barriers = filter(None, (x.product.barrier for x in terms.values()))
    events += [dates.within(barrier.simulated_times, t, end) for barrier in barriers]
    lives = {}
    for j, x in terms.items():
        watch = Watch.in_market(x, market)
        lives[j] = Lifecycle(
            book.pricer.valuations[j].settled, t, states[:, list(x.factors)], book.status[j], watch
        )
    pnl = states.new_zeros(_PATHS, len(hedges)) - sum(float(book.held(j).price) for j in ends)
    pnl -= options.greeks(t, book.state).price @ weights.T + book.state[:, :assets] @ shares.T
    for time in dates.merge(ends.values(), expiries.tolist(), dividend_dates(market, t, end), *events, [end]):
        shock = torch.randn(_PATHS, model.shocks(before, time), generator=stream)
        later, discount = model.step(states, before, time, shock.to(states)), model.discount(t, time)
        pnl += discount * model.carry.income(before, time, states, later) @ shares.T
        states, before = later, time
        lots = torch.rand(_PATHS, generator=seeds.stream("touches", time)).to(states)
        for j, life in lives.items():
            paid = _paid(book.pricer.valuations[j], life, time, ends[j], states, lots)
            pnl += discount * book.pricer.book.trades[j].quantity * paid[:, None]
        due = weights * ((expiries - time).abs() <= dates.TOLERANCE).to(weights)
        if due.any():
            pnl += discount * torch.cat(
                [options.greeks(time, part).price @ due.T for part in states.split(_PIECE)]
            )
    pnl += model.discount(t, end) * states[:, :assets] @ shares.T
    pnl += sum(_by_its_greeks(book, j, states) for j in marked) * model.discount(t, end)
    risks = [risk_measures(amounts) for amounts in pnl.T.cpu().numpy()]
    return pd.DataFrame(
        {
            "position": list(hedges),
            "deviation": [math.sqrt(risk["variance"]) for risk in risks],
            "es95": [risk["es95"] for risk in risks],
        }
    )


def period_notes(book: BookToday) -> Iterator[str]:
    if marked := [book.pricer.ids[j] for j in _marked(book)]:
        yield (
            f"The risk of the next period takes {listing(marked)} by today's deltas and gammas, as the "
            "model is from `mark`. That leaves out coming coupons and calls, and understates large moves, "
            "which the ladder shows."
        )


def _marked(book: BookToday) -> list[int]:
    return [j for j in book.hedged if book.pricer.valuations[j].is_for_today]


def _by_its_greeks(book: BookToday, j: int, states: Tensor) -> Tensor:
    """A position's PnL to second order in the moves, as a column. Its theta is what makes the mean zero."""
    greeks, moves = book.held(j), (states - book.state)[:, list(book.pricer.valuations[j].terms.factors)]
    gains = (moves * (greeks.delta + moves @ greeks.gamma[0] / 2)).sum(1, keepdim=True)
    return gains - gains.mean()


def _paid(
    valuation: Valuation, life: Lifecycle, t: float, end: float, states: Tensor, lots: Tensor
) -> Tensor:
    """What a unit of a trade pays at `t`, with what is left of it at its `end`."""
    terms, factors, paid = valuation.terms, states[:, list(valuation.terms.factors)], torch.zeros_like(lots)
    is_last, is_eve = abs(t - end) <= dates.TOLERANCE, dates.within(terms.ex_dates, t, t + dates.EVE)
    is_due = terms.has_event(t) and (is_last or is_eve or not terms.american or terms.may_jump(t))
    if is_due and t <= end + dates.TOLERANCE:
        was_open = life.is_open
        paid += life.advance(t, factors, life.touches(t, factors, lots)).cash * was_open
    if is_last and life.is_open.any():
        paid += valuation.held(t, factors, life.status, 0).price * life.is_open
    return paid
