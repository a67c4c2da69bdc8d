"""An asset's spot, yields and dividends, from the forwards of its expiries.

A forward's *drop* is the logarithm of what it would be with no yield, over what it is. So the drop's slope in
time is the yield, a step in it is a dividend, and a drop at time 0 is a spot of another moment.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from osmhedge.calibration.chains.parity import Forward
from osmhedge.calibration.smiles.black import Array
from osmhedge.calibration.smiles.forwards import Forwards
from osmhedge.inputs import dates
from osmhedge.inputs.assets import Dividend
from osmhedge.inputs.curves import Curve, Pillars, Term
from osmhedge.inputs.limits import MAX_MATURITY

_BEYOND = 30.0
"""Years after the last expiry, at which a curve has a last point that says how it goes on."""
_FIRST_YIELDS = (-0.06, 0.1)
"""How far the yield up to the first expiry may be from the later one, if the spot is of the same moment."""
_KNOWN = 0.005
"""The largest standard error of a yield that goes on after the last expiry."""
_TIMING, _LATE = 3e-4, 1.2e-3
"""The errors of a drop that come from uneven dividends, and from a spot that is a little late."""
_MISS = 1.5
"""In a forward's own errors. The curve of yields has no more points than keep every miss within it."""
_LARGEST_YIELD = 0.9


@dataclass(frozen=True)
class Carry:
    spot: float
    dividend: Term
    dividends: tuple[Dividend, ...]
    later_yield: float | None
    """After the last expiry. None if the quotes are too short to tell, and none is assumed."""

    def forwards(self, rate: Curve) -> Forwards:
        return Forwards(self.spot, rate, Curve.of(self.dividend), self.dividends)


def continued(pillars: Pillars, forward: float) -> Pillars:
    """A curve of zero rates, which goes on at this forward rate."""
    (last, level), end = pillars[-1], min(float(math.ceil(pillars[-1][0] + _BEYOND)), MAX_MATURITY)
    return (
        (*pillars, (end, round((last * level + (end - last) * forward) / end, 8))) if last < end else pillars
    )


def through(forwards: Forwards, years: float, level: float) -> Forwards:
    """With the one flat yield that gives this forward."""
    found = replace(forwards, dividend=Curve.of(0.0))
    for _ in range(2):
        drop = math.log(max(found.at(years), 1e-6 * level) / level)
        found = replace(found, dividend=Curve.of(found.dividend.at(0.0) + drop / years))
    return found


def drops_of(forwards: Forwards, observed: Sequence[Forward]) -> Array:
    return np.array([math.log(max(forwards.at(x.years), 1e-6 * x.level) / x.level) for x in observed])


def rough_spot(stated: float | None, first: Forward, rate: Curve, later_yield: float = 0.0) -> float:
    """The stated spot if a plausible yield takes it to the first forward, and else the one implied."""
    implied = first.level * math.exp(later_yield * first.years - rate.integral(0.0, first.years))
    low, high = (x * first.years + math.copysign(3 * first.error, x) for x in _FIRST_YIELDS)
    return stated if stated and low <= math.log(stated / implied) <= high else implied


def carry_of(
    observed: Sequence[Forward],
    stated: float | None,
    rate: Curve,
    known: tuple[Dividend, ...],
    ex_dates: Sequence[float],
) -> Carry:
    """`known` are the user's dividends. On the other `ex_dates` the forwards imply the amounts."""
    times, errors = np.array([(x.years, x.error) for x in observed]).T
    base = Forwards(stated or observed[0].level, rate, Curve.of(0.0), known)
    steps = _steps(times, errors, drops_of(base, observed), ex_dates)

    def smooth(forwards: Forwards) -> Array:
        return drops_of(forwards, observed) - sum(
            x * (times >= t - dates.TOLERANCE) for t, x in steps.items()
        )

    later = _slope(times, errors, drops := smooth(base))
    first = observed[0]._replace(level=base.spot * math.exp(rate.integral(0.0, times[0]) - drops[0]))
    if (spot := rough_spot(stated, first, rate, later or 0.0)) != stated:
        base = replace(base, spot=(spot := float(f"{spot:.7g}")))
    drops = smooth(base)
    if later is None and spot == stated:
        later = _slope(np.array([0, times[-1]]), np.array([_LATE, errors[-1]]), np.array([0, drops[-1]]))
    found = list[Dividend]()
    for ex_date, step in steps.items():
        before = replace(base, drops=(*known, *found)).at(ex_date) * math.exp(
            -np.interp(ex_date, times, drops)
        )
        found.append(Dividend(ex_date=ex_date, amount=float(f"{before * -math.expm1(-step):.4g}")))
    if found:
        later = (later or 0.0) + _yearly(steps, times[-1])
    dividends = tuple(sorted((*known, *found), key=lambda x: x.ex_date))
    pillars = _yields(replace(base, drops=dividends), [x for x in observed if x.years > 0])
    if pillars or abs(later or 0.0) > 1e-4:
        return Carry(spot, continued(pillars or ((float(times[-1]), 0.0),), later or 0.0), dividends, later)
    return Carry(spot, 0.0, dividends, later)


