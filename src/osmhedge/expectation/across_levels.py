"""The rule for a step across a product's levels or its barrier, with the jumps integrated out.

Along one direction of the shocks, ξ, all the spots move together, so the index meets each level at a known ξ.
A draw adds each jump there, times the chance of lying above it less whether it does. That term has no mean,
and makes the draw a continuous function of its start, so that a narrow difference gives its slope.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor

from osmhedge.contracts.events import Statuses, settle
from osmhedge.expectation.common_move import FARTHEST, CommonMove
from osmhedge.expectation.continuation import Continuation
from osmhedge.expectation.monitored_step import MonitoredStep, Paths
from osmhedge.expectation.problem import Problem
from osmhedge.expectation.rule import APART, Labels, Rule
from osmhedge.inputs import dates
from osmhedge.markets.drivers import Period
from osmhedge.networks.features.soft import normal
from osmhedge.numerics.draws import Shocks
from osmhedge.numerics.sums import add_at

StatusTable = Int[Tensor, "path status"]
"""Several statuses at each point."""
Values = Float[Tensor, "path status"]

_SIDE = 2e-3
"""A jump is measured this far to each side of its level, in ξ."""
_INEXACT = 0.02
"""A bent path's crossing is known to within this, in ξ."""
_OUT_OF_REACH = 5.5
"""A barrier that is this many deviations of the whole step away is not watched."""
_CLEAR = 3.0
"""A barrier that is this many deviations of the step away adds little noise."""
_NUMBERS = 2**18
"""The paths that are worked on at once hold about this many numbers."""
_BUMP = {torch.float32: 0.03, torch.float64: 0.01}
"""Half the width of the difference that labels delta, in deviations of the step."""
_SPREAD_BUMP = 0.25
"""The same for a spread, which may cross its level in ways that ξ hardly moves."""


