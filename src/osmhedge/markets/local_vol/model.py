"""Correlated assets, of which some have a smile."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import cast

import numpy as np
import torch
from torch import Tensor

from osmhedge.calibration.smiles.fit import Fit, fitted
from osmhedge.calibration.smiles.forwards import Forwards
from osmhedge.calibration.smiles.surface import Slice, Surface
from osmhedge.inputs import dates
from osmhedge.inputs.assets import Asset, Underlying
from osmhedge.inputs.curves import Curve, Term
from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market
from osmhedge.markets.black_scholes import LEAST_VARIANCE, BlackScholes
from osmhedge.markets.formulas.options import Joined, Options
from osmhedge.markets.local_vol.law import drift_speed, move_table, straightened, vol_table
from osmhedge.markets.local_vol.splines import Splines
from osmhedge.markets.local_vol.transition import LocalTransition
from osmhedge.markets.local_vol.vanillas import GridVanillas
from osmhedge.markets.model import MarketModel
from osmhedge.markets.state_space import Moves, StateSpace
from osmhedge.markets.stepped import SteppedSpace

_REMEMBERED = 1200
_SHARPEST = 0.5
"""Gamma takes on a slice's shape within this share of 1 / `drift_speed` years."""
_MOST_DATES = 8
"""The most dates with networks that a trade on one asset gets within one slice."""
_DRIFT_CHANGE = 0.5
"""On several assets a move lasts this share of 1 / `drift_speed` years."""
_MOVES_A_YEAR = (4, 250)
"""The fewest and the most moves in a year, on several assets."""
_SOONEST_SCATTER = 2.0**-8
_nudged = lru_cache(maxsize=4096)(Fit.nudged)


class LocalVol(MarketModel):
    """dS = S (drift dt + σ(t, S) dW)"""

    vols_follow_spots = True

    def __init__(self, market: Market, surfaces: Sequence[Surface] | None = None) -> None:
        super().__init__(market)
        self._fitted = surfaces or [_surface(asset, market.rate) for asset in market.assets]
        self.surfaces = [
            surface.widened if asset.smile and market.extrapolation == "widening" else surface
            for asset, surface in zip(market.assets, self._fitted, strict=True)
        ]
        self._vols: dict[float, Splines] = {}
        self._transitions: dict[tuple[float, float], LocalTransition] = {}

    def nudged(self, market: Market) -> MarketModel:
        def moved(old: Underlying, new: Underlying, surface: Surface) -> Surface:
            if old is new and market.rate == self.market.rate:
                return surface
            if old.smile is None or new.smile is None:
                return _surface(new, market.rate)
            return _nudged(fitted(old.smile, surface.forwards), new.smile, Forwards.of(new, market.rate))

        parts = zip(self.market.assets, market.assets, self._fitted, strict=True)
        model = LocalVol(market, [moved(*part) for part in parts])
        model._moves_a_year = self._moves_a_year  # One more move would change a path by more than a nudge.
        return model

    @cached_property
    def at_the_money(self) -> BlackScholes:
        """The Black-Scholes model in which each smile is the curve of its local vols round the forward."""
        assets = tuple(
            asset.model_copy(update={"vol": _typical_vols(surface)}) if asset.smile else asset
            for asset, surface in zip(self.market.assets, self.surfaces, strict=True)
        )
        return BlackScholes(self.market.model_copy(update={"assets": assets}))

    def volatility(self, t: float, states: Tensor) -> Tensor:
        if t not in self._vols:
            self._make_room(self._vols)
            tables = tuple(vol_table(surface.mix(t, t)) for surface in self.surfaces)
            self._vols[t] = Splines.of(tables, self.carry.log_growth(0.0, t))
        return states * self._vols[t]((states / self.start.to(states)).log(), states.new_zeros(()))

    def moves_within(self, start: float, end: float) -> int:
        """Each asset's own law holds over any period. Only their joint law needs short moves."""
        return (
            1
            if len(self.surfaces) == 1
            else max(1, math.ceil(self._moves_a_year.integral(start, end) - 1e-6))
        )

    def move(self, states: Tensor, start: float, end: float, shock: Tensor, real_world: bool) -> Tensor:
        points = self.transition(start, end).moved((states / self.start.to(states)).log(), shock)
        if real_world:
            points = points + (self.carry.risk_premium(start, end) * (end - start)).to(points)
        return self.start.to(points) * points.exp()

    def transition(self, start: float, end: float) -> LocalTransition:
        """The move of the log-returns over a period, without the drops of its ex-dates."""
        if (start, end) not in self._transitions:
            self._make_room(self._transitions)
            years, moves = round(end - start, 12), self._typical.over(start, end)
            self._transitions[start, end] = LocalTransition(
                tuple(move_table(surface.mix(start, end), years) for surface in self.surfaces),
                self.carry.log_growth(0.0, start),
                self.carry.growth(start, end) * (end - start),
                moves.deviations,
                moves.deviations[:, None] * self._noise_root(moves),
            )
        return self._transitions[start, end]

    def _noise_root(self, moves: Moves) -> Tensor:
        """A root of the move's correlation, which is lower if the assets' variances come at different times.

        The root is rotated to lie close to the market's own, so that a shock means the same in every move.
        """
        left, _, right = torch.linalg.svd(moves.correlation_root.T @ self.correlation_root)
        return moves.correlation_root @ left @ right

    @cached_property
    def _typical(self) -> StateSpace:
        return self.at_the_money.space()

    def space(self, directions: Tensor | None = None) -> StateSpace:
        return LocalVolSpace(self)

    def has_formula(self, option: Instrument) -> bool:
        return option.other is None or not {option.asset, option.other} & self.market.smiles

    def options(self, instruments: Sequence[Instrument]) -> Options:
        def by_kind(has_smile: object, listed: Sequence[Instrument]) -> Options:
            if has_smile:
                return GridVanillas(self.market, listed, self.surfaces)
            return self.at_the_money.options(listed)

        return Joined.of(self.market, instruments, lambda x: x.asset in self.market.smiles, by_kind)

    def _make_room(self, known: dict) -> None:
        if len(known) * len(self.surfaces) >= _REMEMBERED:
            known.clear()

    @cached_property
    def _moves_a_year(self) -> Curve:
        """How many moves a year several assets take, at each time."""
        knots = dates.merge(*(surface.knots for surface in self.surfaces))
        speeds = [max(drift_speed(surface.mix(t, t)[0][0]) for surface in self.surfaces) for t in knots]
        return Curve(knots, tuple(np.clip(np.divide(speeds, _DRIFT_CHANGE), *_MOVES_A_YEAR).tolist()))


