"""One-step Malliavin labels: what price, delta and gamma at one date must average to."""

from dataclasses import dataclass, fields, replace

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.expectation import step_greeks as quadrature
from osmhedge.expectation.problem import Problem
from osmhedge.expectation.step_greeks import ValueFunction
from osmhedge.markets.drivers import Period
from osmhedge.markets.state_space import Moves
from osmhedge.numerics import draws
from osmhedge.numerics.draws import CHUNK, Shocks
from osmhedge.numerics.greeks import PathGreeks, gradient

_NODES = 48
APART = 0.2
"""The share of a step's move, to each side, over which a slope's change labels gamma."""


def curved_one_in(size: int) -> int:
    """One in this many points has a row for gamma, in a space of this size."""
    return 1 if size == 1 else 4


@dataclass(frozen=True)
class Labels:
    """Unbiased samples of V, of direction · ∇V, and of direction · ∇²V move, at some points."""

    price: Float[Tensor, "*output path"]
    slope: Float[Tensor, "*output path"]
    curvature: Float[Tensor, "*output _path"]
    """Empty across a jump, in more than one dimension."""
    move: Float[Tensor, "path coordinate"]


@dataclass(frozen=True)
class Step:
    """From one date to a later one, at which the value is known."""

    problem: Problem
    time: float
    end: float
    value: ValueFunction
    jumps: bool = False
    """Whether that value is discontinuous."""
    explicit: float = 0.0
    """1 - ϑ_y: the weight of the later date's driver in the price label."""

    @property
    def period(self) -> Period:
        return self.time, self.end

    @property
    def dt(self) -> float:
        return self.end - self.time

    @property
    def moves(self) -> Moves:
        return self.problem.space.over(self.time, self.end)

    @property
    def discount(self) -> float:
        return self.problem.model.discount(self.time, self.end)

    def shocks(self, count: int, pairs: int, generator: torch.Generator, like: Tensor) -> Shocks:
        space, total = self.problem.space, self.problem.space.shocks(self.time, self.end)
        size = space.size if space.steps_far else total
        return draws.spread_over_legs(size, total, count, pairs, generator, like)

    def following(self, points: Tensor, shocks: Tensor) -> Float[Tensor, "path draw coordinate"]:
        return self.problem.space.step(points[:, None, :], self.time, self.end, shocks)

    def outcomes(self, following: Tensor) -> Float[Tensor, "path draw"]:
        """The discounted later values."""
        values = self.value(following.flatten(0, 1)).unflatten(0, following.shape[:2])
        return values * self.discount

    def mean(self, points: Tensor, shocks: Shocks) -> Float[Tensor, " path"]:
        return (self.outcomes(self.following(points, shocks.values)) * shocks.weights).mean(1)

    def expectation(self, points: Tensor, pairs: int, generator: torch.Generator) -> Float[Tensor, " path"]:
        parts = points.split(max(1, CHUNK // (2 * pairs)))
        return torch.cat([self.mean(part, self.shocks(len(part), pairs, generator, part)) for part in parts])

    def labels(self, points: Tensor, directions: Tensor, pairs: int, generator: torch.Generator) -> Labels:
        """Labels from `pairs` antithetic steps out of each point, in the points' precision."""
        if self.problem.space.takes_quadrature(*self.period) and not self.explicit:
            return self._labels_on_a_line(points.double(), directions.double(), pairs)
        size = max(1, CHUNK // (2 * pairs))
        parts = [
            self._labels(part, direction, self.shocks(len(part), pairs, generator, part))
            for part, direction in zip(points.split(size), directions.split(size), strict=True)
        ]
        labels = Labels(*(torch.cat([getattr(x, field.name) for x in parts]) for field in fields(Labels)))
        if self.problem.space.is_exact or not self.problem.space.steps_far or self.jumps:
            return labels
        # Where the vol varies with the spots, the later gamma's mean is not today's.
        count, move = len(points) // curved_one_in(points.shape[1]), labels.move
        rows = zip(*(x[:count].split(size // 2 or 1) for x in (points, directions, move)), strict=True)
        curvature = [self._curvature(x, d, m, self.shocks(len(x), pairs, generator, x)) for x, d, m in rows]
        return replace(labels, curvature=torch.cat(curvature))

    def _curvature(self, points: Tensor, directions: Tensor, move: Tensor, shocks: Shocks) -> Tensor:
        """By a difference of slopes, under common shocks."""
        twice = Shocks(shocks.values.repeat(2, 1, 1), shocks.weights.repeat(2, 1))
        apart = torch.cat([points + APART * move, points - APART * move])
        up, down = PathGreeks.by_autograd(lambda x: self.mean(x, twice), apart, 1).delta.chunk(2)
        return ((up - down) * directions).sum(1) / (2 * APART)

    def on_a_line(self, points: Tensor, nodes: int = _NODES) -> PathGreeks:
        """The discounted expectation by quadrature, where the space `takes_quadrature`."""
        space = self.problem.space
        shocks = quadrature.line_shocks(space, self.period, nodes, points)
        return quadrature.expected(space, self.value, points, self.period, shocks, True).scaled(self.discount)

    def _labels_on_a_line(self, points: Tensor, directions: Tensor, pairs: int) -> Labels:
        greeks, move = self.on_a_line(points, 2 * pairs), min(float(self.moves.deviations), 1)
        slope, curvature = (
            greeks.delta[:, 0] * directions[:, 0],
            greeks.gamma[:, 0, 0] * directions[:, 0] * move,
        )
        return Labels(greeks.price, slope, curvature, torch.full_like(points, move))

    def _labels(self, points: Tensor, directions: Tensor, shocks: Shocks) -> Labels:
        weights = shocks.weights / shocks.weights.shape[1]
        with torch.enable_grad():
            start = points.detach().requires_grad_()
            following = self.following(start, shocks.values)
            outcomes = self.outcomes(following)
            gradients = gradient(outcomes, following)
            # Pulling the gradients back through the step applies its Malliavin derivative.
            (pulled,) = torch.autograd.grad(following, start, gradients * weights[:, :, None])
        following, outcomes = following.detach(), outcomes.detach()
        if self.explicit:
            outcomes = outcomes + self.explicit * self.dt * self._later_excess(following, outcomes, gradients)
        price = (outcomes * weights).sum(1)

        # Γ δ is the half-difference of the gradients. The pairs combine into one move along `directions`.
        pairs = weights.shape[1] // 2
        moves = following[:, :pairs] - following[:, pairs:]
        lean = _dot(moves, directions / self.moves.vols.to(points) ** 2)
        mix = lean * weights[:, :pairs]
        mix = mix / (2 * (mix * lean).sum(1, keepdim=True)).sqrt().clamp(min=1e-30)
        move = (mix[:, None, :] @ moves)[:, 0]
        if self.jumps:
            return Labels(price, self._difference(points, directions, shocks), price[:0], move)
        curvature = (mix * _dot(gradients[:, :pairs] - gradients[:, pairs:], directions)).sum(1)
        return Labels(price, (pulled * directions).sum(1), curvature, move)

    def _later_excess(self, following: Tensor, outcomes: Tensor, gradients: Tensor) -> Tensor:
        discount = self.discount
        greeks = PathGreeks.of(outcomes.flatten() / discount, gradients.flatten(0, 1) / discount)
        excess = self.problem.excess(self.end, self.period, following.flatten(0, 1), greeks)
        return discount * excess.view_as(outcomes)

    def _difference(self, points: Tensor, directions: Tensor, shocks: Shocks) -> Tensor:
        """The slope across a jump, which pathwise gradients miss, by a difference under common shocks."""
        deviations = self.moves.deviations.to(points)
        # In standard deviations of the step. Where the draws are no lattice, noise outweighs the bias.
        half_width = 0.1 if points.shape[1] <= 2 else 0.3
        bump = half_width / (directions / deviations).square().mean(1).sqrt()
        up, down = (self.mean(points + sign * bump[:, None] * directions, shocks) for sign in (1, -1))
        return (up - down) / (2 * bump)


def _dot(vectors: Tensor, direction: Tensor) -> Tensor:
    return (vectors * direction[:, None, :]).sum(2)
