"""The ex-dates of the dividends that option quotes imply.

A dividend shows as a sudden drop from one expiry's forward to the next. American calls in the money show it
too, and when it goes ex: they are worth exercising on its eve.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import partial

import numpy as np

from osmhedge.calibration.chains.carry import drops_of, rough_spot
from osmhedge.calibration.chains.expiry import Expiry
from osmhedge.calibration.chains.parity import Forward
from osmhedge.calibration.smiles.black import Array
from osmhedge.calibration.smiles.forwards import Forwards
from osmhedge.inputs.assets import Dividend
from osmhedge.inputs.curves import Curve

_SMALLEST = 0.001
"""The smallest dividend that is looked for, as a share of the spot. A smaller one is left to the yield."""
_SUDDEN = 0.04
"""A drop is sudden if its yield exceeds the usual one by this much."""
_LONGEST = {True: 0.3, False: 0.05}
"""The most years between two expiries in which a dividend is looked for, by whether they are American."""
_TONIGHT = 0.05 / 365
"""The time of a dividend that goes ex at the next open, when only today is left to exercise before it."""
_TRIED = 5
"""The ex-dates that each round of the search tries. The next round looks half as far round the best."""
_HINT = 8.0
"""A dividend that only American calls hint at must halve the `_cost` of the misses, less this much."""
_CLEAR_MISS = 5.0
"""A miss of parity counts for at most this many of its errors, as it may be a stale quote's."""


@dataclass(frozen=True)
class Search:
    """The search for dividends, expiry by expiry, among those that have a call and a put at one strike."""

    expiries: Sequence[Expiry]
    stated: float | None
    """The chain's spot."""
    rate: Curve
    today: date | None

    def under(self, known: tuple[Dividend, ...]) -> list[Forward]:
        """The expiries' forwards, given that these are all the dividends."""
        start = self._start(known)
        return [x.settled_by_yield(start)[0] for x in self.expiries]

    def implied(self) -> tuple[list[Forward], list[float]]:
        """The expiries' forwards, and the ex-dates of the dividends that they imply."""
        start, observed = self._start(()), list[Forward]()
        plain = self.under(())
        times = np.array([x.years for x in plain])
        changes, lengths = np.diff(drops_of(start, plain), prepend=0), np.diff(times, prepend=0)
        yields = (changes / lengths.clip(min=1e-9))[times > 0]
        usual = max(float(np.quantile(yields, 0.25, method="lower")), 0.0) if len(yields) > 1 else 0.0
        for expiry in self.expiries:
            forward, misses = expiry.settled_by_yield(start)
            # Before the first expiry a dividend is the other way to explain a spot that is too high.
            before = observed[-1] if observed else Forward(0.0, self.stated or start.spot, 0.0)
            trial = start if observed else replace(start, spot=before.level)
            years, drop = expiry.years - before.years, float(np.diff(drops_of(trial, [before, forward]))[0])
            least = max(_SMALLEST, 4 * math.hypot(before.error, forward.error))
            is_sudden = bool(observed) and drop - usual * years > max(least, (_SUDDEN + usual / 2) * years)
            # A call that is exercised before a dividend hides part of it from parity, and is itself too dear.
            has_dear_calls = drop > 0 and _cost(misses.clip(min=0)) > _HINT
            is_hinted = expiry.is_american and (drop > least or has_dear_calls)
            if 0 < years <= _LONGEST[expiry.is_american] and (is_sudden or is_hinted):
                cost, paying, with_it = self._best(expiry, before, trial, usual * is_sudden)
                if paying.drops[-1].amount and (is_sudden or cost < (_cost(misses) - _HINT) / 2):
                    start, forward = paying, with_it
            observed.append(forward)
        return observed, [x.ex_date for x in start.drops]

    def _start(self, known: tuple[Dividend, ...]) -> Forwards:
        """The forwards with no yield, from a spot that agrees with the first expiry."""
        first = self.expiries[0].forward(self.rate)
        start = Forwards(self.stated or first.level, self.rate, Curve.of(0.0), known)
        gross = first.level + replace(start, drops=()).at(first.years) - start.at(first.years)
        return replace(start, spot=rough_spot(self.stated, first._replace(level=gross), self.rate))

    def _best(
        self, expiry: Expiry, before: Forward, start: Forwards, usual: float
    ) -> tuple[float, Forwards, Forward]:
        """With a dividend on the day that fits best: the cost, the asset's forwards and this expiry's."""
        drop = start.drop_to(before.years, before.level) + usual * (expiry.years - before.years)
        start = replace(start, dividend=Curve.of(drop / expiry.years))

        def paying(ex_date: float, level: float) -> Forwards:
            amount = (start.at(expiry.years) - level) * start.scale(ex_date) / start.scale(expiry.years)
            return replace(start, drops=(*start.drops, Dividend(ex_date=ex_date, amount=max(amount, 0.0))))

        def tried(n: int) -> tuple[float, Forwards, Forward]:
            forward, misses = expiry.settled(partial(paying, days[n]), self.rate)
            # Where the quotes cannot tell, the middle is least wrong.
            cost = _cost(misses) * expiry.is_american + abs(n / len(days) - 0.5)
            return cost, replace(paying(days[n], forward.level), dividend=Curve.of(0.0)), forward

        days, results = self._days(before.years, expiry.years), dict[int, tuple[float, Forwards, Forward]]()
        best, reach = len(days) // 2, max(len(days) / 2, 1.0)
        while reach > 0.5:
            near = np.linspace(best - reach, best + reach, _TRIED).round().clip(0, len(days) - 1).astype(int)
            results |= {n: tried(n) for n in set(near.tolist()) - results.keys()}
            best, reach = min(results, key=lambda n: results[n][0]), reach / 2
        return results[best]

    def _days(self, start: float, end: float) -> list[float]:
        """The possible ex-dates: the weekdays after `start`, up to `end`."""
        days = range(math.floor(365 * start + 1e-6) + 1, math.floor(365 * end + 1e-6) + 1)
        weekdays = [n / 365 for n in days if not self.today or (self.today + timedelta(n)).weekday() < 5]
        return [_TONIGHT] * (start == 0) + (weekdays or [end])


def _cost(misses: Array) -> float:
    return float(np.minimum(misses**2, _CLEAR_MISS**2).sum())
