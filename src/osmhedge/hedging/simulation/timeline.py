"""Turning a table of closing prices into times and states from today on."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from osmhedge.inputs import dates
from osmhedge.inputs.errors import InputError, Notify, listing
from osmhedge.inputs.market import Market
from osmhedge.markets.carry import Carry

DAY = 1 / 365
_STALE_DAYS = 7
"""A close that is older than this cannot stand in for the close at time 0."""
_LONGEST_HOLIDAY = 12
"""A gap in an asset's closes of more days than this is missing data, and not a holiday."""
_OTHER_SHARES = 1.2
"""A close on the valuation date that is off the spot by this factor was probably adjusted for a split."""


@dataclass(frozen=True)
class Timeline:
    closes: pd.DataFrame
    """The states, as dates by risk factors, without holes."""
    times: NDArray[np.float64]
    """The time of each close, in years from the model's time 0."""
    end: float
    """The time of the history's last close, which may lie past the book's life."""


def timeline_of(
    history: pd.DataFrame,
    market: Market,
    needed: set[str],
    horizon: float,
    start: date | None,
    notify: Notify,
) -> Timeline:
    """The closes within the book's life. `needed` are the assets that the book or its hedge depends on."""
    closes = usable_closes(history, market, needed)
    origin, rebase = _origin(closes.index, market, horizon, start, notify)
    filled = closes.ffill()
    days = (closes.index - origin).days.to_numpy()
    first = max(int(np.searchsorted(days, 0, side="right")) - 1, 0)
    first += bool(days[first] < -_STALE_DAYS)
    last = int(np.searchsorted(days, (horizon + dates.TOLERANCE) / DAY, side="right"))
    # The first close may lie before some asset's first price, if its exchange was shut that day.
    complete = np.flatnonzero(filled.iloc[first:last].notna().all(axis=1).to_numpy())
    if not len(complete) or first + complete[0] == len(closes) - 1:
        raise InputError(
            f"The history runs from {closes.index[0].date()} to {closes.index[-1].date()}, and the book from "
            f"{origin.date()} for {horizon:g} years; expected a close of every asset in that time, and a "
            "later one. Set hedge.replay_start to replay from another date."
        )
    first += int(complete[0])
    _refuse_long_gaps(closes.iloc[first:last].filter(items=market.names))
    if holes := int(closes.iloc[first:last].isna().to_numpy().sum()):
        notify(f"Missing closes ({holes:,}) were replaced by the same asset's previous close.")
    if days[first] > 0:
        notify(
            f"The first usable close is on {closes.index[first].date()}, after {origin.date()}. The hedge "
            "opens then, at model prices, with the trades that have not matured; none is taken as exercised "
            "before then."
        )
    times = days[first:last].clip(min=0) * DAY
    states = _states(filled.iloc[first:last], market, rebase, times[0] == 0, notify)
    if rebase and dates.within(market.ex_dates(), 0.0, times[-1]):
        states = _with_drops(states, times, market)
        notify("The model's discrete dividends were taken off the history's prices on their ex-dates.")
    return Timeline(states, times, float(days[-1] * DAY))


def _refuse_long_gaps(closes: pd.DataFrame) -> None:
    days = closes.index.to_series()
    for name, column in closes.items():
        latest = days.where(column.notna()).ffill().fillna(days.iloc[0])
        if (gaps := days - latest).max().days > _LONGEST_HOLIDAY:
            raise InputError(
                f"The history has no close of {name!r} from {latest[gaps.idxmax()].date()} to "
                f"{gaps.idxmax().date()}; expected holes no longer than a holiday. Fill them, or end it "
                "sooner."
            )


def _with_drops(closes: pd.DataFrame, times: NDArray[np.float64], market: Market) -> pd.DataFrame:
    """The closes, less the model's dividends, which a history from other dates does not contain."""
    carry, states, assets = Carry(market), torch.tensor(closes.to_numpy()), len(market.assets)
    for ex_date in dates.within(carry.ex_dates, 0.0, times[-1]):
        first = int(np.searchsorted(times, ex_date - dates.TOLERANCE))
        before = states[max(first - 1, 0)]
        states[first:, :assets] *= (carry.dropped(ex_date, before) / before)[:assets]
    return pd.DataFrame(states.numpy(), closes.index, closes.columns)


