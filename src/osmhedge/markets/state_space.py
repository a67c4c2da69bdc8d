"""The coordinates in which a trade is learned."""

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.inputs import dates
from osmhedge.inputs.curves import Curve
from osmhedge.markets.carry import LEAST_SPOT, Carry
from osmhedge.numerics.greeks import PathGreeks

Points = Float[Tensor, "*path coordinate"]
ByCoordinate = Float[Tensor, " coordinate"]

_REMEMBERED = 32


def square_root(covariance: Tensor) -> Tensor:
    """L with L Lᵀ = covariance, by eigenvalues, so it may be singular. The largest direction comes first."""
    values, vectors = torch.linalg.eigh(covariance)
    values = torch.where(values > 1e-12 * values[-1], values, 0.0)
    return (vectors * values.sqrt()).flip(1)


@dataclass(frozen=True)
class Moves:
    """How a space's coordinates typically move in a period, risk-neutrally. Rates are yearly."""

    years: float
    covariance: Float[Tensor, "coordinate coordinate"]
    growth: ByCoordinate
    """The drift that takes the spots to their forwards, and leaves any other factor alone."""
    trend: ByCoordinate
    """The mean drift. Neither has the drops on ex-dates."""
    like: "Moves | None" = None
    """Moves at the same rates, whose derived values these share."""

    def lasting(self, years: float) -> "Moves":
        return Moves(years, self.covariance, self.growth, self.trend, self)

    @cached_property
    def vols(self) -> ByCoordinate:
        """With a floor, as a combination of perfectly correlated assets may not move at all."""
        return self.like.vols if self.like else self.covariance.diagonal().clamp(min=1e-8).sqrt()

    @property
    def deviations(self) -> ByCoordinate:
        return self.vols * math.sqrt(self.years)

    @cached_property
    def correlation_root(self) -> Float[Tensor, "coordinate coordinate"]:
        if self.like:
            return self.like.correlation_root
        return square_root(self.covariance / self.vols / self.vols[:, None])

    @cached_property
    def root(self) -> Float[Tensor, "coordinate coordinate"]:
        """Of the whole period's covariance."""
        return math.sqrt(self.years) * (self.like or self)._yearly_root

    @cached_property
    def _yearly_root(self) -> Tensor:
        return square_root(self.covariance)


class StepRates(NamedTuple):
    """The largest over the log-returns of each yearly rate that limits the length of a step."""

    vol: float
    lean: float
    """The trend over the vol."""
    interest: float
    """The rate, or a yield."""


class Transition(Protocol):
    """A move in which each coordinate's end is a smooth function of its start and of its own normal noise."""

    @property
    def root(self) -> Float[Tensor, "coordinate coordinate"]:
        """The noise is root · shock. It is about as large as the log-returns."""

    def landed(self, points: Points, noise: Tensor) -> Points:
        """Where the move ends. The arguments broadcast, and autograd may differentiate once in either."""

    def forwards(self, points: Points) -> Points:
        """The log-returns of the spots' means at the end."""

    def pulls(self, points: Points, noise: Tensor) -> tuple[Tensor, Tensor]:
        """A change of the start moves the end as some change of the noise would. These are the first and the
        second derivative of that noise in the start."""


