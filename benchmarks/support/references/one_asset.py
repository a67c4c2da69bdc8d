"""Options on one index, with curves, discrete dividends and any local vol, by finite differences."""

import math
from bisect import bisect_right
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded
from torch import Tensor

from osmhedge.contracts.payoffs import Geometric, Option
from osmhedge.contracts.terms import terms_of
from osmhedge.inputs import dates
from osmhedge.inputs.book import Trade
from osmhedge.inputs.market import Market
from osmhedge.markets.carry import LEAST_SPOT
from osmhedge.markets.catalogue import own_market
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.valuation import Valuation
from osmhedge.reference.exact import lifted
from support.references.differences import generator_bands, local_and_flat, local_variances

Array = NDArray[np.float64]

_PENALTY = 1e8
_DAMPED_STEPS = 3
"""Implicit steps after a kink and before an answer, where Crank and Nicolson's would ring."""


class IndexPde(Valuation):
    """A vanilla, or a geometric basket with no cash dividends, of any style. Nodes crowd round the strike."""

    def __init__(self, trade: Trade, market: Market, nodes: int = 3001, steps: int = 600) -> None:
        super().__init__(terms_of(trade, market, 1))
        payoff, self._steps = self.terms.payoff, steps
        assert isinstance(payoff, Option)
        self._local, self._model = local_and_flat(own_market(market, self.terms.factors))
        model = self._model
        self._strike = payoff.strike
        self._weights = model.start.new_tensor(payoff.weights)
        self._scale = payoff.scale if isinstance(payoff, Geometric) else 1.0
        assert payoff.size == 1 or model.reduces
        maturity, carry = trade.maturity, model.carry
        variance, trend, _ = self._rates(0.0, maturity)
        deviation, centre = math.sqrt(variance * maturity), math.log(payoff.strike / self._scale)
        dropped = abs(float(self._weights @ carry.log_kept(carry.rows(0.0, maturity))))
        reach = (
            8 * deviation
            + abs(trend) * maturity
            + dropped
            + abs(self._index(model.start[None]).item() - centre)
        )
        above, below = reach + 1.2, reach + (1.2 if model.reduces and not self._local else 8.0)
        width = min(deviation, 0.5)
        ends = math.asinh(-below / width), math.asinh(above / width)
        spacing = (ends[1] - ends[0]) / (nodes - 1)
        self._x = centre + width * np.sinh(spacing * (np.arange(nodes) + round(ends[0] / spacing) + 0.5))
        self._paid = self._payoff(self._x)

        knots = dates.within(
            dates.merge(model.variances.knots, carry.rate.knots, carry.yields.knots), 0, maturity
        )
        self._times = dates.merge(self.terms.kinks, self.terms.ex_dates, knots)
        self._on_eves = {maturity: self._before(maturity, self._paid)}
        for later, time in pairwise(reversed(self._times)):
            values = self._solved(time, later)
            values = np.maximum(values, self._paid) if self.terms.has_event(time) else values
            self._on_eves[time] = self._before(time, values)

    def continuation(self, t: float, states: Tensor, order: int = 2) -> PathGreeks:
        later = self._times[bisect_right(self._times, t + dates.TOLERANCE)]
        values, x = self._solved(t, later), self._index(states).numpy()
        # Differences, and not a spline's own derivatives, which would ring beside an exercise boundary.
        first = np.gradient(values, self._x)
        second = np.pad(
            2 * np.diff(np.diff(values) / np.diff(self._x)) / (self._x[2:] - self._x[:-2]), 1, "edge"
        )
        price, paid = CubicSpline(self._x, values)(x), self._payoff(x)
        if self.terms.american:
            is_exercised = np.interp(x, self._x, values - self._paid) < 1e-9 * paid + dates.EVE * self._strike
            price = np.where(is_exercised, np.minimum(price, paid * (1 - 1e-12)), price)
        parts = price, np.interp(x, self._x, first), np.interp(x, self._x, second)
        value, slope, bend = map(torch.from_numpy, parts)
        return lifted(value, slope, bend, self._weights, states, order)

    def outside(self, t: float, states: Tensor) -> Tensor:
        x = self._index(states)
        return (x < self._x[len(self._x) // 100]) | (x > self._x[-len(self._x) // 100])

    def _index(self, states: Tensor) -> Tensor:
        return states.log() @ self._weights

    def _payoff(self, x: Array) -> Array:
        assert isinstance(self.terms.payoff, Option)
        return self.terms.payoff.paid_on(torch.from_numpy(self._scale * np.exp(x))).numpy()

    def _rates(self, start: float, end: float) -> tuple[float, float, float]:
        """The index's variance and trend, and the interest rate."""
        covariance, carry = self._model.covariance(start, end), self._model.carry
        trend = self._weights @ (carry.growth(start, end) - covariance.diagonal() / 2)
        return float(self._weights @ covariance @ self._weights), float(trend), carry.rate.mean(start, end)

    def _before(self, t: float, values: Array) -> Array:
        """The values on the eve of `t`."""
        carry = self._model.carry
        if not (rows := carry.rows(t - dates.EVE, t)):
            return values
        left = np.exp(self._x + float(self._weights @ carry.log_kept(rows)))
        least = np.minimum(left, LEAST_SPOT * float(carry.spots[0]))
        x = np.log(np.maximum(left - float(carry.amounts[rows[0], 0]), least))
        is_last = t >= self.terms.maturity - dates.TOLERANCE
        values = self._payoff(x) if is_last else CubicSpline(self._x, values)(x.clip(self._x[0], self._x[-1]))
        return np.maximum(values, self._paid) if self.terms.american else values

    def _bands(self, start: float, end: float, t: float) -> Array:
        variance, trend, rate = self._rates(start, end)
        own = variance if self._local is None else local_variances(self._local, t, np.exp(self._x))
        return generator_bands(self._x, own, trend + variance / 2, rate)

    def _solved(self, start: float, end: float) -> Array:
        """Back from the eve of `end`, in steps that are short at both ends."""
        bands = self._bands(start, end, (start + end) / 2)
        count = max(40, round(self._steps * math.sqrt((end - start) / self.terms.maturity)))
        values, bound, gone = self._on_eves[end], np.zeros(len(self._x), bool), 0.0
        for n, dt in enumerate(np.diff(-np.cos(np.linspace(0, math.pi, count + 1))) * (end - start) / 2):
            if self._local is not None:
                bands = self._bands(start, end, end - gone - dt / 2)
            gone, implicit = gone + dt, dt if min(n, count - 1 - n) < _DAMPED_STEPS else dt / 2
            known = values + (dt - implicit) * (bands[1] * values)
            known[:-1] += (dt - implicit) * bands[0, 1:] * values[1:]
            known[1:] += (dt - implicit) * bands[2, :-1] * values[:-1]
            for _ in range(50):
                matrix = -implicit * bands
                matrix[1] += 1 + _PENALTY * bound
                values = solve_banded(
                    (1, 1), matrix, known + _PENALTY * bound * self._paid, check_finite=False
                )
                bound, before = (values < self._paid) & (self._paid > 0) & self.terms.american, bound
                if (bound == before).all():
                    break
        return values
