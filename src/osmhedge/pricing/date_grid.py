"""The dates of a trade's networks, and how a time between two of them is interpolated."""

import math
from bisect import bisect_left, bisect_right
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
    is_curved: bool = False
    """Whether a third date bends the interpolation. A straight line is too far off before a jump."""

    def index(self, t: float) -> int:
        """The position of the last date at or before `t`."""
        return bisect_right(self.times, t + dates.TOLERANCE) - 1

    def kink_after(self, t: float) -> float:
        return self.kinks[bisect_right(self.kinks, self.times[self.index(t)] + dates.TOLERANCE)]

    def kink_before(self, kink: float) -> float:
        """The start of the period that ends on this kink."""
        return (0.0, *self.kinks)[bisect_left(self.kinks, kink)]

    def weights(self, t: float) -> dict[int, float]:
        """The weight at `t` of each date, by position. There is none after the last date before a kink.

        A kink blurs with the root of the variance left to it, so the weights are linear in that root.
        Curved weights are those of a parabola in its logarithm.
        """
        index, kink = self.index(t), self.kink_after(t)
        if t <= self.times[index] + dates.TOLERANCE:
            return {index: 1.0}
        if index + 1 == len(self.times) or self.times[index + 1] > kink - dates.TOLERANCE:
            return {}
        used = [index, index + 1, *(self._third(index, kink) if self.is_curved else ())]
        scale = math.log if len(used) == 3 else math.sqrt
        now, *nodes = (scale(self.clock.integral(x, kink)) for x in (t, *(self.times[n] for n in used)))
        return {
            n: math.prod((now - x) / (node - x) for x in nodes if x != node)
            for n, node in zip(used, nodes, strict=True)
        }

    def _third(self, index: int, kink: float) -> list[int]:
        """The nearest further date since the last kink, if any. One that is too near would magnify noise."""
        since = self.kink_before(kink)
        logs = {
            n: math.log(self.clock.integral(self.times[n], kink))
            for n in range(max(index - 2, 0), min(index + 4, len(self.times)))
            if since - dates.TOLERANCE < self.times[n] < kink - dates.TOLERANCE
        }
        gaps = {n: max(logs[index + 1] - x, x - logs[index]) for n, x in logs.items()}
        return sorted(
            (n for n in gaps if gaps[n] > (logs[index] - logs[index + 1]) / 2), key=gaps.__getitem__
        )[:1]