class LocalVolSpace(SteppedSpace):
    steps_far = True

    def __init__(self, model: LocalVol) -> None:
        super().__init__(model)
        self._local, self._typical = model, model.at_the_money.space()
        self.knots, self.clock = self._typical.knots, self._typical.clock

    def transition(self, start: float, end: float) -> LocalTransition | None:
        has_drops = self.carry.rows(start, end - 2 * dates.TOLERANCE)
        return None if has_drops else self._local.transition(start, end)

    def step(self, points: Tensor, start: float, end: float, shock: Tensor) -> Tensor:
        for first, last, part, drops in self._local.moves(start, end, shock):
            points = self.drop(first, points) if drops else points
            points = self._local.transition(first, last).moved(points, part)
        return points

    def scatter(self, t: float, start: Tensor, shock: Tensor, realism: Tensor) -> Tensor:
        if t <= dates.TOLERANCE:
            return start
        # Times that are close share one transition, whose noise is scaled to each.
        near = self._local.transition(0.0, _rounded(t))
        share, centre = (self.reach(0.0, t) / near.deviations).to(start), near.landed(start, 0 * start)
        spread = near.landed(start, share * (shock @ near.root.T.to(start))) - centre
        trend = share**2 * (centre - near.forwards(start)) + (self.carry.growth(0.0, t) * t).to(start)
        states = self.carry.dropped_within(0.0, t, self.states(start + trend + spread))
        return self._with_real_drift(t, states, realism)

    def reached(self, t: float, start: float, shock: float) -> float:
        y, z = straightened(self._local.surfaces[0].mix(0.0, _rounded(t)))
        return float(np.interp(np.interp(start, y, z) + shock * math.sqrt(t), z, y))

    def breaks(self, maturity: float) -> Sequence[float]:
        """The ex-dates and, on one asset, dates that show where the vol changes with time.

        Gamma takes on each slice's shape within a time that is short where the vol is steep. So those dates
        are the expiries, and some that close in on each from before.
        """
        times, (surface, *others) = list[float](), self._local.surfaces
        for start, piece in zip(surface.knots, () if others else surface.slices[:-1], strict=False):
            years = piece.expiry - start
            count = min(math.ceil(math.sqrt(years * drift_speed(piece) / _SHARPEST + 1e-9)), _MOST_DATES)
            times += [piece.expiry - years * (n / count) ** 2 for n in range(count)]
        return dates.merge(super().breaks(maturity), dates.within(sorted(times), 0.0, 0.99 * maturity))

    def sharpest(self, t: float) -> float:
        surface, *others = self._local.surfaces
        return math.inf if others else _SHARPEST / (drift_speed(surface.mix(t, t)[0][0]) + 1e-9)

    def _over(self, start: float, end: float) -> Moves:
        return self._typical.over(start, end)


def _rounded(t: float) -> float:
    """A time that stands in for those near it, so that they share tables."""
    return 2 ** (round(2 * math.log2(max(t, _SOONEST_SCATTER))) / 2)


def _surface(asset: Underlying, rate: Term) -> Surface:
    forwards = Forwards.of(asset, rate)
    if asset.smile is not None:
        return fitted(asset.smile, forwards).surface
    return Surface(forwards, _flat_slices(Curve.of(cast(Asset, asset).vol_curve, power=2)))


@lru_cache(maxsize=1024)
def _flat_slices(variances: Curve) -> tuple[Slice, ...]:
    ends = (*variances.knots[1:], variances.knots[-1] + 1)
    vols = np.sqrt(np.maximum(variances.forwards, LEAST_VARIANCE * max(variances.forwards)))
    return tuple(map(Slice.flat, ends, vols.tolist()))


@lru_cache(maxsize=1024)
def _typical_vols(surface: Surface) -> Term:
    """A curve of implied vols with the surface's mean variance within a deviation of the forward."""
    times = np.array([piece.expiry for piece in surface.slices])
    variances = [
        np.mean(piece.vols(piece.shape.deviation * np.arange(-1, 2)) ** 2) for piece in surface.slices
    ]
    vols = np.sqrt(np.cumsum(variances * np.diff(times, prepend=0)) / times)
    return tuple(zip(times.tolist(), vols.tolist(), strict=True))
