"""Risk measures of the PnL, with their standard errors."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from osmhedge.hedging.result import Array, BacktestResult

MEASURES = ("mean", "variance", "var95", "es95", "var99", "es99", "semivariance")

Estimate = tuple[float, float]
"""A value and its standard error."""


def risk_table(result: BacktestResult, money: bool = False) -> pd.DataFrame:
    """The risk of each strategy at each frequency. Amounts are over the gross premium, unless `money`.

    The columns are `strategy, rebalances`, the `MEASURES`, and their standard errors, such as `mean_se`.
    """
    pnl = result.pnl if money else result.relative_pnl
    return _table(result, lambda account: risk_measures(pnl[account]))


def trading_table(result: BacktestResult, money: bool = False) -> pd.DataFrame:
    """What each hedge trades. Amounts are over the gross premium, unless `money`.

    The columns are `strategy, rebalances, instruments`; `cost, cost_se, turnover, largest_position`, which
    are means over paths; and `largest_position_99`, which one path in a hundred exceeds.
    """
    scale = 1.0 if money else result.scale

    def row(account: tuple[int, int]) -> dict[str, float]:
        costs, largest = result.costs[account] / scale, result.largest_position[account] / scale
        return {
            "instruments": result.instrument_counts[account[0]],
            "cost": costs.mean(),
            "cost_se": _error(costs),
            "turnover": result.turnover[account].mean() / scale,
            "largest_position": largest.mean(),
            "largest_position_99": float(np.quantile(largest, 0.99)),
        }

    return _table(result, row)


def risk_measures(pnl: Array) -> dict[str, float]:
    """The `MEASURES` of independent draws, and each one's standard error by its influence function."""
    ordered = np.sort(pnl)
    deviations = ordered - ordered.mean()
    estimates = [
        (ordered.mean(), _error(ordered)),
        (ordered.var(ddof=1), _error(deviations**2)),
        *_tail(ordered, 0.05),
        *_tail(ordered, 0.01),
        _semivariance(deviations),
    ]
    named = dict(zip(MEASURES, estimates, strict=True))
    values = {name: float(value) for name, (value, _) in named.items()}
    return values | {f"{name}_se": float(error) for name, (_, error) in named.items()}


def _error(influence: Array) -> float:
    return float(influence.std(ddof=1)) / math.sqrt(len(influence))


def _tail(ordered: Array, level: float) -> tuple[Estimate, Estimate]:
    """VaR = inf{x: P(PnL < x) > level}, and ES, the mean of the draws below it."""
    count = len(ordered)
    rank = int(level * count + 1e-9)
    # The rank of the true quantile is binomial; the neighbouring draws turn its spread into money.
    spread = math.sqrt(count * level * (1 - level))
    low, high = max(rank - math.ceil(2 * spread), 0), min(rank + math.ceil(2 * spread), count - 1)
    value_at_risk = ordered[rank], spread * (ordered[high] - ordered[low]) / (high - low)
    # With too few draws to have any below VaR, ES is the worst draw and is no surer than VaR.
    error = _error(np.minimum(ordered - ordered[rank], 0) / level) if rank else value_at_risk[1]
    return value_at_risk, (ordered[: max(rank, 1)].mean(), error)


def _semivariance(deviations: Array) -> Estimate:
    """E[(PnL - mean)² | PnL < mean]."""
    below = deviations < 0
    if not below.any():
        return 0.0, 0.0
    value = float((deviations[below] ** 2).mean())
    # An error in the mean shifts every deviation, and also moves draws across the threshold.
    width = float(np.quantile(np.abs(deviations), min(1.0, len(deviations) ** -0.2)))
    density = (np.abs(deviations) <= width).mean() / (2 * width) if width > 0 else 0.0
    slope = -2 * (deviations * below).mean() - value * density
    return value, _error(((deviations**2 - value) * below + slope * deviations) / below.mean())


def _table(result: BacktestResult, row: Callable[[tuple[int, int]], dict[str, float]]) -> pd.DataFrame:
    return pd.DataFrame(
        {"strategy": strategy, "rebalances": count, **row((s, f))}
        for s, strategy in enumerate(result.strategies)
        for f, count in enumerate(result.rebalances)
    )
