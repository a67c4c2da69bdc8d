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


def symmetric_root(covariance: Tensor) -> Tensor:
    """The one square root that is symmetric, and so a continuous function of the covariance."""
    left, _, right = torch.linalg.svd(root := square_root(covariance))
    return root @ (left @ right).T


@dataclass(frozen=True)
class Moves:
    """How a space's coordinates typically move in a period, risk-neutrally. Rates are yearly."""

    years: float
    covariance: Float[Tensor, "coordinate coordinate"]
    growth: ByCoordinate
    """The drift that takes the spots to their forwards, and leaves any other factor alone."""
    trend: ByCoordinate
    """The coordinates' mean drift. Neither it nor `growth` includes discrete dividends."""
    like: "Moves | None" = None
    """Moves of another length at the same rates, from which these take their vols and roots."""

    def lasting(self, years: float) -> "Moves":
        return Moves(years, self.covariance, self.growth, self.trend, self)

    @cached_property
    def vols(self) -> ByCoordinate:
        """The coordinates' vols, with a floor: a sum of perfectly correlated assets may not move at all."""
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
        """A square root of the covariance over the whole period."""
        return math.sqrt(self.years) * (self.like or self)._yearly_root

    @cached_property
    def _yearly_root(self) -> Tensor:
        return square_root(self.covariance)


class StepRates(NamedTuple):
    """The yearly rates that limit the length of a step. Each is the largest over the log-returns."""

    vol: float
    lean: float
    """The size of the trend, divided by the vol."""
    interest: float
    """The size of the interest rate or of a dividend yield, whichever is larger."""


