"""Term structures of rates and vols."""

import math
from bisect import bisect_right
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from itertools import accumulate, pairwise
from numbers import Integral
from typing import Any

from osmhedge.inputs import dates
from osmhedge.inputs.errors import InputError, listing, show
from osmhedge.inputs.limits import MAX_MATURITY, MAX_PILLARS, MAX_VOL

Pillars = tuple[tuple[float, float], ...]
"""Pairs of a time in years and its zero rate or implied vol, in order of time."""
Term = float | Pillars

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Curve:
    """A forward rate or variance that is constant from each knot to the next. The last goes on for ever."""

    knots: tuple[float, ...]
    """The times at which each forward starts. The first is 0."""
    forwards: tuple[float, ...]

    @classmethod
    def of(cls, term: Term, power: int = 1) -> "Curve":
        """The forwards of zero rates, or with `power` 2 of vols: valueᵖ × t is linear between pillars."""
        if not isinstance(term, tuple):
            return cls((0.0,), (term**power,))
        knots, forwards = [0.0], [term[0][1] ** power]
        for (start, before), (end, after) in pairwise(term):
            forward = before**power + (after**power - before**power) * end / (end - start)
            if abs(forward - forwards[-1]) > _ROUNDING:
                knots.append(start)
                forwards.append(forward)
        return cls(tuple(knots), tuple(forwards))

    @property
    def is_flat(self) -> bool:
        return len(self.knots) == 1

    def at(self, t: float) -> float:
        """The forward just after `t`."""
        return self.forwards[self._piece(t)]

    def integral(self, start: float, end: float) -> float:
        return self.forwards[0] * (end - start) if self.is_flat else self._total(end) - self._total(start)

    def mean(self, start: float, end: float) -> float:
        if self.is_flat or abs(end - start) <= dates.TOLERANCE:
            return self.at(start)
        return self.integral(start, end) / (end - start)

    def reaches(self, total: float) -> float:
        """The time at which the integral from 0 reaches `total`. The forwards must be above 0."""
        piece = max(bisect_right(self._totals, total) - 1, 0)
        return self.knots[piece] + (total - self._totals[piece]) / self.forwards[piece]

    def __sub__(self, other: "Curve") -> "Curve":
        knots = dates.merge(self.knots, other.knots)
        return Curve(knots, tuple(self.at(knot) - other.at(knot) for knot in knots))

    @cached_property
    def _totals(self) -> tuple[float, ...]:
        pieces = zip(self.forwards, pairwise(self.knots), strict=False)
        return (0.0, *accumulate(forward * (end - start) for forward, (start, end) in pieces))

    def _piece(self, t: float) -> int:
        return max(bisect_right(self.knots, t + dates.TOLERANCE) - 1, 0)

    def _total(self, t: float) -> float:
        piece = self._piece(t)
        return self._totals[piece] + self.forwards[piece] * (t - self.knots[piece])


def as_term(name: str, value: Any, today: date | None = None) -> Any:
    """A mapping, a Series or pairs as pillars. Keys may be years, tenors or, given `today`, dates."""
    if hasattr(value, "items") and not isinstance(value, Mapping):
        value = list(value.items())
    pairs = list(value.items()) if isinstance(value, Mapping) else value
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(x, list | tuple) and len(x) == 2 for x in pairs
    ):
        return value
    if not 1 <= len(pairs) <= MAX_PILLARS:
        raise InputError(f"{name} has {len(pairs):,} points; expected a curve of 1 to {MAX_PILLARS:,}")
    if doubt := unit_doubt([key for key, _ in pairs]):
        raise InputError(f"{name}: {doubt}")
    pillars = [(dates.years_to(key, today, f"{name} has the time"), key, level) for key, level in pairs]
    pillars.sort(key=lambda pillar: pillar[0])
    faults = [
        f"{name} has the time {show(key)}; expected one after today, and up to {MAX_MATURITY:g} years"
        for time, key, _ in pillars
        if not dates.TOLERANCE < time <= MAX_MATURITY
    ]
    faults += [
        f"{name} has both {show(first)} and {show(second)}, which are one time; expected each time once"
        for (before, first, _), (after, second, _) in pairwise(pillars)
        if after - before <= dates.TOLERANCE
    ]
    if faults:
        raise InputError(*faults)
    return tuple((time, level) for time, _, level in pillars)


def unit_doubt(times: Collection[object]) -> str | None:
    """Why these times, if all are whole numbers, are more likely days or months than years."""
    whole = {int(time) for time in times if isinstance(time, Integral)}
    if not times or not all(isinstance(time, Integral) for time in times):
        return None
    if min(whole) < 7 and max(whole) <= 60 and not ({3, 6, 12} <= whole and 5 not in whole):
        return None
    last = max(whole)
    examples = f"{last}D, {last}M or {last}Y"
    return f"the times {listing(sorted(whole))} have no unit; expected tenors such as {examples}"


def rate_faults(name: str, term: Term | None) -> Iterator[str]:
    """Refuse forwards beyond ±100%, which zero rates that are each plausible may still imply."""
    curve = Curve.of(term or 0.0)
    for knot, forward in zip(curve.knots, curve.forwards, strict=True):
        if not -1 < forward < 1:
            yield f"{name} implies a forward of {forward:.0%} after {knot:.4g} years; expected within ±100%"


def vol_faults(name: str, term: Term) -> Iterator[str]:
    for (start, before), (end, after) in pairwise(term if isinstance(term, tuple) else ()):
        forward = (after**2 * end - before**2 * start) / (end - start)
        if forward < -_ROUNDING:
            yield (
                f"{name}'s total variance falls from {before**2 * start:.4g} at {start:.4g} years to "
                f"{after**2 * end:.4g} at {end:.4g}, which is an arbitrage; expected a vol of at least "
                f"{before * math.sqrt(start / end):.4g} there, and not {after:g}"
            )
        elif forward > MAX_VOL**2:
            yield (
                f"{name} implies a forward vol of {math.sqrt(forward):.0%} from {start:.4g} to {end:.4g} "
                f"years; expected up to {MAX_VOL:.0%}"
            )


def scaled(term: Any, factor: float) -> Any:
    """A number, or the values of a curve or of a smile, times `factor`."""
    return tuple((*row[:-1], row[-1] * factor) for row in term) if isinstance(term, tuple) else term * factor


def shifted(term: Term, shift: float) -> Term:
    return tuple((time, level + shift) for time, level in term) if isinstance(term, tuple) else term + shift
