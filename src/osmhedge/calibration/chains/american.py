"""What the right to exercise early adds to a quote.

A binomial tree at each quote's own vol is quick, and needs no surface. The premium also depends on the skew,
so once there is a surface, the pricing equation under it gives the premium that the solver will find.
"""

import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from osmhedge.calibration.smiles import black
from osmhedge.calibration.smiles.black import Array
from osmhedge.calibration.smiles.forwards import Forwards
from osmhedge.calibration.smiles.grid import Grid
from osmhedge.calibration.smiles.surface import Surface, mean_vols
from osmhedge.inputs import dates

_STEPS = 80
_DEEPEST = 1.5
"""How far in the money a premium is worked out, as asinh(deviations). A deeper quote is never used."""
_STRIKES = 16
"""The number of calls, and of puts, whose premium under a surface is worked out. Others are interpolated."""


def as_european(rows: Array, forwards: Forwards, years: float) -> Array:
    """Rows of strike, sign, bid and ask, less the premiums for early exercise that a binomial tree gives.

    A strike's vol is that of its option out of the money.
    """
    strikes, signs, mids = rows[:, 0], rows[:, 1], rows[:, 2:].mean(1)
    forward, discount = forwards.at(years), forwards.discount(years)
    is_out, added, shares = (signs * (forward - strikes) <= 0) & (rows[:, 2] > 0), 0 * mids, 1 + 0 * mids
    for _ in range(3):
        vols = black.implied_vols(forward, strikes[is_out], (shares * mids)[is_out] / discount, years)
        if not (is_known := np.isfinite(vols)).any():
            break
        vols = np.interp(strikes, strikes[is_out][is_known], vols[is_known])
        american, european = _on_a_tree(forwards, years, strikes, signs, vols)
        shares = (european + 1e-12) / (american + 1e-12)
        added = np.where(is_out, (1 - shares) * mids, american - european)
    return rows - added[:, None] * [0, 0, 1, 1]


def _on_a_tree(forwards: Forwards, years: float, strikes: Array, signs: Array, vols: Array) -> Array:
    """The American's and the European's prices. The spot less its coming cash dividends is log-normal."""
    moves, cash = vols[:, None] * math.sqrt(years / _STEPS), forwards.cash(0.0, years)
    up, half = np.exp(moves) / np.cosh(moves), forwards.discount(years) ** (1 / _STEPS) / 2
    risky = (1 - sum(cash.values())) * up**_STEPS * np.exp(-2 * moves * np.arange(_STEPS + 1))
    values = np.stack([(signs[:, None] * (forwards.scale(years) * risky - strikes[:, None])).clip(min=0)] * 2)
    for t in np.linspace(0, years, _STEPS, endpoint=False)[::-1].tolist():
        values, risky = half * (values[..., 1:] + values[..., :-1]), risky[:, :-1] / up
        spots = forwards.scale(t) * (risky + sum(x for ex_date, x in cash.items() if ex_date > t))
        np.maximum(values[0], signs[:, None] * (spots - strikes[:, None]), out=values[0])
    return values[:, :, 0]


def as_european_under(rows: Array, surface: Surface, years: float) -> Array:
    """`as_european`, with the premiums under a local vol."""
    forward, mids, shares = surface.forwards.at(years), rows[:, 2:].mean(1), np.zeros(len(rows))
    deviation = float(mean_vols(surface.mix(0.0, years), np.zeros(1))[0]) * math.sqrt(years)
    places = np.arcsinh(np.log(rows[:, 0] / forward) / deviation)
    sides = (np.flatnonzero((rows[:, 1] == sign) & (sign * places > -_DEEPEST)) for sign in (-1, 1))
    chosen = [side[_spread(places[side])] for side in sides if len(side)]
    if not chosen:
        return rows
    knots = np.concatenate(chosen)
    american, european = _on_a_grid(surface, years, deviation, *rows[knots, :2].T)
    shares[knots] = (1 - european / american.clip(min=1e-9 * forward)).clip(0, 1)
    for known in chosen:
        side = rows[:, 1] == rows[known[0], 1]
        shares[side] = np.interp(places[side], places[known], shares[known])
    return rows - (shares * mids)[:, None] * [0, 0, 1, 1]


def _spread(places: Array) -> NDArray[np.intp]:
    """The positions of some of these rising places, which are about evenly spaced."""
    wanted = np.linspace(places[0], places[-1], _STRIKES)
    return np.unique(np.searchsorted(places, wanted).clip(max=len(places) - 1))


def _on_a_grid(surface: Surface, years: float, deviation: float, strikes: Array, signs: Array) -> Array:
    """The American's and the European's prices. Early exercise is by Ikonen and Toivanen's splitting."""
    forwards, count = surface.forwards, len(strikes)
    reach = max(12 * deviation, float(np.abs(np.log(strikes / forwards.spot)).max()) + 1)
    grid = Grid.around(0.0, min(deviation, 0.5), -reach, reach)
    ex_dates = dates.within([x.ex_date for x in forwards.drops], 0.0, years)
    spaced = years * (1 - np.linspace(0, 1, _STEPS // 2 + 1) ** 1.5)
    times = dates.merge(spaced.tolist(), ex_dates, dates.within(surface.knots, 0.0, years))

    def paid(t: float) -> Array:
        gains = signs * (forwards.scale(t) * grid.levels[:, None] - strikes)
        return forwards.discount(t) * gains.clip(min=0)

    values, pushes = np.tile(paid(years), 2), np.zeros((len(grid.logs), count))
    for later, time in pairwise(reversed(times)):
        if dates.contains(ex_dates, later):
            values, pushes = (
                grid.before_dividend(values, sum(forwards.cash(time, later).values())),
                0 * pushes,
            )
            values[:, :count] = np.maximum(values[:, :count], paid(later - dates.EVE))
        values[:, :count] += (later - time) * pushes
        values = grid.step(values, mean_vols(surface.mix(time, later), grid.logs), later - time)
        waiting = values[:, :count] - (later - time) * pushes
        values[:, :count] = np.maximum(waiting, paid(time))
        pushes = (values[:, :count] - waiting) / (later - time)
    return grid.at(values, np.ones(1)).reshape(2, count)
