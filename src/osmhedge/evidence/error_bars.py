"""The networks' errors against simulation, on fresh states: ordinary ones, and stressed ones."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.expectation import states
from osmhedge.expectation.inner_simulation import Walk
from osmhedge.expectation.leap import walk_of
from osmhedge.expectation.problem import Problem
from osmhedge.inputs import dates
from osmhedge.numerics import draws
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.region import TIMES, Region, gauges
from osmhedge.pricing.solution import BEFORE_A_LEVEL, Solution

TOLERANCES = (0.008, 0.04, 0.2)
"""The relative errors of price, delta and gamma that are accepted under stress, or just before a date."""
ORDINARY_TOLERANCES = (0.005, 0.025, 0.125)
"""The same on ordinary paths. On a handful of them, the error is up to twice its mean over all."""
REACHES = (states.STRESS, 0.7, 0.35)
LEAST_REACH = 0.1
_FEW = 20
"""An effective number of states."""
DATES = 16
_TIMES, _STRESSED_TIMES = [(k + 0.5) / DATES for k in range(DATES)], (0.0, 0.2, 0.45, 0.7, 0.95)
"""Shares of the maturity."""
_NEAR = (0.004, 0.012)
"""Shares of the maturity: before an earlier date, and before maturity, where networks stop sooner."""

Squares = Float[Tensor, "state 3"]
"""Of price, delta and gamma."""


def relative(squares: Tensor, sizes: Tensor, floors: Tensor, margin: float) -> Tensor:
    """The errors, with `margin` standard errors of their own estimate, from squares (..., state, 3)."""
    mean = squares.mean(-2).relu() + margin * squares.std(-2) / math.sqrt(squares.shape[-2])
    return (mean.relu() / sizes.mean(-2).maximum(floors.square())).sqrt()


@dataclass(frozen=True)
class Comparison:
    """Of a solution, which has no sharpening, with simulation."""

    solution: Solution
    problem: Problem
    evaluations: int
    like: Tensor

    @cached_property
    def errors(self) -> tuple[float, float, float]:
        """Root-mean-square errors over ordinary paths and the trade's life, relative to those of the values.

        Each includes two standard errors of its own estimate.
        """
        price, delta, gamma = self._relative(*self._ordinary, 2).tolist()
        return price, delta, gamma

    @property
    def near_dates(self) -> list[float]:
        """The errors shortly before the last two kinks, where networks are at their sharpest."""
        problem, kinks = self.problem, self.problem.terms.kinks
        if (
            self._is_token
            or problem.terms.american
            or (problem.jumps and not problem.terms.product.has_levels)
        ):
            return []
        parts = []
        for start, kink in list(pairwise([0.0, *kinks]))[-2:]:
            has_levels = problem.terms.product.has_levels
            t = kink - min(
                (BEFORE_A_LEVEL if has_levels else _NEAR[kink == kinks[-1]]) * kinks[-1], (kink - start) / 4
            )
            last = dates.within(self.solution.times, -1.0, kink - 2 * dates.TOLERANCE)[-1]
            t = last if dates.contains(problem.breaks, last) else min(t, last)
            points = states.ordinary(
                problem.space, t, 96 * (1 + has_levels), self._generator, self.like.double()
            )
            walk = walk_of(problem, self.solution.at, t, problem.terms.status)
            parts.append(self._compare(walk, points, self.evaluations / 24))
        squares, sizes = map(torch.cat, zip(*parts, strict=True))
        return self._relative(squares, self._at_least_ordinary(sizes), -0.5).tolist()

    def _at_least_ordinary(self, sizes: Squares) -> Tensor:
        """A crash may leave a trade worthless. There its errors count against its ordinary size."""
        return sizes.mean(0).maximum(self._ordinary[1].mean(0))[None]

    def _relative(self, squares: Squares, sizes: Tensor, margin: float) -> Float[Tensor, " 3"]:
        return relative(squares, sizes, self.problem.floors.to(sizes), margin)

    def region(self) -> Region:
        """Ordinary paths, and each kind of stress as far as the errors under it are tolerable."""
        space, maturity, generator = self.problem.space, self.problem.terms.maturity, self._generator

        def any_level(points: Tensor) -> Tensor:
            return states.at_level(space, points, (self._shares(points, 0.0) * (up + down) - down) / 2)

        def signs(points: Tensor) -> Tensor:
            return 2 * self._shares(points, 0.0).round() - 1

        down = self._reach(lambda points, far: states.at_level(space, points, -far))
        up = self._reach(lambda points, far: states.at_level(space, points, far))
        count, one, many = len(space.leverage), 0.0, 0.0
        if count > 1:
            one = self._reach(
                lambda points, far: states.one_apart(space, any_level(points), signs(points) * far, generator)
            )
            many = self._reach(lambda points, far: states.all_apart(space, any_level(points), far, generator))
        limits = []
        for t in (maturity * (k / (TIMES - 1)) ** 2 for k in range(TIMES)):
            found = gauges(space, states.ordinary(space, t, 4096, generator, space.origin))
            low, high = found.aminmax(dim=0)
            low, high = low - 0.06 * (high - low), high + 0.06 * (high - low)
            apart = math.hypot(
                float(found[:, 1].median()), max(one * math.sqrt(count - 1) / count, many / math.sqrt(3))
            )
            origin, spread = space.origin[count:], space.spread(maturity)[count:]
            least = torch.cat([low.new_tensor([-down, 0, *[-one] * count]), origin - 2 * spread])
            most = torch.cat([low.new_tensor([up, apart, *[one] * count]), origin + 2 * spread])
            limits.append(torch.stack([low.minimum(least), high.maximum(most)]))
        return Region(torch.stack(limits), maturity)

    @property
    def _is_token(self) -> bool:
        """Whether the budget is too small for even the fewest draws on every date."""
        return self.evaluations < 2**15

    @cached_property
    def _generator(self) -> torch.Generator:
        return stream(self.problem.seed, "error bars")

    @cached_property
    def _ordinary(self) -> tuple[Squares, Squares]:
        """There are more draws where their noise would be most of a large bar, or might raise a warning.

        Then there are more states too, if the value lies in a few of them.
        """
        # An evaluation costs in proportion to the assets, and more under a driver, which needs its gradient.
        most = min(4, 80 / (self.problem.space.size * (1 if self.problem.driver.linear else 3)))
        count, rounds = 12, 1 if self._is_token else 2 if most < 1 else 3
        for share, enough in ((1 / 8, 0.4), (1 / 2, 0.8), (most, 0.0))[:rounds]:
            found = self._squares(_TIMES, count, share, lambda points: points)
            tolerances = found[0].new_tensor(ORDINARY_TOLERANCES)
            is_clearly_good = (self._relative(*found, 2) < enough * tolerances).all()
            if is_clearly_good or (self._relative(*found, -1) > tolerances).any():
                break
            prices = found[1][:, 0]
            count = 64 if prices.sum() ** 2 < _FEW * prices.square().sum() else count
        return found

    def _status(self, turn: int, t: float) -> int:
        """Today's on every other date, and else any."""
        terms = self.problem.terms
        if len(terms.product.statuses()) == 1 or turn % 2 == 0:
            return terms.status
        possible = terms.product.possible(t)
        return possible[int(torch.randint(len(possible), (1,), generator=self._generator))]

    def _shares(self, points: Tensor, least: float) -> Tensor:
        return least + (1 - least) * torch.rand(len(points), 1, generator=self._generator).to(points)

    def _reach(self, stress: Callable[[Tensor, Tensor], Tensor]) -> float:
        for reach in REACHES:
            if self._holds(stress, reach):
                return reach
        return LEAST_REACH

    def _holds(self, stress: Callable[[Tensor, Tensor], Tensor], reach: float) -> bool:
        """A few states make most of the error, so more are tried unless the first leave no doubt."""

        def stressed(points: Tensor) -> Tensor:
            return stress(points, reach * self._shares(points, 0.5))

        parts = []
        for count, share, enough in ((8, 1 / 48, 0.6), (24, 1 / 12, 1.0))[: 1 if self._is_token else 2]:
            parts.append(self._squares(_STRESSED_TIMES, count, share, stressed))
            squares, sizes = map(torch.cat, zip(*parts, strict=True))
            sizes, tolerances = self._at_least_ordinary(sizes), squares.new_tensor(TOLERANCES)
            if (self._relative(squares, sizes, 1) <= enough * tolerances).all():
                return True
            if (self._relative(squares, sizes, -1) > tolerances).any():
                break
        return False

    def _squares(
        self, times: Sequence[float], count: int, share: float, stress: Callable[[Tensor], Tensor]
    ) -> tuple[Squares, Squares]:
        """Squared errors and values at `count` states at each time, with this share of the evaluations."""
        problem, parts, times = self.problem, [], times[2::4] if self._is_token else times
        count *= 4 if problem.space.size == 1 and len(problem.terms.events) <= 16 else 1
        for k, time in enumerate(problem.terms.maturity * x for x in times):
            # Between an American's dates, the step that it waits for is undefined.
            t = max(x for x in problem.grid if x <= time) if problem.terms.american else time
            points = stress(states.ordinary(problem.space, t, count, self._generator, self.like.double()))
            walk = walk_of(problem, self.solution.at, t, self._status(k, t))
            parts.append(self._compare(walk, points, share * self.evaluations / len(times)))
        squares, sizes = map(torch.cat, zip(*parts, strict=True))
        if problem.terms.product.barrier is not None and len(parts) > 1:
            # A knock-in is worth far less before its touch than after, and takes on the later errors whole.
            own = torch.cat([part[1][:, 0] for part in parts[::2]]).mean()
            sizes[:, 0] *= (own / sizes[:, 0].mean()).nan_to_num(1.0).clamp(max=1)
        return squares, sizes

    def _compare(self, walk: Walk, points: Tensor, evaluations: float) -> tuple[Squares, Squares]:
        """Gamma is tried along one random direction a state, which gives its whole norm on average.

        The product of two independent estimates of an error is free of their noise.
        """
        problem, space, t = self.problem, self.problem.space, walk.time
        solution = self.solution.in_status(walk.status)
        middle, assets = space.states(points), len(problem.model.market.assets)
        direction = 2 * torch.rand(middle.shape, generator=self._generator).round().to(middle) - 1
        direction[:, assets:] = 0
        tiny = 1e-6 * middle[:, :assets].amin(1, keepdim=True)
        along = (space.points(middle + tiny * direction) - points) / tiny
        bumps = walk.bumps(along, solution.waiting(t, points, 2).gamma).minimum(
            0.3 * middle[:, :assets].amin(1)
        )[:, None]
        # Gradients at two neighbours give all three. Without gradients it takes the middle too.
        moved = [middle + bumps * direction, middle - bumps * direction, *[middle] * (not walk.is_smooth)]
        copies, around = len(moved), torch.cat(moved)
        points, order = space.points(around), int(walk.is_smooth)
        held = solution.waiting(t, points, 2)

        def parts(greeks: PathGreeks) -> list[Tensor]:
            up, down, *level = greeks.price[:, None].chunk(copies)
            if level:
                return [level[0], (up - down) / (2 * bumps), (up + down - 2 * level[0]) / bumps**2]
            above, below = space.lift(greeks, around).delta[:, :assets].chunk(2)
            return [(up + down) / 2, (above + below) / 2, (above - below) / (2 * bumps)]

        def simulated() -> PathGreeks:
            pairs = draws.power_of_two(
                evaluations / (4 * len(points) * walk.cost), 16, 256 if points.shape[1] == 1 else 2**14
            )
            shocks = walk.shocks(pairs, self._generator, self.like, len(middle))
            shocks = draws.Shocks(shocks.values.repeat(copies, 1, 1), shocks.weights.repeat(copies, 1))
            return walk.excess(points.to(self.like), held, shocks)

        first, second = (parts(simulated()) for _ in range(2))
        squares = torch.stack([(a * b).sum(1) for a, b in zip(first, second, strict=True)], 1)
        sizes = torch.stack([part.square().sum(1) for part in parts(held.up_to(order))], 1)
        is_held = ~(solution.value(t, middle, 0)[1] | solution.is_near_ruin(t, middle))[:, None]
        return squares * is_held, sizes * is_held
