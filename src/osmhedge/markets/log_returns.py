"""The state space of Black-Scholes, in which a step of any length is one Gaussian move."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.inputs import dates
from osmhedge.inputs.curves import Curve
from osmhedge.markets.carry import LEAST_SPOT, Carry, Curves
from osmhedge.markets.state_space import Moves, StateSpace, chain_rule
from osmhedge.numerics.greeks import PathGreeks

_MOST_CASH = 0.015
"""The share of a spot that a step may pass in cash dividends. It then lacks under 6e-5 of its variance."""
_MOST_LUMPS = 4
_MOST_VOL_BREAKS = 24
_VOLS_PART = 0.05
"""A date is added where the assets' log forward variances change by this much against each other."""
_LAST_STEP = 0.01
"""No date is added within this share of the maturity before it: its network would be too sharp to fit."""
_SLOWEST_CLOCK = 1e-3


class LogReturns(StateSpace):
    """u = A log(S / S₀), a Brownian motion with drift. A is `directions`, or the identity."""

    is_exact = steps_far = True

    def __init__(
        self,
        carry: Carry,
        variances: Curves,
        covariance: Callable[[float, float], Tensor],
        directions: Tensor | None,
    ) -> None:
        super().__init__(carry)
        self._variances, self._covariance, self._directions = variances, covariance, directions
        self.leverage = torch.ones_like(carry.spots) if directions is None else directions.abs().sum(1)
        self.origin = torch.zeros_like(self.leverage)
        self._last_cash: dict[tuple[float, float, float], Tensor] = {}
        self.knots = dates.merge(variances.knots, carry.rate.knots, carry.yields.knots)
        if len(variances.knots) > 1:
            speeds = torch.stack([self.over(knot, knot).vols.square().mean() for knot in variances.knots])
            speeds = (speeds / speeds.max()).clamp(min=_SLOWEST_CLOCK)
            self.clock = Curve(variances.knots, tuple(speeds.tolist()))

    @cached_property
    def _inverse(self) -> Tensor:
        return torch.linalg.pinv(self._directions)

    def points(self, states: Tensor) -> Tensor:
        returns = (states / self.carry.spots.to(states)).log()
        return returns if self._directions is None else returns @ self._directions.T.to(states)

    def states(self, points: Tensor) -> Tensor:
        returns = points if self._directions is None else points @ self._inverse.T.to(points)
        return self.carry.spots.to(points) * returns.exp()

    def of_returns(self, returns: Tensor) -> Tensor:
        return returns if self._directions is None else self._directions @ returns

    def lift(self, greeks: PathGreeks, states: Tensor) -> PathGreeks:
        if greeks.delta.shape[1] == 0:
            return greeks
        if self._directions is None:
            return chain_rule(greeks, 1 / states, -1 / states**2)
        slopes = self._directions.to(states) / states[:, None, :]
        delta = (greeks.delta[:, :, None] * slopes).sum(1)
        if greeks.gamma.shape[1] == 0:
            return PathGreeks.of(greeks.price, delta)
        bent = greeks.gamma @ slopes
        # A batched product with one inner term is several times slower than the plain outer product.
        gamma = slopes.mT * bent if slopes.shape[1] == 1 else slopes.mT @ bent
        torch.diagonal(gamma, dim1=1, dim2=2).sub_(delta / states)
        return PathGreeks(greeks.price, delta, gamma)

    def shocks(self, start: float, end: float) -> int:
        return len(self.origin)

    def step(self, points: Tensor, start: float, end: float, shock: Tensor) -> Tensor:
        return self._moved(points, start, end, shock, end - 2 * dates.TOLERANCE)

    def scatter(self, t: float, start: Tensor, shock: Tensor, realism: Tensor) -> Tensor:
        return self._moved(start, 0.0, t, shock, t) + realism * self._real_world_shift(t).to(start)

    def _over(self, start: float, end: float) -> Moves:
        covariance = self._covariance(start, end)
        trend = self.of_returns(self.carry.growth(start, end) - covariance.diagonal() / 2)
        if self._directions is not None:
            covariance = self._directions @ covariance @ self._directions.T
        return Moves(end - start, covariance, trend + covariance.diagonal() / 2, trend)

    def _moved(self, points: Tensor, start: float, end: float, shock: Tensor, last: float) -> Tensor:
        """The points at `end`, after the dividends up to `last`.

        A cash dividend is taken off at `end`, grown by the spot's expected return from its ex-date, given the
        whole move.
        """
        moves, rows = self.over(start, end), self.carry.rows(start, last)
        noise = shock @ moves.root.T.to(points)
        free = points + (moves.trend * moves.years).to(points) + noise
        if not rows:
            return free
        free = free + self.of_returns(self.carry.log_kept(rows)).to(points)
        if (start, end, last) not in self._last_cash:
            self._last_cash = {(start, end, last): self._cash_over(start, end, last)}
        if not len(lumps := self._last_cash[start, end, last]):
            return free
        taken = sum(size * (-points - share * noise).exp() for size, share in lumps.to(points))
        after = free + (1 - torch.as_tensor(taken)).clamp(min=1e-30).log()
        return after.maximum(free.clamp(max=math.log(LEAST_SPOT)))

    def _cash_over(self, start: float, end: float, last: float) -> Float[Tensor, "lump 2 asset"]:
        """Each asset's cash dividends, merged into a few lumps.

        A lump has a size, as a share of today's spot, and the share of the period's variance that comes
        before it.
        """
        sizes = self.carry.cash(start, last) / self.carry.spots
        total = self._variances.mean(start, end) * (end - start)
        counts = (sizes > 0).sum(0)
        lumps = min(int(counts.max()), _MOST_LUMPS)
        ex_dates = dates.within(self.carry.ex_dates, start, last)
        shares = torch.stack([self._variances.mean(start, x) * (x - start) / total for x in ex_dates])
        places = ((sizes > 0).cumsum(0) - 1).clamp(min=0) * lumps // counts.clamp(min=max(lumps, 1))
        size, share = (
            sizes.new_zeros(max(lumps, 1), len(total)).scatter_add_(0, places, x)
            for x in (sizes, sizes * shares)
        )
        share = share / size.clamp(min=1e-300)
        return torch.stack([size * (total * share * (1 - share / 2)).exp(), share], 1)[:lumps]

    def breaks(self, maturity: float) -> Sequence[float]:
        """Ex-dates and changes of vol. In one and two dimensions no step passes any cash dividend."""
        carry, times = self.carry, []
        most, passed = _MOST_CASH * (len(self.origin) > 2), torch.zeros_like(carry.spots)
        for row in carry.rows(0.0, maturity):
            passed += carry.amounts[row] / carry.spots
            if passed.max() > most:
                times.append(carry.ex_dates[row])
                passed.zero_()
        if len(self.origin) > 1:
            changes = self._variances.forwards.log().diff(dim=0)
            apart = zip((changes.amax(1) - changes.amin(1)).tolist(), self._variances.knots[1:], strict=True)
            last = (1 - _LAST_STEP) * maturity
            marked = sorted((size, knot) for size, knot in apart if size > _VOLS_PART and knot < last)
            times += [knot for _, knot in marked[-_MOST_VOL_BREAKS:]]
        return dates.merge(times)
