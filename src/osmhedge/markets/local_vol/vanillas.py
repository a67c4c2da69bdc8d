"""Puts and calls under a local vol, from the pricing equation on a grid."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from osmhedge.calibration.smiles.black import Array
from osmhedge.calibration.smiles.grid import Grid
from osmhedge.calibration.smiles.surface import Surface, mean_vols
from osmhedge.inputs import dates
from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market
from osmhedge.markets.formulas.options import OptionGreeks, Options, columns

_STEPS = 48
_CLOSING = (0.6, 0.3, 0.1, 0.0)
"""Extra time steps end these shares of a slice's life before its expiry."""
_REACH = 12.0
"""How far the grid reaches to each side of the strike, in log-spots."""


class GridVanillas(Options):
    def __init__(
        self, market: Market, instruments: Sequence[Instrument], surfaces: Sequence[Surface]
    ) -> None:
        super().__init__(market, instruments)
        terms = zip(*(x.tolist() for x in (self.first, self.sign, self.strike, self.maturity)), strict=True)
        self._vanillas = [_shared(surfaces[asset], *rest) for asset, *rest in terms]

    def _greeks(self, t: float, states: Tensor) -> OptionGreeks:
        spots = columns(states, self.first)
        stacked, levels = np.zeros((3, *spots.shape)), spots.double().cpu().numpy()
        for k in self.live(t).nonzero()[:, 0].tolist():
            stacked[:, :, k] = self._vanillas[k].stacked(t, levels[:, k])
        price, delta, gamma = torch.from_numpy(stacked).to(states)
        return OptionGreeks(price, spots, delta, price - delta, gamma)


@dataclass(frozen=True)
class _Vanilla:
    """One option. On its grid, values are not discounted, and values and spots are over `Forwards.scale`."""

    surface: Surface
    sign: float
    strike: float
    maturity: float

    def stacked(self, t: float, spots: Array) -> Array:
        """The price, the cash delta and the cash gamma."""
        forwards, levels = self.surface.forwards, self._grid.levels
        spline = _spline(self, t)
        inside = (x := spots / forwards.scale(t)).clip(levels[0], levels[-1])
        slope = spline(inside, 1)
        unit = forwards.scale(self.maturity) * math.exp(-forwards.rate.integral(t, self.maturity))
        price = (spline(inside) + slope * (x - inside)).clip(min=0)
        return unit * np.stack([price, slope * x, spline(inside, 2) * inside**2])

    def spline(self, t: float) -> CubicSpline:
        later = self._times[bisect_right(self._times, t + dates.TOLERANCE)]
        values = self._back(self._on_eves[later], t, later)
        return CubicSpline(self._grid.levels, values[:, 0], bc_type="natural")

    @cached_property
    def _level(self) -> float:
        return self.strike / self.surface.forwards.scale(self.maturity)

    @cached_property
    def _grid(self) -> Grid:
        centre, mix = math.log(self._level), self.surface.mix(0.0, self.maturity)
        width = float(mean_vols(mix, np.array([centre, 0.0])).min()) * math.sqrt(self.maturity) / 2
        # Rounded, so that a market that is nudged keeps the nodes' spacing.
        return Grid.around(centre, 2.0 ** min(round(math.log2(width)), -1), centre - _REACH, centre + _REACH)

    @cached_property
    def _times(self) -> tuple[float, ...]:
        spaced = self.maturity * (1 - np.linspace(0, 1, _STEPS + 1) ** 2)
        knots = dates.within(self.surface.knots, 0.0, self.maturity)
        # Values change fast before an expiry whose vol is steep.
        closing = (b - (b - a) * share for a, b in pairwise([0.0, *knots]) for share in _CLOSING)
        return dates.merge(spaced.tolist(), closing, self.surface.forwards.cash(0.0, self.maturity))

    @cached_property
    def _on_eves(self) -> dict[float, Array]:
        """The values on the grid at each of `_times`, before any dividend of that time."""
        grid, values_at = self._grid, {}
        values = (self.sign * (grid.levels[:, None] - self._level)).clip(min=0)
        for later, time in pairwise(reversed(self._times)):
            for cash in self.surface.forwards.cash(time, later).values():
                values = grid.before_dividend(values, cash)
            values_at[later], values = values, self._back(values, time, later)
        return values_at

    def _back(self, values: Array, start: float, end: float) -> Array:
        return self._grid.step(values, _vols(self.surface.mix(start, end), self._grid), end - start)


# Every chunk of a backtest's paths asks for the same options on the same dates.
_shared, _spline = lru_cache(maxsize=512)(_Vanilla), lru_cache(maxsize=2048)(_Vanilla.spline)
_vols = lru_cache(maxsize=1024)(lambda mix, grid: mean_vols(mix, grid.logs))
