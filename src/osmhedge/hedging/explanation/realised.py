"""The vols and correlations that a history had, beside the model's."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
import torch

from osmhedge.inputs import dates
from osmhedge.inputs.market import Market
from osmhedge.markets.catalogue import model_of

_FEWEST_RETURNS = 10
_NOTABLE_RATIO, _NOTABLE_SHIFT = 1.2, 0.1
"""A finding needs a vol that is off by this factor, or a mean correlation that is off by this much."""
_STANDARD_ERRORS = 3.0
"""A finding must also be this many standard errors away from the model."""


def realised(
    market: Market, closes: pd.DataFrame, times: Sequence[float], assets: Sequence[str]
) -> pd.DataFrame:
    """`measure, asset, other, model, realised`: a `vol` for each of `assets`, a `correlation` for each pair.

    Returns are not centred, as a hedge's PnL depends on their squares. `closes` has every risk factor, at
    `times`. The drops on ex-dates are left out.
    """
    model, states = model_of(market), torch.tensor(closes.to_numpy())
    place = [market.names.index(name) for name in assets]
    squares = [
        (model.volatility(t, state) / state)[place].square() for t, state in zip(times, states, strict=True)
    ]
    expected, before = torch.stack(squares).mean(0).sqrt().tolist(), states[:-1].clone()
    for ex_date in dates.within(model.carry.ex_dates, times[0], times[-1]):
        row = bisect_left(times, ex_date - dates.TOLERANCE) - 1
        before[row] = model.carry.dropped(ex_date, before[row])
    returns = (states[1:] / before)[:, place].log().numpy()
    years = (closes.index[-1] - closes.index[0]).days / 365
    with np.errstate(invalid="ignore", divide="ignore"):
        covariance = returns.T @ returns / years
        vols = np.sqrt(covariance.diagonal())
        correlation = covariance / np.outer(vols, vols)
    rows = [("vol", name, "", expected[i], vols[i]) for i, name in enumerate(assets)]
    matrix = market.correlation_matrix
    for i, j in combinations(range(len(assets)), 2):
        rows.append(("correlation", assets[i], assets[j], matrix[place[i]][place[j]], correlation[i, j]))
    return pd.DataFrame(rows, columns=["measure", "asset", "other", "model", "realised"])


def findings(table: pd.DataFrame, returns: int) -> Iterator[str]:
    """Sentences on where `realised` differs from the model by more than chance in so many `returns`."""
    if returns < _FEWEST_RETURNS:
        return
    vols, pairs = (table[table["measure"] == measure].dropna() for measure in ("vol", "correlation"))
    ratios = vols["realised"] / vols["model"]
    least = max(_NOTABLE_RATIO, math.exp(_STANDARD_ERRORS / math.sqrt(2 * returns)))
    for word, loser, off in (("above", "short", ratios > least), ("below", "long", ratios < 1 / least)):
        if off.any():
            worst = vols.loc[(ratios[off] - 1).abs().idxmax()]
            yield (
                f"Realised vols were {word} the model's for {off.sum()} of {len(vols)} assets, at "
                f"{ratios[off].mean():.1f} times on average ({worst['asset']}: {worst['realised']:.0%} "
                f"against {worst['model']:.0%}). A hedge that is {loser} gamma loses on that, which a "
                "backtest on the model's own paths does not show."
            )
    if len(pairs):
        seen, assumed = pairs["realised"].mean(), pairs["model"].mean()
        if abs(seen - assumed) > max(
            _NOTABLE_SHIFT, _STANDARD_ERRORS * (1 - assumed**2) / math.sqrt(returns)
        ):
            yield f"Realised correlations averaged {seen:.2f}, against the model's {assumed:.2f}."
