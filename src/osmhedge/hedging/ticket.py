"""Today's hedge from a stored model: what to exercise, and what to buy and sell."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from osmhedge.contracts.product import Status
from osmhedge.evidence.refinement import refined
from osmhedge.hedging.instruments.choice import menu_for
from osmhedge.hedging.instruments.learned import Train
from osmhedge.hedging.limits import with_option_limit
from osmhedge.hedging.settings import HedgeSettings, instrument_name
from osmhedge.hedging.simulation.open_trades import warnings_of
from osmhedge.hedging.simulation.timeline import DAY
from osmhedge.hedging.strategies import CostAware
from osmhedge.hedging.tickets.due import due
from osmhedge.hedging.tickets.holdings import match, terms_name
from osmhedge.hedging.tickets.ladder import Ladder
from osmhedge.hedging.tickets.past import past_of
from osmhedge.hedging.tickets.period_risk import period_notes, period_risk
from osmhedge.hedging.tickets.sizing import GUARDED, Sizing
from osmhedge.hedging.tickets.today import BookToday
from osmhedge.hedging.tickets.vegas import book_vegas, vega_table
from osmhedge.hedging.weights.hedges import Hedges
from osmhedge.hedging.weights.solve import Holdings, Situation, cash_units
from osmhedge.inputs import dates
from osmhedge.inputs.book import BarrierOption
from osmhedge.inputs.errors import InputError, choices, listing, show
from osmhedge.inputs.instruments import Instrument
from osmhedge.pricing.pricer import Pricer


@dataclass(frozen=True, eq=False)
class Ticket:
    """Amounts are money at `time`. The Greeks and the hedge are those of the trades that stay `hedged`."""

    time: float
    strategy: str
    orders: pd.DataFrame
    """`instrument, target, held, trade`, in units. A positive trade buys."""
    trades: pd.DataFrame
    """`id, quantity, status, price, value, payoff, hedged, delta_error, gamma_error, memory`.

    The price and the payoff are per unit, and the errors relative, or NaN where they were not measured.
    The status is `live`; `exercise`, if its holder should do so now; `expires`, if it matures now and pays
    nothing; `ends`, if its terms end it now; `ended`, if the history shows that they did;
    `exercised`, if it was said to be; or `matured`.
    """
    deltas: pd.DataFrame
    """`factor, delta`"""
    gammas: pd.DataFrame
    """`factor_1, factor_2, gamma`, the upper triangle without its zeros."""
    ladder: pd.DataFrame
    """`asset, shock, value, change, hedged_change, outside, shares_only_change`, for shocks to spots."""
    notes: tuple[str, ...]
    costs: pd.DataFrame
    """`instrument, terms, price, cost`, for each of the orders. The cost is that of the whole trade."""
    risk: pd.DataFrame
    """`position, deviation, es95` of the PnL over `period`, for `before`, `after` and `shares_only`."""
    period: float
    """The years to the next rebalancing."""
    warnings: tuple[str, ...]
    """The warnings on the accuracy of the trades that have not ended, each after its trade's id."""
    due: pd.DataFrame
    """`id, time, event, amount, level, index`: coupons, calls and knocks, now and on the next date."""
    vegas: pd.DataFrame
    """`asset, book, book_se, before, after`, for a rise of 1 in its vols. The last two include the hedge."""

    @property
    def cost(self) -> float:
        return float(self.costs["cost"].sum())

    @property
    def value(self) -> float:
        """The book's value, with the payoffs due now and the payments that are fixed and not yet made."""
        return float(self.trades["value"].sum())

    @property
    def exercise(self) -> tuple[str, ...]:
        return tuple(self.trades["id"][self.trades["status"] == "exercise"])


