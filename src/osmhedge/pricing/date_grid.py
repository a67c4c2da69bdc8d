"""The dates of a trade's networks, and how a time between two of them is interpolated."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

from osmhedge.inputs import dates
from osmhedge.inputs.curves import Curve


@dataclass(frozen=True)
class DateGrid:
    times: Sequence[float]
    """The dates start at 0, include every event, and stop short of maturity."""
    kinks: Sequence[float]
    """The dates on which the value may have a kink or a jump."""
    clock: Curve
    """The clock's integral is the time in which variance accrues evenly."""

    def index(self, t: float) -> int:
        """The position of the last date at or before `t`."""
        return bisect_right(self.times, t + dates.TOLERANCE) - 1

    def kink_after(self, t: float) -> float:
        return self.kinks[bisect_right(self.kinks, self.times[self.index(t)] + dates.TOLERANCE)]

    def weights(self, t: float) -> dict[int, float]:
        """The weight at `t` of each date, by position. There is none after the last date before a kink.

        A kink blurs with the root of the variance left to it, so the weights are linear in that root.
        """
        index, kink = self.index(t), self.kink_after(t)
        if t <= self.times[index] + dates.TOLERANCE:
            return {index: 1.0}
        if index + 1 == len(self.times) or self.times[index + 1] > kink - dates.TOLERANCE:
            return {}
        earlier, now, later = (
            math.sqrt(self.clock.integral(x, kink)) for x in (self.times[index], t, self.times[index + 1])
        )
        weight = (earlier - now) / (earlier - later)
        return {index: 1 - weight, index + 1: weight}
