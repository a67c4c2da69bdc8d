"""Put-call parity at one expiry: call - put = discount · (forward - strike)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from osmhedge.calibration.smiles.black import Array

NEAREST = 8
"""A forward is taken from this many strikes nearest the money."""
_OUTLIER = 4.0
"""A strike whose forward is this many errors from the median is left out."""
_LEAST_ERROR = 5e-5
"""The least error of a forward, as a share of it. A day's interest until a trade settles is as large."""


class Forward(NamedTuple):
    years: float
    level: float
    error: float
    """The level's standard error, as a share of the level."""


@dataclass(frozen=True)
class Pairs:
    """The strikes of one expiry that have both a call and a put, the nearest to the money first."""

    strikes: Array
    differences: Array
    """The call's mid less the put's."""
    noise: Array
    """The standard error of each difference, from the two spreads."""
    rows: NDArray[np.intp]
    """(pair, 2) The positions of the put and of the call among the expiry's rows."""

    @classmethod
    def of(cls, rows: Array) -> "Pairs":
        """The pairs among rows of strike, sign, bid and ask, which are in rising order."""
        puts = np.flatnonzero(np.diff(rows[:, 0]) == 0)
        mids, spreads = rows[:, 2:].mean(1), rows[:, 3] - rows[:, 2]
        puts = puts[np.maximum(rows[puts, 2], rows[puts + 1, 2]) > 0]
        puts = puts[np.argsort(np.abs(mids[puts + 1] - mids[puts]), kind="stable")]
        noise = np.hypot(spreads[puts], spreads[puts + 1]) / 4 + 1e-6 * rows[puts, 0]
        return cls(rows[puts, 0], mids[puts + 1] - mids[puts], noise, np.stack([puts, puts + 1], 1))

    def __len__(self) -> int:
        return len(self.strikes)

    def forward(self, years: float, discount: float) -> Forward:
        """The forward that parity gives, as a weighted mean that neither a wide nor a stale quote moves."""
        levels = (self.strikes + self.differences / discount)[:NEAREST]
        gaps = np.abs(levels - np.median(levels))
        noise = np.hypot(self.noise[:NEAREST] / discount, np.median(gaps))
        weights = (gaps <= _OUTLIER * noise) / noise**2
        level = max(float(weights @ levels / weights.sum()), 1e-6 * self.strikes[0])
        return Forward(years, level, math.hypot(weights.sum() ** -0.5 / level, _LEAST_ERROR))

    def misses(self, forward: float, discount: float) -> Array:
        """How far each pair is from parity, in its own errors."""
        return (self.differences - discount * (forward - self.strikes)) / self.noise

    def discount(self) -> tuple[float, float]:
        """The discount factor and its standard error, by a robust regression of call - put on the strike."""
        design = np.stack([np.ones_like(self.strikes), self.strikes[0] - self.strikes], 1)
        design, targets = design / self.noise[:, None], self.differences / self.noise
        start = np.linalg.lstsq(design, targets)[0]
        fit = least_squares(lambda x: design @ x - targets, start, lambda _: design.copy(), loss="soft_l1")
        return float(fit.x[1]), scatter(fit.fun, 2) * math.sqrt(np.linalg.inv(design.T @ design)[1, 1])


def scatter(misses: Array, fitted: int) -> float:
    """A robust size of the misses left by fitting this many numbers. With too few misses it is 1 or more."""
    return max(1.5 * float(np.median(np.abs(misses))), 2 ** min(fitted + 1 - len(misses), 0), 0.1)
