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

from osmhedge.calibration.chains.carry import drops_of, rough_spot, through
from osmhedge.calibration.chains.expiry import Expiry
from osmhedge.calibration.chains.parity import Forward
from osmhedge.calibration.smiles.black import Array
from osmhedge.calibration.smiles.forwards import Forwards
from osmhedge.inputs.assets import Dividend
from osmhedge.inputs.curves import Curve

_SMALLEST = 0.001
"""Of a dividend, as a share of the spot. A smaller one is left to the yield."""
_SUDDEN = 0.04
"""A drop is sudden if its yield exceeds the usual one by this much."""
_LONGEST = {True: 0.3, False: 0.05}
"""The most years between two expiries in which a dividend is looked for, by whether they are American."""
_TONIGHT = 0.05 / 365
"""The time of a dividend that goes ex at the next open, when only today is left to exercise before it."""
_TRIED = 5
"""Ex-dates in each round of the search, which then looks half as far round the best."""
_HINT = 8.0
"""The least cost of misses that a dividend must explain, of which it must explain half."""
_CLEAR_MISS = 5.0
"""In a pair's own errors. A larger miss counts for no more, as it may be a stale quote's."""


@dataclass(frozen=True)
class Search:
    """Expiry by expiry, among those that have pairs."""

    expiries: Sequence[Expiry]
    stated: float | None
    rate: Curve
    today: date | None

    def under(self, known: tuple[Dividend, ...]) -> list[Forward]:
        """The forwards, where these are all the dividends."""
        start = self._start(known)
        return [x.settled(partial(through, start, x.years), self.rate)[0] for x in self.expiries]

    def found(self) -> tuple[list[Forward], list[float]]:
        """The forwards, and the ex-dates."""
        start, observed = self._start(()), list[Forward]()
        plain = self.under(())
        times = np.array([x.years for x in plain])
        yields = (np.diff(drops_of(start, plain), prepend=0) / np.diff(times, prepend=0).clip(min=1e-9))[
            times > 0
        ]
        usual = max(float(np.quantile(yields, 0.25, method="lower")), 0.0) if len(yields) > 1 else 0.0
        for expiry in self.expiries:
            forward, misses = expiry.settled(partial(through, start, expiry.years), self.rate)
            # Before the first expiry a dividend is the other way to explain a spot that is too high.
            before = observed[-1] if observed else Forward(0.0, self.stated or start.spot, 0.0)
            trial = start if observed else replace(start, spot=before.level)
            years, drop = expiry.years - before.years, float(np.diff(drops_of(trial, [before, forward]))[0])
            least = max(_SMALLEST, 4 * math.hypot(before.error, forward.error))
            is_sudden = bool(observed) and drop - usual * years > max(least, (_SUDDEN + usual / 2) * years)
            # A call that is exercised before a dividend hides part of it from parity, and is itself too dear.
            is_hinted = expiry.is_american and (
                drop > least or (drop > 0 and _cost(misses.clip(min=0)) > _HINT)
            )
            if 0 < years <= _LONGEST[expiry.is_american] and (is_sudden or is_hinted):
                cost, paying, with_it = self._best(expiry, before, trial, usual * is_sudden)
                if paying.drops[-1].amount and (is_sudden or cost < (_cost(misses) - _HINT) / 2):
                    start, forward = paying, with_it
            observed.append(forward)
        return observed, [x.ex_date for x in start.drops]

    def _start(self, known: tuple[Dividend, ...]) -> Forwards:
        first = self.expiries[0].forward(self.rate)
        start = Forwards(self.stated or first.level, self.rate, Curve.of(0.0), known)
        gross = first._replace(
            level=first.level + replace(start, drops=()).at(first.years) - start.at(first.years)
        )
        return replace(start, spot=rough_spot(self.stated, gross, self.rate))

    def _best(
        self, expiry: Expiry, before: Forward, start: Forwards, usual: float
    ) -> tuple[float, Forwards, Forward]:
        """The cost, the forwards and the expiry's own, with a dividend on the day that fits best."""
        drop = float(drops_of(start, [before])[0]) + usual * (expiry.years - before.years)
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
        """The weekdays after `start`, up to `end`."""
        days = range(math.floor(365 * start + 1e-6) + 1, math.floor(365 * end + 1e-6) + 1)
        found = [n / 365 for n in days if not self.today or (self.today + timedelta(n)).weekday() < 5]
        return [_TONIGHT] * (start == 0) + (found or [end])


def _cost(misses: Array) -> float:
    return float(np.minimum(misses**2, _CLEAR_MISS**2).sum())
