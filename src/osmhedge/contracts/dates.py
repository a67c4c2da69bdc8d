"""A trade's exercise dates and its time grid."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence

from osmhedge.inputs.book import Trade

TOLERANCE = 1e-9
"""Times closer than this, in years, are one date."""


def evenly(horizon: float, count: int) -> tuple[float, ...]:
    """`count` equally spaced dates after time 0, the last exactly at `horizon`."""
    return (*(horizon * k / count for k in range(1, count)), horizon)


def merge(*groups: Iterable[float]) -> tuple[float, ...]:
    """The sorted union of some dates."""
    merged: list[float] = []
    for time in sorted(time for group in groups for time in group):
        if not merged or time - merged[-1] > TOLERANCE:
            merged.append(time)
    return tuple(merged)


def contains(dates: Sequence[float], time: float) -> bool:
    """Whether `time` is one of the sorted `dates`."""
    index = bisect_left(dates, time - TOLERANCE)
    return index < len(dates) and dates[index] <= time + TOLERANCE


def exercise_dates(trade: Trade, steps: int) -> tuple[float, ...]:
    """When the holder may exercise: always at maturity, never at time 0."""
    match trade.exercise:
        case "european":
            return (trade.maturity,)
        case "american":
            return evenly(trade.maturity, steps)
        case int(count):
            return evenly(trade.maturity, count)
        case times:
            early = (float(time) for time in times if TOLERANCE < float(time) < trade.maturity - TOLERANCE)
            return (*merge(early), trade.maturity)


def time_grid(dates: Sequence[float], steps: int) -> tuple[float, ...]:
    """Time 0, the exercise dates, and those of `steps` equal steps that do not crowd an exercise date."""
    room = 0.3 * dates[-1] / steps

    def is_clear(time: float) -> bool:
        index = bisect_left(dates, time - room)
        return dates[index] > time + room

    return merge([0.0], dates, filter(is_clear, evenly(dates[-1], steps)))


def is_marked(date: float, following: float, maturity: float) -> bool:
    """Whether an exercise date leaves a marked kink: one that a `following` date soon after makes slight."""
    return following - date >= 0.04 * maturity
