"""Two-asset Bermudan values under Black-Scholes, from the pricing PDE on a grid."""

import math
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import gaussian_filter
from torch import Tensor

from osmhedge.contracts.dates import TOLERANCE
from osmhedge.inputs.book import Trade
from osmhedge.inputs.market import Market
from osmhedge.markets.black_scholes import BlackScholes
from osmhedge.markets.catalogue import own_market
from osmhedge.numerics.quote import Quote
from osmhedge.pricing.valuation import Valuation, terms_of


class TwoAssetValuation(Valuation):
    """In uncorrelated coordinates that move with the drift, the PDE is the heat equation.

    Between exercise dates its solution is a convolution with the heat kernel, so only space is discretised.
    """

    def __init__(self, trade: Trade, market: Market, steps: int = 100, nodes: int = 901) -> None:
        super().__init__(terms_of(trade, market, steps))
        self._model = model = BlackScholes(own_market(market, self.terms.factors))
        # Turning the axes keeps a payoff's kinks off the grid's lines, where their errors would add up.
        turn = torch.tensor(
            [[math.cos(0.4), -math.sin(0.4)], [math.sin(0.4), math.cos(0.4)]], dtype=torch.float64
        )
        self._root = model.diffusion(torch.ones_like(model.start)) @ turn
        self._trend = market.rate - model.dividends - model.vols**2 / 2
        self._axis = np.linspace(-7.5, 7.5, nodes) * math.sqrt(trade.maturity)
        last = self.terms.maturity
        self._values = {last: self._payoff(last)}
        for later, time in pairwise(reversed(self.terms.exercise_dates)):
            self._values[time] = np.maximum(self._payoff(time), self._held(time, later))

    def continuation(self, t: float, states: Tensor, order: int = 2) -> Quote:
        later = min(date for date in self.terms.exercise_dates if date > t + TOLERANCE)
        spline = RectBivariateSpline(self._axis, self._axis, self._held(t, later))
        inverse = torch.linalg.inv(self._root)
        x, y = self._coordinates(t, states).T.numpy()

        def at(dx: int, dy: int) -> Tensor:
            return torch.from_numpy(spline.ev(x, y, dx=dx, dy=dy))

        first = torch.stack([at(1, 0), at(0, 1)], 1) @ inverse
        second = inverse.T @ torch.stack([at(2, 0), at(1, 1), at(1, 1), at(0, 2)], 1).view(-1, 2, 2) @ inverse
        gamma = (second - torch.diag_embed(first)) / states[:, :, None] / states[:, None, :]
        return Quote.of(*(at(0, 0), first / states, gamma)[: order + 1])

    def outside(self, t: float, states: Tensor) -> Tensor:
        """Where paths may still reach the grid's edge."""
        room = self._axis[-1] - 3.5 * math.sqrt(max(self.terms.maturity - t, 0))
        return (self._coordinates(t, states).abs() > room).any(1)

    def _coordinates(self, t: float, states: Tensor) -> Tensor:
        return ((states / self._model.start).log() - self._trend * t) @ torch.linalg.inv(self._root).T

    def _payoff(self, t: float) -> NDArray[np.float64]:
        axis = torch.from_numpy(self._axis)
        spots = self._model.start * (torch.cartesian_prod(axis, axis) @ self._root.T + self._trend * t).exp()
        return self.terms.payoff(spots).view(len(axis), -1).numpy()

    def _held(self, t: float, later: float) -> NDArray[np.float64]:
        width = math.sqrt(later - t) / (self._axis[1] - self._axis[0])
        blurred = gaussian_filter(self._values[later], width, mode="nearest", truncate=6)
        return math.exp(-self._model.market.rate * (later - t)) * blurred
