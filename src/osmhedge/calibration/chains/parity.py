"""Put-call parity at one expiry: call - put = discount · (forward - strike)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from osmhedge.calibration.smiles.black import Array

NEAREST = 8
"""So many strikes give a forward."""
_OUTLIER = 4.0
"""A strike whose forward is this many errors from the median is left out."""
_LEAST_ERROR = 5e-5
"""Of a forward, as a share of it. A day's interest until a trade settles is as large."""


class Forward(NamedTuple):
    years: float
    level: float
    error: float
    """Its standard error, as a share of it."""


@dataclass(frozen=True)
class Pairs:
    """The strikes of one expiry that have both a call and a put, the nearest to the money first."""

    strikes: Array
    differences: Array
    noise: Array
    rows: NDArray[np.intp]
    """(pair, 2) The put's and the call's."""

    @classmethod
    def of(cls, rows: Array) -> "Pairs":
        """From rows of strike, sign, bid and ask, in rising order."""
        puts = np.flatnonzero(np.diff(rows[:, 0]) == 0)
        mids, spreads = rows[:, 2:].mean(1), rows[:, 3] - rows[:, 2]
        puts = puts[np.maximum(rows[puts, 2], rows[puts + 1, 2]) > 0]
        puts = puts[np.argsort(np.abs(mids[puts + 1] - mids[puts]), kind="stable")]
        noise = np.hypot(spreads[puts], spreads[puts + 1]) / 4 + 1e-6 * rows[puts, 0]
        return cls(rows[puts, 0], mids[puts + 1] - mids[puts], noise, np.stack([puts, puts + 1], 1))

    def __len__(self) -> int:
        return len(self.strikes)

    def forward(self, years: float, discount: float) -> Forward:
        """A mean that neither a wide quote nor a stale one moves."""
        levels, noise = (
            (self.strikes + self.differences / discount)[:NEAREST],
            self.noise[:NEAREST] / discount,
        )
        gaps = np.abs(levels - np.median(levels))
        noise = np.hypot(noise, np.median(gaps))
        weights = (gaps <= _OUTLIER * noise) / noise**2
        level = max(float(weights @ levels / weights.sum()), 1e-6 * self.strikes[0])
        return Forward(years, level, math.hypot(weights.sum() ** -0.5 / level, _LEAST_ERROR))

    def misses(self, forward: float, discount: float) -> Array:
        """How far each pair is from parity, in its own errors."""
        return (self.differences - discount * (forward - self.strikes)) / self.noise

    def discount(self) -> tuple[float, float]:
        """By a robust regression. Its standard error follows the scatter, where there are pairs enough."""
        design = (
            np.stack([np.ones_like(self.strikes), self.strikes[0] - self.strikes], 1) / self.noise[:, None]
        )
        targets = self.differences / self.noise
        start = np.linalg.lstsq(design, targets)[0]
        found = least_squares(lambda x: design @ x - targets, start, lambda _: design.copy(), loss="soft_l1")
        return float(found.x[1]), scatter(found.fun, 2) * math.sqrt(np.linalg.inv(design.T @ design)[1, 1])


def scatter(misses: Array, fitted: int) -> float:
    """The size of the misses left by a fit of this many numbers, in their errors. Too few give 1."""
    return max(1.5 * float(np.median(np.abs(misses))), 2 ** min(fitted + 1 - len(misses), 0), 0.1)
