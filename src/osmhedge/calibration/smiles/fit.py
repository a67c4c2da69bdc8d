"""Fitting a local vol to a table, one expiry after another.

Prices come from Dupire's forward equation, with any cash dividends. Whatever the fit, they are those of a
diffusion, and so free of arbitrage.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import groupby, pairwise

import numpy as np
from scipy.optimize import least_squares

from osmhedge.calibration.smiles import black
from osmhedge.calibration.smiles.black import Array
from osmhedge.calibration.smiles.forwards import Forwards
from osmhedge.calibration.smiles.grid import Grid
from osmhedge.calibration.smiles.surface import Shape, Slice, Surface
from osmhedge.inputs import dates
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.limits import MAX_ASSETS
from osmhedge.inputs.smile_table import Smile

NEAR = 2.5
"""A quote within this many of its own deviations of the forward is near the money. Here its weight halves."""
FARTHEST = 4.5
"""A quote beyond this many deviations is not fitted."""
_KNOT_SPACING, _MOST_KNOTS = 0.3, 20
_ROUGHNESS = 0.0015
"""A second derivative of 1 in log σ costs as much as this relative miss in the vols."""
_INERTIA = 0.001
"""A change of 1 in log σ from the previous slice costs as much as this relative miss."""
_FIRST_STEPS, _STEPS_AN_E_FOLD = 24, 16
"""The time steps up to the first expiry; and later, for each factor of e in time."""


@dataclass(frozen=True, eq=False)
class Quotes:
    """One expiry's quotes. Its strikes and its forward are divided by `Forwards.scale`."""

    expiry: float
    forward: float
    strikes: Array
    vols: Array

    @classmethod
    def all_of(cls, smile: Smile, forwards: Forwards) -> Iterator["Quotes"]:
        for expiry, rows in groupby(smile, lambda row: row[0]):
            (_, strikes, vols), scale = np.array(list(rows)).T, forwards.scale(expiry)
            if forwards.at(expiry) < 0.05 * scale:
                raise InputError(f"its cash dividends take nearly the whole spot by {expiry:.4g} years")
            yield cls(expiry, forwards.at(expiry) / scale, strikes / scale, vols)

    @cached_property
    def deviations(self) -> Array:
        return self.vols * math.sqrt(self.expiry)

    @cached_property
    def distances(self) -> Array:
        return np.abs(np.log(self.strikes / self.forward)) / self.deviations

    @cached_property
    def values(self) -> Array:
        return black.time_values(self.forward, self.strikes, self.deviations)

    @property
    def deviation(self) -> float:
        """The deviation, vol · √years, at the money."""
        return float(np.interp(self.forward, self.strikes, self.deviations))


@dataclass(frozen=True, eq=False)
class _Stage:
    """The fit of one slice, which takes the call prices at `start` to those at the quotes' expiry."""

    grid: Grid
    forwards: Forwards
    start: float
    calls: Array
    quotes: Quotes
    shape: Shape
    weights: Array
    before: Array
    """log σ at the knots in the previous slice, from which the fit starts."""

    @cached_property
    def _times(self) -> tuple[float, ...]:
        end = self.quotes.expiry
        if self.start:
            steps = max(3, math.ceil(_STEPS_AN_E_FOLD * math.log(end / self.start)))
            times = np.geomspace(self.start, end, steps + 1)
        else:
            times = end * np.linspace(0, 1, _FIRST_STEPS + 1) ** 2
        return dates.merge(times.tolist(), self.forwards.cash(self.start, end))

    def later_calls(self, values: Array) -> Array:
        """(node, 1 + knot) The calls at the expiry, and their derivatives in log σ at the knots."""
        grid, cash = self.grid, self.forwards.cash(self.start, self.quotes.expiry)
        logs, changes = self.shape.log_vols(values, grid.logs)
        calls, vols = np.pad(self.calls[:, None], ((0, 0), (0, len(values)))), np.exp(logs.clip(-20, 5))
        for time, later in pairwise(self._times):
            calls = grid.step(calls, vols, later - time, changes)
            for ex_date in dates.within(list(cash), time, later):
                calls = grid.at(calls, grid.levels + cash[ex_date])
        return calls

    def time_values(self, calls: Array) -> Array:
        prices = self.grid.at(calls, self.quotes.strikes)
        prices[:, 0] -= (self.quotes.forward - self.quotes.strikes).clip(min=0)
        return prices

    def misses(self, values: Array, calls: Array) -> tuple[Array, Array]:
        """The residuals and their derivatives. A quote's is about its relative miss in vol."""
        quotes, used = self.quotes, self.weights > 0
        prices, wanted = self.time_values(calls)[used], quotes.values[used]
        deviations = quotes.deviations[used]
        vegas = black.vegas(quotes.forward, quotes.strikes[used], deviations)
        scale = self.weights[used] * wanted / (vegas * deviations)
        # A logarithm, but for prices so small that the grid's rounding may make them negative.
        ratios = 50 * prices[:, 0] / wanted
        slopes = 50 * scale / (wanted * np.hypot(1, ratios))
        inertia = _INERTIA / math.sqrt(len(values)) * np.eye(len(values))
        residuals = scale * (np.arcsinh(ratios) - math.asinh(50))
        return (
            np.concatenate([residuals, self._bends @ values, inertia @ (values - self.before)]),
            np.vstack([slopes[:, None] * prices[:, 1:], self._bends, inertia]),
        )

    @cached_property
    def _bends(self) -> Array:
        """The matrix from log σ at the knots to the penalties on bends, which are smaller in the wings."""
        knots, deviation = self.shape.knots, self.shape.deviation
        lengths = np.hypot(deviation, (knots - math.log(self.quotes.forward)) / 2)
        sizes = _ROUGHNESS * lengths**2 * np.sqrt(np.gradient(knots) / lengths)
        return sizes[:, None] * self.shape.basis(knots, 2)

    def solved(self) -> Array:
        @lru_cache(maxsize=1)
        def misses(*change: float) -> tuple[Array, Array]:
            values = self.before + change
            return self.misses(values, self.later_calls(values))

        start, limits = 0 * self.before, {"ftol": 1e-5, "xtol": 1e-5, "gtol": 1e-12, "max_nfev": 60}
        best = least_squares(lambda x: misses(*x)[0], start, lambda x: misses(*x)[1], **limits)
        return self.before + best.x

    def newton(self, values: Array) -> tuple[Array, Array]:
        """A Gauss-Newton step, and the later calls with their derivatives before it."""
        residuals, derivatives = self.misses(values, calls := self.later_calls(values))
        return -np.linalg.lstsq(derivatives, residuals)[0], calls


