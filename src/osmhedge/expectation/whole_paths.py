"""Paths to a trade's end, along which every payment is a continuous function of the spots and the market.

A path near a level goes on in several statuses at once, with weights that add up to one. So differences on
common draws give Greeks with little noise, however narrow they are.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise

import torch
from jaxtyping import Float, Int
from torch import Tensor

from osmhedge.contracts.events import Flags, Settlement, Statuses, settle
from osmhedge.contracts.terms import Terms
from osmhedge.expectation.bridges import Bridges
from osmhedge.expectation.lifecycle import Policy
from osmhedge.expectation.monitored_step import MonitoredStep
from osmhedge.expectation.path_draws import PathDraws
from osmhedge.expectation.problem import Problem
from osmhedge.expectation.states import upwards
from osmhedge.inputs import dates
from osmhedge.inputs.market import Market
from osmhedge.markets.drivers import Discounting, Period
from osmhedge.markets.model import MarketModel
from osmhedge.markets.state_space import StateSpace, symmetric_root
from osmhedge.numerics.seeds import stream
from osmhedge.numerics.sums import add_at

_BLUR = 0.9
"""A jump is spread over this many deviations to each side, of the move since the last date that had one."""
_SETS_OF_BRIDGES = 29
"""Legs take their bridges from this many independent sets, so that the samples' errors do not add up."""
_LEAST_WEIGHT = 1e-6
_MOST_MOVES = 80
_ROWS = 2**15
"""About so many paths are followed at once."""
_INSIDE = {torch.float32: 2e-6, torch.float64: 1e-10}
"""A state is put this far beyond a level, as a share of it, to be surely on that side."""


def _passed(gaps: Tensor) -> Tensor:
    """A smooth step from 0 at -1 to 1 at 1. It overshoots so as to add no variance, and so little bias."""
    gaps = gaps.clamp(-1, 1)
    squares = gaps.square()
    return (squares * 21 - 50).mul_(squares).add_(45).mul_(gaps / 32).add_(0.5)


def _width(space: StateSpace, start: float, end: float) -> float:
    """How far to blur the logarithm of an index, which moves at least as its calmest asset or their mean."""
    moves, count = space.over(start, end), len(space.leverage)
    variance = min(float(moves.vols[:count].min()) ** 2, float(moves.covariance[:count, :count].mean()))
    return _BLUR * math.sqrt(variance * moves.years) + 1e-6


@lru_cache(maxsize=128)
def _bridges(shares: tuple[float, ...], correlation: tuple[tuple[float, ...], ...], name: int) -> Bridges:
    root = symmetric_root(torch.tensor(correlation, dtype=torch.float64))
    return Bridges.of(shares, root, stream("bridges", name), 64 if len(root) == 1 else 16)


@dataclass(frozen=True)
class _BlurredStep(MonitoredStep):
    """A step whose checks of the barrier are blurred. The check at its end is left to the event."""

    given_legs: list[Period] | None = None

    @cached_property
    def legs(self) -> list[Period]:
        return self.given_legs or super().legs

    @cached_property
    def checked(self) -> list[int]:
        return [n for n in super().checked if n < len(self.stops) - 1]

    @cached_property
    def _widths(self) -> Float[Tensor, "stop 1"]:
        return torch.tensor([self.barrier_width(self.stops[n]) for n in self.checked]).view(-1, 1)

    def barrier_width(self, t: float) -> float:
        assert self.watch is not None and self.watch.barrier.times is not None
        earlier = dates.within(self.watch.barrier.times, self.start, t - 2 * dates.TOLERANCE)
        return _width(self.space, max([self.start, *earlier[-1:]]), t)

    def _clear(self, states: Tensor) -> Tensor:
        assert self.watch is not None
        barrier = self.watch.barrier
        gaps = (barrier.option.of(states.flatten(0, 1)) / barrier.level).log().view(states.shape[:2])
        return _passed(barrier.sign * gaps / self._widths.to(states))

    def _bridge(self, shares: Sequence[float], correlation: Tensor, start: float, end: float) -> Bridges:
        """Markets that differ little get bridges that differ little."""
        assert self.watch is not None
        name = round(365 * (self.watch.barrier.maturity - end)) % _SETS_OF_BRIDGES
        return _bridges(tuple(round(x, 6) for x in shares), tuple(map(tuple, correlation.tolist())), name)


