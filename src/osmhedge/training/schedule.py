"""The dates at which one trade's networks are fitted, in the order of fitting.

A kink blurs with the square root of the variance left to it, so that is the scale on which dates are spaced.
Times left are on the space's clock, which under flat vols is the calendar.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from osmhedge.expectation.problem import Problem
from osmhedge.inputs import dates
from osmhedge.markets.state_space import StateSpace, StepRates

_FINE, _COARSE, _ROUGH = 0.8, 0.62, 0.4
"""The least ratio of the roots at neighbouring dates. Gamma's peak is then off by 1%, 5% or 15% between."""
_BEFORE_A_LEVEL = (0.72, 0.9)
"""The same before a jump, where delta has the peak; and on a line, before the largest, at maturity."""
_SPACINGS = [(0.04, _FINE), (0.045, 0.77), (0.06, 0.7)]
"""In one, two and more dimensions: the widest gap in roots at 100 steps, over the maturity's; the ratio."""
_LAST = 1 / 400
"""The share of the maturity before a kink that has no network of its own."""
_LAST_ON_SEVERAL = 1 / 100
"""The same before maturity, where on several assets a step from the payoff is cheap and the more accurate."""
_MOST_VARIANCE = 0.25
"""Between two networks."""
_AMERICAN_VARIANCE, _AMERICAN_INTEREST, _AMERICAN_DRIFT = 0.04, 0.01, 0.25
"""The most that an American's step may bring. The drift is in deviations of the step."""
_AMERICAN_LAST_DELTA = 0.004
"""The most that the premium of the last step may change delta."""
_WAITING = (0, 0.2, 0.4, 0.6, 0.75, 0.9, 1.05, 1.3, 1.8, 2.8, 4.5, 7.5, 13, 22)
"""Times before a drop, as shares of that over which the strike earns as much."""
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
    fresh: bool
    """Whether the labels have a marked kink."""
    twin: float | None = None
    """A date about as long before the following event, whose network has much the same shape."""
    group: int = 0
    """A position among the problem's groups of statuses."""


def regridded(problem: Problem) -> Problem:
    """The problem on the dates that it needs: more for some Americans, and fewer where steps are exact."""
    terms = problem.terms
    grid = _american_grid(problem) if terms.american else _grid(problem)
    grid = _on_watch(problem, grid, dates.merge([0.0], terms.kinks, problem.breaks))
    return replace(problem, terms=replace(terms, events=grid[1:]) if terms.american else terms, grid=grid)


def _on_watch(problem: Problem, times: Sequence[float], fixed: Sequence[float]) -> tuple[float, ...]:
    """The times, with those that are not `fixed` moved to a close barrier's dates.

    Beside it the value depends on the wait for its next date, which is then much the same for all networks.
    """
    barrier = problem.terms.product.barrier
    if barrier is None or not (watched := barrier.times) or not barrier.is_close:
        return tuple(times)

    def moved(time: float) -> float:
        if dates.contains(fixed, time) or barrier.wait(time) is None:
            return time
        index, start = bisect_right(watched, time), max(x for x in fixed if x < time)
        near = dates.within(
            watched[max(index - 2, 0) : index + 2], start, _after(fixed, time) - 2 * dates.TOLERANCE
        )
        return min(near, key=lambda x: abs(x - time) + 2 * (_after(watched, x) - x), default=time)

    return dates.merge(map(moved, times))


def _grid(problem: Problem) -> tuple[float, ...]:
    terms = problem.terms
    grid = _through(problem.grid, dates.merge(terms.events, problem.breaks))
    if not problem.steps_far:
        parts = range(1, count := problem.model.dates_per_step)
        between = [time + (later - time) * k / count for time, later in pairwise(grid) for k in parts]
        return dates.merge(grid, between)
    space, left = problem.space, problem.space.clock.integral
    root_spacing, ratio = _SPACINGS[min(space.size, len(_SPACINGS)) - 1]
    spacing = math.sqrt(left(0.0, terms.maturity)) * root_spacing * min(1.0, 100 / (len(problem.grid) - 1))
    kept = [terms.maturity]
    for time, earlier in pairwise(reversed(grid[:-1])):
        kink = _after(terms.events, earlier)
        far, near = math.sqrt(left(earlier, kink)), math.sqrt(max(left(kept[-1], kink), 0))
        is_needed = kink < kept[-1] or dates.contains(problem.breaks, time)
        is_wide = far - near > spacing or near < ratio * far
        is_wide |= space.size == 1 and not space.takes_quadrature(earlier, kept[-1])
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


