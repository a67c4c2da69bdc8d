"""Correlated geometric Brownian motions."""

import math

import torch
from torch import Tensor

from osmhedge.inputs.market import Asset, Market
from osmhedge.markets.model import MarketModel


def square_root(covariance: Tensor) -> Tensor:
    """L with L Lᵀ = covariance, by eigenvalues, so it may be singular. The largest direction comes first."""
    values, vectors = torch.linalg.eigh(covariance)
    values = torch.where(values > 1e-12 * values[-1], values, 0.0)
    return (vectors * values.sqrt()).flip(1)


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

    def _growth(self, real_world: bool) -> Tensor:
        return self._real_growth if real_world else self.market.rate - self.dividends
