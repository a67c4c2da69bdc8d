"""The hedge along a history of closing prices, with the backtest's accounts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from osmhedge.hedging.explanation.attribution import Attribution
from osmhedge.hedging.explanation.realised import findings, realised
from osmhedge.hedging.instruments.choice import expiries
from osmhedge.hedging.instruments.learned import Train
from osmhedge.hedging.limits import with_option_limit
from osmhedge.hedging.result import premium_scale
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.simulation.hedger import Hedged, Hedger
from osmhedge.hedging.simulation.open_trades import OpenTrades, gross_premium, premiums, warnings_of
from osmhedge.hedging.simulation.schedule import Date, Schedule, dividend_dates
from osmhedge.hedging.simulation.timeline import DAY, Timeline, timeline_of
from osmhedge.hedging.tickets.past import past_of
from osmhedge.hedging.weights.hedges import Hedges
from osmhedge.inputs import dates
from osmhedge.inputs.errors import InputError, listing
from osmhedge.markets.carry import Carry
from osmhedge.pricing.pricer import Pricer


@dataclass(frozen=True, eq=False)
class Replay:
    """The outcome of a replay. Amounts are money, discounted to the model's time 0."""

    pnl: pd.DataFrame
    """`date, strategy, pnl`: the PnL so far, after costs, with everything open marked at model prices."""
    summary: pd.DataFrame
    """`strategy, pnl, relative_pnl, cost, turnover, largest_position`, on the last date."""
    states: pd.DataFrame
    """The states that were used, as dates by risk factors."""
    outside: pd.DataFrame
    """Dates by trade ids: whether the trade was open and outside its trained region."""
    exercises: pd.DataFrame
    """`id, date, early, amount`, for each payment of a trade. It is what we received, not discounted."""
    gross_premium: float
    finished: bool
    """Whether the history reached the last maturity."""
    notes: tuple[str, ...]
    """What was assumed, and what to distrust."""
    explanation: pd.DataFrame
    """`strategy, source, asset, pnl`: the last PnL by the sources that `Attribution` describes."""
    realised: pd.DataFrame
    """`measure, asset, other, model, realised`: vols and correlations."""
    findings: tuple[str, ...]
    """How the history differed from the model, in words."""
    warnings: tuple[str, ...]
    """The warnings on the accuracy of the trades that were hedged, each after its trade's id."""