def _american_grid(problem: Problem) -> tuple[float, ...]:
    """Even steps, each divided as the market then needs. With a premium, fewer do."""
    space, terms, grid, events = problem.space, problem.terms, [0.0], problem.terms.events
    if problem.steps_far and problem.product.forward is not None:
        events = dates.evenly(
            terms.maturity, min(len(events), max(_FEWEST_WITH_PREMIUM, len(events) * 2 // 5))
        )
    for time, later in pairwise([0.0, *events]):
        # On several assets the networks' own error is the larger.
        yearly = min(_american_steps(space.step_rates(time, later)), _MOST_AMERICAN_STEPS / terms.maturity)
        wanted = yearly * (later - time) / (1 if space.size == 1 else 4)
        grid += [time + x for x in dates.evenly(later - time, max(1, math.ceil(wanted - 0.2)))[:-1]] + [later]
    step, (vol, _, interest) = grid[-1] - grid[-2], space.step_rates(grid[-2], grid[-1])
    spaced = _through(grid, dates.merge(terms.kinks, problem.breaks))
    if space.size > 1:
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
    terms, space, found = problem.terms, problem.space, list[float]()
    forward = terms.payoff.on_one_index(terms.product.spots)
    if forward is None or not forward[0] > 0 > forward[1]:
        return found
    at_the_strike = space.states(space.origin[None] + math.log(-forward[0] / forward[1]))
    for previous, ex_date in pairwise([0.0, *terms.ex_dates]):
        gain = float(terms.payoff(space.carry.dropped(ex_date, at_the_strike)[:, : terms.payoff.size]))
        interest = forward[0] * space.carry.rate.mean(previous, ex_date)
        if (window := gain / interest if interest > 0 else 0.0) > step / 30:
            for near, far in pairwise(window * share for share in _WAITING):
                if far - near < 0.8 * step and ex_date - far > previous + (far - near) / 2:
                    found.append(ex_date - far)
    return found


def _american_steps(step_rates: StepRates) -> float:
    """How many a year."""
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


def schedule(problem: Problem) -> list[FitDate]:
    """Every grid date before maturity, backwards, with extra dates where gamma changes faster than that.

    No other date's labels rest on the extras. Each date has a network for each group of statuses.
    """
    terms, space, maturity = problem.terms, problem.space, problem.terms.maturity
    kinks, is_line = terms.kinks, space.size == 1
    found: list[FitDate] = []
    for later, time in pairwise(reversed(problem.grid)):
        event, kink = _after(terms.events, time), _after(kinks, time)
        is_marked = dates.is_marked(kink, _after(kinks, kink), maturity) or (terms.american and is_line)
        is_marked |= bool(terms.product.levels(kink))
        # In one dimension a long step is as free of noise as a short one, and errors then add up less.
        is_long = space.is_one_gaussian and problem.steps_far and not _passes_dates(problem, time)
        source = min(event, _after(problem.breaks, time)) if is_long else later
        fresh = is_marked and (source == kink or (is_long and not terms.american))
        found.append(FitDate(time, source, None if later == maturity else later, event, fresh))
        if not terms.american or (not is_line and is_marked and _is_sharp(problem, kink)):
            extras = _extras(problem, time, later, kink, is_marked)
            found += [
                FitDate(extra, source, parent, event, fresh) for parent, extra in pairwise([time, *extras])
            ]
    found = found if is_line or terms.american else _with_twins(found, maturity)
    return [replace(date, group=n) for date in found for n in range(len(problem.groups))]


def _passes_dates(problem: Problem, time: float) -> Sequence[float]:
    """A barrier's dates, if they follow each other closely at this time."""
    barrier = problem.terms.product.barrier
    return () if barrier is None or barrier.wait(time) is None else barrier.times or ()


def _with_twins(found: Sequence[FitDate], maturity: float) -> list[FitDate]:
    """For the dates whose labels come straight from an event. Maturity is like no other."""
    last_steps: dict[float, list[float]] = {}
    for date in found:
        if date.source == date.kink < maturity:
            last_steps.setdefault(date.kink, []).append(date.time)
    following = dict(pairwise(sorted(last_steps)))

    def twin(date: FitDate) -> float | None:
        if date.source != date.kink or (kink := following.get(date.kink)) is None:
            return None
        return min(last_steps[kink], key=lambda x: abs(math.log((kink - x) / (date.kink - date.time))))

    return [replace(date, twin=twin(date)) for date in found]


def _extras(problem: Problem, time: float, later: float, kink: float, is_marked: bool) -> list[float]:
    space, maturity, left = problem.space, problem.terms.maturity, problem.space.clock.integral
    is_line, life, far = space.size == 1, left(0.0, maturity), left(time, kink)
    near = left(later, kink) if later < kink else min(_LAST * life, far / 6)
    if later == maturity and not is_line and not problem.jumps:
        # A clock that one asset hurries at the end says nothing of the others.
        share = _LAST_ON_SEVERAL if space.steps_far else _LAST
        near = min(far, max(share * life, left((1 - share) * maturity, maturity)))
    ratio = _ROUGH if len(problem.grid) < 6 and not is_line else _FINE if is_line and is_marked else _COARSE
    ratio = (
        max(ratio, _BEFORE_A_LEVEL[is_line and kink == maturity]) if problem.terms.may_jump(kink) else ratio
    )
    extras = _before(
        space, kink, [*_between(far, near, ratio), *[near] * (later == kink and near < 0.9 * far)]
    )
    if not (watched := _passes_dates(problem, time)):
        return extras
    # The last step before an event passes no date of the barrier.
    last = dates.within(watched, time, later - 2 * dates.TOLERANCE)[-1:] if later == kink else ()
    moved = dates.merge(_on_watch(problem, extras, (time, later)), last)
    return list(dates.within(moved, time, later - 2 * dates.TOLERANCE))
