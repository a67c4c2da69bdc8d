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
_TIMING = 3e-4
"""The error of a drop that comes from dividends being paid unevenly through the year."""
_LATE = 1.2e-3
"""The error of a drop that comes from a spot taken a little later than the quotes."""
_MISS = 1.5
"""The curve of yields has the fewest points that give every forward within this many of its errors."""
_LARGEST_YIELD = 0.9


@dataclass(frozen=True)
class ImpliedCarry:
    spot: float
    dividend: Term
    dividends: tuple[Dividend, ...]
    later_yield: float | None
    """The yield after the last expiry. None if the quotes are too short to tell, and 0 is assumed."""

    def forwards(self, rate: Curve) -> Forwards:
        return Forwards(self.spot, rate, Curve.of(self.dividend), self.dividends)


def continued(pillars: Pillars, forward: float) -> Pillars:
    """This curve of zero rates, with a last point that makes it go on at this forward rate."""
    (last, level), end = pillars[-1], min(float(math.ceil(pillars[-1][0] + _BEYOND)), MAX_MATURITY)
    at_end = round((last * level + (end - last) * forward) / end, 8)
    return (*pillars, (end, at_end)) if last < end else pillars


def drops_of(forwards: Forwards, observed: Sequence[Forward]) -> Array:
    return np.array([forwards.drop_to(x.years, x.level) for x in observed])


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
) -> ImpliedCarry:
    """The carry that gives the observed forwards.

    `stated` is the chain's spot, and `known` are the user's dividends. On the `ex_dates` there are other
    dividends, whose amounts the forwards imply.
    """
    times, errors = np.array([(x.years, x.error) for x in observed]).T
    base = Forwards(stated or observed[0].level, rate, Curve.of(0.0), known)
    steps = _steps(times, errors, drops_of(base, observed), ex_dates)
    stepped = sum(x * (times >= t - dates.TOLERANCE) for t, x in steps.items())
    later = _slope(times, errors, drops := drops_of(base, observed) - stepped)
    first = observed[0]._replace(level=base.spot * math.exp(rate.integral(0.0, times[0]) - drops[0]))
    if (spot := rough_spot(stated, first, rate, later or 0.0)) != stated:
        base = replace(base, spot=(spot := float(f"{spot:.7g}")))
    drops = drops_of(base, observed) - stepped
    if later is None and spot == stated:
        later = _slope(np.array([0, times[-1]]), np.array([_LATE, errors[-1]]), np.array([0, drops[-1]]))
    implied = list[Dividend]()
    for ex_date, step in steps.items():
        kept = math.exp(-np.interp(ex_date, times, drops))
        before = kept * replace(base, drops=(*known, *implied)).at(ex_date)
        implied.append(Dividend(ex_date=ex_date, amount=float(f"{before * -math.expm1(-step):.4g}")))
    if implied:
        later = (later or 0.0) + _yearly(steps, times[-1])
    dividends = tuple(sorted((*known, *implied), key=lambda x: x.ex_date))
    pillars = _yields(replace(base, drops=dividends), [x for x in observed if x.years > 0])
    if pillars or abs(later or 0.0) > 1e-4:
        return ImpliedCarry(
            spot, continued(pillars or ((float(times[-1]), 0.0),), later or 0.0), dividends, later
        )
    return ImpliedCarry(spot, 0.0, dividends, later)


def _steps(times: Array, errors: Array, drops: Array, ex_dates: Sequence[float]) -> dict[float, float]:
    """The step of the drop on each ex-date: its rise between the expiries round it, less the usual yield."""
    lengths, changes = np.diff(times, prepend=0), np.diff(drops, prepend=0)
    periods = np.searchsorted(times, np.array(ex_dates) - dates.TOLERANCE)
    others = np.setdiff1d(np.arange(1, len(times)), periods)
    usual = 0.0
    if len(others):
        yields = (changes / lengths.clip(min=1e-9))[others]
        usual = float(np.quantile(yields, 0.5, weights=lengths[others], method="inverted_cdf"))
        usual *= abs(usual) * lengths[others].max() > 3 * errors.max()
    steps = [*(changes - usual * lengths).tolist(), 0.0]  # The 0 is for an ex-date after the last expiry.
    return {t: steps[n] for t, n in zip(ex_dates, periods, strict=True) if steps[n] > 0}


def _slope(times: Array, errors: Array, drops: Array) -> float | None:
    """The yield over the last year of the quotes or more, if it is known well enough to go on."""
    first = max(int(np.searchsorted(times, times[-1] - 1, "right")) - 1, 0)
    years = float(times[-1] - times[first])
    is_known = math.hypot(errors[first], errors[-1], _TIMING) <= _KNOWN * years
    return float(drops[-1] - drops[first]) / years if is_known else None


def _yearly(steps: dict[float, float], last: float) -> float:
    """The yield that continues the dividends: the last year's sum, or else their size over their spacing."""
    recent = {t: step for t, step in steps.items() if t > last - 1}
    if len(recent) < 2 or last >= 1:
        return sum(recent.values())
    return sum(recent.values()) / len(recent) / max((max(recent) - min(recent)) / (len(recent) - 1), 1 / 12)


def _yields(forwards: Forwards, observed: Sequence[Forward]) -> Pillars:
    """Zero yields that give every forward within its error. Points are added at the worst miss first."""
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
        if (np.abs(changes / lengths) < _LARGEST_YIELD).all():
            chosen = trial
        else:
            refused.append(worst)
    if not chosen:
        return ()
    at, totals = times[chosen], drops[chosen]
    for _ in range(2):  # A cash dividend is a larger share of a forward that a yield has lowered.
        curve = Curve.of(tuple(zip(at.tolist(), (totals / at).tolist(), strict=True)))
        totals = totals + drops_of(replace(forwards, dividend=curve), [observed[n] for n in chosen])
    points = dict(zip(at.tolist(), totals.tolist(), strict=True))
    points.setdefault(float(times[-1]), float(totals[-1]))
    return tuple((t, round(total / t, 8)) for t, total in points.items())
