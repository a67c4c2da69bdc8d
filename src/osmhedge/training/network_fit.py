"""Fitting one date's networks under the fast solver."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from osmhedge.expectation.continuation import Continuation
from osmhedge.expectation.group_step import GroupStep
from osmhedge.expectation.problem import Problem
from osmhedge.inputs import dates
from osmhedge.networks.features.blocks import feature_values
from osmhedge.networks.network import Network
from osmhedge.networks.statuses import SharedNetwork
from osmhedge.numerics import draws
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.record import Tensors
from osmhedge.training import regression
from osmhedge.training.barrier_states import beside
from osmhedge.training.exercise import premium_of
from osmhedge.training.feature_fit import Features, patterns_of
from osmhedge.training.samples import Pairs, draw_points, training_set
from osmhedge.training.schedule import FitDate
from osmhedge.training.solver import TERMS
from osmhedge.training.starting_features import starting_features

_WORTHWHILE = 0.02
"""A step that lowers the loss by less than this share has stalled."""
_CLOSE, _WORTHWHILE_WHEN_CLOSE = 1e-5, 0.06
"""Below this loss, on several assets, a step must gain more."""
_POOR, _WORTH_OVERTIME, OVERTIME = 5e-5, 0.2, 3
"""Above this loss, a fit that gained this share in two steps may take this many times its steps."""
_STEPS_BETWEEN_RENEWALS = 3
_NUDGE = 1e-4
_LINE_STEEPNESS, _STEEPNESS = 1.5, 1.3
"""The sharpest new unit, over a kink blurred until the next event. Too blunt a unit would never find it."""


@dataclass(frozen=True)
class Budget:
    """The effort spent on one date."""

    width: int
    detail: int
    features: int
    """How many to have, where there are candidates."""
    points: int
    pairs: Pairs
    iterations: int
    good_enough: float
    """The loss at which to stop."""
    moves_features: bool = True


class NetworkFit:
    """Draws a date's points and labels once; each `step` then improves the networks on them."""

    @torch.no_grad()
    def __init__(
        self,
        problem: Problem,
        date: FitDate,
        source: Continuation | None,
        parent: Tensors,
        twin: Tensors,
        budget: Budget,
        theta: float,
        pool: Tensor,
    ) -> None:
        """Labels are drawn in the precision of `pool`, which has the date's states."""
        self.problem, self.date, self.budget = problem, date, budget
        self.like = like = pool.new_empty(0, dtype=torch.float64)
        # A step across a jump has no gradient for the later date's driver.
        self.theta = theta if not problem.terms.product.has_levels else 1.0
        self.source, self.generator = source, stream(problem.seed, date.time)
        self.statuses, is_line = problem.groups[date.group], problem.space.size == 1
        period = date.time, date.source
        targets = GroupStep.of(problem, period, source, self.statuses, self.theta, self.generator, pool[:0])
        self.mixing, self.is_watched = targets.mixing, problem.terms.is_watched(date.time, self.statuses[0])
        kink = min(date.kink, date.time + problem.space.sharpest(date.time))
        points = draw_points(targets.outline, kink, budget.points, pool, self.generator)
        if self.is_watched and (barrier := problem.terms.product.barrier) is not None:
            points = beside(barrier, problem, date.time, points, self.generator)
            # The value is as sharp as shortly before an event, but beside one continuous face.
            corner = (kink - date.time) / (1 if is_line else 8)
            kink = min(kink, date.time + (2 * (barrier.wait(date.time) or 0.0) or corner))
        pairs = budget.pairs
        if parent and not date.fresh and int(parent["pairs"]) == pairs.least:  # These labels are no noisier.
            pairs = replace(pairs, most=pairs.least)
        self.data = data = training_set(targets, kink, points, pairs, self.generator)
        self.features = Features.following(
            *starting_features(problem, date.time, date.kink, budget.detail, kink), twin or parent, like
        )
        self.features = self.features.extended(
            budget.features, data.points, data.directions, data.prices, data.slopes
        )
        self._first_blocks = self.features.blocks
        rows, self.whitening = data.rows(self.features.blocks)
        self.targets, self.damping, self.steps_taken, self.stalls = data.labels, 1e-4, 0, 0

        self._before_last = 0.0
        hidden = self._from_parent(rows, parent) if parent else rows.features[:0]
        if twin:
            hidden = torch.cat([hidden, self._from_twin(rows, twin)])
            hidden = regression.select(rows, hidden, self.targets, budget.width)
        self.fit = regression.solve_output(rows, hidden, self.targets)
        for _ in range(1 if parent else 4):
            if self.fit.loss > budget.good_enough or not parent:
                self._renew_units()

    @torch.no_grad()
    def step(self) -> bool:
        if not self.problem.driver.linear:
            self._update_implicit_part()
        before, budget = self.fit.loss, self.budget
        if self.steps_taken and self.steps_taken % _STEPS_BETWEEN_RENEWALS == 0:
            self._renew_units()
        self.steps_taken += 1
        if self.steps_taken % 2 == 0 and budget.moves_features and len(self.patterns):
            self._move_features()
        elif before > budget.good_enough:
            self.fit, self.damping, _ = regression.gauss_newton(self.fit, self.targets, self.damping)
        is_line = self.problem.space.size == 1
        is_close = not is_line and budget.good_enough > 0 and self.fit.loss < _CLOSE
        worthwhile = _WORTHWHILE_WHEN_CLOSE if is_close else _WORTHWHILE
        self.stalls = 0 if self.fit.loss < (1 - worthwhile) * before else self.stalls + 1
        patience = 4 if self.date.parent is None or is_line else 1 if is_close and not self.date.fresh else 2
        is_done = self.fit.loss <= budget.good_enough and (self.problem.driver.linear or self.steps_taken > 1)
        is_gaining = not is_line and _POOR < self.fit.loss < (1 - _WORTH_OVERTIME) * self._before_last
        self._before_last = before
        most = budget.iterations * (OVERTIME if is_gaining else 1)
        return not is_done and self.stalls < patience and self.steps_taken < most

    @cached_property
    def patterns(self) -> Tensor:
        problem = self.problem
        return patterns_of(problem.space.over(0.0, problem.terms.maturity), self._first_blocks).to(self.like)

    def losses(self) -> dict[str, float]:
        squares, count = self.fit.residual.square() / self.fit.residual.numel(), len(self.data.points)
        terms = zip(TERMS, squares.tensor_split([count, 2 * count], 1), strict=True)
        return {name: float(rows.sum()) for name, rows in terms if rows.numel()}

    def result(self) -> Tensors:
        network, outputs = self.network(), self._outputs()
        shared = network if self.mixing is None else SharedNetwork(network, outputs, self.mixing.to(outputs))
        result = {
            **shared.tensors(),
            **self.features.tensors(),
            "pairs": torch.tensor(self.data.pairs),
            "loss": self.like.new_tensor([self.fit.loss]),
        }
        if self.problem.terms.product.holder_status not in self.statuses:
            return result
        with torch.no_grad():
            period = self.date.time, self.date.source
            premium = premium_of(self.problem, period, network.price, self.source, self.data.points)
        return result if premium is None else result | {"premium": premium.tensor()}

    def network(self) -> Network:
        """The fit's first output, with the whitening and the labels' scale folded into its weights."""
        hidden, whitening = self.fit.hidden, self.whitening
        weights = torch.cat([hidden[:, :-1] @ whitening.matrix.T, hidden[:, -1:]], 1)
        return Network(self.features.blocks, whitening.centre, weights, self._outputs()[0])

    def _outputs(self) -> Tensor:
        width, count = self.fit.hidden.shape
        heights, direct, constant = (self.fit.output * self.data.scale).split([width, count - 1, 1], 1)
        return torch.cat([heights, direct @ self.whitening.matrix.T, constant], 1)

    def _from_parent(self, rows: regression.Rows, parent: Tensors) -> Tensor:
        """Transfer learning: the parent's units, carried to this date."""
        assert self.date.parent is not None
        space, terms, time = self.problem.space, self.problem.terms, self.date.time
        # An American's boundary neither drifts nor blurs, and nor does a barrier.
        is_still = self.is_watched or (terms.american and not dates.contains(terms.kinks, self.date.source))
        then = time if is_still else self.date.parent
        ahead = space.carried(self.data.points, time, then)[0] if then != time else self.data.points
        return self._inherited(rows, parent, ahead, space.clock.integral(time, then))

    def _from_twin(self, rows: regression.Rows, twin: Tensors) -> Tensor:
        assert self.date.twin is not None
        left, events = self.problem.space.clock.integral, self.problem.terms.events
        sooner = left(self.date.twin, dates.within(events, self.date.twin, events[-1])[0])
        blur = 0.0 if self.is_watched else left(self.date.time, self.date.kink) - sooner
        return self._inherited(rows, twin, self.data.points, blur)

    def _inherited(self, rows: regression.Rows, tensors: Tensors, ahead: Tensor, blur: float) -> Tensor:
        """Another network's units at `ahead`, in this date's features, blurred for this much of the clock."""
        space, parent = self.problem.space, Network.from_tensors(tensors).to(self.like)
        features = feature_values(parent.blocks, ahead) - parent.centre
        inputs = features @ parent.hidden[:, :-1].T + parent.hidden[:, -1]
        basis = rows.features * rows.weight[:, None].square()
        gram = basis.T @ rows.features
        gram.diagonal().add_(1e-9)
        hidden = torch.linalg.solve(gram, basis.T @ inputs).T
        # Where vol varies, a unit may be sharp because it is where vol is low.
        share = space.is_exact * blur / space.clock.integral(self.date.time, self.date.kink)
        variance = (1 + share * regression.sharpness(rows, hidden).square()).clamp(
            min=1 / (1 - min(share, 0))
        )
        return regression.blunt(rows, hidden / variance.sqrt()[:, None])

    def _move_features(self) -> None:
        data, features, patterns = self.data, self.features, self.patterns
        steps = (data.directions, data.moves)
        derivatives = features.jacobian(
            self.fit.rows, self.fit, self.whitening.matrix, data.points, steps, patterns
        )

        def rows(change: Tensor) -> regression.Rows:
            return data.rows(features.moved(change, patterns).blocks, self.whitening)[0]

        self.fit, self.damping, change = regression.gauss_newton(
            self.fit, self.targets, self.damping, (derivatives, rows)
        )
        if change is not None:
            self.features = features.moved(change, patterns)

    def _renew_units(self) -> None:
        """Offer new units where the fit is worst, and keep the best of old and new.

        Gradient steps alone cannot move a unit to a kink that appears far from it.
        """
        rows, candidates = self.fit.rows, torch.cat([self.fit.hidden, self._new_units()])
        kept = regression.select(rows, candidates, self.targets, self.budget.width)
        trial = regression.solve_output(rows, kept, self.targets)
        if trial.loss < self.fit.loss or len(self.fit.hidden) == 0:
            self.fit = trial

    def _new_units(self) -> Tensor:
        """Each faces the way of one feature or of an old unit, turned a little, at a random sharpness."""
        rows, count, generator = self.fit.rows, self.budget.width, self.generator
        errors = self.fit.residual[:, : 2 * len(rows.features)].unflatten(1, (2, -1)).square().sum((0, 1))
        chosen = draws.choose(errors, count, generator)
        places = rows.features[chosen, :-1]
        known = torch.cat([torch.linalg.pinv(self.whitening.matrix).T, self.fit.hidden[:, :-1]])
        facing = known[torch.randint(len(known), (count,), generator=generator).to(known.device)]
        noise = torch.randn(count, facing.shape[1] + 1, generator=generator).to(facing)
        turn = noise[:, 1:] * (1.5 * noise[:, :1] - 3).exp().clamp(max=1)
        if self.data.points.shape[1] == 1:  # There the features differ by orders of magnitude.
            turn = 0 * turn
        facing = torch.nn.functional.normalize(torch.nn.functional.normalize(facing) + turn)
        units = torch.cat([facing, -(facing * places).sum(1, keepdim=True)], 1)
        share = torch.rand(count, generator=generator).to(units)
        if self.data.points.shape[1] == 1:
            steepest = rows.blur / (rows.moved[chosen] * units).sum(1).abs().clamp(min=1e-12)
            blunter = (min(rows.sharpest, 1) / 3) ** share**2
            return regression.blunt(rows, units * (_LINE_STEEPNESS * steepest * blunter)[:, None])
        steepest = (30 / regression.sharpness(rows, 30 * units)).clamp(1, 1e5)
        return regression.blunt(rows, units * (_STEEPNESS * steepest ** share.sqrt())[:, None])

    def _update_implicit_part(self) -> None:
        """Add the non-linear driver's term at this date, as the current networks give it.

        Its slope, f_x + f_y delta + f_z gamma, is the driver of the Malliavin BSDE. A central difference
        gives that without forming gamma.
        """
        data, network = self.data, self.network()
        up, down = (
            self.problem.excess(
                self.date.time, (self.date.time, self.date.source), points, network.greeks(points, 1)
            )
            for points in (data.points + _NUDGE * data.directions, data.points - _NUDGE * data.directions)
        )
        terms = torch.cat([self.theta * (up + down) / 2 * data.weight, (up - down) / (2 * _NUDGE)])
        self.targets = data.labels.clone()
        self.targets[0, : len(terms)] += (self.date.source - self.date.time) * terms / data.scale
        self.fit = regression.solve_output(self.fit.rows, self.fit.hidden, self.targets)
