"""A risk-neutral step between two times, and the discounted expectation of a later value over it."""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.expectation.estimators import ValueFunction, estimated
from osmhedge.markets.drivers import Period
from osmhedge.markets.state_space import Moves, StateSpace
from osmhedge.numerics import draws
from osmhedge.numerics.draws import CHUNK, Shocks
from osmhedge.numerics.greeks import PathGreeks


@dataclass(frozen=True)
class Step:
    """The expectations are of D · V(X′): X′ is the point at `end`, before any drop, and D is the discount."""

    space: StateSpace
    start: float
    end: float

    @property
    def period(self) -> Period:
        return self.start, self.end

    @property
    def years(self) -> float:
        return self.end - self.start

    @property
    def moves(self) -> Moves:
        return self.space.over(self.start, self.end)

    @property
    def discount(self) -> float:
        return self.space.carry.discount(self.start, self.end)

    @property
    def takes_quadrature(self) -> bool:
        return self.space.takes_quadrature(self.start, self.end)

    def shocks(self, copies: int, pairs: int, generator: torch.Generator, like: Tensor) -> Shocks:
        """Independent copies of `pairs` antithetic pairs of shocks."""
        total = self.space.shocks(self.start, self.end)
        size = self.space.size if self.space.steps_far else total
        return draws.spread_over_legs(size, total, copies, pairs, generator, like)

    def nodes(self, count: int, like: Tensor, further: float = 0.0) -> Shocks:
        """Even shocks, for a step that takes one. The error at a kink falls with the square of `count`."""
        return draws.evenly_spaced(count, float(self.moves.deviations[0]), like, further)

    def ends(self, points: Tensor, shocks: Tensor) -> Float[Tensor, "path draw coordinate"]:
        return self.space.step(points[:, None, :], self.start, self.end, shocks)

    def discounted(self, value: ValueFunction, ends: Tensor) -> Float[Tensor, "path draw"]:
        return value(ends.flatten(0, 1)).unflatten(0, ends.shape[:2]) * self.discount

    def mean(self, value: ValueFunction, points: Tensor, shocks: Shocks) -> Float[Tensor, " path"]:
        """The expectation from each point, on given shocks. Autograd may differentiate it."""
        return (self.discounted(value, self.ends(points, shocks.values)) * shocks.weights).mean(1)

    def sampled(self, value: ValueFunction, points: Tensor, pairs: int, generator: torch.Generator) -> Tensor:
        """The expectation from each point, on fresh shocks."""
        parts = points.split(max(1, CHUNK // (2 * pairs)))
        return torch.cat([self.mean(value, x, self.shocks(len(x), pairs, generator, x)) for x in parts])

    def greeks(
        self, value: ValueFunction, points: Tensor, shocks: Shocks, by_values: bool = True
    ) -> PathGreeks:
        """The expectation with its whole gradient and Hessian, from one copy of the shocks, in float64.

        With `by_values` the derivatives are likelihood ratios, which see jumps. Else they come from the
        gradient of `value`, which is less noisy on several assets.
        """
        parts = points.split(max(1, CHUNK // shocks.weights.shape[1]))
        estimates = [estimated(self.space, value, part, self.period, shocks, by_values) for part in parts]
        return PathGreeks.joined(estimates).scaled(self.discount)
