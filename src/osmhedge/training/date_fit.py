"""Fitting one date's networks under the fast solver."""

from dataclasses import dataclass

import torch
from torch import Tensor

from osmhedge import draws
from osmhedge.contracts.blocks import feature_values
from osmhedge.pricing.network import Network
from osmhedge.pricing.record import Tensors
from osmhedge.seeds import stream
from osmhedge.training import regression
from osmhedge.training.labels import Step
from osmhedge.training.problem import Problem
from osmhedge.training.samples import draw_points, training_set
from osmhedge.training.schedule import Stop

_WORTHWHILE = 0.01
"""A step that lowers the loss by less than this share has stalled."""
_STEPS_BETWEEN_RENEWALS = 3
_NUDGE = 1e-4


@dataclass(frozen=True)
class Budget:
    """The effort spent on one date."""

    width: int
    features: int
    points: int
    pairs: int
    iterations: int


class DateFit:
    """Draws a date's points and labels once; each `step` then improves the networks on them."""

    @torch.no_grad()
    def __init__(
        self,
        problem: Problem,
        stop: Stop,
        source: Network | None,
        parent: Network | None,
        budget: Budget,
        theta: float,
        like: Tensor,
    ) -> None:
        self.problem, self.stop, self.budget, self.theta, self.like = problem, stop, budget, theta, like
        self.generator = stream(problem.seed, stop.time)
        step = Step(
            problem,
            stop.time,
            stop.source - stop.time,
            problem.value(stop.source, source.pricer() if source else None),
            problem.jumps_at(stop.source),
            explicit=0.0 if problem.driver.linear else 1 - theta,
        )
        pool_size = budget.points * (8 if stop.fresh else 2 if stop.source == stop.kink else 1)
        points = draw_points(step, budget.points, pool_size, self.generator, like.float())
        blocks = problem.blocks(stop.time, stop.kink, budget.features)
        self.data = training_set(step, blocks, stop.kink, points, budget.pairs, self.generator)
        self.rows, self.targets = self.data.rows, self.data.labels
        self.damping, self.steps_taken, self.stalls = 1e-4, 0, 0

        hidden = self.rows.features[:0] if parent is None else self._inherit(parent)
        self.fit = regression.solve_output(self.rows, hidden, self.targets)
        for _ in range(4 if parent is None else 1):
            self._renew_units()

    @torch.no_grad()
    def step(self) -> bool:
        if not self.problem.driver.linear:
            self._update_implicit_part()
        before = self.fit.loss
        if self.steps_taken and self.steps_taken % _STEPS_BETWEEN_RENEWALS == 0:
            self._renew_units()
        self.fit, self.damping = regression.gauss_newton(self.rows, self.fit, self.targets, self.damping)
        self.steps_taken += 1
        self.stalls = 0 if self.fit.loss < (1 - _WORTHWHILE) * before else self.stalls + 1
        patience = 4 if self.stop.parent is None else 2 if self.stop.fresh else 1
        return self.stalls < patience and self.steps_taken < self.budget.iterations

    def result(self) -> Tensors:
        return {**self.network().tensors(), "loss": self.like.new_tensor([self.fit.loss])}

    def network(self) -> Network:
        """The fit, with the whitening and the labels' scale folded into its weights."""
        data, hidden = self.data, self.fit.hidden
        heights, direct, constant = (self.fit.output * data.scale).split(
            [len(hidden), hidden.shape[1] - 1, 1]
        )
        return Network(
            data.blocks,
            data.centre,
            torch.cat([hidden[:, :-1] @ data.whitening.T, hidden[:, -1:]], 1),
            torch.cat([heights, data.whitening @ direct, constant]),
            torch.stack([data.points.amin(0), data.points.amax(0)]),
        )

    def _inherit(self, parent: Network) -> Tensor:
        """Transfer learning: the parent's units, written in this date's features."""
        features = feature_values(parent.blocks, self.data.points) - parent.centre
        inputs = features @ parent.hidden[:, :-1].T + parent.hidden[:, -1]
        basis = self.rows.features * self.rows.weight[:, None].square()
        gram = basis.T @ self.rows.features
        gram.diagonal().add_(1e-9)
        return regression.blunt(self.rows, torch.linalg.solve(gram, basis.T @ inputs).T)

    def _renew_units(self) -> None:
        """Offer new units where the fit is worst, and keep the best of old and new.

        Gradient steps alone cannot move a unit to a kink that appears far from it.
        """
        candidates = torch.cat([self.fit.hidden, self._new_units()])
        kept = regression.select(self.rows, candidates, self.targets, self.budget.width)
        trial = regression.solve_output(self.rows, kept, self.targets)
        if trial.loss < self.fit.loss or len(self.fit.hidden) == 0:
            self.fit = trial

    def _new_units(self) -> Tensor:
        """Each faces the way of one feature or of an old unit, turned a little, at a random sharpness."""
        rows, count, generator = self.rows, self.budget.width, self.generator
        errors = self.fit.residual[: 2 * len(rows.features)].view(2, -1).square().sum(0)
        places = rows.features[draws.choose(errors, count, generator), :-1]
        known = torch.cat([torch.linalg.pinv(self.data.whitening).T, self.fit.hidden[:, :-1]])
        facing = known[torch.randint(len(known), (count,), generator=generator).to(known.device)]
        noise = torch.randn(count, facing.shape[1] + 1, generator=generator).to(facing)
        turn = noise[:, 1:] * (1.5 * noise[:, :1] - 3).exp().clamp(max=1)
        facing = torch.nn.functional.normalize(torch.nn.functional.normalize(facing) + turn)
        units = torch.cat([facing, -(facing * places).sum(1, keepdim=True)], 1)
        steepest = (30 / regression.sharpness(rows, 30 * units)).clamp(1, 1e5)
        share = torch.rand(count, generator=generator).to(units).sqrt()
        return regression.blunt(rows, units * (1.3 * steepest**share)[:, None])

    def _update_implicit_part(self) -> None:
        """Add the non-linear driver's term at this date, as the current networks give it.

        Its slope, f_x + f_y delta + f_z gamma, is the driver of the Malliavin BSDE. A central difference
        gives that without forming gamma.
        """
        data, network = self.data, self.network()
        up, down = (
            self.problem.excess(self.stop.time, points, network.quote(points, 1))
            for points in (data.points + _NUDGE * data.directions, data.points - _NUDGE * data.directions)
        )
        terms = torch.cat([self.theta * (up + down) / 2, (up - down) / (2 * _NUDGE)])
        self.targets = data.labels.clone()
        self.targets[: len(terms)] += (
            (self.stop.source - self.stop.time) * terms * self.rows.weight.repeat(2) / data.scale
        )
        self.fit = regression.solve_output(self.rows, self.fit.hidden, self.targets)