def usable_closes(history: pd.DataFrame, market: Market, needed: set[str]) -> pd.DataFrame:
    """The checked columns of the `needed` assets and of any untraded factors, by ascending date."""
    closes = history.rename(columns=str).dropna(axis=1, how="all")
    if missing := [name for name in market.names if name in needed and name not in closes.columns]:
        raise InputError(
            f"The history has no prices for {listing(missing)}; it has {listing(closes.columns)}."
        )
    idle = set(market.names) - needed
    closes = closes[[name for name in market.factors if name in closes and name not in idle]]
    try:
        if pd.api.types.is_numeric_dtype(closes.index):
            raise ValueError("its index holds numbers")
        closes.index = pd.DatetimeIndex(closes.index).tz_localize(None).normalize()
        closes = closes.astype(float).dropna(how="all").sort_index()
    except (ValueError, TypeError) as error:
        raise InputError(f"The history must hold numbers, indexed by date: {error}.") from None
    if closes.index.has_duplicates or closes.index.hasnans or closes.columns.has_duplicates:
        raise InputError("The history repeats a date or an asset, or lacks a date; expected one close a day.")
    values = closes.to_numpy()
    bad = np.isinf(values) | (values < 0) | ((values == 0) & closes.columns.isin(needed))
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise InputError(
            f"The history has {values[row, column]:g} for {closes.columns[column]!r} on "
            f"{closes.index[row].date()}; expected a number above 0."
        )
    return closes


def _origin(
    days: pd.DatetimeIndex, market: Market, horizon: float, start: date | None, notify: Notify
) -> tuple[pd.Timestamp, bool]:
    """The date that is time 0, and whether prices are rebased to the model's spots."""
    if start is not None:
        return pd.Timestamp(start), True
    if market.valuation_date is None:
        notify(f"The market has no valuation_date, so the history's first date, {days[0].date()}, is time 0.")
        return days[0], False
    if days[-1] > pd.Timestamp(market.valuation_date):
        return pd.Timestamp(market.valuation_date), False
    early_enough = days[(days[-1] - days).days >= horizon / DAY - 1e-6]
    origin = early_enough[-1] if len(early_enough) else days[0]
    notify(
        f"The history has no close after the valuation date, {market.valuation_date}, so its last stretch is "
        f"replayed as if {origin.date()} were today. Set hedge.replay_start to choose another date."
    )
    return origin, True


def _states(
    closes: pd.DataFrame, market: Market, rebase: bool, is_today: bool, notify: Notify
) -> pd.DataFrame:
    """A column for every risk factor. Those that `closes` lacks stay at today's value."""
    today = pd.Series(market.levels, index=market.factors)
    assets = [name for name in market.names if name in closes]
    ratios = closes[assets].iloc[0] / today[assets]
    if rebase:
        closes = closes.assign(**{name: closes[name] / ratios[name] for name in assets})
        notify(
            "Each asset's prices were rescaled to start at the model's spot, so only their returns are used."
        )
    elif is_today and abs(ratios[worst := (ratios - 1).abs().idxmax()] - 1) > 0.01:
        differ = (
            f"The first closes are not the model's spots ({worst}: {closes[worst].iloc[0]:g} against "
            f"{today[worst]:g})"
        )
        if market.valuation_date and not 1 / _OTHER_SHARES < ratios[worst] < _OTHER_SHARES:
            raise InputError(
                f"{differ}, as if they were adjusted for a later split. Give the closes as they were, or set "
                "hedge.replay_start to rescale them."
            )
        notify(f"{differ}, so the book is priced at them. Set hedge.replay_start to rescale them.")
    for name in market.factors[len(market.assets) :]:
        if name not in closes:
            notify(
                f"The history has no {name} column, so it is held at {today[name]:g}: its risk is not shown."
            )
    return closes.reindex(columns=market.factors).fillna(today).rename_axis(index="date", columns=None)
