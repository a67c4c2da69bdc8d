"""A Black-Scholes market from a history of closing prices."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from osmhedge.inputs.correlation import ROUNDING, describe_repair, nearest_correlation, smallest_eigenvalue
from osmhedge.inputs.errors import InputError, Notify, listing, show, to_stderr
from osmhedge.inputs.limits import MAX_ASSETS, STALE_DAYS
from osmhedge.inputs.market import Market

if TYPE_CHECKING:
    import pandas as pd

Array = NDArray[np.float64]

FEWEST_RETURNS = 3
_FEW_RETURNS = 60


def calibrate(
    history: "pd.DataFrame", rate: float, window: int | None = None, *, notify: Notify = to_stderr
) -> Market:
    """Spots, vols and correlations from closes by date and asset, over the last `window` returns.

    No hole is filled. A vol is the variance of the asset's own log-returns over the calendar time that they
    span, ACT/365F as maturities are. A correlation is that of the returns between the dates on which both
    assets closed, so the two always cover the same periods. Dividends and drifts are not estimated.
    """
    closes = _checked(history, window, notify)
    names = [str(name) for name in closes.columns]
    logs = np.log(closes.to_numpy())
    years = (closes.index - closes.index[0]).days.to_numpy() / 365
    assets = [_asset(name, closes.iloc[:, i].dropna()) for i, name in enumerate(names)]
    today = closes.index[-1].date()
    lasts = {name: column.last_valid_index().date() for name, column in closes.items()}
    if stale := [name for name, last in lasts.items() if (today - last).days > STALE_DAYS]:
        remedy = "Leave it out with --assets, or end the history sooner with --until"
        raise InputError(
            *(f"The last price of {x!r} is of {lasts[x]}; expected one near {today}. {remedy}" for x in stale)
        )
    for name in (name for name, last in lasts.items() if last != today):
        notify(f"{name!r} has no price on {today}, so its spot is that of {lasts[name]}.")

    correlation = _correlation(logs, years, names, notify)
    # Pairs measured on different dates need not fit together.
    if smallest_eigenvalue(correlation) < -ROUNDING / 100:
        repaired = nearest_correlation(correlation)
        notify(f"Holes in the history: {describe_repair(correlation, repaired, names)}")
        correlation = repaired
    # Six decimals read better, but would spoil a matrix that is singular or nearly so.
    if smallest_eigenvalue(correlation.round(6)) >= 0:
        correlation = correlation.round(6)
    pairs = {"correlation": correlation} if len(names) > 1 else {}
    return Market.model_validate({"rate": rate, "valuation_date": today, "assets": assets, **pairs})


def _checked(history: "pd.DataFrame", window: int | None, notify: Notify) -> "pd.DataFrame":
    """The closes of the window, in order of date."""
    import pandas as pd

    try:
        closes = history.astype(float).dropna(how="all")
        if pd.api.types.is_numeric_dtype(closes.index):
            raise TypeError("its index holds numbers")
        closes = closes.set_axis(pd.to_datetime(closes.index, format="ISO8601").tz_localize(None).normalize())
    except (TypeError, ValueError) as error:
        raise InputError(f"The history must hold prices, indexed by date: {error}") from None
    if not 1 <= closes.shape[1] <= MAX_ASSETS:
        raise InputError(f"The history has {closes.shape[1]:,} assets; expected 1 to {MAX_ASSETS}")
    if closes.index.has_duplicates or closes.index.hasnans:
        raise InputError("The history has a repeated or a missing date; expected one row a date")
    closes = closes.sort_index()
    if window is not None:
        if not isinstance(window, int | np.integer) or window < FEWEST_RETURNS:
            raise InputError(f"The window is {show(window)}; expected {FEWEST_RETURNS} or more returns")
        if window >= len(closes):
            notify(
                f"The window is {window:,} returns, but the history has {len(closes) - 1:,}: all are used."
            )
        closes = closes.iloc[-window - 1 :]
    if faults := [fault for name, column in closes.items() for fault in _faults(name, column.dropna())]:
        raise InputError(*faults)
    return closes


def _faults(name: object, closes: "pd.Series") -> Iterator[str]:
    if len(bad := closes[(closes <= 0) | np.isinf(closes)]):
        day, price = bad.index[0], bad.iloc[0]
        yield f"The price of {name!r} on {day:%Y-%m-%d} is {price:g}; expected a number above 0"
    elif len(closes) <= FEWEST_RETURNS:
        yield f"{name!r} has {len(closes)} prices in the window; expected at least {FEWEST_RETURNS + 1}"
    elif closes.nunique() == 1:
        yield f"The price of {name!r} is always {closes.iloc[0]:g}; expected one that moves, to give a vol"


def _asset(name: str, closes: "pd.Series") -> dict[str, object]:
    returns = np.diff(np.log(closes.to_numpy()))
    periods = np.diff((closes.index - closes.index[0]).days.to_numpy()) / 365
    # The divisor is the unequal periods' form of n - 1.
    span = periods.sum()
    vol = np.sqrt((_surprises(returns, periods) ** 2).sum() / (span - (periods**2).sum() / span))
    return {"name": name, "spot": float(closes.iloc[-1]), "vol": float(f"{vol:.6g}")}


def _surprises(returns: Array, periods: Array) -> Array:
    """Returns (period, ...) less the trend, which grows with the length of each period."""
    return returns - np.multiply.outer(periods, returns.sum(0)) / periods.sum()


def _correlation(logs: Array, years: Array, names: list[str], notify: Notify) -> Array:
    """Each pair's correlation on its common dates. Assets with the same holes are done together."""
    calendars: dict[bytes, list[int]] = {}
    for i, is_open in enumerate(~np.isnan(logs.T)):
        calendars.setdefault(is_open.tobytes(), []).append(i)
    correlation = np.full((len(names), len(names)), np.nan)
    counts = np.zeros_like(correlation, dtype=int)
    for first, second in combinations_with_replacement(calendars.values(), 2):
        common = ~np.isnan(logs[:, first[0]] + logs[:, second[0]])
        counts[np.ix_(first, second)] = counts[np.ix_(second, first)] = count = max(common.sum() - 1, 0)
        if count >= FEWEST_RETURNS:
            left, right = (_unit_returns(logs[:, group][common], years[common]) for group in (first, second))
            correlation[np.ix_(first, second)] = left.T @ right
            correlation[np.ix_(second, first)] = right.T @ left
    np.fill_diagonal(correlation, 1.0)
    if unknown := [(i, j) for i, j in np.argwhere(np.isnan(correlation)) if i < j]:
        remedy = f"expected {FEWEST_RETURNS} or more, in which both move. Lengthen the window, or drop one"
        raise InputError(
            *(f"{names[i]!r} and {names[j]!r} share {counts[i, j]} returns; {remedy}" for i, j in unknown)
        )
    if few := [name for name, row in zip(names, counts, strict=True) if row.min() < _FEW_RETURNS]:
        notify(f"Warning: the estimates for {listing(few)} rest on as few as {counts.min()} returns.")
    return ((correlation + correlation.T) / 2).clip(-1, 1)


def _unit_returns(logs: Array, years: Array) -> Array:
    """Each asset's detrended returns, scaled to length 1. They are NaN for an asset that does not move."""
    surprises = _surprises(np.diff(logs, axis=0), np.diff(years))
    lengths = np.linalg.norm(surprises, axis=0)
    return surprises / np.where(lengths > 0, lengths, np.nan)
