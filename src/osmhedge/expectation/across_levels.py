"""A step across a product's jumps, with the jumps integrated out.

Along one direction of the shocks, ξ, all the spots move together, so the index meets each level at a known ξ.
A draw adds each jump there, times the chance of lying above it less whether it does. That has no mean, and
makes the draw a continuous function of its start, so that a narrow difference gives its slope.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor

from osmhedge.contracts.events import settle
from osmhedge.contracts.payoffs import Option
from osmhedge.expectation.continuation import Continuation
from osmhedge.expectation.monitored_step import MonitoredStep, Paths, upwards
from osmhedge.expectation.pathwise import APART, Labels, curved_one_in
from osmhedge.expectation.problem import Problem
from osmhedge.expectation.watch import Watch
from osmhedge.inputs import dates
from osmhedge.networks.features.soft import normal
from osmhedge.numerics.draws import Shocks
from osmhedge.numerics.sums import add_at

StatusTable = Int[Tensor, "path own"]
"""Several statuses at each point."""
Values = Float[Tensor, "path own"]

_SIDE = 2e-3
"""How far to each side of a level, in ξ, its jump is measured."""
_FARTHEST = 3.5
"""A level further out in ξ is left as it is."""
_SECANT_STEPS = 2
_OUT_OF_REACH = 5.5
"""Deviations of the whole step, beyond which a barrier is not watched."""
_NUMBERS = 2**18
"""In the paths that are worked on at once."""
_BUMP, _WIDE_BUMP = {torch.float32: 0.03, torch.float64: 0.01}, 0.25
"""In deviations of the step. A spread may cross its level in ways that ξ hardly moves."""


@dataclass(frozen=True)
class Crossing:
    course: MonitoredStep
    held: Continuation | None
    """At the course's end."""

    @classmethod
    def of(cls, problem: Problem, period: tuple[float, float], held: Continuation | None) -> "Crossing":
        return cls(MonitoredStep(problem, *period), held)

    def unwatched(self) -> "Crossing":
        return Crossing(replace(self.course, is_watched=False), self.held)

    def means(
        self,
        around: Float[Tensor, "place copy path coordinate"],
        status: StatusTable,
        pairs: int,
        generator: torch.Generator,
    ) -> Float[Tensor, "place copy path own"]:
        """The discounted later values. All of a path's points share shocks, and its copies lie very close."""
        found, near = around.new_empty(*around.shape[:2], *status.shape), self._is_near(around[0, 0], status)
        for crossing, rows in ((self, near.nonzero()[:, 0]), (self.unwatched(), (~near).nonzero()[:, 0])):
            size = max(1, _NUMBERS // (2 * pairs * max(sum(crossing.course.sizes), 8)))
            for part in rows.split(size) if len(rows) else ():
                shocks = crossing.course.shocks(len(part), pairs, generator, around)
                for place, copies in enumerate(around[:, :, part]):
                    found[place][:, part] = (
                        crossing.sums(copies, status[part], shocks) / shocks.weights.shape[1]
                    )
        return found

    def labels(
        self, points: Tensor, status: StatusTable, directions: Tensor, pairs: int, generator: torch.Generator
    ) -> Labels:
        course, problem = self.course, self.course.problem
        moves, barrier = problem.space.over(course.time, course.end), course.barrier
        deviations = moves.deviations.to(points)
        # Beside a barrier the value changes within one leg's move.
        is_wide = self._index.is_spread
        share = (_WIDE_BUMP if is_wide else _BUMP[points.dtype]) / len(course.legs) ** 0.25
        bump = share / (directions / deviations).square().mean(1, keepdim=True).sqrt()
        if barrier is not None and barrier.times is None:  # No difference spans its kink.
            room = Watch(barrier, problem.model).distance(
                course.time, moves.years, problem.space.states(points)
            )
            bump = bump * (room / (3 * share)).clamp(0.01, 1)[:, None]
        around = torch.stack([points + bump * directions, points - bump * directions])
        # The mean of a wide pair would add variance to the price.
        copies = torch.cat([points[None], around]) if is_wide else around
        *middle, up, down = self.means(copies[None], status, pairs, generator)[0].mT
        signs = torch.randn(points.shape, generator=generator).sign().double()
        move = deviations * (signs @ moves.correlation_root.T).to(points)
        curvature = up[:, :0]
        if barrier is None or barrier.wait(course.time) is None:
            count = len(points) // curved_one_in(points.shape[1])
            apart = torch.stack([around[:, :count] + side * APART * move[:count] for side in (1, -1)])
            found = self.means(apart, status[:count], pairs, generator)
            curvature = (found[0, 0] - found[0, 1] - found[1, 0] + found[1, 1]).T / (
                4 * APART * bump[:count].T
            )
        return Labels(middle[0] if middle else (up + down) / 2, (up - down) / (2 * bump.T), curvature, move)

    def sums(self, around: Tensor, status: StatusTable, shocks: Shocks) -> Tensor:
        """(copy, path, own) The weighted sums over the draws."""
        (copies, count, _), draws = around.shape, shocks.weights.shape[1]
        values, status = shocks.values.expand(count, -1, -1), status.repeat_interleave(draws, 0)
        if not (self._levels or self.course.checked):
            paths = self.course.paths(around[:, :, None], values.expand(copies, -1, -1, -1))
            found = self._values(paths, status.repeat(copies, 1)).unflatten(0, (copies, -1))
        else:
            found = self._smoothed(around, values, status)
        return (found.unflatten(1, (count, draws)) * shocks.weights[:, :, None]).sum(2)

    def _smoothed(
        self, around: Tensor, shocks: Tensor, status: StatusTable
    ) -> Float[Tensor, "copy path own"]:
        course, copies, way = self.course, len(around), self._way.to(around)
        along = shocks @ way
        rest, along = shocks - along[..., None] * way, along.flatten()

        def paths(shocks: Tensor) -> Paths:
            return course.paths(around[:, :, None], shocks.expand(copies, -1, -1, -1))

        if self._is_affine:
            moves = course.paths(torch.zeros_like(around[0, :, None]), rest)
            centre = (moves.unflatten(1, (1, *rest.shape[:2])) + around[:, :, None]).flatten(1, 3)
            slopes = self._slopes.to(centre).expand_as(centre)
        else:
            centre = paths(rest)
            slopes = paths(rest + way) - centre
        places = self._places(centre, slopes)

        def values(rows: Tensor | slice, at: Tensor, status: StatusTable) -> Values:
            """On the lines of these rows, at this ξ."""
            if not self._is_decided_by_place:
                return self._values(torch.addcmul(centre[:, rows], slopes[:, rows], at[:, None]), status)
            ends = torch.addcmul(course.eve(centre)[rows], course.eve(slopes)[rows], at[:, None])
            alive = (at > places[-1, rows]) == self._is_touched_below if course.checked else None
            return self._with_survival(ends, status, alive)

        every = status.repeat(copies, 1)
        drawn = (
            values(slice(None), along.repeat(copies), every)
            if self._is_affine
            else self._values(paths(shocks), every)
        )
        # The first copy's jumps serve all. Two levels at one place make one jump.
        found, first = drawn.unflatten(0, (copies, -1)), places[:, : len(along)]
        counts = first.abs() < _FARTHEST
        for n in range(1, len(first)):
            counts[n] &= ~((first[:n] - first[n]).abs() <= 2 * _SIDE).any(0)
        which, rows = counts.nonzero().unbind(1)
        if len(rows):
            above, below = (values(rows, first[which, rows] + side, status[rows]) for side in (_SIDE, -_SIDE))
            place = places.unflatten(1, (copies, -1))[which, :, rows].T.nan_to_num(math.inf)
            if not course.problem.space.is_exact:
                starts, lines = (
                    around[:, rows // rest.shape[1]],
                    slopes.unflatten(1, (copies, -1))[:, :, rows],
                )
                place = self._on_curves(place, which, starts, rest.flatten(0, 1)[rows], lines.flatten(1, 2))
            surprise = normal(-place)[0] - (along[rows] > place).to(place)
            add_at(found, 1, rows, (above - below) * surprise[:, :, None])
        return found

    def _on_curves(self, place: Tensor, which: Tensor, starts: Tensor, rest: Tensor, slopes: Paths) -> Tensor:
        """(copy, row) The places, by secant steps from those on the lines, where paths bend with ξ."""
        before, gap_before, place = torch.zeros_like(place), place, place.clamp(-_FARTHEST - 1, _FARTHEST + 1)
        for _ in range(_SECANT_STEPS):
            paths = self.course.paths(starts, rest + place[:, :, None] * self._way.to(rest))
            gap = self._places(paths, slopes).gather(0, which.repeat(len(place))[None]).view_as(place)
            share = ((place - before) / (gap_before - gap)).nan_to_num(1.0).clamp(0.2, 5)
            before, gap_before, place = place, gap, place + (share * gap).nan_to_num(0).clamp(-2, 2)
        return place

    def _places(self, centre: Paths, slopes: Paths) -> Float[Tensor, "level path"]:
        """The ξ at which the index meets each level at the end, and that at which the path just touches."""
        course, stops = self.course, sorted({*self.course.checked, len(centre) - 1})
        own = slice(stops[0], None) if len(stops) == len(centre) - stops[0] else stops
        at_zero = self._index_on(centre[own])
        growth = (
            self._growth[own].to(centre)
            if self._is_straight
            else (self._index_on(centre[own] + slopes[own]) / at_zero).log()
        )
        places = [(level / at_zero[-1]).log() / growth[-1] for level in self._levels]
        if course.checked and (barrier := course.barrier) is not None:
            touches = ((barrier.level / at_zero).log_() / growth)[: len(course.checked)]
            touches.nan_to_num_(-math.inf if self._is_touched_below else math.inf)
            places.append(touches.amax(0) if self._is_touched_below else touches.amin(0))
        return torch.stack(places)

    def _index_on(self, paths: Paths) -> Float[Tensor, "stop path"]:
        return self._index.of(self.course.problem.space.states(paths.flatten(0, 1))).view(paths.shape[:2])

    def _values(self, paths: Paths, status: StatusTable) -> Values:
        if (barrier := self.course.barrier) is None:
            return self._with_survival(self.course.eve(paths), status, None)
        alive, paid = self.course.survival(paths)
        values = self._with_survival(
            self.course.eve(paths), status, alive if barrier.times is None else alive > 0
        )
        return values + paid[:, None]

    def _with_survival(self, ends: Tensor, status: StatusTable, alive: Tensor | None) -> Values:
        """`alive` is whether each path has no touch, or the chance of that."""
        course, barrier = self.course, self.course.barrier
        discount = course.problem.model.discount(course.time, course.end)
        if alive is None or barrier is None:
            return discount * self._at_the_end(ends, status)
        if barrier.after is not None and alive.dtype == torch.bool:
            return discount * self._at_the_end(
                ends, torch.where(alive[:, None], status, barrier.touched(status))
            )
        values, alive = ends.new_zeros(status.shape), alive.to(ends)
        for chance, own in [
            (alive, status),
            *([(1 - alive, barrier.touched(status))] if barrier.after else []),
        ]:
            if len(rows := (chance > 1e-7).nonzero()[:, 0]):
                values.index_add_(0, rows, chance[rows, None] * self._at_the_end(ends[rows], own[rows]))
        return discount * values

    def _at_the_end(self, points: Tensor, status: StatusTable) -> Values:
        product, count = self.course.problem.product, status.shape[1]
        if not self._has_event:
            assert self.held is not None
            return self.held.table(product.space.drop(self.course.end, points), status)
        every = status.flatten()
        after, outcome = product.arrival(self.course.end, points.repeat_interleave(count, 0), every)
        held = points.new_zeros(status.shape)
        if self.held is not None:
            following, after = outcome.following(every).view_as(status), after[::count]
            if outcome.ends is None:
                held = self.held.table(after, following)
            elif len(rows := (~outcome.ends.view_as(status)).any(1).nonzero()[:, 0]):
                held[rows] = self.held.table(after[rows], following[rows])
        return settle(outcome, held.flatten()).value.view_as(held)

    def _is_near(self, points: Tensor, status: StatusTable) -> Tensor:
        course, problem = self.course, self.course.problem
        if (barrier := course.barrier) is None:
            return torch.zeros_like(status[:, 0], dtype=torch.bool)
        near = barrier.threatened(status).any(1)
        if len(course.legs) == 1 or not problem.space.is_exact:
            return near
        ahead, years = problem.space.carried(points, course.time, course.end)[0], course.end - course.time
        distances = [
            Watch(barrier, problem.model).distance(course.time, years, problem.space.states(x))
            for x in (points, ahead)
        ]
        return near & (distances[0].minimum(distances[1]) < _OUT_OF_REACH)

    @cached_property
    def _has_event(self) -> bool:
        """Beside a touch, which the course has seen."""
        terms = self.course.problem.terms
        return terms.american or dates.contains(terms.events, self.course.end)

    @property
    def _index(self) -> Option:
        index = self.course.problem.terms.product.index
        assert index is not None
        return index

    @cached_property
    def _levels(self) -> list[float]:
        return sorted(set(self.course.problem.terms.product.levels(self.course.end)))

    @cached_property
    def _is_affine(self) -> bool:
        """Whether a path is its start plus a linear function of the shocks."""
        course, space = self.course, self.course.problem.space
        return space.is_exact and not space.carry.largest_cash(course.time, course.end).any()

    @cached_property
    def _is_straight(self) -> bool:
        """Whether ξ moves all the log-returns alike, so that the index's logarithm is linear in it."""
        return self._is_affine and torch.allclose(self._slopes, self._slopes[..., :1], rtol=1e-5, atol=1e-12)

    @cached_property
    def _is_decided_by_place(self) -> bool:
        """Whether all that matters of the way is on which side of the touch's ξ it lies."""
        if (barrier := self.course.barrier) is None:
            return True
        is_plain = barrier.times is not None and barrier.watches(self.course.end) and not barrier.pays
        return is_plain and self._is_straight and not self._index.is_spread

    @cached_property
    def _growth(self) -> Float[Tensor, "stop 1"]:
        """Of the index's logarithm with ξ, if that is straight."""
        return self._slopes[:, :, 0] * self._degree

    @cached_property
    def _degree(self) -> float:
        """How the index's logarithm moves with all the log-returns."""
        if self._index.is_spread:
            return 1.0
        origin = self.course.problem.space.origin
        low, high = self._index_on(torch.stack([origin, origin + upwards(self.course.problem)])[:, None])
        return float((high / low).log())

    @cached_property
    def _is_touched_below(self) -> bool:
        """Whether low values of ξ are those that touch the barrier."""
        barrier = self.course.barrier
        return barrier is not None and self._degree * barrier.sign * barrier.level > 0

    @cached_property
    def _slopes(self) -> Float[Tensor, "stop 1 coordinate"]:
        origin, way = self.course.problem.space.origin[None], self._way[None]
        return self.course.paths(origin, way) - self.course.paths(origin, 0 * way)

    @cached_property
    def _way(self) -> Float[Tensor, " shock"]:
        """The unit shock of ξ. Early moves weigh more, so that it shifts the first dates enough too."""
        course, problem = self.course, self.course.problem
        space, model, moves = problem.space, problem.model, list[Tensor]()
        for leg, size in zip(course.legs, course.sizes, strict=True):
            root = (
                space.over(*leg).root
                if space.is_exact
                else model.diffusion(leg[0], model.start) / model.start.clamp(min=1e-9)[:, None]
            )
            together = torch.linalg.lstsq(
                root, upwards(problem)[:, None], rcond=1e-6, driver="gelsd"
            ).solution[:, 0]
            moves += [torch.nn.functional.normalize(together, dim=0)] * (size // len(together))
        weights = torch.arange(1, len(moves) + 1, dtype=torch.float64) ** (-0.5 * bool(course.checked))
        return torch.nn.functional.normalize((weights[:, None] * torch.stack(moves)).flatten(), dim=0)