def replay(
    pricer: Pricer, settings: HedgeSettings, history: pd.DataFrame, *, train: Train | None = None
) -> Replay:
    """Hedge along `history`, a table of dates by assets, rebalancing every `settings.replay_every` closes.

    A contract date on which there is no close is settled at the close before it.
    """
    book, market = pricer.book, pricer.market
    pricer.require_later_times("A replay")
    settings.check(book, market)
    settings = with_option_limit(settings, pricer)
    hedges, notes = Hedges.along_paths(pricer, settings, train), []
    if hedges.options:
        notes.append("Hedge options are traded and marked at model prices, not at market quotes.")
    factors = hedges.option_assets.union(*(valuation.terms.factors for valuation in pricer.valuations))
    needed = [name for i, name in enumerate(market.names) if i in factors]
    timeline = timeline_of(history, market, set(needed), book.horizon, settings.replay_start, notes.append)

    times = _times(pricer, settings, timeline)
    close_of = np.searchsorted(timeline.times, np.array(times) + dates.TOLERANCE, side="right") - 1
    # Each close is marked once, after the last event that it settles.
    marked = list(dict(zip(close_of, times, strict=True)).values())
    closes = timeline.times.tolist()
    anytime = settings.exercise == "any_date"
    schedule = Schedule.of(pricer, times, [closes[:: settings.replay_every]], anytime, marked, closes)
    states = torch.tensor(timeline.closes.to_numpy()[close_of, None], device=pricer.device)
    carry = Carry(market)
    for n, (time, close) in enumerate(zip(times, close_of, strict=True)):
        for ex_date in dates.within(carry.ex_dates, closes[close], time):  # It fell after the last close.
            states[n] = carry.dropped(ex_date, states[n])
    _require_the_books_status(pricer, times[0], states[0])
    hedger = Hedger(pricer, settings, hedges, schedule)
    attribution, payments = Attribution(hedger), list[tuple[float, int, float]]()

    def observe(date: Date, states: torch.Tensor, trades: OpenTrades, accounts: Any) -> None:
        attribution(date, states, trades, accounts)
        payments.extend((date.time, j, float(paid)) for j, paid in trades.flows.items() if paid)

    outcome = hedger.run(states, observe=observe)
    outcome.require_finite()

    gross = gross_premium(pricer, premiums(pricer, times[0], states[0]))
    names, days = [strategy.name for strategy in hedges.strategies], timeline.closes.index
    marks = pd.DataFrame(outcome.marks[:, 0, :, 0].T.cpu().numpy(), days, pd.Index(names, name="strategy"))
    outside = pd.DataFrame(outcome.watched[:, 1, :, 0].cpu().numpy(), days, list(pricer.ids))
    finished = times[-1] >= book.horizon - dates.TOLERANCE
    if not finished:
        notes.append(
            f"The history ends on {days[-1].date()}, before the last maturity; open trades are marked."
        )
    if count := int(outside.any(axis=1).sum()):
        notes.append(
            f"On {count:,} of {len(days):,} dates a trade was outside its trained region: distrust them."
        )
    barriers = zip(pricer.ids, (x.terms.product.barrier for x in pricer.valuations), strict=True)
    if continuous := [name for name, barrier in barriers if barrier and barrier.times is None]:
        notes.append(f"The barrier of {listing(continuous)} is continuous, but was checked on closes only.")
    sources = [
        (name, source, factor, float(amount) + 0.0)
        for name, totals in zip(names, attribution.totals(), strict=True)
        for (source, factor), amount in totals.items()
        if factor in needed or factor not in market.names
    ]
    moves = realised(market, timeline.closes, closes, needed)
    hedged = (j for j, trade in enumerate(book.trades) if trade.maturity > times[0] + dates.TOLERANCE)
    return Replay(
        pnl=marks.stack().rename("pnl").reset_index(),
        summary=_summary(names, outcome, gross),
        states=timeline.closes,
        outside=outside,
        exercises=_exercises(pricer, payments, timeline),
        gross_premium=gross,
        finished=finished,
        notes=tuple(notes),
        explanation=pd.DataFrame(sources, columns=["strategy", "source", "asset", "pnl"]),
        realised=moves,
        findings=tuple(findings(moves, len(days) - 1)),
        warnings=warnings_of(pricer, hedged),
    )


def _require_the_books_status(pricer: Pricer, start: float, state: torch.Tensor) -> None:
    """Refuse a replay that starts so late that a note or a barrier may have changed its status unseen."""
    try:
        past_of(pricer, start, state)
    except InputError as error:
        raise InputError(
            *error.faults[:-1],
            "The history starts too late. Give one from the model's date, or set hedge.replay_start.",
        ) from None


def _times(pricer: Pricer, settings: HedgeSettings, timeline: Timeline) -> tuple[float, ...]:
    """The closes, and the events and ex-dates that the history covers."""
    contract: list[float] = []
    for terms in (valuation.terms for valuation in pricer.valuations):
        contract += terms.events if settings.exercise == "any_date" else terms.product.binding_events()
        if barrier := terms.product.barrier:
            contract += barrier.times or ()
    contract += expiries(pricer.book, pricer.market, settings)
    end = timeline.end + DAY - 2 * dates.TOLERANCE
    times = dates.merge(timeline.times.tolist(), (t for t in contract if timeline.times[0] < t < end))
    return dates.merge(times, dividend_dates(pricer.market, times[0], times[-1]))


def _summary(names: list[str], outcome: Hedged, gross: float) -> pd.DataFrame:
    pnl = outcome.marks[:, 0, -1, 0]
    return pd.DataFrame(
        {
            "strategy": names,
            "pnl": pnl.tolist(),
            "relative_pnl": (pnl / premium_scale(gross)).tolist(),
            "cost": outcome.costs.flatten().tolist(),
            "turnover": outcome.turnover.flatten().tolist(),
            "largest_position": outcome.largest.flatten().tolist(),
        }
    )


def _exercises(pricer: Pricer, payments: list[tuple[float, int, float]], timeline: Timeline) -> pd.DataFrame:
    rows = []
    for time, j, amount in sorted(payments, key=lambda payment: payment[1]):
        trade = pricer.book.trades[j]
        if not pricer.valuations[j].terms.product.shares:
            day = timeline.closes.index[np.searchsorted(timeline.times, time + dates.TOLERANCE, "right") - 1]
            rows.append((trade.id, day, time < trade.maturity - dates.TOLERANCE, amount))
    return pd.DataFrame(rows, columns=["id", "date", "early", "amount"])