@dataclass(frozen=True)
class Branches:
    """The statuses in which paths go on. A path has as many branches as it needs."""

    rows: Int[Tensor, " branch"]
    status: Statuses
    weights: Float[Tensor, " branch"]

    def split(self, shares: Float[Tensor, "branch way"]) -> tuple["Branches", Int[Tensor, " part"]]:
        """The parts of each branch that have any weight, and the way that each part takes."""
        weights = shares * self.weights[:, None]
        parents, ways = (weights.abs() > _LEAST_WEIGHT).nonzero().unbind(1)
        return Branches(self.rows[parents], self.status[parents], weights[parents, ways]), ways

    def merged(self, rows: int, statuses: int) -> tuple["Branches", Int[Tensor, " row"]]:
        """One branch for each path and status, on the paths that go on; and which paths those are."""
        table = self.weights.new_zeros(rows * statuses)
        add_at(table, 0, self.rows * statuses + self.status, self.weights)
        places = (table.abs() > _LEAST_WEIGHT).nonzero()[:, 0]
        kept, renumbered = (places // statuses).unique_consecutive(return_inverse=True)
        return Branches(renumbered, places % statuses, table[places]), kept


@dataclass(frozen=True)
class Visit:
    """What happens on some branches at one time. Their rows count the paths of one start after another."""

    time: float
    branches: Branches
    states: Tensor
    cash: Float[Tensor, " branch"]
    ends: Flags


@dataclass(frozen=True)
class WholePaths:
    problem: Problem
    time: float
    policy: Policy | None
    """The rule for a trade on which somebody has a choice."""
    pattern: "WholePaths | None" = None
    """Paths in another market, whose steps and legs these keep."""

    @classmethod
    def of(
        cls, terms: Terms, model: MarketModel, time: float = 0.0, policy: Policy | None = None
    ) -> "WholePaths":
        """`model` is that of the trade's own factors."""
        grid, space = (0.0, *terms.events), model.space()
        return cls(Problem(terms, model, Discounting(model.market), grid, 0, given_space=space), time, policy)

    def nudged(self, market: Market) -> "WholePaths":
        """The same paths in a market that differs very little. Its own tenors would divide them anew."""
        model = self.problem.model.nudged(market)
        return replace(WholePaths.of(self.problem.terms, model, self.time, self.policy), pattern=self)

    @cached_property
    def steps(self) -> list[_BlurredStep]:
        terms, space, watch = self.problem.terms, self.problem.space, self.problem.watch
        if self.pattern is not None:
            steps = self.pattern.steps
            return [replace(x, space=space, watch=x.watch and watch, given_legs=x.legs) for x in steps]
        ends = dates.within(dates.merge(terms.events, terms.ex_dates), self.time, terms.maturity)
        whole = (_BlurredStep.of(self.problem, period) for period in pairwise([self.time, *ends]))
        return [part for step in whole for part in self._parts(step)]

    def _parts(self, step: _BlurredStep) -> list[_BlurredStep]:
        """A step of very many moves, in parts that fit in memory."""
        if (count := math.ceil(sum(step.sizes) / step.space.size / _MOST_MOVES)) == 1:
            return [step]
        starts = [start for start, _ in step.legs][:: math.ceil(len(step.legs) / count)]
        if len(step.legs) < count:
            starts = [step.start + step.years * n / count for n in range(count)]
        return [_BlurredStep.of(self.problem, period) for period in pairwise([*starts, step.end])]

    @property
    def moves(self) -> int:
        """How many moves a path takes."""
        return sum(sum(step.sizes) for step in self.steps) // self.problem.space.size

    def draws(self, paths: int, seed: int, like: Tensor) -> PathDraws:
        """Draws with this many paths in each replicate, on the device of `like`."""
        return PathDraws(self.problem.space.size, len(self.steps), paths, like.new_empty(0).float(), seed)

    def prices(self, states: Tensor, status: int, draws: PathDraws) -> Float[Tensor, "replicate start"]:
        """The mean discounted cash from each of these states, in float64."""
        points, discount, means = (
            self.problem.space.points(states).to(draws.like),
            self.problem.model.discount,
            [],
        )
        for part in draws.parts(_ROWS // len(points)):
            for starts in points.split(max(1, _ROWS // part.count)):
                totals = points.new_zeros(len(starts) * part.count)
                for visit in self.visits(starts, status, part):
                    paid = visit.branches.weights * visit.cash * discount(self.time, visit.time)
                    add_at(totals, 0, visit.branches.rows, paid)
                means.append(totals.view(len(starts), part.replicates, -1).mean(2, dtype=torch.float64))
        return torch.cat([x.T for x in torch.cat(means).split(len(points))])

    def visits(self, points: Tensor, status: int, draws: PathDraws) -> Iterator[Visit]:
        """Every event on the paths from each of `points`, which all take the same draws."""
        space, terms = self.problem.space, self.problem.terms
        points = points.repeat_interleave(draws.count, 0)
        rows = torch.arange(len(points), device=points.device)
        live = Branches(rows, torch.full_like(rows, status), torch.ones_like(points[:, 0]))
        for n, step in enumerate(self.steps):
            lots = rows % draws.count
            paths = step.paths(points, draws.shocks(n, step, self.problem.model)[lots])
            if step.watch is not None and (step.checked or step.bridges or step.watch.barrier.times is None):
                live, rebates = self._watched(step, paths, live, draws.lots[lots])
                if rebates is not None:
                    paid = Branches(rows[rebates.rows], rebates.status, rebates.weights)
                    yield Visit(step.start, paid, points[:0], torch.ones_like(paid.weights), paid.rows < 0)
            if terms.has_event(step.end):
                live, states = self._on_each_side(step, space.states(paths[-1]), live)
                settled = self._settled(step.end, states, live.status)
                following, ends = settled.outcome.following(live.status).long(), settled.ends
                yield Visit(
                    step.end, Branches(rows[live.rows], following, live.weights), states, settled.cash, ends
                )
                live = Branches(live.rows, following, live.weights * ~ends)
            live, kept = live.merged(len(rows), len(terms.product.statuses()))
            if not len(kept):
                return
            rows, points = rows[kept], paths[-1, kept]

    def _settled(self, t: float, states: Tensor, status: Statuses) -> Settlement:
        untouched = torch.zeros_like(status, dtype=torch.bool)
        if self.policy is not None:
            return self.policy(t, states, status, untouched)
        return settle(self.problem.terms.product.outcome(t, states, status, untouched), states[:, 0])

    def _watched(
        self, step: _BlurredStep, paths: Tensor, live: Branches, lots: Tensor
    ) -> tuple[Branches, Branches | None]:
        """The branches after the touches within a step, and any rebates, as weights at its start."""
        assert step.watch is not None
        barrier = step.watch.barrier
        is_threatened = barrier.threatened(live.status)
        near = live.rows[is_threatened].unique_consecutive()
        alive, paid = torch.ones_like(paths[0, :, 0]), torch.zeros_like(paths[0, :, 0])
        if len(near):
            alive[near], paid[near] = step.survival(paths[:, near], lots[near])
        alive = alive[live.rows].where(is_threatened, 1.0)
        if barrier.after is None:
            rebates = Branches(live.rows, live.status, live.weights * paid[live.rows])
            return live.split(alive[:, None])[0], rebates if barrier.pays else None
        parts, is_touched = live.split(torch.stack([alive, 1 - alive], 1))
        status = barrier.touched(parts.status).where(is_touched > 0, parts.status)
        return Branches(parts.rows, status, parts.weights), None

    def _on_each_side(self, step: _BlurredStep, states: Tensor, live: Branches) -> tuple[Branches, Tensor]:
        """The branches on each side of the levels that are near, with states that lie on that side."""
        terms, widths = self.problem.terms, dict[float, float]()
        product, barrier = terms.product, terms.product.barrier
        if dates.contains(terms.events, step.end):
            since = max([self.time, *dates.within(terms.events, self.time, step.end - 2 * dates.TOLERANCE)])
            widths |= dict.fromkeys(product.levels(step.end), _width(step.space, since, step.end))
        if barrier is not None and barrier.times is not None and barrier.watches(step.end):
            widths[barrier.level] = step.barrier_width(step.end)
        if product.index is None or not widths:
            return live, states[live.rows]
        levels, width = states.new_tensor(sorted(widths.items())).T
        logs, edges = product.index.of(states).log(), levels.log()
        above = torch.nn.functional.pad(_passed((logs[:, None] - edges) / width), (1, 0), value=1.0)
        live, sides = live.split(-above.diff(dim=1, append=torch.zeros_like(above[:, :1]))[live.rows])
        inside, far, logs = _INSIDE[states.dtype], edges.new_tensor([math.inf]), logs[live.rows]
        placed = logs.clamp(torch.cat([-far, edges + inside])[sides], torch.cat([edges - inside, far])[sides])
        return live, states[live.rows] * ((placed - logs)[:, None] * self._rise.to(states)).exp()

    @cached_property
    def _rise(self) -> Tensor:
        """The move of the coordinates that multiplies the index by e."""
        space, index = self.problem.space, self.problem.terms.product.index
        assert index is not None
        low, high = index.of(space.states(torch.stack([space.origin, space.origin + upwards(space)])))
        return upwards(space) / (high / low).log()
