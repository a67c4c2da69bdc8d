"""One expiry's quotes, as European ones with their forward."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from osmhedge.calibration.chains.american import as_european
from osmhedge.calibration.chains.parity import NEAREST, Forward, Pairs
from osmhedge.calibration.smiles.black import Array
from osmhedge.calibration.smiles.forwards import Forwards
from osmhedge.inputs.chains import TERMS, Chain
from osmhedge.inputs.curves import Curve

_MOST_STEPS, _LONGEST_STRIDE = 7, 8.0
_CLOSE_ENOUGH = 0.1
"""`settled` stops once a step changes the forward by less than this many of its standard errors."""
_TELLING = (0.7, 1.2)
"""The range of strikes that show a premium for early exercise, as shares of that at the money."""


@dataclass(frozen=True, eq=False)
class Expiry:
    years: float
    rows: Array
    """(quote, 4) Each quote's strike, sign, bid and ask, in rising order."""
    labels: NDArray[np.intp]
    """The rows' index labels in the chain's quotes."""
    is_american: bool

    @classmethod
    def all_of(cls, chain: Chain) -> list["Expiry"]:
        return [
            cls(
                years,
                quotes[TERMS].to_numpy(),
                quotes.index.to_numpy(),
                chain.style == "american" and years > 0,
            )
            for years, quotes in chain.by_expiry.items()
        ]

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs.of(self.rows)

    def forward(self, rate: Curve) -> Forward:
        """The forward by put-call parity, as if the quotes were European. There must be a pair."""
        return self.pairs.forward(self.years, math.exp(-rate.integral(0.0, self.years)))

    def european(self, forwards: Forwards) -> "Expiry":
        """This expiry, less any premiums for early exercise as a binomial tree gives them."""
        rows = as_european(self.rows, forwards, self.years) if self.is_american else self.rows
        return replace(self, rows=rows, is_american=False)

    def settled(self, with_forward: Callable[[float], Forwards], rate: Curve) -> tuple[Forward, Array]:
        """The forward that parity gives once the premiums for early exercise under it are taken off.

        `with_forward(level)` is the asset's forwards if this expiry's is `level`. The second result is each
        pair's miss of parity, which shows whether the premiums were the right ones.
        """
        plain, forward = self, self.forward(rate)
        level, before, stride = forward.level, None, 1.0
        for _ in range(_MOST_STEPS * self.is_american):
            plain = self._telling.european(with_forward(level))
            gap = (forward := plain.forward(rate)).level - level
            # Secant steps: a call that is exercised early hides part of the forward's error.
            if before is not None and gap != before[1]:
                stride = min(max((level - before[0]) / (before[1] - gap), 1.0), _LONGEST_STRIDE)
            before, level = (level, gap), max(level + stride * gap, level / 2)
            if abs(gap) < _CLOSE_ENOUGH * forward.error * level:
                break
        misses = plain.pairs.misses(forward.level, math.exp(-rate.integral(0.0, self.years)))
        return forward._replace(level=level), misses[np.argsort(plain.pairs.strikes)]

    def settled_by_yield(self, start: Forwards) -> tuple[Forward, Array]:
        """`settled`, where a flat yield beside the dividends of `start` explains the forward."""
        return self.settled(partial(start.through, self.years), start.rate)

    @cached_property
    def _telling(self) -> "Expiry":
        """This expiry with only the pairs nearest the money, and some on each side of them."""
        pairs = self.pairs
        shares = pairs.strikes / pairs.strikes[0]
        others = np.flatnonzero((shares > _TELLING[0]) & (shares < _TELLING[1]))[NEAREST:]
        rows = np.unique(np.concatenate([pairs.rows[:NEAREST], pairs.rows[others[:: 1 + len(others) // 16]]]))
        return replace(self, rows=self.rows[rows], labels=self.labels[rows])
