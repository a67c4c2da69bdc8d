"""Today's hedge from a stored model: what to exercise, and what to buy and sell."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from osmhedge.contracts import dates
from osmhedge.hedging.instruments import instruments_for
from osmhedge.hedging.ladder import ladder
from osmhedge.hedging.learned import Train
from osmhedge.hedging.open_trades import OpenTrades
from osmhedge.hedging.rows import Rows
from osmhedge.hedging.settings import HedgeSettings, instrument_name
from osmhedge.hedging.solve import Situation, cash_units
from osmhedge.hedging.strategies import Hedges
from osmhedge.hedging.timeline import DAY
from osmhedge.inputs.errors import InputError, choices, listing, show
from osmhedge.pricing.pricer import Pricer


@dataclass(frozen=True, eq=False)
class Ticket:
    """Amounts are money at `time`. The Greeks and the hedge are those of the trades that stay `live`."""

    time: float
    strategy: str
    orders: pd.DataFrame
    """`instrument, target, held, trade`, in units. A positive trade buys."""
    trades: pd.DataFrame
    """`id, quantity, status, price, value, payoff`. The price and the payoff are per unit.

    The status is `live`; `exercise`, if its holder should do so now; `expires`, if it matures now and pays
    nothing; `exercised`, if it was said to be; or `matured`.
    """
    deltas: pd.DataFrame
    """`factor, delta`"""
    gammas: pd.DataFrame
    """`factor_1, factor_2, gamma`, the upper triangle without its zeros."""
    ladder: pd.DataFrame
    """`asset, shock, value, change, hedged_change, outside`"""
    notes: tuple[str, ...]

    @property
    def value(self) -> float:
        """The book's, with the payoffs that are due now."""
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
) -> Ticket:
    """The hedge at `t` years, with one of `states` for each risk factor.

    `strategy` defaults to the last that `settings` runs: the sparse one if it is set, else the fullest.
    """
    book, market = pricer.book, pricer.market
    settings.check(book, market)
    exercised = {exercised} if isinstance(exercised, str) else set(exercised)
    strategy = strategy or settings.strategy_names(market)[-1]
    HedgeSettings.model_validate(dict(settings) | {"strategies": [strategy]}).check(book, market)
    options = [instrument_name(option, market) for option in instruments_for(book, market, settings)]
    held, faults = _match(holdings or {}, [*market.names, *options])
    if faults := [*_state_faults(pricer, t, states), *faults, *_exercise_faults(pricer, t, exercised)]:
        raise InputError(*faults)

    state = torch.tensor(np.array(states, dtype=float).reshape(1, -1), device=pricer.device)
    trades = _trades(pricer, t, state, exercised)
    open_trades = OpenTrades(pricer, 1, t, state)
    open_trades.open[0, :, 0] = torch.tensor((trades["status"] == "live").to_numpy())
    (need,) = open_trades.needs(t, state, Rows.all(state), [2], {})
    hedges = Hedges.of(book, market, settings, [strategy], train)
    situation = Situation(t, state, need, hedges.options.quote(t, state))
    period = book.horizon / max(settings.rebalances)
    position = hedges.strategies[0].position(situation, period, len(market.assets))
    names = [*market.names, *(hedges.option_names[k] for k in hedges.strategies[0].solve.chosen.tolist())]
    target = dict(zip(names, torch.cat([position.shares[0], position.options[0]]).tolist(), strict=True))
    if not all(map(math.isfinite, [*target.values(), *trades["value"]])):
        raise InputError(
            "The book has no finite value or hedge at these spots: they lie too far from the model's."
        )

    units = cash_units(state, len(market.assets))[0]
    strays = [pricer.ids[j] for j in open_trades.outside(t, state)[1, :, 0].nonzero()[:, 0].tolist()]
    return Ticket(
        time=float(t),
        strategy=strategy,
        orders=_orders(pricer, [*market.names, *options], target, held),
        trades=trades,
        deltas=pd.DataFrame({"factor": market.factors, "delta": (0.0 - need.delta[0] / units).tolist()}),
        gammas=_gammas(market.factors, -need.gamma[0] / units[:, None] / units),
        ladder=ladder(pricer, t, state, trades, hedges, position),
        notes=tuple(_notes(pricer, t, trades, strays)),
    )


def _state_faults(pricer: Pricer, t: float, states: Sequence[float]) -> Iterator[str]:
    market, values = pricer.market, np.ravel(states)
    if not 0 <= t <= pricer.book.horizon + dates.TOLERANCE:
        yield f"The time is {t:g} years; expected 0 up to the last maturity, {pricer.book.horizon:g}"
    if len(values) != len(market.factors):
        yield f"There are {len(values)} spots; expected one for each of {listing(market.factors)}"
    for name, value in zip(market.factors, values, strict=False):
        if not math.isfinite(value) or value < 0 or (value == 0 and name in market.names):
            yield f"{name} is {value:g}; expected a number above 0"


