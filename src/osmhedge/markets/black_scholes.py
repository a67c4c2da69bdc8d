"""Correlated geometric Brownian motions."""

import math

import torch
from torch import Tensor

from osmhedge.inputs.market import Asset, Market
from osmhedge.markets.chart import Chart, chain_rule, square_root
from osmhedge.markets.model import MarketModel
from osmhedge.numerics.quote import Quote


class BlackScholes(MarketModel):
    """dS = S (drift dt + vol dW), stepped exactly."""

    def __init__(self, market: Market) -> None:
        super().__init__(market)
        rows = [(a.spot, a.vol, a.dividend) for a in market.assets if isinstance(a, Asset)]
        self.spots, self.vols, self.dividends = torch.tensor(rows, dtype=torch.float64).unbind(1)
        self._correlation = torch.tensor(market.correlation_matrix, dtype=torch.float64)
        self._root = self.vols[:, None] * square_root(self._correlation)
        self._real_growth = torch.tensor(market.drifts, dtype=torch.float64)

    @property
    def start(self) -> Tensor:
        return self.spots

    @property
    def correlation(self) -> Tensor:
        return self._correlation

    def shocks(self, dt: float) -> int:
        return len(self.spots)

    def step(self, states: Tensor, dt: float, shock: Tensor, real_world: bool = False) -> Tensor:
        trend = (self._growth(real_world) - self.vols**2 / 2) * dt
        return states * torch.exp(trend.to(states) + shock @ (math.sqrt(dt) * self._root.T).to(states))

    def drift(self, states: Tensor, real_world: bool = False) -> Tensor:
        return states * self._growth(real_world).to(states)

    def diffusion(self, states: Tensor) -> Tensor:
        return states[..., None] * self._root.to(states)

    def volatility(self, states: Tensor) -> Tensor:
        return states * self.vols.to(states)

    def chart(self, directions: Tensor | None = None) -> Chart:
        trends = [self._growth(real_world) - self.vols**2 / 2 for real_world in (False, True)]
        return LogReturns(self.spots, self._root, trends[0], trends[1] - trends[0], directions)

    def _growth(self, real_world: bool) -> Tensor:
        return self._real_growth if real_world else self.market.rate - self.dividends


class LogReturns(Chart):
    """u = A log(S / S₀), a Brownian motion with drift. A is `directions`, or the identity."""

    is_exact = True

    def __init__(
        self, spots: Tensor, root: Tensor, trend: Tensor, premium: Tensor, directions: Tensor | None
    ) -> None:
        self._spots, self._directions = spots, directions
        if directions is not None:
            self._inverse = torch.linalg.pinv(directions)
            root, trend, premium = directions @ root, directions @ trend, directions @ premium
        self.covariance, self.trend, self._premium = root @ root.T, trend, premium
        self.origin, self.growth = torch.zeros_like(trend), trend + self.covariance.diagonal() / 2
        self.leverage = torch.ones_like(trend) if directions is None else directions.abs().sum(1)
        self._root = square_root(self.covariance)

    def points(self, states: Tensor) -> Tensor:
        returns = (states / self._spots.to(states)).log()
        return returns if self._directions is None else returns @ self._directions.T.to(states)

    def states(self, points: Tensor) -> Tensor:
        returns = points if self._directions is None else points @ self._inverse.T.to(points)
        return self._spots.to(points) * returns.exp()

    def lift(self, quote: Quote, states: Tensor) -> Quote:
        if quote.delta.shape[1] == 0:
            return quote
        if self._directions is None:
            return chain_rule(quote, 1 / states, -1 / states**2)
        slopes = self._directions.to(states) / states[:, None, :]
        delta = (quote.delta[:, :, None] * slopes).sum(1)
        if quote.gamma.shape[1] == 0:
            return Quote.of(quote.price, delta)
        bent = quote.gamma @ slopes
        # A batched product with one inner term is several times slower than the plain outer product.
        gamma = slopes.mT * bent if slopes.shape[1] == 1 else slopes.mT @ bent
        torch.diagonal(gamma, dim1=1, dim2=2).sub_(delta / states)
        return Quote(quote.price, delta, gamma)

    def shocks(self, dt: float) -> int:
        return len(self.origin)

    def step(self, points: Tensor, dt: float, shock: Tensor) -> Tensor:
        return points + (self.trend * dt).to(points) + shock @ (math.sqrt(dt) * self._root.T).to(points)

    def scatter(self, t: float, start: Tensor, shock: Tensor, realism: Tensor) -> Tensor:
        return self.step(start, t, shock) + realism * (self._premium * t).to(start)
