"""What the solver and the backtest need from a market."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.inputs import dates
from osmhedge.inputs.assets import Underlying
from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market
from osmhedge.markets.carry import Carry
from osmhedge.markets.formulas.options import Options
from osmhedge.markets.state_space import StateSpace, square_root
from osmhedge.markets.stepped import SteppedSpace

States = Float[Tensor, "*path factor"]

MODELS: dict[str, type["MarketModel"]] = {}
"""The class of dynamics for each name that a market's `model` may have."""


class MarketModel(ABC):
    """The dynamics of a market's risk factors: the spots, then any factors that are not traded.

    A subclass names the `asset` whose parameters it reads, and gives the `volatility`. Interest and dividends
    are the same under every model. Methods answer on the device, and in the precision, of their states.
    """

    asset: ClassVar[type[Underlying]]
    dates_per_step = 1
    """How many dates with networks each step of the user's grid is divided into."""
    longest_step = 0.01
    """The most years that one `move` may last."""
    reduces = False
    """Whether a weighted sum of log-spots is a Markov process, so that a trade can be learned in it."""
    vols_follow_spots = False
    """Whether the factors are the spots, and each one's vol is a smooth function of that spot alone."""
    is_steady = False
    """Whether the dynamics are known to be the same at all times, but for curves and dividends."""

    def __init__(self, market: Market) -> None:
        self.market, self.carry = market, Carry(market)
        self.start: Float[Tensor, " factor"] = torch.tensor(market.levels, dtype=torch.float64)
        """Today's state, on the CPU."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "asset" in vars(cls):
            MODELS[cls.asset.model] = cls

    @abstractmethod
    def volatility(self, t: float, states: States) -> States:
        """Each factor's absolute volatility: the row norms of σ(t, x) in dX = μ dt + σ dW."""

    @cached_property
    def correlation(self) -> Float[Tensor, "factor factor"]:
        """The correlation of the factors' Brownian motions, in float64 on the CPU."""
        return torch.tensor(self.market.correlation_matrix, dtype=torch.float64)

    @cached_property
    def correlation_root(self) -> Float[Tensor, "factor factor"]:
        return square_root(self.correlation)

    def parameter(self, name: str, like: Tensor) -> Float[Tensor, " asset"]:
        """The value that each asset has for the parameter of this name."""
        return like.new_tensor([getattr(asset, name) for asset in self.market.assets])

    def drift(self, t: float, states: States, real_world: bool = False) -> States:
        """μ(t, x)"""
        return states * self.carry.growth(t, t, real_world).to(states)

    def diffusion(self, t: float, states: States) -> Float[Tensor, "*path factor factor"]:
        """σ(t, x). It may be singular."""
        return self.volatility(t, states)[..., None] * self.correlation_root.to(states)

    def move(self, states: States, start: float, end: float, shock: Tensor, real_world: bool) -> Tensor:
        """One short move without dividends, on a standard normal `shock` for each factor: log-Euler here."""
        deviations = self.volatility((start + end) / 2, states) / states * math.sqrt(end - start)
        trend = (self.carry.growth(start, end, real_world) * (end - start)).to(states) - deviations**2 / 2
        return states * (trend + deviations * (shock @ self.correlation_root.T.to(states))).exp()

    def space(self, directions: Tensor | None = None) -> StateSpace:
        """The coordinates to learn in: the log-returns or, if the model `reduces`, these sums of them."""
        return SteppedSpace(self)

    def options(self, instruments: Sequence[Instrument]) -> Options | None:
        """European options by formula. Where there is none, hedge options are trained."""
        return None

    def has_formula(self, option: Instrument) -> bool:
        """Whether `options` can value this option, given that the model has formulas at all."""
        return True

    def nudged(self, market: Market) -> "MarketModel":
        """The model of a market that differs very little, as a smooth function of that difference."""
        return type(self)(market)

    def vol_rise(self, states: States, shifted: "MarketModel") -> States:
        """How far each state moves when the vols are shifted to those of the model `shifted`."""
        return (shifted.start - self.start).to(states).expand_as(states)

    def discount(self, start: float, end: float) -> float:
        return self.carry.discount(start, end)

    def shocks(self, start: float, end: float) -> int:
        """How many independent standard normal draws a step takes."""
        return len(self.start) * sum(count for *_, count in self._legs(start, end))

    def step(
        self, states: States, start: float, end: float, shock: Tensor, real_world: bool = False
    ) -> Tensor:
        """The states at `end`, from those at `start`. `states` and `shock` broadcast."""
        return self.carry.dropped(end, self.step_to_eve(states, start, end, shock, real_world))

    def step_to_eve(
        self, states: States, start: float, end: float, shock: Tensor, real_world: bool = False
    ) -> Tensor:
        """`step`, before any drop at `end`. With n times `shocks` draws, it takes n times as many moves."""
        for first, last, part, drops in self.moves(start, end, shock):
            states = self.move(
                self.carry.dropped(first, states) if drops else states, first, last, part, real_world
            )
        return states

    def moves(self, start: float, end: float, shock: Tensor) -> Iterator[tuple[float, float, Tensor, bool]]:
        """Each move of a step: its start, its end, its shock, and whether a drop may come before it."""
        finer = shock.shape[-1] // self.shocks(start, end)
        parts = iter(shock.split(len(self.start), -1))
        for n, (first, last, count) in enumerate(self._legs(start, end)):
            for before, after in pairwise([0.0, *dates.evenly(last - first, finer * count)]):
                yield first + before, first + after, next(parts), n > 0 and not before

    @cached_property
    def stops(self) -> Sequence[float]:
        """The times at which a move must end."""
        return self.carry.ex_dates

    def moves_within(self, start: float, end: float) -> int:
        """How many moves it takes to cross a period that has no `stops`."""
        return max(1, math.ceil((end - start) / self.longest_step - 1e-6))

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
        for n, (start, end) in enumerate(pairwise(times)):
            shock = torch.randn(paths, self.shocks(start, end), generator=generator)
            states[n + 1] = self.step(states[n], start, end, shock.to(states), real_world)
        return states

    def _legs(self, start: float, end: float) -> list[tuple[float, float, int]]:
        """The periods between `stops`, each with its number of moves."""
        inner = dates.within(self.stops, start, end - 2 * dates.TOLERANCE)
        return [(*leg, self.moves_within(*leg)) for leg in pairwise([start, *inner, end])]
