"""Correlated geometric Brownian motions, whose vols may change with time."""

import math
from collections.abc import Sequence
from typing import cast

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.inputs.assets import Asset
from osmhedge.inputs.curves import Curve
from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market
from osmhedge.markets.carry import Curves
from osmhedge.markets.formulas.margrabe import MargrabeOptions
from osmhedge.markets.formulas.options import Options
from osmhedge.markets.log_returns import LogReturns
from osmhedge.markets.model import MarketModel
from osmhedge.markets.state_space import StateSpace, square_root

LEAST_VARIANCE = 1e-5
"""A forward variance is at least this share of the asset's largest, so that every step blurs a kink."""


class BlackScholes(MarketModel):
    """dS = S (drift dt + vol dW), stepped exactly."""

    asset = Asset
    longest_step = math.inf
    is_steady = True

    def __init__(self, market: Market) -> None:
        super().__init__(market)
        self.variances = Curves([Curve.of(cast(Asset, asset).vol_curve, power=2) for asset in market.assets])
        forwards = self.variances.forwards
        forwards.clamp_(min=LEAST_VARIANCE * forwards.amax(0))
        self.reduces = not self.carry.amounts.any()

    def covariance(self, start: float, end: float) -> Float[Tensor, "asset asset"]:
        """The yearly covariance of the log-returns, on average over the period."""
        vols = self.variances.forwards.sqrt()
        return (vols.T * self.variances.shares(start, end)) @ vols * self.correlation

    def volatility(self, t: float, states: Tensor) -> Tensor:
        return states * self.variances.mean(t, t).sqrt().to(states)

    def move(self, states: Tensor, start: float, end: float, shock: Tensor, real_world: bool) -> Tensor:
        variances = self.variances.mean(start, end) * (end - start)
        trend = self.carry.growth(start, end, real_world) * (end - start) - variances / 2
        root = variances.sqrt()[:, None] * self._root(start, end)
        return states * torch.exp(trend.to(states) + shock @ root.T.to(states))

    def space(self, directions: Tensor | None = None) -> StateSpace:
        return LogReturns(self.carry, self.variances, self.covariance, directions)

    def options(self, instruments: Sequence[Instrument]) -> Options:
        return MargrabeOptions(self.market, instruments, self.carry, self.covariance)

    def _root(self, start: float, end: float) -> Tensor:
        """The root of the period's correlation of returns, which is lower if the vols change apart."""
        if len(self.variances.knots) == 1 or int(self.variances.shares(start, end).count_nonzero()) == 1:
            return self.correlation_root
        vols = self.variances.mean(start, end).sqrt()
        return square_root(self.covariance(start, end) / vols / vols[:, None])
