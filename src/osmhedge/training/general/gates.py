"""The gates of a date: where a product's levels lie, and how far the assets can move before they count."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.contracts.barrier import Barrier
from osmhedge.contracts.payoffs import Extreme, Option
from osmhedge.expectation.problem import Problem
from osmhedge.expectation.states import upwards
from osmhedge.networks.features.blocks import Block
from osmhedge.networks.features.gates import Beyond, Untouched

ByReturn = Float[Tensor, " log_return"]

_LOOSE, _MIDDLING, _TIGHT = 0.2, 0.7, 1.8
"""Values of the copula's θ. Beside a barrier, a mixture of loose and tight gates fits any correlation."""
_COMMON = 0.7
"""The share of the assets' common move by which a level's two gates lie to each side of it."""
_LAYERS = ((1, _LOOSE), (1, _TIGHT), (1 / 5, _LOOSE), (1 / 5, _TIGHT), (1 / 30, _MIDDLING))
"""The gates of a close barrier: each one's horizon, as a share of the variance that is left, and its θ."""


@dataclass(frozen=True)
class Gates:
    """There are gates where the index is that of one coordinate, or the worst or the best of several."""

    problem: Problem
    time: float
    event: float
    """The next event."""
    status: int

    @cached_property
    def blocks(self) -> list[Block]:
        if self._index is None or self._side is None:
            return []
        product, barrier, rows = self.problem.terms.product, self._barrier, []
        levels = {*product.levels(self.event)} if product.has_levels else {self._index.strike}
        if barrier is not None and (barrier.watches(self.event) or barrier.wait(self.time) is not None):
            levels.add(barrier.level)
        for edges in map(self._edges, sorted(levels)):
            deviations = self._deviations(edges, self.event)
            growth = self.problem.space.forward_drift(self.time, self.event)[: len(edges)]
            starts = edges - growth * (self.event - self.time) + deviations**2 / 2
            loadings, bond = self._common_factor
            powers = self._side / deviations / (1 - loadings**2).sqrt()
            rows += [_row(powers, starts + k * loadings * deviations, bond) for k in (-1, 1)[: len(edges)]]
        if barrier is None or not self.shape_the_barrier:
            return [Beyond(*torch.stack(rows, 1))] if rows else []

        edges, wait, clock = self._edges(barrier.level), barrier.wait(self.time), self.problem.space.clock
        near, layers = torch.full_like(edges, 1e-9), []
        if wait:  # This gate lets the fit move the barrier by part of a day's deviation.
            near = self._deviations(edges, self.time + wait)
            rows.append(_row(barrier.sign / near, edges, _MIDDLING))
        past, left = clock.integral(0.0, self.time), clock.integral(self.time, barrier.maturity)
        for share, bond in _LAYERS[:: 2 if len(edges) == 1 else 1]:
            deviations = self._deviations(edges, clock.reaches(past + share * left)).hypot(near)
            layers.append(
                torch.cat([_row(barrier.sign / deviations, edges, bond), (near / deviations)[None]])
            )
        return [Beyond(*torch.stack(rows, 1)), Untouched(*torch.stack(layers, 1))]

    @property
    def shape_the_barrier(self) -> bool:
        """Whether a barrier is closely watched, and any one coordinate can touch it alone."""
        if self._side is None or (barrier := self._barrier) is None or barrier.wait(self.time) is None:
            return False
        return self._count == 1 or barrier.sign == self._side

    @cached_property
    def _common_factor(self) -> tuple[ByReturn, float]:
        """The assets' loadings on part of their common move, and the θ that fits the correlation left over.

        The copula alone would make assets that are all likely to clear a level nearly independent. So a level
        has one gate for a common move up, and one for a move down.
        """
        if (count := self._count) == 1:
            return torch.zeros(1, dtype=torch.float64), _LOOSE
        correlation = self.problem.model.correlation[:count, :count]
        values, vectors = torch.linalg.eigh(correlation)
        loadings = _COMMON * vectors[:, -1] * (values[-1] - values[:-1].mean()).sqrt()
        loadings = loadings.clamp(-_COMMON, _COMMON) * loadings[loadings.abs().argmax()].sign()
        rest = (1 - loadings**2).sqrt()
        left = (correlation - loadings.outer(loadings)) / rest.outer(rest)
        kendall = (
            2 / math.pi * math.asin(min(max(float(left.sum() - count) / count / (count - 1), 0.1), 0.85))
        )
        return loadings, 2 * _COMMON * kendall / (1 - kendall)

    @property
    def _count(self) -> int:
        return len(self.problem.space.leverage)

    @property
    def _barrier(self) -> Barrier | None:
        barrier = self.problem.terms.product.barrier
        return barrier if barrier is not None and barrier.threatens(self.status) else None

    @cached_property
    def _index(self) -> Option | None:
        """The product's index. A plain option has one if three or more assets must all pass its strike."""
        terms, payoff = self.problem.terms, self.problem.terms.payoff
        if terms.product.has_levels or not isinstance(payoff, Extreme):
            return terms.product.index
        return payoff if payoff.size > 2 and payoff.sign != payoff.side and payoff.strike > 0 else None

    @cached_property
    def _side(self) -> float | None:
        """1 if the index is above a level where all the coordinates are, and -1 if the same holds below."""
        if (index := self._index) is None:
            return None
        if self._count == 1:
            return None if index.is_spread else 1.0
        return -index.side if isinstance(index, Extreme) and self._count == index.size else None

    def _edges(self, level: float) -> ByReturn:
        """The log-return at which each asset, or a lone index, is at `level`."""
        index, space = self._index, self.problem.space
        assert index is not None
        if self._count > 1 and isinstance(index, Extreme):
            spots = self.problem.model.start[: index.size]
            return (level / (spots * spots.new_tensor(index.weights))).log()
        today, higher = index.of(space.states(torch.stack([space.origin, space.origin + upwards(space)])))
        return ((level / today).log() / (higher / today).log())[None]

    def _deviations(self, edges: ByReturn, end: float) -> ByReturn:
        """How far the log-returns move from the `edges` by the time `end`."""
        space, model, years = self.problem.space, self.problem.model, end - self.time
        if not model.vols_follow_spots:
            return space.over(self.time, end).deviations[: len(edges)]
        states, times = space.states(edges), (self.time + years * (n + 0.5) / 4 for n in range(4))
        variances = torch.stack([model.volatility(t, states) / states for t in times]).square().mean(0)
        return variances.sqrt() * math.sqrt(years)


def _row(powers: Tensor, edges: Tensor, bond: float) -> Tensor:
    return torch.stack([powers, edges, torch.full_like(edges, bond)])
