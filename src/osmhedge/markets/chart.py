"""The coordinates in which a trade is learned."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.numerics.quote import Quote

Points = Float[Tensor, "*path coordinate"]


def square_root(covariance: Tensor) -> Tensor:
    """L with L Lᵀ = covariance, by eigenvalues, so it may be singular. The largest direction comes first."""
    values, vectors = torch.linalg.eigh(covariance)
    values = torch.where(values > 1e-12 * values[-1], values, 0.0)
    return (vectors * values.sqrt()).flip(1)


class Chart(ABC):
    """Coordinates in which the risk-neutral dynamics are simple: log-returns, then any other factors.

    Stored networks are functions of these coordinates, so their definition is part of the model format.
    """

    origin: Float[Tensor, " coordinate"]
    """Today's state."""
    covariance: Float[Tensor, "coordinate coordinate"]
    """The typical covariance of a year's moves."""
    trend: Float[Tensor, " coordinate"]
    """The typical risk-neutral drift."""
    growth: Float[Tensor, " coordinate"]
    """The drift that takes the spots to their forwards, and leaves any other factor alone."""
    leverage: Float[Tensor, " log_return"]
    """For the leading coordinates, which are log-returns: their largest move if each spot's is at most 1."""
    is_exact: bool
    """Whether a step of any length has the right distribution, from one shock for each coordinate."""

    @abstractmethod
    def points(self, states: Tensor) -> Points:
        """The coordinates of risk factors."""

    @abstractmethod
    def states(self, points: Points) -> Tensor:
        """Risk factors that have these coordinates."""

    @abstractmethod
    def lift(self, quote: Quote, states: Tensor) -> Quote:
        """Turn derivatives in the coordinates into derivatives in the risk factors."""

    @abstractmethod
    def shocks(self, dt: float) -> int:
        """How many standard normal draws a step of length `dt` takes."""

    @abstractmethod
    def step(self, points: Points, dt: float, shock: Tensor) -> Points:
        """A differentiable risk-neutral step. `points` and `shock` broadcast."""

    @abstractmethod
    def scatter(self, t: float, start: Points, shock: Points, realism: Tensor) -> Points:
        """Roughly where a start moves by time `t`, in one jump.

        `realism` blends the risk-neutral drift (0) with the real-world one (1).
        """

    def reach(self, years: float) -> Float[Tensor, " coordinate"]:
        """How far each coordinate typically moves in that time."""
        return self.vols * math.sqrt(years)

    def spread(self, maturity: float) -> Float[Tensor, " coordinate"]:
        """The scale of the moves that today's state may make before the networks should be trained again."""
        return self.reach(maturity).clamp(0.15, 0.6)

    @cached_property
    def vols(self) -> Float[Tensor, " coordinate"]:
        """With a floor, as a combination of perfectly correlated assets may not move at all."""
        return self.covariance.diagonal().clamp(min=1e-8).sqrt()

    @cached_property
    def correlation_root(self) -> Float[Tensor, "coordinate coordinate"]:
        return square_root(self.covariance / self.vols / self.vols[:, None])


def chain_rule(quote: Quote, slope: Tensor, bend: Tensor) -> Quote:
    """Lift a quote through a map that acts on each factor alone, with these first and second derivatives."""
    if quote.delta.shape[1] == 0:
        return quote
    if quote.gamma.shape[1] == 0:
        return Quote.of(quote.price, quote.delta * slope)
    gamma = quote.gamma * slope[:, :, None] * slope[:, None, :]
    torch.diagonal(gamma, dim1=1, dim2=2).add_(quote.delta * bend)
    return Quote(quote.price, quote.delta * slope, gamma)
