"""The dates at which one trade's networks are fitted, in the order of fitting.

A kink blurs with the square root of the time left to it, so that is the scale on which dates are spaced.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass, replace
from itertools import pairwise

from osmhedge.contracts import dates
from osmhedge.training.problem import Problem

_ROOT_SPACING = 0.04
"""The widest gap between networks at 100 steps, in the root of the time left, over the maturity's root."""
_FINE, _COARSE, _ROUGH = 0.8, 0.62, 0.4
"""The least ratio of that root at neighbouring dates. Gamma's peak is then off by 1%, 5% or 15% between."""
_LAST = 1 / 400
"""The share of the maturity before a kink that has no network of its own."""
_LAST_ON_SEVERAL = 1 / 100
"""The same before maturity, where on several assets a step from the payoff is cheap and the more accurate."""
_LONGEST = {
    "variance": 0.25,
    "american variance": 0.04,
    "american interest": 0.01,
    "american drift": 0.25,
    "last american delta": 0.004,
}
"""The most that one step may bring: drift in deviations of the step, and the others in plain numbers."""
_MOST_AMERICAN_STEPS = 1000


@dataclass(frozen=True)
class FitDate:
    """One date of the backward induction."""

    time: float
    source: float
    """The later date whose value gives the labels."""
    parent: float | None
    """The date whose weights are the starting point."""
    kink: float
    """The next exercise date."""
    fresh: bool
    """Whether the labels have a marked kink."""


def regridded(problem: Problem) -> Problem:
    """The problem on the dates that it needs: more for some Americans, and fewer where steps are exact."""
    if problem.terms.american:
        grid = _american_grid(problem)
        return replace(problem, terms=replace(problem.terms, exercise_dates=grid[1:]), grid=grid)
    if not problem.steps_exactly:
        return problem
    maturity, kinks = problem.terms.maturity, problem.terms.exercise_dates
    spacing = math.sqrt(maturity) * _ROOT_SPACING * min(1.0, 100 / (len(problem.grid) - 1))
    kept, longest = [maturity], _LONGEST["variance"] / float(problem.chart.vols.max()) ** 2
    for time, earlier in pairwise(reversed(problem.grid[:-1])):
        kink = kinks[bisect_right(kinks, earlier + dates.TOLERANCE)]
        far, near = math.sqrt(kink - earlier), math.sqrt(max(kink - kept[-1], 0))
        if kink < kept[-1] or far - near > spacing or near < _FINE * far or kept[-1] - earlier > longest:
            kept.append(time)
    return replace(problem, grid=(0.0, *reversed(kept)))


def _american_grid(problem: Problem) -> tuple[float, ...]:
    """Even steps, in a multiple of `grid.steps` so that a backtest's dates have networks."""
    chart, market, steps = problem.chart, problem.model.market, len(problem.terms.exercise_dates)
    count = len(chart.leverage)
    vols, growth = chart.vols[:count], chart.growth[:count]
    interest = max(abs(market.rate), float((market.rate - growth).abs().max()))
    yearly = max(
        float(vols.max()) ** 2 / _LONGEST["american variance"],
        interest / _LONGEST["american interest"],
        float((chart.trend[:count] / vols).abs().max() / _LONGEST["american drift"]) ** 2,
    )
    # On several assets the networks' own error is the larger.
    wanted = min(yearly * problem.terms.maturity, _MOST_AMERICAN_STEPS) / (1 if len(chart.origin) == 1 else 4)
    maturity = problem.terms.maturity
    grid = (0.0, *dates.evenly(maturity, steps * max(1, math.ceil(wanted / steps - 0.2))))
    if len(chart.origin) > 1:
        return grid
    # The boundary moves fast before maturity, so steps shrink until the premium hardly changes delta.
    last = min(
        grid[1] / 6,
        _LAST * maturity,
        max(_LONGEST["last american delta"] * float(vols) / (interest + 1e-9), 1e-3) ** 2,
    )
    lefts = [last if later == maturity else maturity - later for later in grid[1:]]
    return dates.merge(
        grid,
        (
            maturity - x
            for time, near in zip(grid, lefts, strict=False)
            for x in _between(maturity - time, near, _FINE)
        ),
        [maturity - last],
    )


def _between(far: float, near: float, ratio: float) -> list[float]:
    """Times left, from `far` to `near` but without either, whose roots fall by about `ratio` at most."""
    count = math.ceil(math.log(near / far) / math.log(ratio**2) - 0.1)
    return [far * (near / far) ** (k / count) for k in range(1, count)]


def schedule(problem: Problem) -> list[FitDate]:
    """Every grid date before maturity, backwards, with extra dates where gamma changes faster than that.

    No other date's labels rest on the extras.
    """
    grid, events, maturity = problem.grid, problem.terms.exercise_dates, problem.terms.maturity
    is_line = len(problem.chart.origin) == 1
    found: list[FitDate] = []
    for later, time in pairwise(reversed(grid)):
        index = bisect_right(events, time + dates.TOLERANCE)
        kink = events[index]
        spike = maturity if problem.terms.american else kink
        following = events[index + 1] if spike < maturity else math.inf
        is_marked = dates.is_marked(spike, following, maturity)
        # In one dimension a long step is as free of noise as a short one, and errors then cannot add up.
        source = kink if is_line and problem.steps_exactly else later
        fresh = is_marked and source == spike
        found.append(FitDate(time, source, None if later == maturity else later, kink, fresh))

        period = spike - (events[index - 1] if index and not problem.terms.american else 0.0)
        far, near = spike - time, spike - later or min(_LAST * maturity, min(period, spike - time) / 6)
        if later == maturity and not is_line and problem.chart.is_exact and not problem.jumps:
            near = min(far, _LAST_ON_SEVERAL * maturity)
        ratio = _ROUGH if len(grid) < 6 and not is_line else _FINE if is_line and is_marked else _COARSE
        lefts = [*_between(far, near, ratio), *[near] * (later == spike and near < 0.9 * far)]
        extras = (
            []
            if is_line and problem.terms.american
            else [spike - left for left in lefts if left > 100 * dates.TOLERANCE]
        )
        found += [FitDate(extra, source, parent, kink, fresh) for parent, extra in pairwise([time, *extras])]
    return found