class StateSpace(ABC):
    """Coordinates in which the risk-neutral dynamics are simple: log-returns, then any other factors.

    Stored networks are functions of these coordinates, so their definition is part of the model format.
    """

    origin: ByCoordinate
    """Today's state."""
    leverage: Float[Tensor, " log_return"]
    """For the leading coordinates, which are log-returns: their largest move if each spot's is at most 1."""
    is_exact: bool
    """Whether a step between `breaks` has the right distribution, from one shock for each coordinate."""
    steps_far = False
    """Whether a long step is exact, or nearly so in a few moves, so that it needs no dates within."""
    clock = Curve.of(1.0)
    """Its integral is the time in which variance accrues evenly."""
    knots: tuple[float, ...] | None = None
    """The times, from 0, between which the moves' rates are constant, if they ever are."""

    def __init__(self, carry: Carry) -> None:
        self.carry = carry
        self._known: dict[tuple[float, float], Moves] = {}
        self._pieces: dict[float, Moves] = {}
        self._known_rates: dict[float, StepRates] = {}

    @abstractmethod
    def points(self, states: Tensor) -> Points:
        """The coordinates of risk factors."""

    @abstractmethod
    def states(self, points: Points) -> Tensor:
        """Risk factors that have these coordinates."""

    @abstractmethod
    def lift(self, greeks: PathGreeks, states: Tensor) -> PathGreeks:
        """Turn derivatives in the coordinates into derivatives in the risk factors."""

    @abstractmethod
    def shocks(self, start: float, end: float) -> int:
        """How many standard normal draws a step takes."""

    @abstractmethod
    def step(self, points: Points, start: float, end: float, shock: Tensor) -> Points:
        """A differentiable risk-neutral step, without any `drop` at `end`. `points` and `shock` broadcast."""

    @abstractmethod
    def scatter(self, t: float, start: Points, shock: Points, realism: Tensor) -> Points:
        """Roughly where a start moves by time `t`, in one jump.

        `realism` blends the risk-neutral drift (0) with the real-world one (1).
        """

    @abstractmethod
    def _over(self, start: float, end: float) -> Moves: ...

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.origin)

    @property
    def is_one_gaussian(self) -> bool:
        """Whether a step is one Gaussian move of one coordinate."""
        return self.is_exact and self.size == 1

    def transition(self, start: float, end: float) -> Transition | None:
        """A step as one move, if it is not Gaussian as it stands but a function of Gaussian noise."""
        return None

    def takes_quadrature(self, start: float, end: float) -> bool:
        """Whether this step is a function of one Gaussian move of one coordinate."""
        return self.steps_far and self.shocks(start, end) == 1

    def over(self, start: float, end: float) -> Moves:
        if (start, end) not in self._known:
            if len(self._known) >= _REMEMBERED:
                self._known.clear()
            if (knot := self._knot(start, end)) is None:
                self._known[start, end] = self._over(start, end)
            else:
                if knot not in self._pieces:
                    self._pieces[knot] = self._over(knot, knot)
                self._known[start, end] = self._pieces[knot].lasting(end - start)
        return self._known[start, end]

    def step_rates(self, start: float, end: float) -> StepRates:
        if (knot := self._knot(start, end)) is None:
            return self._step_rates(start, end)
        if knot not in self._known_rates:
            self._known_rates[knot] = self._step_rates(knot, knot)
        return self._known_rates[knot]

    def _knot(self, start: float, end: float) -> float | None:
        """The one from which the period's rates hold, if they are constant."""
        if self.knots is None or dates.within(self.knots, start, end - 2 * dates.TOLERANCE):
            return None
        return self.knots[bisect_right(self.knots, start + dates.TOLERANCE) - 1]

    def _step_rates(self, start: float, end: float) -> StepRates:
        moves, rate = self.over(start, end), self.carry.rate.mean(start, end)
        rates = torch.stack([moves.vols, moves.trend / moves.vols, rate - moves.growth])
        vol, lean, most_yield = rates[:, : len(self.leverage)].abs().amax(1).tolist()
        return StepRates(vol, lean, max(abs(rate), most_yield))

    def of_returns(self, returns: Float[Tensor, " asset"]) -> ByCoordinate:
        """The move of the coordinates when the log-spots move, and nothing else."""
        return torch.nn.functional.pad(returns, (0, len(self.origin) - len(returns)))

    def breaks(self, maturity: float) -> Sequence[float]:
        """The dates that no step should pass."""
        return dates.within(self.carry.ex_dates, 0.0, maturity)

    def sharpest(self, t: float) -> float:
        """The market alone may bend a value at `t` as sharply as a kink this many years ahead does."""
        return math.inf

    def drop(self, t: float, points: Points) -> Points:
        """The points at `t`, from those on its eve."""
        if not dates.contains(self.carry.ex_dates, t):
            return points
        return self.points(self.carry.dropped(t, self.states(points)))

    def log_growth(self, start: float, end: float) -> ByCoordinate:
        """The move along the forwards, but for cash dividends."""
        growth, rows = self.over(start, end).growth * (end - start), self.carry.rows(start, end)
        return growth + self.of_returns(self.carry.log_kept(rows)) if rows else growth

    def carried(self, points: Points, start: float, end: float) -> tuple[Points, Points | None]:
        """Along the forwards, in either direction; and each coordinate's slope, if that is not 1."""
        first, last, sign = min(start, end), max(start, end), 1 if end > start else -1
        growth = self.log_growth(first, last).to(points)
        if not self.carry.rows(first, last) or not (cash := self.carry.cash(first, last).sum(0)).any():
            return points + sign * growth, None
        before = points if sign > 0 else points - growth
        left = 1 - sign * self.of_returns(cash / self.carry.spots).to(points) * (-before).exp()
        is_left = left > LEAST_SPOT
        left = left.clamp(min=LEAST_SPOT)
        return points + sign * growth + left.log(), is_left / left

    def forward_drift(self, start: float, end: float) -> ByCoordinate:
        """The yearly `growth` with the drops before `end`, at today's spots."""
        last = end - 2 * dates.TOLERANCE
        if not self.carry.rows(start, last):
            return self.over(start, end).growth
        return (self.carried(self.origin, start, last)[0] - self.origin).clamp(min=-3) / (end - start)

    def reach(self, start: float, end: float) -> ByCoordinate:
        """How far each coordinate typically moves."""
        return self.over(start, end).deviations

    def spread(self, maturity: float) -> ByCoordinate:
        """The scale of the moves that today's state may make before the networks should be trained again."""
        return self.reach(0.0, maturity).clamp(0.15, 0.6)


def chain_rule(greeks: PathGreeks, slope: Tensor, bend: Tensor) -> PathGreeks:
    """Lift a quote through a map that acts on each factor alone, with these first and second derivatives."""
    if greeks.delta.shape[1] == 0:
        return greeks
    if greeks.gamma.shape[1] == 0:
        return PathGreeks.of(greeks.price, greeks.delta * slope)
    gamma = greeks.gamma * slope[:, :, None] * slope[:, None, :]
    torch.diagonal(gamma, dim1=1, dim2=2).add_(greeks.delta * bend)
    return PathGreeks(greeks.price, greeks.delta * slope, gamma)
