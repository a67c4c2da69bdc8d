"""The dates at which one trade's networks are fitted, in the order of fitting.

A kink blurs with the square root of the variance left to it, so that is the scale on which dates are spaced.
Times left are on the space's clock, which under flat vols is the calendar.
"""

import math
import statistics
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from osmhedge.contracts.terms import Terms
from osmhedge.expectation.problem import Problem
from osmhedge.inputs import dates
from osmhedge.markets.state_space import StateSpace, StepRates

_FINE, _COARSE, _ROUGH = 0.8, 0.62, 0.4
"""The least ratios of the roots at neighbouring dates. Between them gamma's peak is off by 1%, 5% or 15%."""
_BEFORE_A_JUMP = 0.72
"""The least such ratio before a jump, where delta has the peak."""
_BEFORE_THE_LAST_JUMP = 0.9
"""The least such ratio in one coordinate before the jump at maturity, which is the largest."""
_LAST = 1 / 400
"""The share of the maturity before a kink that has no network of its own."""
_LAST_ON_SEVERAL = 1 / 100
"""The share without a network before maturity on several assets, where a step from the payoff is better."""
_MOST_VARIANCE = 0.25
"""The most variance of a log-return between two networks."""
_AMERICAN_VARIANCE, _AMERICAN_INTEREST, _AMERICAN_DRIFT = 0.04, 0.01, 0.25
"""The most variance, interest and drift in an American's step. The drift is in deviations of the step."""
_AMERICAN_LAST_DELTA = 0.004
"""The most that the premium of the last step may change delta."""
_WAITING = (0, 0.2, 0.4, 0.6, 0.75, 0.9, 1.05, 1.3, 1.8, 2.8, 4.5, 7.5, 13, 22)
"""A put's dates before a drop, in units of the time in which the strike earns as much as the drop gives."""
_FEWEST_WITH_PREMIUM, _MOST_AMERICAN_STEPS = 25, 1000


@dataclass(frozen=True)
class FitDate:
    """One network of the backward induction."""

    time: float
    source: float
    """The later date whose value gives the labels."""
    parent: float | None
    """The date whose weights are the starting point."""
    kink: float
    """The next event."""
    has_sharp_labels: bool
    """Whether the labels come from a marked kink."""
    analogue: float | None = None
    """A date about as long before the following event, whose network has much the same shape."""
    group: int = 0
    """A position among the problem's groups of statuses."""

    @property
    def has_a_new_shape(self) -> bool:
        """Whether the labels come straight from an event, and no earlier fit was like this one."""
        return self.source == self.kink and not self.analogue


def regridded(problem: Problem, density: float = 1.0) -> Problem:
    """The problem on the dates that it needs: more for some Americans, and fewer where steps are exact.

    `density` is the controller's factor on the number of dates.
    """
    terms = problem.terms
    grid = _american_grid(problem, density) if terms.american else _grid(problem, density)
    grid = _on_watch(problem, grid, dates.merge([0.0], terms.kinks, problem.breaks))
    return replace(problem, terms=replace(terms, events=grid[1:]) if terms.american else terms, grid=grid)


def _on_watch(problem: Problem, times: Sequence[float], fixed: Sequence[float]) -> tuple[float, ...]:
    """The times, with those that are not `fixed` moved to a close barrier's dates.

    Beside it the value depends on the wait for its next date, which is then much the same for all networks.
    """
    barrier = problem.terms.product.barrier
    if barrier is None or not (watched := barrier.times) or not barrier.is_close:
        return tuple(times)

    usual = statistics.median(later - time for time, later in pairwise([0.0, *watched]))

    def moved(time: float) -> float:
        if dates.contains(fixed, time) or barrier.wait(time) is None:
            return time
        index, start = bisect_right(watched, time), max(x for x in fixed if x < time)
        near = dates.within(
            watched[max(index - 2, 0) : index + 2], start, _after(fixed, time) - 2 * dates.TOLERANCE
        )
        return min(near, key=lambda x: abs(x - time) + 2 * max(_after(watched, x) - x, usual), default=time)

    return dates.merge(map(moved, times))


def _grid(problem: Problem, density: float) -> tuple[float, ...]:
    """The events, and as many of the even dates as the market's steps and the interpolation need."""
    terms = problem.terms
    grid = _through(problem.grid, dates.merge(terms.events, problem.breaks))
    if not problem.steps_far:
        parts = range(1, count := max(1, round(problem.model.dates_per_step * density)))
        between = [time + (later - time) * k / count for time, later in pairwise(grid) for k in parts]
        return dates.merge(grid, between)
    space, left = problem.space, problem.space.clock.integral
    root_spacing, ratio = problem.tuning.date_spacing / density, problem.tuning.date_ratio ** (1 / density)
    spacing = math.sqrt(left(0.0, terms.maturity)) * root_spacing * min(1.0, 100 / (len(problem.grid) - 1))
    # The sensitivities of a log-normal trade need networks on its events alone.
    kept, is_a_chain = [terms.maturity], problem.is_marked_only and terms.is_free and space.is_exact
    for time, earlier in pairwise(reversed(grid[:-1])):
        kink = _after(terms.events, earlier)
        far, near = math.sqrt(left(earlier, kink)), math.sqrt(max(left(kept[-1], kink), 0))
        is_needed = kink < kept[-1] or dates.contains(problem.breaks, time)
        is_wide = (far - near > spacing or near < ratio * far) and not is_a_chain
        is_wide |= problem.tuning.is_1d and not space.takes_quadrature(earlier, kept[-1])
        if (
            is_needed
            or is_wide
            or space.step_rates(earlier, kept[-1]).vol ** 2 * (kept[-1] - earlier) > _MOST_VARIANCE
        ):
            kept.append(time)
    return (0.0, *reversed(kept))


