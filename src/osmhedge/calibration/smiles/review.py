"""How a surface fits its table: the arbitrage that it removed, and its misses."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from osmhedge.calibration.smiles.black import Array
from osmhedge.calibration.smiles.fit import FARTHEST, NEAR, Fit, fitted
from osmhedge.calibration.smiles.forwards import Forwards
from osmhedge.inputs.assets import Underlying
from osmhedge.inputs.curves import Term
from osmhedge.inputs.errors import InputError

_MOST_MISS, _MOST_RELATIVE_MISS = 0.02, 0.08
"""A table is refused if a vol near the money is missed by more than both: in vol, and as a share of it."""
_LOOSE = 0.25
"""A table gets a warning if its typical miss is above this share of what is refused."""
_MOST_NAMED = 5


@dataclass(frozen=True, eq=False)
class Review:
    asset: Underlying
    fit: Fit

    @classmethod
    def of(cls, asset: Underlying, rate: Term) -> "Review":
        assert asset.smile is not None
        return cls(asset, fitted(asset.smile, Forwards.of(asset, rate)))

    @classmethod
    def all_of(cls, assets: Iterable[Underlying], rate: Term) -> list["Review"]:
        """The reviews of the assets that have a smile."""
        return [cls.of(asset, rate) for asset in assets if asset.smile]

    @cached_property
    def rows(self) -> Array:
        """(row, 3) The table's expiries, strikes and vols."""
        return np.array(self.asset.smile)

    @cached_property
    def distances(self) -> Array:
        return np.concatenate([quotes.distances for quotes in self.fit.quotes])

    @cached_property
    def misses(self) -> Array:
        """The surface's vol less the quote's, near the money. Elsewhere 0."""
        return np.nan_to_num(self.fit.vols - self.rows[:, 2], nan=1.0) * (self.distances <= NEAR)

    @property
    def too_far_off(self) -> Array:
        """Each miss, divided by the largest that is accepted."""
        return np.abs(self.misses) / np.maximum(_MOST_MISS, _MOST_RELATIVE_MISS * self.rows[:, 2])

    def faults(self) -> Iterator[str]:
        worst = np.argsort(-self.too_far_off, kind="stable")[:_MOST_NAMED]
        if named := [self._miss(row) for row in worst if self.too_far_off[row] > 1]:
            yield (
                f"no smooth surface free of arbitrage fits its table, which has {self._arbitrage()}. "
                f"The nearest has {'; '.join(named)}. Correct or remove those quotes"
            )

    def summary(self) -> str:
        near = self.distances <= NEAR
        typical, worst = np.sqrt(np.mean(self.misses[near] ** 2)), int(np.abs(self.misses).argmax())
        is_loose = bool(np.sqrt(np.mean(self.too_far_off[near] ** 2)) > _LOOSE)
        text = (
            f"{'Warning: ' * is_loose}{self.asset.name}: the surface is within "
            f"{100 * typical:.2g} vol points of the {near.sum():,} quotes near the money, as a root mean "
            f"square. At worst it has {self._miss(worst)}."
        )
        if self._butterflies or self._calendars:
            text += f" It repairs {self._arbitrage()}."
        if far := int((self.distances > FARTHEST).sum()):
            text += f" It leaves out {far:,} that are over {FARTHEST:g} deviations from the money."
        return text

    def _miss(self, row: int) -> str:
        expiry, strike, vol = self.rows[row]
        return f"{self.fit.vols[row]:.2%} for {vol:.2%} at {expiry:.4g} years and the strike {strike:g}"

    def _arbitrage(self) -> str:
        return f"{self._butterflies:,} butterfly and {self._calendars:,} calendar arbitrages"

    @cached_property
    def _butterflies(self) -> int:
        """The number of strikes at which call prices are not convex in the strike, or rise with it."""
        count = 0
        for quotes in self.fit.quotes:
            calls = quotes.values + (quotes.forward - quotes.strikes).clip(min=0)
            slopes = np.diff(calls) / np.diff(quotes.strikes)
            count += int((np.diff(slopes, prepend=-1, append=0) < -1e-9).sum())
        return count

    @cached_property
    def _calendars(self) -> int:
        """The number of quotes whose total variance is below the previous expiry's, at the same moneyness."""
        count = 0
        for first, second in pairwise(self.fit.quotes):
            earlier, later = (np.log(x.strikes / x.forward) for x in (first, second))
            before = np.interp(later, earlier, first.deviations, left=0, right=0)
            count += int((second.deviations < before * (1 - 1e-9)).sum())
        return count


def faults_of(asset: Underlying, rate: Term) -> Iterator[str]:
    try:
        faults = list(Review.of(asset, rate).faults())
    except InputError as error:
        faults = list(error.faults)
    return (f"the vol of {asset.name!r}: {fault}" for fault in faults)