def _match(holdings: Mapping[str, float], known: list[str]) -> tuple[dict[str, float], list[str]]:
    """The holdings under their proper names, whatever their case and spacing, and any faults."""
    loose = {" ".join(name.casefold().split()): name for name in known}
    exact, held, faults = set(known), dict[str, float](), []
    for written, units in holdings.items():
        name = written if written in exact else loose.get(" ".join(str(written).casefold().split()))
        if name is None:
            faults.append(
                f"The holdings have the unknown instrument {show(written)}; {choices(written, known)}"
            )
        elif name in held:
            faults.append(f"The holdings have {name!r} twice; expected each instrument once")
        elif not math.isfinite(units):
            faults.append(f"The holding of {name!r} is {units}; expected a number of units")
        else:
            held[name] = float(units)
    return held, faults


def _exercise_faults(pricer: Pricer, t: float, exercised: set[str]) -> Iterator[str]:
    terms = {name: valuation.terms for name, valuation in zip(pricer.ids, pricer.valuations, strict=True)}
    for name in sorted(exercised):
        if name not in terms:
            yield f"The exercised trade {show(name)} is not in the book; {choices(name, terms)}"
        # A date given as a day may fall up to a day before a contract's time in years.
        elif not terms[name].american and terms[name].exercise_dates[0] > t + DAY:
            first = terms[name].exercise_dates[0]
            yield f"{name!r} cannot have been exercised by t={t:g}; its first date is t={first:g}"


def _trades(pricer: Pricer, t: float, state: Tensor, exercised: set[str]) -> pd.DataFrame:
    rows = []
    for trade, valuation in zip(pricer.book.trades, pricer.valuations, strict=True):
        status, price, payoff = "exercised" if trade.id in exercised else "matured", 0.0, 0.0
        if trade.id not in exercised and t <= trade.maturity + dates.TOLERANCE:
            own = state[:, list(valuation.terms.factors)]
            quote, exercise = valuation.value(t, own, 0)
            price, payoff = float(quote.price), float(valuation.terms.payoff.quote(own, 0).price)
            status = "exercise" if exercise else "live" if t < trade.maturity - dates.TOLERANCE else "expires"
        rows.append((trade.id, trade.quantity, status, price, trade.quantity * price + 0.0, payoff))
    return pd.DataFrame(rows, columns=["id", "quantity", "status", "price", "value", "payoff"])


def _orders(
    pricer: Pricer, known: list[str], target: dict[str, float], held: dict[str, float]
) -> pd.DataFrame:
    """The book's assets, and whatever else is wanted or held."""
    underlyings = {pricer.factors[i] for valuation in pricer.valuations for i in valuation.terms.factors}
    rows = [
        (name, target.get(name, 0.0) + 0.0, held.get(name, 0.0))
        for name in known
        if name in underlyings or target.get(name) or held.get(name)
    ]
    orders = pd.DataFrame(rows, columns=["instrument", "target", "held"])
    return orders.assign(trade=orders["target"] - orders["held"])


def _gammas(factors: Sequence[str], gamma: Tensor) -> pd.DataFrame:
    matrix = gamma.triu().cpu().numpy()
    rows = [(factors[i], factors[j], matrix[i, j]) for i, j in np.argwhere(matrix)]
    return pd.DataFrame(rows, columns=["factor_1", "factor_2", "gamma"])


def _notes(pricer: Pricer, t: float, trades: pd.DataFrame, strays: list[str]) -> Iterator[str]:
    due = trades[trades["status"] == "exercise"]
    if ours := due["id"][due["quantity"] > 0].tolist():
        yield f"Exercise {listing(ours)} now. The hedge assumes that you do."
    if theirs := due["id"][due["quantity"] < 0].tolist():
        yield f"The holder should exercise {listing(theirs)} now. The hedge assumes that they do."
    later: dict[float, list[str]] = {}
    for j in trades.index[trades["status"] == "live"]:
        terms = pricer.valuations[j].terms
        for time in terms.exercise_dates[-1 if terms.american else 0 :]:
            if t + dates.TOLERANCE < time < t + DAY - dates.TOLERANCE:
                later.setdefault(time, []).append(pricer.ids[j])
    for time, ids in sorted(later.items()):
        yield f"{listing(ids)} can be exercised within a day: for advice, ask at {time:.12g} years."
    if strays:
        yield f"These spots are outside the trained region of {listing(strays)}; train again near them."
