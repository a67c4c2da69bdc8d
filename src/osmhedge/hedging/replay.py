"""The hedge along a history of closing prices, with the backtest's accounts."""

from collections.abc import Iterator
from dataclasses import dataclass, field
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
from osmhedge.hedging.tickets.past import closes_only, past_of
from osmhedge.hedging.weights.strategies import Hedges
from osmhedge.inputs import dates
from osmhedge.inputs.errors import InputError
from osmhedge.markets.carry import Carry
from osmhedge.pricing.pricer import Pricer


@dataclass(frozen=True, eq=False)
class Replay:
    """Amounts are money, discounted to the model's time 0."""

    pnl: pd.DataFrame
    """`date, strategy, pnl`: the PnL so far, after costs, with everything open marked at model prices."""
    summary: pd.DataFrame
    """`strategy, pnl, relative_pnl, cost, turnover, largest_position`, on the last date."""
    states: pd.DataFrame
    """Dates by risk factors, as they were used."""
    outside: pd.DataFrame
    """Dates by trade ids: whether the trade was open and outside its trained region."""
    exercises: pd.DataFrame
    """`id, date, early, amount`, for each payment of a trade. It is what we received, not discounted."""
    gross_premium: float
    finished: bool
    """Whether the history reached the last maturity."""
    notes: tuple[str, ...]
    """What was assumed, and what to distrust."""
    explanation: pd.DataFrame = field(default_factory=pd.DataFrame)
    """`strategy, source, asset, pnl`: the last PnL by the sources that `Attribution` describes."""
    realised: pd.DataFrame = field(default_factory=pd.DataFrame)
    """`measure, asset, other, model, realised`: vols and correlations."""
    findings: tuple[str, ...] = ()
    """How the history differed from the model, in words."""
    warnings: tuple[str, ...] = ()
    """Those on the accuracy of the trades that were hedged, each after its trade's id."""


def replay(
    pricer: Pricer, settings: HedgeSettings, history: pd.DataFrame, *, train: Train | None = None
) -> Replay:
    """Hedge along `history`, a table of dates by assets, rebalancing every `settings.replay_every` closes.

    A contract date on which there is no close is settled at the close before it.
    """
    book, market = pricer.book, pricer.market
    settings.check(book, market)
    settings = with_option_limit(settings, pricer)
    hedges = Hedges.of(book, market, settings, settings.strategy_names(market), train, pricer).along_paths(
        pricer
    )
    notes = ["Hedge options are traded and marked at model prices, not at market quotes."] * bool(
        hedges.options
    )
    factors = {i for valuation in pricer.valuations for i in valuation.terms.factors}
    factors.update(hedges.options.first.tolist(), hedges.options.second.tolist())
    needed = {name for i, name in enumerate(market.names) if i in factors}
    timeline = timeline_of(history, market, needed, book.horizon, settings.replay_start, notes.append)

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
        for ex_date in dates.within(carry.ex_dates, closes[close], time):  # It had no close of its own.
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
    notes += closes_only(pricer, range(len(book.trades)))
    moves = realised(market, timeline.closes, closes, [name for name in market.names if name in needed])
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
        explanation=pd.DataFrame(
            _sources(names, attribution, set(market.names) - needed),
            columns=["strategy", "source", "asset", "pnl"],
        ),
        realised=moves,
        findings=tuple(findings(moves, len(days) - 1)),
        warnings=warnings_of(pricer, hedged),
    )


def _require_the_books_status(pricer: Pricer, start: float, state: torch.Tensor) -> None:
    """A replay that starts after the model's date must have missed nothing."""
    try:
        past_of(pricer, start, state)
    except InputError as error:
        raise InputError(
            *error.faults[:-1],
            "The history starts too late. Give one from the model's date, or set hedge.replay_start.",
        ) from None


def _sources(
    names: list[str], attribution: Attribution, idle: set[str]
) -> Iterator[tuple[str, str, str, float]]:
    for name, totals in zip(names, attribution.totals(), strict=True):
        for (source, factor), amount in totals.items():
            if factor not in idle:
                yield name, source, factor, float(amount) + 0.0


def _times(pricer: Pricer, settings: HedgeSettings, timeline: Timeline) -> tuple[float, ...]:
    """The closes, and the events and ex-dates that the history covers."""
    terms = [valuation.terms for valuation in pricer.valuations]
    anytime = settings.exercise == "any_date"
    contract = [t for own in terms for t in (own.events if anytime else own.product.binding_events())]
    contract += [t for own in terms if own.product.barrier for t in own.product.barrier.times or ()]
    contract += expiries(pricer.book, pricer.market, settings)
    end = timeline.end + DAY - 2 * dates.TOLERANCE
    times = dates.merge(timeline.times.tolist(), (t for t in contract if timeline.times[0] < t < end))
    return dates.merge(times, dividend_dates(pricer.market, times[0], times[-1]))


def _summary(names: list[str], outcome: Hedged, gross: float) -> pd.DataFrame:
    pnl = outcome.marks[:, :, -1]
    amounts = {
        "pnl": pnl,
        "relative_pnl": pnl / premium_scale(gross),
        "cost": outcome.costs,
        "turnover": outcome.turnover,
        "largest_position": outcome.largest,
    }
    return pd.DataFrame(
        {"strategy": names} | {name: value[:, 0, 0].tolist() for name, value in amounts.items()}
    )


def _exercises(pricer: Pricer, payments: list[tuple[float, int, float]], timeline: Timeline) -> pd.DataFrame:
    rows = []
    for time, j, amount in sorted(payments, key=lambda payment: payment[1]):
        trade = pricer.book.trades[j]
        if not pricer.valuations[j].terms.product.shares:
            day = timeline.closes.index[np.searchsorted(timeline.times, time + dates.TOLERANCE, "right") - 1]
            rows.append((trade.id, day, time < trade.maturity - dates.TOLERANCE, amount))
    return pd.DataFrame(rows, columns=["id", "date", "early", "amount"])