def ticket(
    pricer: Pricer,
    settings: HedgeSettings,
    t: float,
    states: Sequence[float],
    *,
    holdings: Mapping[str, float] | None = None,
    exercised: Collection[str] = (),
    strategy: str | None = None,
    train: Train | None = None,
    terms: Mapping[str, str] | None = None,
    history: pd.DataFrame | None = None,
    status: Mapping[str, Status] | None = None,
) -> Ticket:
    """The hedge at `t` years, with one of `states` for each risk factor.

    `strategy` defaults to `cost_aware` if trading has costs, and else to the last that `settings` runs. That
    default is cut back wherever it would lose more than shares alone on the ladder. `terms` is the `terms`
    column of an earlier ticket's `costs`, by instrument. `history`, a table of dates by assets, gives the
    status of notes and barrier options, unless `status` states it by id, as for `Pricer.greeks`. A trade
    whose status neither of them settles is refused.
    """
    book, market = pricer.book, pricer.market
    settings.check(book, market)
    settings.check_correlations(book, market)
    settings = with_option_limit(settings, pricer)
    exercised = {exercised} if isinstance(exercised, str) else set(exercised)
    name = strategy or (CostAware.name if settings.has_costs else settings.strategy_names(market)[-1])
    HedgeSettings.model_validate(dict(settings) | {"strategies": [name]}).check(book, market)
    menu = menu_for(book, market, settings)
    listed = (*menu.listed, *menu.for_vega)
    held = match(holdings or {}, terms or {}, market, listed, t)
    if faults := [*_state_faults(pricer, t, states), *held.faults, *_exercise_faults(pricer, t, exercised)]:
        raise InputError(*faults)
    if t > dates.TOLERANCE:
        pricer.require_later_times(f"A ticket at {t:g} years", t)

    state = torch.tensor(np.array(states, dtype=float).reshape(1, -1), device=pricer.device)
    past = past_of(pricer, t, state, history, status, exercised)
    valuations = [x.in_status(past.status.get(j, x.terms.status)) for j, x in enumerate(pricer.valuations)]
    pricer = Pricer(book, market, valuations, pricer.evidence, str(pricer.device))
    present = [j for j, trade in enumerate(book.trades) if trade.id not in exercised and j not in past.ended]
    unended = [j for j in present if t < book.trades[j].maturity - dates.TOLERANCE]
    today = BookToday(refined(pricer, t, state, unended), t, state, exercised, past)
    hedges = Hedges.of(book, market, settings, [name], train, pricer, held.options)
    names, period = (*market.names, *hedges.option_names), max(book.horizon / max(settings.rebalances), DAY)
    units = state.new_tensor([[held.units.get(instrument, 0.0) for instrument in names]])
    before = Holdings(*units.split([len(market.names), len(hedges.options)], 1))
    vegas = book_vegas(today)
    now = Situation(t, state, today.need(), hedges.options.greeks(t, state), vega=-vegas.value[None])
    ideal = _ideal(today, hedges, now, before, period)
    if not all(map(math.isfinite, [*_units(ideal), *today.table["value"]])):
        raise InputError(
            "The book has no finite value or hedge at these spots: they lie too far from the model's."
        )

    shocked = hedges.option_assets.union(_underlyings(pricer), before.shares.nonzero()[:, 1].tolist())
    ladder = Ladder(today, hedges.options, sorted(shocked))
    sizing = Sizing(settings, ladder, before, hedges.options, now)
    after, notes = _sized(sizing, ideal, name, guard=strategy is None)

    orders = _orders(pricer, settings, hedges, (*listed, *held.options), now, before, after)
    positions = {"before": before, "after": after, "shares_only": sizing.shares_only}
    cash = cash_units(state, len(market.assets))[0]
    current = [j for j in present if t <= book.trades[j].maturity + dates.TOLERANCE]
    return Ticket(
        time=float(t),
        strategy=name,
        orders=orders[["instrument", "target", "held", "trade"]],
        trades=today.table,
        deltas=pd.DataFrame({"factor": market.factors, "delta": (0.0 - now.need.delta[0] / cash).tolist()}),
        gammas=_gammas(market.factors, -now.need.gamma[0] / cash[:, None] / cash),
        ladder=ladder.table(after, sizing.shares_only),
        notes=(*today.notes(), *held.notes, *notes, *period_notes(today)),
        costs=orders[["instrument", "terms", "price", "cost"]],
        risk=period_risk(today, hedges.options, positions, period),
        period=period,
        warnings=warnings_of(today.pricer, unended),
        due=due(pricer, t, state, current, past),
        vegas=vega_table(market.names, vegas, hedges.vegas, now, before, after),
    )


def _ideal(today: BookToday, hedges: Hedges, now: Situation, held: Holdings, period: float) -> Holdings:
    """What the strategy wants, with a column for each of the ticket's options."""
    (strategy,), chosen = hedges.strategies, hedges.strategies[0].solve.columns
    ends = [valuation.terms.gamma_ends(now.time) for valuation in today.pricer.valuations]
    option_need = today.need(strategy.fractions(ends, now.time, period))
    # Once every trade has ended there is nothing to wait for, so the target is as from cash.
    start = Holdings(held.shares, held.options[:, chosen]) if today.hedged else None
    position = strategy.position(replace(now, held=start), period, option_need)
    options = torch.zeros_like(held.options)
    options[:, chosen] = position.options
    return Holdings(position.shares, options)


