"""The dates at which one trade's networks are fitted, in the order of fitting."""

from bisect import bisect_right
from dataclasses import dataclass
from itertools import pairwise

from osmhedge.contracts import dates

_HALVINGS_AT_MATURITY = 5
_HALVINGS_AT_EXERCISE = 2
_SPARSE = 0.04
"""An exercise date leaves a marked kink if this share of the trade's life passes before the next one."""


@dataclass(frozen=True)
class Stop:
    """One date of the backward induction."""

    time: float
    source: float
    """The later date whose value gives the labels."""
    parent: float | None
    """The date whose weights are the starting point."""
    kink: float
    """The next exercise date."""
    fresh: bool
    """Whether the labels have a marked kink that the parent has not seen at this sharpness."""


def schedule(grid: tuple[float, ...], exercise_dates: tuple[float, ...]) -> list[Stop]:
    """Every grid date before maturity, backwards, with extra dates just before each marked kink.

    Gamma changes too fast there for interpolation on the grid. No other date's labels rest on the extras.
    """
    stops: list[Stop] = []
    maturity, since_kink, last_kink = grid[-1], 0, grid[-1]
    is_dense = len(exercise_dates) == len(grid) - 1
    for later, time in pairwise(reversed(grid)):
        kink = exercise_dates[bisect_right(exercise_dates, time + dates.TOLERANCE)]
        at_kink = dates.contains(exercise_dates, later)
        fresh = at_kink and (later == maturity or last_kink - later >= _SPARSE * maturity)
        last_kink = kink
        since_kink = 1 if at_kink else since_kink + 1
        stops.append(Stop(time, later, None if later == maturity else later, kink, fresh))
        if fresh:
            halvings = (
                _HALVINGS_AT_MATURITY if later == maturity else 0 if is_dense else _HALVINGS_AT_EXERCISE
            )
            extras = [later - (later - time) / 2**k for k in range(1, halvings + 1)]
            stops += [Stop(extra, later, parent, kink, True) for parent, extra in pairwise([time, *extras])]
        elif since_kink == 2 and kink == maturity:
            stops.append(Stop((time + later) / 2, later, time, kink, False))
    return stops
