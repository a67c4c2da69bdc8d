"""Fitting one date's networks, for one group of a trade's statuses."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from osmhedge.evidence import residual
from osmhedge.evidence.errors import NAMES
from osmhedge.expectation.across_levels import AcrossLevels
from osmhedge.expectation.continuation import Continuation
from osmhedge.expectation.estimators import ValueFunction
from osmhedge.expectation.rules import rule_for
from osmhedge.networks.statuses import SharedNetwork
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.record import Tensors
from osmhedge.training.general import regression
from osmhedge.training.general.exercise import premium_of
from osmhedge.training.general.features import Features
from osmhedge.training.general.gates import Gates
from osmhedge.training.general.networks import Networks
from osmhedge.training.general.points import beside_the_barrier, where_it_bends
from osmhedge.training.general.starting_features import starting_features
from osmhedge.training.general.statuses import spanning_statuses
from osmhedge.training.general.training_set import TrainingSet, training_set
from osmhedge.training.general.units import Origins, inherited_units, new_units
from osmhedge.training.optimizers import DampedGaussNewton
from osmhedge.training.plan import Budget, Plan
from osmhedge.training.schedule import FitDate
from osmhedge.training.solver import Fitter

_WORTHWHILE = 0.02
"""A step that lowers the loss by less than this share has stalled."""
_CLOSE, _WORTHWHILE_WHEN_CLOSE = 1e-5, 0.06
"""Below this loss, in several coordinates, a step must gain this larger share."""
_POOR, _WORTH_OVERTIME, OVERTIME = 5e-5, 0.2, 3
"""Above this loss, a fit that gained this share in two steps may take this many times its steps."""
_STEPS_BETWEEN_RENEWALS = 3
_NUDGE = 1e-4


class GeneralFitter(Fitter):
    """The fitter draws a date's points and labels once. Each step then improves the networks on them."""

    networks: Networks
    optimizer: DampedGaussNewton

    @torch.no_grad()
    def __init__(
        self,
        plan: Plan,
        date: FitDate,
        budget: Budget,
        pool: Tensor,
        later: Continuation | None,
        origins: Origins,
    ) -> None:
        """Labels take the precision of `pool`."""
        parent, analogue, earlier = origins
        problem, period = plan.problem, (date.time, date.source)
        self._problem, self._date, self._budget, self._theta, self._pool = (
            problem,
            date,
            budget,
            plan.theta,
            pool,
        )
        self._generator = generator = stream(problem.seed, date.time)
        self._group = statuses = problem.groups[date.group]
        self._rule, self._mixing = rule_for(problem, period, later, statuses, plan.theta), None
        if len(statuses) > 1:
            statuses, self._mixing = spanning_statuses(
                AcrossLevels.of(problem, period, later, statuses), statuses, generator, pool[:0]
            )

        # The second status is the least like the first, and so has the kinks of them all.
        outline, kink = (
            self._rule.value(statuses[:2][-1]),
            min(date.kink, date.time + problem.space.sharpest(date.time)),
        )
        points = where_it_bends(
            self._rule.step, self._with_touched(outline), kink, budget.points, pool, generator
        )
        gates = Gates(problem, date.time, date.kink, self._group[0])
        if is_watched := problem.terms.is_watched(date.time, self._group[0]):
            points, layer = beside_the_barrier(problem, date.time, kink, points, generator)
            kink = kink if gates.shape_the_barrier else layer
        # Units alone can shape a barrier only if gates do not limit their sharpness.
        gated = gates.blocks if gates.shape_the_barrier or not is_watched else []
        if (
            parent and not date.has_sharp_labels and int(parent["pairs"]) == budget.pairs
        ):  # These are no noisier.
            budget = replace(budget, most_pairs=0)
        self._data = data = training_set(self._rule, statuses, outline, kink, points, budget, generator)

        blocks = starting_features(problem, date.time, budget.detail, kink)
        model = analogue or parent if earlier is None else earlier.tensors
        features = Features.following(*blocks, model, data.points).extended(budget.features, data)
        self.networks = Networks(problem, features, gated, data, budget.moves_features)
        rows, self._targets = self.networks.first_rows, data.labels
        hidden = inherited_units(problem, date, is_watched and not gated, rows, data.points, origins)
        if analogue and earlier is None:
            hidden = regression.select(rows, hidden, data.labels, budget.width)
        self._fit = self.networks.adopted(regression.solve_output(rows, hidden, data.labels))
        for _ in range(0 if earlier else 1 if parent else 4):
            if self._fit.loss > budget.good_enough or not parent:
                self._renew_units()
        self.optimizer = DampedGaussNewton(self.networks.parameters())
        self._steps, self._stalls, self._loss_before_last = 0, 0, 0.0

    def batch(self) -> TrainingSet:
        return self._data

    @torch.no_grad()
    def step(self, batch: TrainingSet, optimizer: Any) -> bool:
        if not self._problem.driver.linear:
            self._add_the_driver(batch)
        before = self._fit.loss
        if self._steps and self._steps % _STEPS_BETWEEN_RENEWALS == 0:
            self._renew_units()
        self._steps += 1
        with_features = self._steps % 2 == 0 and len(self.networks.offsets) > 0
        if self._budget.iterations and (with_features or before > self._budget.good_enough):
            start = self._fit

            def trial() -> float:
                fit = self.networks(batch, self._targets, None if with_features else start.rows)
                self._fit = fit if fit.loss < start.loss else start
                return fit.loss

            self.optimizer.linearise(self.networks.linearised(batch, start, with_features))
            optimizer.step(trial)
        if not (goes_on := self._is_worth_going_on(before)):
            self._fit = self.networks.adopted(regression.polished(self._fit, self._targets))
        return goes_on

    def losses(self) -> dict[str, float]:
        squares, count = self._fit.residual.square() / self._fit.residual.numel(), len(self._data.points)
        terms = zip(NAMES, squares.tensor_split([count, 2 * count], 1), strict=True)
        return {name: float(rows.sum()) for name, rows in terms if rows.numel()}

    def fresh_points(self) -> Tensor | None:
        """Only the dates of the grid report a residual."""
        is_on_grid = self._date.time in self._problem.grid
        return residual.fresh_points(self._problem, self._date.time, self._pool) if is_on_grid else None

    def residual(self, points: Tensor) -> Tensor:
        def waiting(points: Tensor, status: Tensor) -> Tensor:
            if (shared := self._shared()) is None:
                return self.networks.frozen().to(points).price(points)
            return shared.prices(points, status[:, None])[:, 0]

        pairs = max(residual.FEWEST_PAIRS, self._data.pairs * self._problem.tuning.is_1d)
        return residual.residual(self._rule, waiting, self._group, points, pairs)[None]

    @torch.no_grad()
    def result(self) -> Tensors:
        network, points = self.networks.frozen(), self._data.points
        result = (self._shared() or network).tensors() | self.networks.features.tensors()
        result |= {"pairs": torch.tensor(self._data.pairs), "loss": points.new_tensor([self._fit.loss])}
        result["noise"] = points.new_tensor(self._data.noise)
        has_a_choice = self._problem.terms.product.holder_status in self._group
        premium = premium_of(self._rule, network.price, points) if has_a_choice else None
        return result if premium is None else result | {"premium": premium.tensor()}

    def _with_touched(self, value: ValueFunction) -> ValueFunction:
        """`value`, with the kinks that a knock-in would bring. The features have them, so points must too."""
        barrier, status = self._problem.terms.product.barrier, self._group[0]
        if barrier is None or barrier.after is None or barrier.after[status] in self._group:
            return value
        touched = self._rule.value(barrier.after[status])
        return lambda points: value(points) + touched(points) / 2

    def _shared(self) -> SharedNetwork | None:
        if self._mixing is None:
            return None
        return SharedNetwork(
            self.networks.frozen(), self.networks.outputs(), self._mixing.to(self._data.points)
        )

    def _is_worth_going_on(self, before: float) -> bool:
        """A fit stops once it is close, has stalled, or has used its steps. `before` is the last loss."""
        loss, budget, date, is_1d = self._fit.loss, self._budget, self._date, self._problem.tuning.is_1d
        is_close = not is_1d and budget.good_enough > 0 and loss < _CLOSE
        worthwhile = _WORTHWHILE_WHEN_CLOSE if is_close else _WORTHWHILE
        self._stalls = 0 if loss < (1 - worthwhile) * before else self._stalls + 1
        patience = 4 if date.parent is None or is_1d else 1 if is_close and not date.has_sharp_labels else 2
        is_done = loss <= budget.good_enough and (self._problem.driver.linear or self._steps > 1)
        is_gaining = not is_1d and _POOR < loss < (1 - _WORTH_OVERTIME) * self._loss_before_last
        self._loss_before_last = before
        return (
            not is_done
            and self._stalls < patience
            and self._steps < budget.iterations * (OVERTIME if is_gaining else 1)
        )

    def _renew_units(self) -> None:
        """Offer new units where the fit is worst, and keep the best of old and new.

        Gradient steps alone cannot move a unit to a kink that appears far from it.
        """
        fit, width = self._fit, self._budget.width
        offered = new_units(
            fit, self.networks.whitening.matrix, width, self._problem.tuning.is_1d, self._generator
        )
        kept = regression.select(fit.rows, torch.cat([fit.hidden, offered]), self._targets, width)
        trial = regression.solve_output(fit.rows, kept, self._targets)
        if trial.loss < fit.loss or len(fit.hidden) == 0:
            self._fit = self.networks.adopted(trial)

    def _add_the_driver(self, data: TrainingSet) -> None:
        """Add to the labels the non-linear driver's term at this date, as the current networks give it.

        Its slope, f_x + f_y delta + f_z gamma, is the driver of the Malliavin BSDE. A central difference
        gives that without forming gamma.
        """
        network, step = self.networks.frozen(), self._rule.step
        up, down = (
            self._problem.excess(step.start, step.period, points, network.greeks(points, 1))
            for points in (data.points + _NUDGE * data.directions, data.points - _NUDGE * data.directions)
        )
        terms = torch.cat([self._theta * (up + down) / 2 * data.weight, (up - down) / (2 * _NUDGE)])
        self._targets = data.labels.clone()
        self._targets[0, : len(terms)] += step.years * terms / data.scale
        self._fit = self.networks.adopted(
            regression.solve_output(self._fit.rows, self._fit.hidden, self._targets)
        )