class Transition(Protocol):
    """A move in which each coordinate's end is a smooth function of its start and of its own normal noise."""

    @property
    def root(self) -> Float[Tensor, "coordinate coordinate"]:
        """The matrix that turns shocks into noise, root · shock, which is about the size of the move."""

    def landed(self, points: Points, noise: Tensor) -> Points:
        """Where the move ends. The arguments broadcast, and autograd may differentiate once in either."""

    def forwards(self, points: Points) -> Points:
        """The log-returns at which the spots have their expected values at the end."""

    def pulls(self, points: Points, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The first and second derivatives of the noise that would move the end as a change of start does."""


class StateSpace(ABC):
    """Coordinates in which the risk-neutral dynamics are simple: log-returns, then any other factors.

    Stored networks are functions of these coordinates, so their definition is part of the model format.
    """

    origin: ByCoordinate
    """Today's state."""
    leverage: Float[Tensor, " log_return"]
    """The most that each log-return coordinate moves if no spot's log-return is above 1 in size."""
    is_exact: bool
    """Whether a step between `breaks` has the right distribution, from one shock for each coordinate."""
    steps_far = False
    """Whether a long step is exact, or nearly so in a few moves, so that it needs no dates within."""
    clock = Curve.of(1.0)
    """The speed of variance time, in which variance accrues evenly. Its integral is that time."""
    knots: tuple[float, ...] | None = None
    """The times, from 0, between which the moves' rates are constant, if they ever are."""

    def __init__(self, carry: Carry) -> None:
        self.carry = carry
        self._moves_by_period: dict[tuple[float, float], Moves] = {}
        self._moves_by_knot: dict[float, Moves] = {}
        self._rates_by_knot: dict[float, StepRates] = {}

    @abstractmethod
    def points(self, states: Tensor) -> Points:
        """The coordinates of these risk factors."""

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
        """The step as one move that is a non-linear function of Gaussian noise, if it has that form."""
        return None

    def takes_quadrature(self, start: float, end: float) -> bool:
        """Whether this step is a function of one Gaussian move of one coordinate."""
        return self.steps_far and self.shocks(start, end) == 1

    def over(self, start: float, end: float) -> Moves:
        """The typical moves of a period."""
        if (start, end) not in self._moves_by_period:
            if len(self._moves_by_period) >= _REMEMBERED:
                self._moves_by_period.clear()
            if (knot := self._knot(start, end)) is None:
                self._moves_by_period[start, end] = self._over(start, end)
            else:
                if knot not in self._moves_by_knot:
                    self._moves_by_knot[knot] = self._over(knot, knot)
                self._moves_by_period[start, end] = self._moves_by_knot[knot].lasting(end - start)
        return self._moves_by_period[start, end]

    def step_rates(self, start: float, end: float) -> StepRates:
        if (knot := self._knot(start, end)) is None:
            return self._step_rates(start, end)
        if knot not in self._rates_by_knot:
            self._rates_by_knot[knot] = self._step_rates(knot, knot)
        return self._rates_by_knot[knot]

    def _knot(self, start: float, end: float) -> float | None:
        """The knot whose rates hold throughout the period, or None if the rates change within it."""
        if self.knots is None or dates.within(self.knots, start, end - 2 * dates.TOLERANCE):
            return None
        return self.knots[bisect_right(self.knots, start + dates.TOLERANCE) - 1]

    def _step_rates(self, start: float, end: float) -> StepRates:
        moves, rate = self.over(start, end), self.carry.rate.mean(start, end)
        rates = torch.stack([moves.vols, moves.trend / moves.vols, rate - moves.growth])
        vol, lean, most_yield = rates[:, : len(self.leverage)].abs().amax(1).tolist()
        return StepRates(vol, lean, max(abs(rate), most_yield))

    def _real_world_shift(self, t: float) -> ByCoordinate:
        """How much further the coordinates drift by time `t` in the real world than risk-neutrally."""
        return self.of_returns(self.carry.risk_premium(0.0, t)) * t

    def of_returns(self, returns: Float[Tensor, " asset"]) -> ByCoordinate:
        """The move of the coordinates when the log-spots move, and nothing else."""
        return torch.nn.functional.pad(returns, (0, len(self.origin) - len(returns)))

    def breaks(self, maturity: float) -> Sequence[float]:
        """The dates that no step should pass."""
        return dates.within(self.carry.ex_dates, 0.0, maturity)

    def sharpest(self, t: float) -> float:
        """The market alone may bend a value at `t` as sharply as a kink this many years before expiry."""
        return math.inf

    def drop(self, t: float, points: Points) -> Points:
        """The points at `t`, from those on its eve."""
        if not dates.contains(self.carry.ex_dates, t):
            return points
        return self.points(self.carry.dropped(t, self.states(points)))

    def log_growth(self, start: float, end: float) -> ByCoordinate:
        """How far the coordinates move along the forwards, leaving out cash dividends."""
        growth, rows = self.over(start, end).growth * (end - start), self.carry.rows(start, end)
        return growth + self.of_returns(self.carry.log_kept(rows)) if rows else growth

    def carried(self, points: Points, start: float, end: float) -> tuple[Points, Points | None]:
        """The points moved along their forwards, to a later or an earlier time.

        Also the derivative of each moved coordinate in the given one, or None where they are all 1.
        """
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
        """The yearly `growth` of the forwards from today's spots, including the dividends before `end`."""
        last = end - 2 * dates.TOLERANCE
        if not self.carry.rows(start, last):
            return self.over(start, end).growth
        return (self.carried(self.origin, start, last)[0] - self.origin).clamp(min=-3) / (end - start)

    def reach(self, start: float, end: float) -> ByCoordinate:
        """How far each coordinate typically moves."""
        return self.over(start, end).deviations

    def reached(self, t: float, start: float, shock: float) -> float:
        """Roughly where a shock takes a lone coordinate by `t`, leaving out any drift."""
        return start + shock * float(self.reach(0.0, t))

    def spread(self, maturity: float) -> ByCoordinate:
        """The scale of the moves that today's state may make before the networks should be trained again."""
        return self.reach(0.0, maturity).clamp(0.15, 0.6)


def chain_rule(greeks: PathGreeks, slope: Tensor, bend: Tensor) -> PathGreeks:
    """Greeks in x from those in u, where each uᵢ(xᵢ) has the derivatives `slope` and `bend`."""
    if greeks.delta.shape[1] == 0:
        return greeks
    if greeks.gamma.shape[1] == 0:
        return PathGreeks.of(greeks.price, greeks.delta * slope)
    gamma = greeks.gamma * slope[:, :, None] * slope[:, None, :]
    torch.diagonal(gamma, dim1=1, dim2=2).add_(greeks.delta * bend)
    return PathGreeks(greeks.price, greeks.delta * slope, gamma)
