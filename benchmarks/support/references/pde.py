"""Two-asset Bermudan values under Black-Scholes, from the pricing PDE on a grid."""

import math
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.signal import fftconvolve
from torch import Tensor

from osmhedge.contracts.terms import terms_of
from osmhedge.inputs import dates
from osmhedge.inputs.book import Trade
from osmhedge.inputs.market import Market
from osmhedge.markets.black_scholes import BlackScholes
from osmhedge.markets.catalogue import own_market
from osmhedge.markets.state_space import square_root
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.valuation import Valuation


class TwoAssetValuation(Valuation):
    """In uncorrelated coordinates that move with the drift, the PDE is the heat equation.

    Between events and ex-dates its solution is a convolution with a Gaussian, so only space is discretised.
    It does not hold if cash dividends may take a whole spot, which is off the grid.
    """

    def __init__(
        self, trade: Trade, market: Market, steps: int = 100, nodes: int = 901, angle: float = 0.4
    ) -> None:
        super().__init__(terms_of(trade, market, steps))
        self._model = model = BlackScholes(own_market(market, self.terms.factors))
        # Turning the axes keeps a payoff's kinks off the grid's lines, where their errors would add up.
        turn = torch.tensor(
            [[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]], dtype=torch.float64
        )
        self._root = square_root(model.covariance(0.0, trade.maturity)) @ turn
        self._axis = np.linspace(-7.5, 7.5, nodes) * math.sqrt(trade.maturity)
        self._times = dates.merge(self.terms.events, self.terms.ex_dates)
        self._on_eves = {self._times[-1]: self._before(self._times[-1], None)}
        for later, time in pairwise(reversed(self._times)):
            self._on_eves[time] = self._before(time, self._held(time, later))

    def continuation(self, t: float, states: Tensor, order: int = 2) -> PathGreeks:
        later = min(date for date in self._times if date > t + dates.TOLERANCE)
        spline = RectBivariateSpline(self._axis, self._axis, self._held(t, later))
        inverse = torch.linalg.inv(self._root)
        x, y = self._coordinates(t, states).T.numpy()

        def at(dx: int, dy: int) -> Tensor:
            return torch.from_numpy(spline.ev(x, y, dx=dx, dy=dy))

        first = torch.stack([at(1, 0), at(0, 1)], 1) @ inverse
        second = inverse.T @ torch.stack([at(2, 0), at(1, 1), at(1, 1), at(0, 2)], 1).view(-1, 2, 2) @ inverse
        gamma = (second - torch.diag_embed(first)) / states[:, :, None] / states[:, None, :]
        return PathGreeks.of(*(at(0, 0), first / states, gamma)[: order + 1])

    def outside(self, t: float, states: Tensor) -> Tensor:
        """Where paths or drops may still reach the grid's edge, or a coming kink is sharper than the grid.

        Gamma divides by a spot twice, so it is lost where one asset has fallen far behind the other.
        """
        if dates.within(self.terms.kinks, t, t + (self._axis[1] - self._axis[0]) ** 2):
            return torch.ones_like(states[:, 0], dtype=torch.bool)
        room = self._axis[-1] - 3.5 * math.sqrt(max(self.terms.maturity - t, 0))
        is_beyond = (self._coordinates(t, states).abs() > room).any(1)
        is_beyond |= (states / self._model.start).log().diff().abs()[:, 0] > 3.5
        for ex_date in dates.within(self.terms.ex_dates, t, self.terms.maturity):
            states = self._model.carry.dropped(ex_date, states)
            is_beyond |= (self._coordinates(t, states).abs() > room).any(1)
        return is_beyond

    def _trend(self, t: float) -> Tensor:
        return (self._model.carry.growth(0.0, t) - self._model.variances.mean(0.0, t) / 2) * t

    def _coordinates(self, t: float, states: Tensor) -> Tensor:
        return ((states / self._model.start).log() - self._trend(t)) @ torch.linalg.inv(self._root).T

    def _before(self, t: float, held: NDArray[np.float64] | None) -> NDArray[np.float64]:
        """The values on the eve of `t`, from those of going on after it."""
        axis, payoff = torch.from_numpy(self._axis), self.terms.payoff
        spots = self._model.start * (torch.cartesian_prod(axis, axis) @ self._root.T + self._trend(t)).exp()
        after = self._model.carry.dropped(t, spots)
        values = payoff(after).numpy()
        if held is not None:
            if after is not spots:
                places = (self._coordinates(t, after).T.numpy() - self._axis[0]) / (
                    self._axis[1] - self._axis[0]
                )
                held = map_coordinates(held, places, mode="nearest")
            values = np.maximum(values, held.ravel()) if self.terms.has_event(t) else held.ravel()
        if self.terms.american and after is not spots:
            values = np.maximum(values, payoff(spots).numpy())
        return values.reshape(len(axis), -1)

    def _held(self, t: float, later: float) -> NDArray[np.float64]:
        inverse = torch.linalg.inv(self._root) / (self._axis[1] - self._axis[0])
        covariance = (inverse @ self._model.covariance(t, later) @ inverse.T).numpy() * (later - t)
        values, width = self._on_eves[later], math.sqrt(covariance.trace() / 2)
        if np.allclose(covariance, width**2 * np.eye(2), atol=1e-6 * width**2):
            return self._model.discount(t, later) * gaussian_filter(values, width, mode="nearest", truncate=6)
        reach = math.ceil(6 * math.sqrt(covariance.diagonal().max()))
        offsets = np.moveaxis(np.mgrid[-reach : reach + 1, -reach : reach + 1], 0, -1)
        kernel = np.exp(-(offsets @ np.linalg.inv(covariance) * offsets).sum(-1) / 2)
        blurred = fftconvolve(np.pad(values, reach, "edge"), kernel / kernel.sum(), "valid")
        return self._model.discount(t, later) * blurred
