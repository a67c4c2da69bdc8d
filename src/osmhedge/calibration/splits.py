"""Share splits in a history of closes: those that adjusted closes prove, and those that a jump suggests."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

Array = NDArray[np.float64]

_RATIOS = (
    *((n + 1, n) for n in (20, 10, 5, 4, 3, 2)),
    *((7, 5), (5, 3), (7, 4), (5, 2)),
    *((n, 1) for n in (2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100)),
)
"""The usual splits, as new shares for old."""
_LARGE = np.log(4 / 3)
_LARGEST_DIVIDEND = np.log(1.15)
"""Above this, exchanges adjust option contracts for a payment as they do for a split."""
_SMALLEST_FALL = 0.09
"""Smaller falls are too common, on a company's results, to suggest a split."""
_SMALLEST_SPLIT = 1.2
"""The least ratio that is taken for a split. A smaller fall is far more often a company's results."""
_NEIGHBOURS = 10


@dataclass(frozen=True)
class Jump:
    """A move that looks like a split."""

    day: date
    text: str
    shares: float | None
    """The new shares for each old one, if it fits a usual split that is too large to be an everyday move."""
    is_large: bool


def split_of(step: float) -> float | None:
    """The new shares for each old one, if an adjustment of earlier closes by 1 / `step` is no dividend."""
    size = abs(np.log(step))
    new, old, miss = _nearest(size)
    is_large = size > _LARGEST_DIVIDEND
    if miss < (0.005 if is_large else 0.0005):
        return new / old if step > 1 else old / new
    return step if is_large else None


def split_name(shares: float) -> str:
    """The words for a split that gives `shares` for each old one, such as "a 3-for-2 split"."""
    new, old, miss = _nearest(abs(np.log(shares)))
    if miss > 0.1 or (miss > 0.05 and new < 1.5 * old):
        return "a split or a bad price"
    article = "an" if new in (8, 11) else "a"
    return f"{article} {new}-for-{old} split" if shares > 1 else f"a {old}-for-{new} reverse split"


def jumps(history: "pd.DataFrame") -> Iterator[tuple[str, list[Jump]]]:
    """For each asset, the moves that are far outside its usual ones and could be splits."""
    logs = history.apply(np.log)
    daily = logs.diff()
    for name, column in history.items():
        closes = column.dropna()
        returns = np.diff(np.log(closes.to_numpy()))
        periods = np.diff((closes.index - closes.index[0]).days.to_numpy()) if len(returns) else returns
        suspected = []
        for i, fits in _suspects(returns, periods):
            day, is_large = closes.index[i + 1], abs(returns[i]) > _LARGE
            others = daily.loc[day].drop(name).dropna()
            # A split is one company's affair, and a crash is not.
            if is_large or not len(others) or others.median() / returns[i] < 0.25:
                moved = f"{name!r} jumps from {closes.iloc[i]:g} to {closes.iloc[i + 1]:g} on {day:%Y-%m-%d}"
                text = f"{moved}, which looks like {split_name(np.exp(-returns[i]))}"
                new, old, _ = _nearest(abs(returns[i]))
                shares = new / old if returns[i] < 0 else old / new
                is_usual = fits and new / old >= _SMALLEST_SPLIT
                suspected.append(Jump(day.date(), text, shares if is_usual else None, is_large))
        yield str(name), suspected


def _suspects(returns: Array, periods: Array) -> list[tuple[int, bool]]:
    """The positions of the returns that could be splits, each with whether it fits a usual ratio.

    A small one must fit a ratio, and stand out from its neighbours. If half of all returns qualify, none
    does.
    """
    if not len(returns):
        return []
    sizes = np.abs(returns) / np.sqrt(np.maximum(periods / np.median(periods) / 3, 1))
    suspects = []
    for i in np.flatnonzero(sizes > 5 * _deviation(sizes)).tolist():
        near = _deviation(sizes[max(i - _NEIGHBOURS, 0) : i + _NEIGHBOURS + 1])
        fits = _nearest(abs(returns[i]))[2] <= 3 * max(near, _deviation(sizes), 1e-4)
        if abs(returns[i]) > _LARGE or (fits and returns[i] < -_SMALLEST_FALL and sizes[i] > 5 * near):
            suspects.append((i, fits))
    return suspects if 2 * len(suspects) < len(returns) else []


def _deviation(sizes: Array) -> float:
    """The standard deviation of normal returns that have these sizes, whatever a few of them are."""
    return 1.4826 * float(np.median(sizes))


def _nearest(size: float) -> tuple[int, int, float]:
    """The usual split nearest to a log-return of this size, and how far off it is."""
    miss, new, old = min((abs(float(np.log(new / old)) - size), new, old) for new, old in _RATIOS)
    return new, old, miss
