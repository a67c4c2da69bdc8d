"""Drivers f of the BSDE dY = -f dt + Z dW, with the market moving under its risk-neutral drift."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from osmhedge.inputs.market import Market
from osmhedge.markets.catalogue import model_of
from osmhedge.markets.model import MarketModel
from osmhedge.numerics.greeks import PathGreeks

DriverFunction = Callable[[float, Tensor, Tensor, Tensor], Tensor]
"""A user's own f(t, x, y, z): x and z are (paths, factors), y and the result are (paths,)."""
Period = tuple[float, float]


@dataclass(frozen=True)
class Driver(ABC):
    """A driver as a function of delta, from which Z = delta σ(x) follows without inverting σ."""

    market: Market
    side: float = field(default=1.0, kw_only=True)
    """-1 for a bought trade under a driver that prices buying and selling differently, and else 1."""

    linear = False
    """Whether f = -r y, so that prices are discounted expectations and have bounds."""
    reads_all_factors = False
    """Whether f may make a trade depend on assets that are not its underlyings."""

    def spread_on(self, cash: float, period: Period) -> float | None:
        """The spread over the rate at which the hedge's cash, Σ S delta - y, is funded. None if unknown."""
        return 0.0 if self.linear else None

    @abstractmethod
    def excess(
        self, t: float, period: Period, states: Tensor, greeks: PathGreeks, factors: tuple[int, ...]
    ) -> Tensor:
        """f + r y at `t`, with the rates of `period`. Discounting at r is done exactly, apart from this.

        `factors` says which of the market's risk factors the columns of `states` and of the delta are.
        """


class Discounting(Driver):
    """f = -r y."""

    linear = True

    def excess(
        self, t: float, period: Period, states: Tensor, greeks: PathGreeks, factors: tuple[int, ...]
    ) -> Tensor:
        return torch.zeros_like(greeks.price)


class Funding(Driver):
    """f = -r y + (R - r)(Σ S delta - y)⁺: the hedge's shortfall of cash is borrowed at the higher rate R.

    A buyer's hedge is the opposite of a seller's, so there the last term is -(R - r)(y - Σ S delta)⁺.
    """

    def spread_on(self, cash: float, period: Period) -> float | None:
        return self.market.spread.mean(*period) if self.side * cash > 0 else 0.0

    def excess(
        self, t: float, period: Period, states: Tensor, greeks: PathGreeks, factors: tuple[int, ...]
    ) -> Tensor:
        traded = sum(factor < len(self.market.assets) for factor in factors)
        shortfall = (states * greeks.delta)[:, :traded].sum(1) - greeks.price
        return self.market.spread.mean(*period) * self.side * (self.side * shortfall).relu()


@dataclass(frozen=True)
class General(Driver):
    """Any f(t, x, y, z), with x the whole market's state in its own order."""

    function: DriverFunction

    reads_all_factors = True

    @cached_property
    def _model(self) -> MarketModel:
        return model_of(self.market)

    def excess(
        self, t: float, period: Period, states: Tensor, greeks: PathGreeks, factors: tuple[int, ...]
    ) -> Tensor:
        order = [factors.index(factor) for factor in range(len(factors))]
        states, delta = states[:, order], greeks.delta[:, order]
        z = (delta[:, None, :] @ self._model.diffusion(t, states))[:, 0]
        return self.function(t, states, greeks.price, z) + self._model.carry.rate.mean(*period) * greeks.price


def driver_of(market: Market, function: DriverFunction | None = None, quantity: float = -1.0) -> Driver:
    """The user's `function` if there is one, or else the market's own driver for a trade of this size."""
    if function is not None:
        return General(market, function)
    if not market.has_spread:
        return Discounting(market)
    return Funding(market, side=-1.0 if quantity > 0 else 1.0)
