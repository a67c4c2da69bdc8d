"""The networks' errors against simulation on fresh states, and the region in which they are tolerable."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from osmhedge.evidence.errors import DATES, LEAST_REACH, ORDINARY_TOLERANCES, REACHES, TOLERANCES, Errors
from osmhedge.expectation import states
from osmhedge.expectation.inner_simulation import InnerSimulation
from osmhedge.expectation.problem import Problem
from osmhedge.inputs import dates
from osmhedge.numerics import draws
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.blind_spots import BEFORE_A_LEVEL, BlindSpots
from osmhedge.pricing.region import Region, gauges
from osmhedge.pricing.solution import Solution

_FEW = 20
"""If the value lies in effectively fewer states than this, more states are drawn."""
_MOST_CHOICE = 24
"""Each ordinary state is chosen among this many, or among fewer on more than three assets."""
_ORDINARY_TIMES = [(k + 0.5) / DATES for k in range(DATES)]
_STRESSED_TIMES: Sequence[float] = (0.0, 0.2, 0.45, 0.7, 0.95)
_TIMES_OF_A_MARK = (0.0, 0.1, 0.3, 0.6)
"""All three are shares of the maturity."""
_BEFORE_A_DATE, _BEFORE_MATURITY = 0.004, 0.012
"""The shares of the maturity before a kink at which its errors are measured."""

Stress = Callable[[Tensor, Tensor], Tensor]
"""A function that moves each point by a log-return."""


@dataclass(frozen=True)
class ErrorBars:
    solution: Solution
    """The solution to check, which has no correction yet."""
    problem: Problem
    evaluations: int
    like: Tensor
    tolerance: float = 1.0
    """The factor on the tolerances on ordinary paths."""
    checks: float = 1.0
    """The controller's factor, which `evaluations` includes. Its root is that on the states."""
    is_quick: bool = False
    """Whether fewer times and states are tried."""

    @property
    def tolerances(self) -> tuple[float, ...]:
        return tuple(self.tolerance * x for x in ORDINARY_TOLERANCES)

    @cached_property
    def ordinary(self) -> Errors:
        """The errors on ordinary paths, over the trade's life.

        More draws are taken where their noise would be most of a large bar, or might raise a warning.
        """
        # An evaluation costs in proportion to the assets, and more under a driver, which needs its gradient.
        most = min(4, 80 / (self.problem.space.size * (1 if self.problem.driver.linear else 3)))
        count, rounds = self._count, 1 if self.has_tiny_budget else 2 if most < 1 else 3
        for share, enough in ((1 / 8, 0.4), (1 / 2, 0.8), (most, 0.0))[:rounds]:
            errors = self._at_times(self._ordinary_times, count, share)
            is_clearly_good = (errors.bars < enough * errors.squares.new_tensor(self.tolerances)).all()
            if is_clearly_good or errors.surely_exceed(self.tolerances, 3):
                break
            prices = errors.sizes[:, 0]
            count = 16 * self._count // 3 if prices.sum() ** 2 < _FEW * prices.square().sum() else count
        return errors

    def on_the_dates(self) -> Errors:
        """The errors on ordinary paths at the networks' own dates, where nothing is interpolated."""
        return self._at_times(self._nearest_dates(_ORDINARY_TIMES), 2 * self._count, 1)

    @property
    def _ordinary_times(self) -> Sequence[float]:
        if self.problem.is_marked_only:
            return self._nearest_dates(_TIMES_OF_A_MARK)
        return _ORDINARY_TIMES[1::2] if self.is_quick else _ORDINARY_TIMES

    def _nearest_dates(self, shares: Sequence[float]) -> list[float]:
        times, maturity = self.solution.times, self.problem.terms.maturity
        return [min(times, key=lambda t: abs(t - x * maturity)) / maturity for x in shares]

    @property
    def _count(self) -> int:
        return round(12 * math.sqrt(max(self.checks, 1)))

    def near_dates(self) -> list[float]:
        """The relative errors shortly before the last two kinks, where networks are at their sharpest.

        One state can make most of such an error, so a large one is measured again on many more.
        """
        problem, has_levels = self.problem, self.problem.terms.product.has_levels
        if self.has_tiny_budget or problem.is_marked_only or problem.terms.american:
            return []
        if problem.jumps and not has_levels:
            return []
        parts, count = list[Errors](), (32 if self.is_quick else 96) * (1 + has_levels)
        for repeats in (1, 7):
            parts += [x for _ in range(repeats) for x in self._before_the_last_kinks(count)]
            errors = Errors.joined(parts).against(self.ordinary).relative(-0.5)
            if (errors <= self.tolerance * errors.new_tensor(TOLERANCES)).all():
                break
        return errors.tolist()

    def _before_the_last_kinks(self, count: int) -> Iterator[Errors]:
        problem, kinks = self.problem, self.problem.terms.kinks
        for start, kink in list(pairwise([0.0, *kinks]))[-2:]:
            share = _BEFORE_MATURITY if kink == kinks[-1] else _BEFORE_A_DATE
            share = BEFORE_A_LEVEL if problem.terms.product.has_levels else share
            t = kink - min(share * kinks[-1], (kink - start) / 4)
            last = dates.within(self.solution.times, -1.0, kink - 2 * dates.TOLERANCE)[-1]
            t = last if dates.contains(problem.breaks, last) else min(t, last)
            yield self._on_paths(t, count, problem.terms.status, self.evaluations / 24)

    def region(self) -> Region:
        """The range of ordinary paths, and each kind of stress as far as its errors are tolerable."""
        space, maturity, generator = self.problem.space, self.problem.terms.maturity, self._generator

        def at_any_level(points: Tensor) -> Tensor:
            return states.at_level(space, points, (self._shares(points) * (up + down) - down) / 2)

        def one_apart(points: Tensor, far: Tensor) -> Tensor:
            return states.one_apart(
                space, at_any_level(points), (2 * self._shares(points).round() - 1) * far, generator
            )

        def ordinary_range(t: float) -> tuple[Tensor, Tensor, float]:
            sample = gauges(space, states.ordinary(space, t, 4096, generator, space.origin))
            low, high = sample.aminmax(dim=0)
            return low - 0.06 * (high - low), high + 0.06 * (high - low), float(sample[:, 1].median())

        down = self._reach(lambda points, far: states.at_level(space, points, -far))
        up = self._reach(lambda points, far: states.at_level(space, points, far))
        count, one, many = len(space.leverage), 0.0, 0.0
        if count > 1:
            one = self._reach(one_apart)
            many = self._reach(
                lambda points, far: states.all_apart(space, at_any_level(points), far, generator)
            )
        origin, spread, limits = space.origin[count:], space.spread(maturity)[count:], []
        for low, high, usual in map(ordinary_range, Region.times(maturity)):
            apart = math.hypot(usual, max(one * math.sqrt(count - 1) / count, many / math.sqrt(3)))
            least = torch.cat([low.new_tensor([-down, 0, *[-one] * count]), origin - 2 * spread])
            most = torch.cat([low.new_tensor([up, apart, *[one] * count]), origin + 2 * spread])
            limits.append(torch.stack([low.minimum(least), high.maximum(most)]))
        return Region(torch.stack(limits), maturity)

    @property
    def has_tiny_budget(self) -> bool:
        """Whether the budget is too small for even the fewest draws on every date."""
        return self.evaluations < 2**15

    @cached_property
    def _generator(self) -> torch.Generator:
        return stream(self.problem.seed, "error bars")

    def _shares(self, points: Tensor) -> Tensor:
        return torch.rand(len(points), 1, generator=self._generator).to(points)

    def _reach(self, stress: Stress) -> float:
        return next((reach for reach in REACHES if self._holds(stress, reach)), LEAST_REACH)

    def _holds(self, stress: Stress, reach: float) -> bool:
        """A few states make most of the error, so more are tried unless the first leave no doubt."""

        def stressed(points: Tensor) -> Tensor:
            return stress(points, reach * (0.5 + 0.5 * self._shares(points)))

        parts, times = [], _STRESSED_TIMES[1::2] if self.is_quick else _STRESSED_TIMES
        times = (0.0,) * 3 if self.problem.is_marked_only else times
        for count, share, enough in ((8, 1 / 48, 0.6), (24, 1 / 12, 1.0))[: 1 if self.has_tiny_budget else 2]:
            parts.append(self._at_times(times, count, share / max(self.checks, 1) ** 0.5, stressed))
            errors = Errors.joined(parts).against(self.ordinary)
            if errors.are_tolerable(enough):
                return True
            if errors.surely_exceed(TOLERANCES):
                break
        return False

    def _at_times(
        self,
        shares: Sequence[float],
        count: int,
        effort: float,
        stress: Callable[[Tensor], Tensor] | None = None,
    ) -> Errors:
        """The errors at `count` states at these shares of the maturity. `effort` scales the evaluations."""
        problem, terms, parts = self.problem, self.problem.terms, []
        shares = shares[min(2, len(shares) - 1) :: 4] if self.has_tiny_budget else shares
        count *= problem.tuning.checked_states if len(terms.events) <= 16 else 1
        for k, time in enumerate(terms.maturity * x for x in shares):
            # Between an American's dates, the step that it waits for is undefined.
            t = max(x for x in problem.grid if x <= time) if terms.american else time
            status = self._any_status(t) if k % 2 else terms.status
            evaluations = effort * self.evaluations / len(shares)
            if stress is None:
                parts.append(self._on_paths(t, count, status, evaluations))
            else:
                parts.append(self._compare(t, stress(self._ordinary(t, count)), status, evaluations))
        errors = Errors.joined(parts)
        if terms.product.barrier is not None and len(parts) > 1:
            # A knock-in is worth far less before its touch than after, and takes on the later errors whole.
            in_todays_status = Errors.joined(parts[::2]).sizes[:, 0].mean()
            errors.sizes[:, 0] *= (in_todays_status / errors.sizes[:, 0].mean()).nan_to_num(1.0).clamp(max=1)
        return errors

    def _any_status(self, t: float) -> int:
        """A status that the trade can have at `t`. None is knocked in before the barrier's first date."""
        terms, barrier = self.problem.terms, self.problem.terms.product.barrier
        possible = terms.product.possible(t)
        if barrier is not None and barrier.times and t < barrier.times[0]:
            possible = [x for x in possible if barrier.threatens(x) == barrier.threatens(terms.status)]
        return possible[int(torch.randint(len(possible), (1,), generator=self._generator))]

    def _ordinary(self, t: float, count: int) -> Tensor:
        return states.ordinary(self.problem.space, t, count, self._generator, self.like.double())

    def _on_paths(self, t: float, count: int, status: int, evaluations: float) -> Errors:
        """The errors at ordinary states, by importance sampling: most of them lie where gamma is large."""
        problem, networks = self.problem, self.solution.networks
        assets = len(problem.model.market.assets)
        if (choice := min(_MOST_CHOICE, 3 * _MOST_CHOICE // assets)) < 2 or not networks.dates_used(t):
            return self._compare(t, self._ordinary(t, count), status, evaluations)
        pool = self._ordinary(t, choice * count)
        greeks = problem.space.lift(networks.waiting(t, pool, status, 2), spots := problem.space.states(pool))
        odds = greeks.gamma[:, :assets, :assets].square().sum((1, 2))
        if problem.watch is not None and problem.watch.barrier.threatens(status):
            odds = odds * ~problem.watch.is_lost(t, spots)
        odds = odds + odds.mean() + 1e-300
        rows = draws.choose(odds, count, self._generator, again=True)
        errors, weights = self._compare(t, pool[rows], status, evaluations), odds.mean() / odds[rows, None]
        return Errors(errors.squares * weights, errors.sizes * weights, errors.floors)

    def _compare(self, t: float, points: Tensor, status: int, evaluations: float) -> Errors:
        """Gamma is tried along one random direction a state, which gives its whole norm on average.

        The product of two independent estimates of an error is free of their noise.
        """
        problem, space, solution = self.problem, self.problem.space, self.solution.in_status(status)
        simulation = InnerSimulation.of(problem, solution.networks.at, t, status)
        middle, assets = space.states(points), len(problem.model.market.assets)
        direction = 2 * torch.rand(middle.shape, generator=self._generator).round().to(middle) - 1
        direction[:, assets:] = 0
        least = middle[:, :assets].amin(1, keepdim=True)
        along = (space.points(middle + 1e-6 * least * direction) - points) / (1e-6 * least)
        bumps = simulation.bumps(along, solution.waiting(t, points, 2).gamma)[:, None].minimum(0.3 * least)
        # Gradients at two neighbours give all three errors. Without gradients it takes the middle too.
        moved = [
            middle + bumps * direction,
            middle - bumps * direction,
            *[middle] * (not simulation.is_smooth),
        ]
        around = torch.cat(moved)
        held = solution.waiting(t, points := space.points(around), 2)

        def differences(greeks: PathGreeks) -> list[Tensor]:
            up, down, *level = greeks.price[:, None].chunk(len(moved))
            if level:
                return [level[0], (up - down) / (2 * bumps), (up + down - 2 * level[0]) / bumps**2]
            above, below = space.lift(greeks, around).delta[:, :assets].chunk(2)
            return [(up + down) / 2, (above + below) / 2, (above - below) / (2 * bumps)]

        def simulated() -> list[Tensor]:
            budget = evaluations / (4 * len(points) * simulation.cost)
            pairs = draws.power_of_two(budget, 16, problem.tuning.most_inner_pairs)
            shocks = simulation.shocks(pairs, self._generator, self.like, len(middle)).repeated(len(moved))
            return differences(simulation.miss(points.to(self.like), held, shocks))

        squares = torch.stack([(a * b).sum(1) for a, b in zip(simulated(), simulated(), strict=True)], 1)
        sizes = torch.stack(
            [x.square().sum(1) for x in differences(held.up_to(int(simulation.is_smooth)))], 1
        )
        is_near_ruin = BlindSpots(solution.networks, problem.model, t).is_near_ruin(middle)
        counts = ~(solution.value(t, middle, 0)[1] | is_near_ruin)[:, None]
        return Errors(squares * counts, sizes * counts, problem.floors.to(sizes))