@dataclass(frozen=True, eq=False)
class Fit:
    surface: Surface
    _stages: tuple[_Stage, ...]
    _steps: tuple[tuple[Array, Array], ...]
    """What `newton` gives at each stage's solution."""

    @property
    def quotes(self) -> list[Quotes]:
        return [stage.quotes for stage in self._stages]

    @cached_property
    def vols(self) -> Array:
        """The surface's implied vol for each row of the table. NaN for a row too far out to be fitted."""
        vols = []
        for stage, (_, calls) in zip(self._stages, self._steps, strict=True):
            quotes, prices = stage.quotes, stage.time_values(calls[:, :1])[:, 0] * (stage.weights > 0)
            vols.append(black.implied_vols(quotes.forward, quotes.strikes, prices, quotes.expiry))
        return np.concatenate(vols)

    def nudged(self, smile: Smile, forwards: Forwards) -> Surface:
        """The surface for a table and forwards that differ very little from those fitted, to first order."""
        slices, calls, is_same = list[Slice](), self._stages[0].calls, forwards == self.surface.forwards
        parts = zip(
            self._stages, self._steps, self.surface.slices, Quotes.all_of(smile, forwards), strict=True
        )
        for stage, (left, fitted_calls), piece, quotes in parts:
            is_same = is_same and np.array_equal(quotes.vols, stage.quotes.vols)
            if is_same:  # Its tables of moves then serve again.
                slices.append(piece)
                calls = fitted_calls[:, 0]
                continue
            before = _start(piece.shape, quotes, slices)
            stage = replace(stage, forwards=forwards, calls=calls, quotes=quotes, before=before)
            step, later = stage.newton(piece.values)
            calls = later[:, 0] + later[:, 1:] @ (step - left)
            slices.append(replace(piece, values=piece.values + step - left))
        return Surface(forwards, tuple(slices))


@lru_cache(maxsize=4 * MAX_ASSETS)
def fitted(smile: Smile, forwards: Forwards) -> Fit:
    by_expiry = list(Quotes.all_of(smile, forwards))
    for quotes in by_expiry:
        if quotes.distances.min() > NEAR:
            strikes, scale = quotes.strikes, forwards.scale(quotes.expiry)
            raise InputError(
                f"at {quotes.expiry:.4g} years its strikes, {scale * strikes[0]:g} to "
                f"{scale * strikes[-1]:g}, are all far from the forward, {scale * quotes.forward:.6g}; "
                "expected some near it. Write a share of the spot with %"
            )
    shapes = list(map(_shape, by_expiry))
    lows, highs = zip(*(shape.ends for shape in shapes), strict=True)
    grid = Grid.around(0.0, min(by_expiry[0].deviation, 0.5), max(min(lows), -30), min(max(highs), 30))
    stages, steps, slices, calls = list[_Stage](), [], list[Slice](), (1 - grid.levels).clip(min=0)
    for quotes, shape in zip(by_expiry, shapes, strict=True):
        weights = (quotes.distances <= FARTHEST) / (1 + (quotes.distances / NEAR) ** 4)
        start, before = slices[-1].expiry if slices else 0.0, _start(shape, quotes, slices)
        stage = _Stage(grid, forwards, start, calls, quotes, shape, weights / np.linalg.norm(weights), before)
        slices.append(Slice(quotes.expiry, shape, stage.solved()))
        stages.append(stage)
        steps.append(stage.newton(slices[-1].values))
        calls = steps[-1][1][:, 0]
    return Fit(Surface(forwards, tuple(slices)), tuple(stages), tuple(steps))


def _shape(quotes: Quotes) -> Shape:
    """A shape whose knots span the quotes, and lie closest at the money."""
    centre, deviation = math.log(quotes.forward), quotes.deviation
    places = np.arcsinh((np.log(quotes.strikes[quotes.distances <= FARTHEST]) - centre) / deviation)
    low, high = min(places[0], -_KNOT_SPACING), max(places[-1], _KNOT_SPACING)
    count = min(1 + round((high - low) / _KNOT_SPACING), _MOST_KNOTS)
    return Shape(centre + deviation * np.sinh(np.linspace(low, high, count)), deviation)


def _start(shape: Shape, quotes: Quotes, slices: list[Slice]) -> Array:
    """The first guess of log σ at the knots: the previous slice, or for the first the implied vols."""
    if slices:
        return np.log(slices[-1].vols(shape.knots))
    return np.interp(shape.knots, np.log(quotes.strikes), np.log(quotes.vols))