def _steps(times: Array, errors: Array, drops: Array, ex_dates: Sequence[float]) -> dict[float, float]:
    """Each ex-date's part of the drop between the expiries round it, beyond the other periods' yield."""
    lengths, changes = np.diff(times, prepend=0), np.diff(drops, prepend=0)
    periods = np.searchsorted(times, np.array(ex_dates) - dates.TOLERANCE)
    others = np.setdiff1d(np.arange(1, len(times)), periods)
    usual = 0.0
    if len(others):
        usual = float(
            np.quantile(
                (changes / lengths.clip(min=1e-9))[others],
                0.5,
                weights=lengths[others],
                method="inverted_cdf",
            )
        )
        usual *= abs(usual) * lengths[others].max() > 3 * errors.max()
    found = {
        t: float(changes[n] - usual * lengths[n])
        for t, n in zip(ex_dates, periods, strict=True)
        if n < len(times)
    }
    return {t: step for t, step in found.items() if step > 0}


def _slope(times: Array, errors: Array, drops: Array) -> float | None:
    """The yield over the last year of the quotes or more, if it is known well enough to go on."""
    first = max(int(np.searchsorted(times, times[-1] - 1, "right")) - 1, 0)
    years = float(times[-1] - times[first])
    is_known = math.hypot(errors[first], errors[-1], _TIMING) <= _KNOWN * years
    return float(drops[-1] - drops[first]) / years if is_known else None


def _yearly(steps: dict[float, float], last: float) -> float:
    """The yield at which dividends go on: that of the last year's, or in less time that of their rhythm."""
    recent = {t: step for t, step in steps.items() if t > last - 1}
    if len(recent) < 2 or last >= 1:
        return sum(recent.values())
    return sum(recent.values()) / len(recent) / max((max(recent) - min(recent)) / (len(recent) - 1), 1 / 12)


def _yields(forwards: Forwards, observed: Sequence[Forward]) -> Pillars:
    """Zero yields at as few expiries as give every forward within its error, the worst missed first."""
    times, errors = np.array([(x.years, x.error) for x in observed]).T
    drops, chosen, refused = drops_of(forwards, observed), list[int](), list[int]()

    def line(points: list[int]) -> tuple[Array, Array]:
        return np.concatenate([[0], times[points]]), np.concatenate([[0], drops[points]])

    while True:
        misses = np.abs(np.interp(times, *line(chosen)) - drops) / errors
        misses[refused] = 0
        if misses.max() <= _MISS:
            break
        trial = sorted([*chosen, worst := int(misses.argmax())])
        lengths, changes = map(np.diff, line(trial))
        chosen, refused = (
            (trial, refused)
            if (np.abs(changes / lengths) < _LARGEST_YIELD).all()
            else (chosen, [*refused, worst])
        )
    if not chosen:
        return ()
    at, totals = times[chosen], drops[chosen]
    for _ in range(2):  # A cash dividend is a larger share of a forward that a yield has lowered.
        curve = Curve.of(tuple(zip(at.tolist(), (totals / at).tolist(), strict=True)))
        totals = totals + drops_of(replace(forwards, dividend=curve), [observed[n] for n in chosen])
    points = dict(zip(at.tolist(), totals.tolist(), strict=True))
    points.setdefault(float(times[-1]), float(totals[-1]))
    return tuple((t, round(total / t, 8)) for t, total in points.items())
