"""What the solver and the backtest need from a market."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.inputs.market import Market
from osmhedge.markets.chart import Chart

States = Float[Tensor, "*path factor"]


class MarketModel(ABC):
    """The dynamics of a market's risk factors: the spots, then any factors that are not traded.

    Methods answer on the device, and in the precision, of the states that they are given.
    """

    def __init__(self, market: Market) -> None:
        self.market = market

    @property
    @abstractmethod
    def start(self) -> Float[Tensor, " factor"]:
        """Today's state, in float64 on the CPU."""

    @abstractmethod
    def shocks(self, dt: float) -> int:
        """How many independent standard normal draws a step of length `dt` takes."""

    @abstractmethod
    def step(self, states: States, dt: float, shock: Tensor, real_world: bool = False) -> States:
        """The states `dt` later. `shock` has `shocks(dt)` columns."""

    @abstractmethod
    def drift(self, states: States, real_world: bool = False) -> States:
        """μ(x) in dX = μ dt + σ dW."""

    @abstractmethod
    def diffusion(self, states: States) -> Float[Tensor, "*path factor factor"]:
        """σ(x) in dX = μ dt + σ dW. It may be singular."""

    @abstractmethod
    def volatility(self, states: States) -> States:
        """Each factor's absolute volatility: the row norms of σ(x)."""

    @property
    @abstractmethod
    def correlation(self) -> Float[Tensor, "factor factor"]:
        """The correlation of the factors' moves, in float64 on the CPU."""

    @abstractmethod
    def chart(self, directions: Tensor | None = None) -> Chart:
        """Coordinates for learning: the log-returns, or only these combinations of them."""

    def simulate(
        self,
        times: Sequence[float],
        paths: int,
        generator: torch.Generator,
        real_world: bool = True,
        device: torch.device | str = "cpu",
    ) -> Float[Tensor, "time path factor"]:
        """Paths from today's state, observed at `times`, which start at 0."""
        states = torch.empty(len(times), paths, len(self.start), dtype=torch.float64, device=device)
        states[0] = self.start.to(device)
        for n in range(1, len(times)):
            dt = times[n] - times[n - 1]
            shock = torch.randn(paths, self.shocks(dt), generator=generator)
            states[n] = self.step(states[n - 1], dt, shock.to(states), real_world)
        return states