@dataclass(frozen=True)
class AcrossLevels(Rule):
    step: MonitoredStep

    @classmethod
    def of(
        cls,
        problem: Problem,
        period: Period,
        later: Continuation | None,
        statuses: Sequence[int],
        exactly: bool = False,
    ) -> "AcrossLevels":
        """The rule leaves out a barrier that threatens none of `statuses`."""
        rule, barrier = (
            cls(problem, MonitoredStep.of(problem, period, exactly), later),
            problem.terms.product.barrier,
        )
        return rule if barrier is not None and any(map(barrier.threatens, statuses)) else rule._unwatched

    @property
    def has_jumps(self) -> bool:
        return bool(self._common.levels or self.step.watch)

    def mean(self, points: Tensor, status: Statuses, pairs: int, generator: torch.Generator) -> Tensor:
        return self.means(points[None, None], status[:, None], pairs, generator)[0, 0, :, 0]

    def means(
        self,
        around: Float[Tensor, "place copy path coordinate"],
        status: StatusTable,
        pairs: int,
        generator: torch.Generator,
    ) -> Float[Tensor, "place copy path status"]:
        """The expectations from several points for each path, which share shocks. Copies lie very close."""
        means, near = around.new_empty(*around.shape[:2], *status.shape), self._is_near(around[0, 0], status)
        for rule, rows in ((self, near.nonzero()[:, 0]), (self._unwatched, (~near).nonzero()[:, 0])):
            size = max(1, _NUMBERS // (2 * pairs * max(sum(rule.step.sizes), 8)))
            for part in rows.split(size) if len(rows) else ():
                shocks = rule.step.shocks(len(part), pairs, generator, around)
                for place, copies in enumerate(around[:, :, part]):
                    means[place][:, part] = rule.sums(copies, status[part], shocks) / shocks.weights.shape[1]
        return means

    def labels(
        self,
        points: Tensor,
        statuses: Sequence[int],
        directions: Tensor,
        pairs: int,
        generator: torch.Generator,
    ) -> Labels:
        step, watch, is_spread = self.step, self.step.watch, self._common.index.is_spread
        status = torch.tensor(statuses, device=points.device).expand(len(points), -1)
        deviations = step.moves.deviations.to(points)
        # Beside a barrier the value changes within one leg's move.
        share = (_SPREAD_BUMP if is_spread else _BUMP[points.dtype]) / len(step.legs) ** 0.25
        bump = share / (directions / deviations).square().mean(1, keepdim=True).sqrt()
        if watch is not None and watch.barrier.times is None:  # No difference may span the barrier's kink.
            room = watch.distance(step.start, step.years, step.space.states(points))
            bump = bump * (room / (3 * share)).clamp(0.01, 1)[:, None]
        around = torch.stack([points + bump * directions, points - bump * directions])
        # The mean of a wide pair would add variance to the price.
        copies = torch.cat([points[None], around]) if is_spread else around
        *middle, up, down = self.means(copies[None], status, pairs, generator)[0].mT
        signs = torch.randn(points.shape, generator=generator).sign().double()
        move = deviations * (signs @ step.moves.correlation_root.T).to(points)
        price, slope = middle[0] if middle else (up + down) / 2, (up - down) / (2 * bump.T)

        count = len(points) // max(self.problem.tuning.curved_one_in, 1 + (watch is not None))
        widths, trust = torch.full_like(bump[:count], APART), None
        if watch is not None and (wait := watch.barrier.wait(step.start)) is not None:
            if not step.space.steps_far:  # Gamma's labels would be all noise, at the cost of many moves.
                return Labels(price, slope, up[:, :0], move)
            # Unless they are nearly a quadrature, gamma's labels only count clear of a close barrier.
            is_quiet = self.problem.tuning.is_1d and not step.visits_dates
            room = watch.distance(step.start, step.years, step.space.states(points[:count])).abs()
            layer = (room + math.sqrt(wait / step.years)).clamp(1e-3, 1)
            widths, trust = (
                widths * layer[:, None],
                layer if is_quiet else (room / _CLEAR).clamp(max=1).square(),
            )
        apart = torch.stack([around[:, :count] + side * widths * move[:count] for side in (1, -1)])
        ahead, behind = self.means(apart, status[:count], pairs, generator)
        curvature = (ahead[0] - ahead[1] - behind[0] + behind[1]).T / (4 * widths * bump[:count]).T
        return Labels(price, slope, curvature, move, trust)

    def sums(self, around: Tensor, status: StatusTable, shocks: Shocks) -> Float[Tensor, "copy path status"]:
        """The weighted sums over the draws of the discounted later values."""
        count, draws = around.shape[1], shocks.weights.shape[1]
        normals, status = shocks.values.expand(count, -1, -1), status.repeat_interleave(draws, 0)
        if self._common.levels or self.step.checked:
            values = self._smoothed(around, normals, status)
        else:
            values = self._drawn(self._paths(around, normals), status)
        return (values.unflatten(1, (count, draws)) * shocks.weights[:, :, None]).sum(2)

    def _paths(self, around: Tensor, shocks: Tensor) -> Paths:
        return self.step.paths(around[:, :, None], shocks.expand(len(around), -1, -1, -1))

    def _drawn(self, paths: Tensor, status: StatusTable) -> Float[Tensor, "copy path status"]:
        """Each draw's value, with its jumps. `paths` holds all the copies."""
        lots, copies = torch.arange(len(status), device=status.device), paths.shape[1] // len(status)
        return self._values(paths, status.repeat(copies, 1), lots.repeat(copies)).unflatten(0, (copies, -1))

    def _smoothed(
        self, around: Tensor, shocks: Tensor, status: StatusTable
    ) -> Float[Tensor, "copy path status"]:
        """Each draw's value, with the term of no mean that takes out its jumps."""
        step, common, copies = self.step, self._common, len(around)
        unit = common.shock.to(around)
        xi = shocks @ unit
        rest, xi = shocks - xi[..., None] * unit, xi.flatten()
        if common.is_affine:
            moves = step.paths(torch.zeros_like(around[0, :, None]), rest)
            centre = (moves.unflatten(1, (1, *rest.shape[:2])) + around[:, :, None]).flatten(1, 3)
            slopes = common.slopes.to(centre).expand_as(centre)
        else:
            centre = self._paths(around, rest)
            slopes = self._paths(around, rest + unit) - centre
        crossings, lots = (
            common.crossings(centre, slopes),
            torch.arange(len(xi), device=xi.device).repeat(copies),
        )

        def values_at(rows: Tensor | slice, xi: Tensor, status: StatusTable) -> Values:
            """The values of the straight paths `centre` + ξ · `slopes`."""
            if not common.decides_the_touch:
                return self._values(
                    torch.addcmul(centre[:, rows], slopes[:, rows], xi[:, None]), status, lots[rows]
                )
            ends = torch.addcmul(step.eve(centre)[rows], step.eve(slopes)[rows], xi[:, None])
            alive = (xi > crossings[-1, rows]) == common.touches_below if step.checked else None
            return self._with_survival(ends, status, alive)

        if common.is_affine:
            values = values_at(slice(None), xi.repeat(copies), status.repeat(copies, 1)).unflatten(
                0, (copies, -1)
            )
        else:
            values = self._drawn(drawn := self._paths(around, shocks), status)
        # The first copy's jumps serve all. Two levels at one place make one jump.
        first = crossings[:, : len(xi)]
        counts = first.abs() < FARTHEST
        for n in range(1, len(first)):
            counts[n] &= ~((first[:n] - first[n]).abs() <= 2 * _SIDE).any(0)
        which, rows = counts.nonzero().unbind(1)
        if len(rows):
            jumps = common.on_the_level(first[which, rows], which, centre[:, rows], slopes[:, rows])
            above, below = (values_at(rows, jumps + side, status[rows]) for side in (_SIDE, -_SIDE))
            places = crossings.unflatten(1, (copies, -1))[which, :, rows].T.nan_to_num(math.inf)
            if not step.space.is_exact:
                starts, lines = (
                    around[:, rows // rest.shape[1]],
                    slopes.unflatten(1, (copies, -1))[:, :, rows],
                )
                places = common.refined(places, which, starts, rest.flatten(0, 1)[rows], lines.flatten(1, 2))
            beyond = xi[rows] - places
            if not common.is_affine:  # A draw that is put on the wrong side would be a spike in a slope.
                own = common.crossings(drawn, slopes).unflatten(1, (copies, -1))[which, :, rows].T
                beyond = beyond.where(beyond.abs() > _INEXACT, -own)
            surprise = normal(-places)[0] - (beyond > 0).to(places)
            add_at(values, 1, rows, (above - below) * surprise[:, :, None])
        return values

    def _values(self, paths: Paths, status: StatusTable, lots: Tensor) -> Values:
        """The discounted value of each whole path."""
        if self.step.watch is None:
            return self._with_survival(self.step.eve(paths), status, None)
        alive, paid = self.step.survival(paths, lots)
        alive = alive > 0 if self.step.visits_dates else alive
        return self._with_survival(self.step.eve(paths), status, alive) + paid[:, None]

    def _with_survival(self, ends: Tensor, status: StatusTable, alive: Tensor | None) -> Values:
        """The discounted values at `ends`. `alive` says whether each path has no touch, or how likely."""
        discount = self.step.discount
        if alive is None or self.step.watch is None:
            return discount * self._at_the_end(ends, status)
        barrier = self.step.watch.barrier
        if barrier.after is not None and alive.dtype == torch.bool:
            return discount * self._at_the_end(ends, status.where(alive[:, None], barrier.touched(status)))
        values, alive = ends.new_zeros(status.shape), alive.to(ends)
        branches = [(alive, status), *([(1 - alive, barrier.touched(status))] if barrier.after else [])]
        for chance, reached in branches:
            if len(rows := (chance > 1e-7).nonzero()[:, 0]):
                values.index_add_(0, rows, chance[rows, None] * self._at_the_end(ends[rows], reached[rows]))
        return discount * values

    def _at_the_end(self, points: Tensor, status: StatusTable) -> Values:
        """The values at the step's end in several statuses, from one evaluation of their shared networks."""
        product, end, count = self.problem.product, self.step.end, status.shape[1]
        if not (product.terms.american or dates.contains(product.terms.events, end)):
            assert self.later is not None
            return self.later.table(product.space.drop(end, points), status)
        after, outcome = product.arrival(end, points.repeat_interleave(count, 0), status.flatten())
        held = points.new_zeros(status.shape)
        if self.later is not None:
            following, after = outcome.following(status.flatten()).view_as(status), after[::count]
            if outcome.ends is None:
                held = self.later.table(after, following)
            elif len(rows := (~outcome.ends.view_as(status)).any(1).nonzero()[:, 0]):
                held[rows] = self.later.table(after[rows], following[rows])
        return settle(outcome, held.flatten()).value.view_as(held)

    def _is_near(self, points: Tensor, status: StatusTable) -> Tensor:
        """Which points may touch the barrier within the step."""
        step, space = self.step, self.step.space
        if step.watch is None:
            return torch.zeros_like(status[:, 0], dtype=torch.bool)
        near = step.watch.barrier.threatened(status).any(1)
        if len(step.legs) == 1 or not space.is_exact:
            return near
        ahead = space.carried(points, *step.period)[0]
        now, later = (step.watch.distance(step.start, step.years, space.states(x)) for x in (points, ahead))
        return near & (now.minimum(later) < _OUT_OF_REACH)

    @cached_property
    def _unwatched(self) -> "AcrossLevels":
        return replace(self, step=replace(self.step, watch=None))

    @cached_property
    def _common(self) -> CommonMove:
        product = self.problem.terms.product
        assert product.index is not None
        levels = sorted(set(product.levels(self.step.end)))
        return CommonMove(self.step, self.problem.model, product.index, levels)
