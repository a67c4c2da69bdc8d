"""The rules for a value whose jumps, if it has any, lie at no known level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from osmhedge.contracts.events import Statuses
from osmhedge.expectation.estimators import ValueFunction
from osmhedge.expectation.rule import APART, Labels, Rule
from osmhedge.numerics.draws import CHUNK, Shocks
from osmhedge.numerics.greeks import PathGreeks, gradient


@dataclass(frozen=True)
class Pathwise(Rule):
    """The paper's labels: the later value, and its gradient pulled back through the step."""

    jumps: bool = False
    """Whether the later value is discontinuous."""
    explicit: float = 0.0
    """1 - ϑ_y, the weight of the later date's driver in the label of the price."""

    def mean(self, points: Tensor, status: Statuses, pairs: int, generator: torch.Generator) -> Tensor:
        means = torch.zeros_like(points[:, 0])
        for one in status.unique().tolist():
            means[status == one] = self.step.sampled(self.value(one), points[status == one], pairs, generator)
        return means

    def labels(
        self,
        points: Tensor,
        statuses: Sequence[int],
        directions: Tensor,
        pairs: int,
        generator: torch.Generator,
    ) -> Labels:
        state = generator.get_state()
        each = [
            self._of(self.value(x), points, directions, pairs, generator.set_state(state)) for x in statuses
        ]
        price, slope, curvature = zip(*((x.price, x.slope, x.curvature) for x in each), strict=True)
        return Labels(torch.stack(price), torch.stack(slope), torch.stack(curvature), each[0].move)

    def _of(
        self, value: ValueFunction, points: Tensor, directions: Tensor, pairs: int, generator: torch.Generator
    ) -> Labels:
        """The labels of one status, in the points' precision."""
        space, size = self.step.space, max(1, CHUNK // (2 * pairs))
        shocks = partial(self.step.shocks, pairs=pairs, generator=generator, like=points)
        chunks = zip(points.split(size), directions.split(size), strict=True)
        parts = [self._on_shocks(value, x, d, shocks(len(x))) for x, d in chunks]
        columns = zip(*((x.price, x.slope, x.curvature, x.move) for x in parts), strict=True)
        labels = Labels(*map(torch.cat, columns))
        if space.is_exact or not space.steps_far or self.jumps:
            return labels
        # Where the vol varies with the spots, the later gamma's mean is not today's.
        count = len(points) // self.problem.tuning.curved_one_in
        rows = zip(*(x[:count].split(size // 2 or 1) for x in (points, directions, labels.move)), strict=True)
        curvature = [self._change_of_slope(value, x, d, move, shocks(len(x))) for x, d, move in rows]
        return replace(labels, curvature=torch.cat(curvature))

    def _on_shocks(self, value: ValueFunction, points: Tensor, directions: Tensor, shocks: Shocks) -> Labels:
        step, weights = self.step, shocks.weights / shocks.weights.shape[1]
        with torch.enable_grad():
            start = points.detach().requires_grad_()
            ends = step.ends(start, shocks.values)
            values = step.discounted(value, ends)
            gradients = gradient(values, ends)
            # Pulling the gradients back through the step applies its Malliavin derivative.
            (pulled,) = torch.autograd.grad(ends, start, gradients * weights[:, :, None])
        ends, values = ends.detach(), values.detach()
        if self.explicit:
            values = values + self.explicit * step.years * self._later_driver(ends, values, gradients)
        price = (values * weights).sum(1)

        # Γ δ is half the difference of the gradients at x ± δ. The pairs combine into one move δ.
        pairs = weights.shape[1] // 2
        moves = ends[:, :pairs] - ends[:, pairs:]
        lean = _dot(moves, directions / step.moves.vols.to(points) ** 2)
        mix = lean * weights[:, :pairs]
        mix = mix / (2 * (mix * lean).sum(1, keepdim=True)).sqrt().clamp(min=1e-30)
        move = (mix[:, None, :] @ moves)[:, 0]
        if self.jumps:
            return Labels(
                price, self._slope_across_a_jump(value, points, directions, shocks), price[:0], move
            )
        curvature = (mix * _dot(gradients[:, :pairs] - gradients[:, pairs:], directions)).sum(1)
        return Labels(price, (pulled * directions).sum(1), curvature, move)

    def _later_driver(self, ends: Tensor, values: Tensor, gradients: Tensor) -> Tensor:
        """The driver's part beyond discounting at the step's end, discounted."""
        step, discount = self.step, self.step.discount
        greeks = PathGreeks.of(values.flatten() / discount, gradients.flatten(0, 1) / discount)
        return discount * self.problem.excess(step.end, step.period, ends.flatten(0, 1), greeks).view_as(
            values
        )

    def _slope_across_a_jump(
        self, value: ValueFunction, points: Tensor, directions: Tensor, shocks: Shocks
    ) -> Tensor:
        """A difference under common shocks, as gradients along paths miss a jump."""
        deviations = self.step.moves.deviations.to(points)
        bump = self.problem.tuning.jump_bump / (directions / deviations).square().mean(1).sqrt()
        up, down = (self.step.mean(value, points + x * bump[:, None] * directions, shocks) for x in (1, -1))
        return (up - down) / (2 * bump)

    def _change_of_slope(
        self, value: ValueFunction, points: Tensor, directions: Tensor, move: Tensor, shocks: Shocks
    ) -> Tensor:
        """The label of gamma as a difference of two labels of delta, under common shocks."""
        apart, twice = torch.cat([points + APART * move, points - APART * move]), shocks.repeated(2)
        up, down = PathGreeks.by_autograd(lambda x: self.step.mean(value, x, twice), apart, 1).delta.chunk(2)
        return ((up - down) * directions).sum(1) / (2 * APART)


class Quadrature(Pathwise):
    """The rule for a step that takes one shock: an even grid, with likelihood ratios for delta and gamma."""

    def _of(
        self, value: ValueFunction, points: Tensor, directions: Tensor, pairs: int, generator: torch.Generator
    ) -> Labels:
        points, direction = points.double(), directions.double()[:, 0]
        greeks = self.step.greeks(value, points, self.step.nodes(2 * pairs, points))
        move = min(float(self.step.moves.deviations), 1)
        slope, curvature = greeks.delta[:, 0] * direction, greeks.gamma[:, 0, 0] * direction * move
        return Labels(greeks.price, slope, curvature, torch.full_like(points, move))


def _dot(vectors: Tensor, direction: Tensor) -> Tensor:
    return (vectors * direction[:, None, :]).sum(2)