def _through(grid: Sequence[float], needed: Sequence[float]) -> tuple[float, ...]:
    """`grid` with the `needed` dates, and without those of its own that crowd a new one."""
    new = [time for time in needed if not dates.contains(grid, time)]
    rooms = (0.3 * (later - time) for time, later in pairwise(grid))
    clear = (x for x, room in zip(grid[1:], rooms, strict=True) if not dates.within(new, x - room, x + room))
    return dates.merge([0.0], needed, clear)


def _american_grid(problem: Problem, density: float) -> tuple[float, ...]:
    """Even steps, each divided as the market then needs. With a premium, fewer do."""
    space, terms, grid, events = problem.space, problem.terms, [0.0], problem.terms.events
    if problem.steps_far and problem.product.forward is not None:
        events = dates.evenly(
            terms.maturity, min(len(events), max(_FEWEST_WITH_PREMIUM, len(events) * 2 // 5))
        )
    if density != 1:
        events = dates.evenly(terms.maturity, math.ceil(len(events) * density))
    for time, later in pairwise([0.0, *events]):
        yearly = min(_american_steps(space.step_rates(time, later)), _MOST_AMERICAN_STEPS / terms.maturity)
        wanted = yearly * (later - time) * problem.tuning.american_steps * density
        grid += [time + x for x in dates.evenly(later - time, max(1, math.ceil(wanted - 0.2)))[:-1]] + [later]
    step, (vol, _, interest) = grid[-1] - grid[-2], space.step_rates(grid[-2], grid[-1])
    spaced = _through(grid, dates.merge(terms.kinks, problem.breaks))
    if not problem.tuning.is_1d:
        return spaced
    # The boundary moves fast before maturity, so steps shrink until the premium hardly changes delta.
    last = min(
        step / 6, _LAST * terms.maturity, max(_AMERICAN_LAST_DELTA * vol / (interest + 1e-9), 1e-3) ** 2
    )
    spaced = dates.merge(spaced, [terms.maturity - last])
    spaced = _through(spaced, dates.merge(terms.kinks, problem.breaks, _while_a_put_waits(problem, step)))
    kinks = [time for time in terms.kinks if _is_sharp(problem, time)]
    left, extras = space.clock.integral, list[float]()
    for time, later in pairwise(spaced):
        if not dates.contains(kinks, later):
            kink = _after(kinks, time)
            extras += _before(space, kink, _between(left(time, kink), left(later, kink), _FINE))
    return dates.merge(spaced, extras)


def _is_sharp(problem: Problem, kink: float) -> bool:
    """Whether an American's value needs closer dates before this one."""
    return kink == problem.terms.maturity or problem.jumps_at(kink) or problem.gains_before(kink)


def _while_a_put_waits(problem: Problem, step: float) -> list[float]:
    """Dates before each drop that outweighs a put's interest for a while.

    There the exercise region vanishes, and a premium takes its boundary to move evenly.
    """
    terms, space, times = problem.terms, problem.space, list[float]()
    forward = terms.payoff.on_one_index(terms.product.spots)
    if forward is None or not forward[0] > 0 > forward[1]:
        return times
    at_the_strike = space.states(space.origin[None] + math.log(-forward[0] / forward[1]))
    for previous, ex_date in pairwise([0.0, *terms.ex_dates]):
        gain = float(terms.payoff(space.carry.dropped(ex_date, at_the_strike)[:, : terms.payoff.size]))
        interest = forward[0] * space.carry.rate.mean(previous, ex_date)
        if (window := gain / interest if interest > 0 else 0.0) > step / 30:
            for near, far in pairwise(window * share for share in _WAITING):
                if far - near < 0.8 * step and ex_date - far > previous + (far - near) / 2:
                    times.append(ex_date - far)
    return times


def _american_steps(step_rates: StepRates) -> float:
    """How many steps a year an American needs at these rates."""
    return max(
        step_rates.vol**2 / _AMERICAN_VARIANCE,
        step_rates.interest / _AMERICAN_INTEREST,
        (step_rates.lean / _AMERICAN_DRIFT) ** 2,
    )


def _after(times: Sequence[float], t: float) -> float:
    index = bisect_right(times, t + dates.TOLERANCE)
    return times[index] if index < len(times) else math.inf


def _between(far: float, near: float, ratio: float) -> list[float]:
    """Times left, from `far` to `near` but without either, whose roots fall by about `ratio` at most."""
    count = math.ceil(math.log(near / far) / math.log(ratio**2) - 0.1)
    return [far * (near / far) ** (k / count) for k in range(1, count)]


def _before(space: StateSpace, kink: float, lefts: Sequence[float]) -> list[float]:
    """The dates at which these times are left."""
    times = (space.clock.reaches(space.clock.integral(0.0, kink) - left) for left in lefts)
    return [time for time in times if kink - time > 100 * dates.TOLERANCE]


def schedule(problem: Problem, density: float = 1.0) -> list[FitDate]:
    """Every grid date before maturity, backwards, with extra dates where gamma changes faster than that.

    No other date's labels rest on the extras. Each date has a network for each group of statuses.
    """
    terms, space, maturity = problem.terms, problem.space, problem.terms.maturity
    kinks, is_1d = terms.kinks, problem.tuning.is_1d
    fits: list[FitDate] = []
    for later, time in pairwise(reversed(problem.grid)):
        event, kink = _after(terms.events, time), _after(kinks, time)
        is_marked = dates.is_marked(kink, _after(kinks, kink), maturity) or (terms.american and is_1d)
        is_marked |= bool(terms.product.levels(kink))
        # In one dimension a long step is as free of noise as a short one, and errors then add up less.
        is_long = space.is_one_gaussian and problem.steps_far and not _passes_dates(problem, time)
        source = min(event, _after(problem.breaks, time)) if is_long else later
        is_sharp = is_marked and (source == kink or (is_long and not terms.american))
        fits.append(FitDate(time, source, None if later == maturity else later, event, is_sharp))
        if problem.is_marked_only:
            continue
        if not terms.american or (not is_1d and is_marked and _is_sharp(problem, kink)):
            extras = _extras(problem, time, later, kink, is_marked, density)
            fits += [
                FitDate(extra, source, parent, event, is_sharp) for parent, extra in pairwise([time, *extras])
            ]
    fits = fits if is_1d or terms.american else _with_analogues(fits, terms)
    return [replace(date, group=n) for date in fits for n in range(len(problem.groups))]


def _passes_dates(problem: Problem, time: float) -> Sequence[float]:
    """A barrier's dates, if they follow each other closely at this time."""
    barrier = problem.terms.product.barrier
    return () if barrier is None or barrier.wait(time) is None else barrier.times or ()


def _with_analogues(fits: Sequence[FitDate], terms: Terms) -> list[FitDate]:
    """Give an analogue to each date whose labels come straight from an event.

    An event that jumps is unlike one that only has a kink, and maturity is like no other.
    """
    last_steps: dict[float, list[float]] = {}
    for date in fits:
        if date.source == date.kink < terms.maturity:
            last_steps.setdefault(date.kink, []).append(date.time)
    alike = ([x for x in sorted(last_steps) if terms.may_jump(x) == jumps] for jumps in (False, True))
    following = dict(pair for kinks in alike for pair in pairwise(kinks))

    def analogue(date: FitDate) -> float | None:
        if date.source != date.kink or (kink := following.get(date.kink)) is None:
            return None
        return min(last_steps[kink], key=lambda x: abs(math.log((kink - x) / (date.kink - date.time))))

    return [replace(date, analogue=analogue(date)) for date in fits]


def _extras(
    problem: Problem, time: float, later: float, kink: float, is_marked: bool, density: float
) -> list[float]:
    """Further dates between `time` and `later`, which close in on the `kink`."""
    space, maturity, left = problem.space, problem.terms.maturity, problem.space.clock.integral
    is_1d, life, far = problem.tuning.is_1d, left(0.0, maturity), left(time, kink)
    near = left(later, kink) if later < kink else min(_LAST * life, far / 6)
    if later == maturity and not is_1d and not problem.jumps:
        # A clock that one asset hurries at the end says nothing of the others.
        share = _LAST_ON_SEVERAL if space.steps_far else _LAST
        near = min(far, max(share * life, left((1 - share) * maturity, maturity)))
    ratio = _ROUGH if len(problem.grid) < 6 and not is_1d else _FINE if is_1d and is_marked else _COARSE
    if problem.terms.may_jump(kink):
        ratio = max(ratio, _BEFORE_THE_LAST_JUMP if is_1d and kink == maturity else _BEFORE_A_JUMP)
    extras = _before(
        space,
        kink,
        [*_between(far, near, ratio ** (1 / density)), *[near] * (later == kink and near < 0.9 * far)],
    )
    if not (watched := _passes_dates(problem, time)):
        return extras
    # The last step before an event passes no date of the barrier.
    last = dates.within(watched, time, later - 2 * dates.TOLERANCE)[-1:] if later == kink else ()
    moved = dates.merge(_on_watch(problem, extras, (time, later)), last)
    # Where the last two of those are too far apart to interpolate between, the extras stay as well.
    if last and len(moved) > 1 and left(moved[-1], kink) < _COARSE**2 * left(moved[-2], kink):
        moved = dates.merge(moved, dates.within(extras, moved[-2], moved[-1] - 2 * dates.TOLERANCE))
    return list(dates.within(moved, time, later - 2 * dates.TOLERANCE))