def _sized(sizing: Sizing, ideal: Holdings, name: str, guard: bool) -> tuple[Holdings, list[str]]:
    """The hedge to order, with notes. If `guard`, one that is unsafe on the ladder is cut back."""
    hedge = sizing.in_lots(ideal)
    notes = list(sizing.limits_reached(ideal))
    if sizing.is_safe(hedge):
        return hedge, notes
    danger = f"on a move of up to {GUARDED:.0%} it would lose over a tenth more than shares alone"
    if guard:
        return sizing.guarded(ideal), [*notes, f"{name} was moved towards shares alone, as {danger}."]
    advice = "Leave the strategy unnamed to have that prevented."
    return hedge, [*notes, f"This is {name} as it stands, and {danger}. {advice}"]


def _underlyings(pricer: Pricer) -> set[int]:
    return {i for trade in pricer.book.trades for i in trade.assets(pricer.market)}


def _orders(
    pricer: Pricer,
    settings: HedgeSettings,
    hedges: Hedges,
    menu: Sequence[Instrument],
    now: Situation,
    before: Holdings,
    after: Holdings,
) -> pd.DataFrame:
    """A row for each of the book's assets and for all else that is wanted or held, in `menu`'s order."""
    market, assets = pricer.market, len(pricer.market.assets)
    terms = {name: name for name in market.names}
    terms |= {instrument_name(option, market): terms_name(option, market) for option in menu}
    orders = pd.DataFrame(
        {
            "instrument": [*market.names, *hedges.option_names],
            "target": _units(after),
            "held": _units(before),
            "price": torch.cat([now.states[:, :assets], now.options.price], 1)[0].tolist(),
        }
    )
    orders["trade"], orders["terms"] = orders["target"] - orders["held"], orders["instrument"].map(terms)
    rates = np.where(orders.index < assets, settings.asset_cost, settings.option_cost)
    orders["cost"] = (orders["trade"] * orders["price"]).abs() * rates
    shown = orders[orders.index.isin(_underlyings(pricer)) | orders[["target", "held"]].any(axis=1)]
    place = {name: n for n, name in enumerate(terms)}
    return shown.sort_values("instrument", key=lambda names: names.map(place), ignore_index=True)


def _units(hedge: Holdings) -> list[float]:
    return (torch.cat([hedge.shares, hedge.options], 1)[0] + 0.0).tolist()


def _state_faults(pricer: Pricer, t: float, states: Sequence[float]) -> Iterator[str]:
    market, values = pricer.market, np.ravel(states)
    if not 0 <= t <= pricer.book.horizon + dates.TOLERANCE:
        yield f"The time is {t:g} years; expected 0 up to the last maturity, {pricer.book.horizon:g}"
    if len(values) != len(market.factors):
        yield f"There are {len(values)} spots; expected one for each of {listing(market.factors)}"
    for name, value in zip(market.factors, values, strict=False):
        if not math.isfinite(value) or value < 0 or (value == 0 and name in market.names):
            yield f"{name} is {value:g}; expected a number above 0"


def _exercise_faults(pricer: Pricer, t: float, exercised: set[str]) -> Iterator[str]:
    trades = {trade.id: trade for trade in pricer.book.trades}
    terms = {name: valuation.terms for name, valuation in zip(pricer.ids, pricer.valuations, strict=True)}
    for name in sorted(exercised):
        if name not in trades:
            yield (
                f"The exercised trade {show(name)} is not in the book, which leaves out those that have "
                f"matured; {choices(name, trades)}"
            )
        # A list of dates may have lost those that have passed. An American or a knock-out has no first date.
        elif not (
            terms[name].american
            or isinstance(trades[name].exercise, tuple)
            or isinstance(trades[name], BarrierOption)
        ):
            first = terms[name].events[0]
            # A date given as a day may fall up to a day before a contract's time in years.
            if first > t + DAY:
                yield f"{name!r} cannot have been exercised by t={t:g}; its first date is t={first:g}"


def _gammas(factors: Sequence[str], gamma: Tensor) -> pd.DataFrame:
    matrix = gamma.triu().cpu().numpy()
    rows = [(factors[i], factors[j], matrix[i, j]) for i, j in np.argwhere(matrix)]
    return pd.DataFrame(rows, columns=["factor_1", "factor_2", "gamma"])
