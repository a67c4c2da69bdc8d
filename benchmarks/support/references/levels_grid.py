"""Notes and barrier options on one or two assets under Black-Scholes, by Gaussian convolutions on a grid.

On one asset with a smile, and a barrier that has dates, implicit steps take their place.
It reads the trade's terms itself, and shares no rule with the products that it checks.
"""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline, RectBivariateSpline
from scipy.ndimage import map_coordinates
from scipy.signal import fftconvolve
from torch import Tensor

from osmhedge.contracts.payoffs import Option
from osmhedge.contracts.terms import terms_of
from osmhedge.inputs import dates
from osmhedge.inputs.barriers import monitoring_times
from osmhedge.inputs.book import BarrierOption, Note
from osmhedge.inputs.market import Market
from osmhedge.markets.catalogue import own_market
from osmhedge.markets.state_space import chain_rule
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.valuation import Valuation
from support.references.differences import local_and_flat, stepped_back

Values = NDArray[np.float64]
"""(knocked in or not, missed coupons, *grid)"""

_STEPS = 1000
"""For an American, and for the rebate of a continuous barrier."""


class LevelsGrid(Valuation):
    """A continuous barrier needs one asset. On two, values are kept only for the times `asked`, if given."""

    def __init__(
        self,
        trade: Note | BarrierOption,
        market: Market,
        nodes: int = 0,
        asked: Sequence[float] | None = None,
    ) -> None:
        super().__init__(terms_of(trade, market, 1))
        self._trade, (self._local, self._model) = (
            trade,
            local_and_flat(own_market(market, self.terms.factors)),
        )
        size, maturity = len(self.terms.factors), trade.maturity
        self._is_note = isinstance(trade, Note)
        self._level = None if trade.barrier is None else trade.barrier * (100 if self._is_note else 1)
        self._is_down = isinstance(trade, Note) or trade.barrier_type.startswith("down")
        self._knocks_out = isinstance(trade, BarrierOption) and trade.barrier_type.endswith("out")
        self._watched = monitoring_times(trade.monitoring, maturity, market.valuation_date)
        self._is_continuous = trade.monitoring == "continuous"
        reach = (
            5.5 * math.sqrt(float(self._model.covariance(0.0, maturity).max()) * maturity) + 0.1 * maturity
        )
        self._axes = self._laid_out(reach * (2 if self._local else 1), nodes)
        mesh = np.stack(np.meshgrid(*self._axes, indexing="ij"), -1)
        self._shape, self._spots = (
            mesh.shape[:-1],
            self._model.start * torch.from_numpy(mesh.reshape(-1, size)).exp(),
        )
        self._indices = self._index(self._spots).reshape(self._shape)

        own = trade.observation_times if isinstance(trade, Note) else trade.exercise_dates(_STEPS)
        self._own = tuple(t for t in own if t > dates.TOLERANCE)
        fine = dates.evenly(maturity, _STEPS // 5) if self._is_continuous and self._knocks_out else ()
        knots = dates.within(self._model.space().knots or (), 0, maturity) if self._is_continuous else ()
        self._times = dates.merge(
            self._own, self._watched or (), self.terms.ex_dates, knots, [] if len(own) == _STEPS else fine
        )
        wanted = self._times if asked is None else set(map(self._next, [0.0, *asked]))
        values = self._eve(maturity, None)
        self._eves = {self._times[-1]: values}
        for later, time in pairwise(reversed(self._times)):
            values = self._eve(time, self._held(time, later, values))
            self._eves |= {time: values} if time in wanted else {}

    def _laid_out(self, reach: float, nodes: int) -> list[NDArray[np.float64]]:
        """Each asset's log-returns at the nodes."""
        size = len(self.terms.factors)
        assert size == 1 or (size == 2 and not self._is_continuous)
        assert self._local is None or (size == 1 and not self._is_continuous)
        self._axis = np.linspace(-1, 1, nodes or (8001 if size == 1 else 701)) * (
            reach + (1.2 if size == 1 else 0.1)
        )
        self._spacing = float(self._axis[1] - self._axis[0])
        if self._is_continuous:  # A node lies on the barrier.
            self._edge = math.log(self._level / self._index(self._model.start[None]).item())  # type: ignore[operator]
            self._axis += self._edge - self._spacing * round(self._edge / self._spacing)
        return [self._axis] * size

    def in_status(self, status: int) -> Self:
        other = copy(self)
        other.terms = replace(self.terms, status=status)
        return other

    def continuation(self, t: float, states: Tensor, order: int = 2) -> PathGreeks:
        status, later = self.terms.product.statuses()[self.terms.status], self._next(t)
        missed = status.get("missed_coupons", 0)
        held = self._held(t, later, self._eves[later][:, missed : missed + 1], is_extended=True)
        values, x = held[int(status["knocked_in"]), 0], (states / self._model.start).log().numpy().T
        if len(x) == 1:
            spline = CubicSpline(*self._axes, values)
            price, delta, gamma = spline(x[0]), spline(x[0], 1)[:, None], spline(x[0], 2)[:, None, None]
        else:
            at = RectBivariateSpline(*self._axes, values).ev
            price, delta = at(*x), np.stack([at(*x, dx=1), at(*x, dy=1)], 1)
            gamma = np.stack([at(*x, dx=2 - n, dy=n) for n in (0, 1, 1, 2)], 1).reshape(-1, 2, 2)
        greeks = PathGreeks(*map(torch.from_numpy, (price, delta, gamma)))
        return chain_rule(greeks, 1 / states, -1 / states**2).up_to(order)

    def outside(self, t: float, states: Tensor) -> Tensor:
        """Where paths may reach the grid's edge, or the next date is nearer than the grid resolves."""
        least = float(self._model.covariance(t, self._next(t)).diagonal().min()) * (self._next(t) - t)
        room = 3.5 * math.sqrt(
            float(self._model.covariance(t, self.terms.maturity).max()) * (self.terms.maturity - t)
        )
        return ((states / self._model.start).log().abs() > self._axis[-1] - room).any(1) | bool(
            least < (1.5 * self._spacing) ** 2
        )

    def _next(self, t: float) -> float:
        return dates.within(self._times, t, math.inf)[0]

    def _index(self, spots: Tensor) -> NDArray[np.float64]:
        if isinstance(self._trade, Note):
            return (
                (100 * spots / spots.new_tensor(self._trade.initial or self._model.start.tolist()))
                .amin(1)
                .numpy()
            )
        assert isinstance(self.terms.payoff, Option)
        return self.terms.payoff.of(spots).numpy()

    def _above(self, level: float) -> NDArray[np.float64]:
        """The share of each cell in which the index exceeds the level."""
        slopes = np.abs(np.gradient(self._indices)).reshape(-1, *self._shape)
        return np.clip(0.5 + (self._indices - level) / (slopes.sum(0) + 1e-300), 0, 1)

    def _eve(self, t: float, held: Values | None) -> Values:
        """The values just before any drop at `t`, from those of going on after it."""
        is_watched = self._is_continuous or dates.contains(self._watched or (), t)
        levels = {*([self._level] if self._level is not None and is_watched else []), *self._note_levels(t)}
        shares = {level: self._above(level) for level in levels}
        # A cell that several levels cut is valued piece by piece.
        cuts = np.sort([np.zeros(self._shape), *shares.values(), np.ones(self._shape)], 0)
        values = 0 * (held if held is not None else np.zeros(1))
        for low, high in pairwise(cuts):
            above, piece = {level: share >= high for level, share in shares.items()}, held
            if dates.contains(self._own, t):
                piece = self._note(t, held, above) if self._is_note else self._option(t, held)
            assert piece is not None
            if self._level is not None and is_watched:
                piece = np.stack([np.where(above[self._level] == self._is_down, *piece), piece[1]])
            values = values + (high - low) * piece
        if dates.contains(self.terms.ex_dates, t):
            after = (self._model.carry.dropped(t, self._spots) / self._model.start).log().numpy()
            places = [
                np.interp(x, axis, range(len(axis))) for x, axis in zip(after.T, self._axes, strict=True)
            ]
            moved = [
                map_coordinates(x, places, order=1, mode="nearest") for x in values.reshape(-1, *self._shape)
            ]
            values = np.reshape(moved, values.shape)
            values = self._option(t - dates.EVE, values) if self.terms.american else values
        return values

    def _option(self, t: float, held: Values | None) -> Values:
        """Status 1 is after a touch, also for a knock-out."""
        trade, option = self._trade, self.terms.payoff
        assert isinstance(trade, BarrierOption) and isinstance(option, Option)
        paid = option.paid_on(torch.from_numpy(self._indices)).numpy()[None]
        other = np.full_like(paid, trade.rebate)
        if self._knocks_out and self.terms.american:
            other = np.maximum(
                other, option.paid_on(torch.tensor(trade.barrier)).item() if self._is_continuous else paid
            )
        live = paid if held is None else np.maximum(paid, held[int(not self._knocks_out)])
        return np.stack([live, other] if self._knocks_out else [other if held is None else held[0], live])

    def _number(self, t: float) -> int:
        assert isinstance(self._trade, Note)
        return int(np.abs(np.array(self._trade.observation_times) - t).argmin())

    def _note_levels(self, t: float) -> list[float]:
        if not isinstance(self._trade, Note) or not dates.contains(self._own, t):
            return []
        lists = filter(None, map(self._trade.by_observation, ("coupon_barrier", "autocall")))
        return [100 * levels[self._number(t)] for levels in lists]

    def _note(self, t: float, held: Values | None, above: Mapping[float, NDArray[np.bool_]]) -> Values:
        trade = self._trade
        assert isinstance(trade, Note)
        n = self._number(t)
        coupons, levels, calls = map(trade.by_observation, ("coupon", "coupon_barrier", "autocall"))
        counts = len(self.terms.product.statuses()) // (1 if trade.barrier is None else 2)
        late, pays = (
            self._model.discount(t, t + trade.pay_lag),
            above[100 * levels[n]] if levels else 1.0,
        )
        if held is None:
            lost = np.minimum(self._indices / (trade.strike or 1.0), 100)
            held = late * np.stack([np.full_like(lost, 100), lost])[:, None].repeat(counts, 1)
        elif n + 1 >= trade.first_call:
            held = np.minimum(held, 100 * late) if trade.issuer_call else held
            held = held + above[100 * calls[n]] * (100 * late - held) if calls else held
        values = np.empty_like(held)
        for missed in range(counts):
            owed = 100 * late * sum(coupons[max(n - k, 0)] for k in range(missed + 1)) if coupons else 0.0
            values[:, missed] = pays * (owed + held[:, 0]) + (1 - pays) * held[:, min(missed + 1, counts - 1)]
        return values

    def _held(self, t: float, later: float, values: Values, is_extended: bool = False) -> Values:
        """With `is_extended`, the untouched value goes on smoothly beyond a continuous barrier."""
        covariance = self._model.covariance(t, later).numpy() * (later - t)
        mean = self._model.carry.growth(t, later).numpy() * (later - t) - covariance.diagonal() / 2
        reach = math.ceil((6.5 * math.sqrt(covariance.max()) + abs(mean).max()) / self._spacing)
        steps = np.arange(-reach, reach + 1) * self._spacing
        offsets = np.stack(np.meshgrid(*[steps] * len(mean), indexing="ij"), -1) + mean
        exponent = (offsets @ np.linalg.inv(covariance) * offsets).sum(-1) / 2
        kernel = np.exp(exponent.min() - exponent)

        def blurred(values: Values) -> Values:
            padded = np.pad(values, [(0, 0)] * 2 + [(reach, reach)] * len(mean), "edge")
            found = fftconvolve(padded, kernel[None, None] / kernel.sum(), "valid", range(2, values.ndim))
            return self._model.discount(t, later) * found

        if self._local is not None:
            held = stepped_back(self._local, self._axis, values, t, later)
        elif not self._is_continuous:
            held = blurred(values)
        else:  # The method of images.
            is_safe = (self._axis - self._edge) * (1 if self._is_down else -1) > self._spacing / 2
            touched, extra = blurred(np.stack([values[1], (values[0] - values[1]) * is_safe]))
            tilt = np.exp(np.minimum(-2 * mean[0] * (self._axis - self._edge) / covariance[0, 0], 20))
            images = np.stack([np.interp(2 * self._edge - self._axis, self._axis, x, 0, 0) for x in extra])
            extra = extra - tilt * images * (abs(self._axis - self._edge) < reach * self._spacing)
            held = np.stack([touched + extra * (is_safe | is_extended), touched])
        if self._knocks_out:  # A rebate is paid at once, and not at `later`.
            held[1] = values[1]
        return held
