"""The value near a closely watched barrier, and beyond it, where no network of an untouched trade holds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from osmhedge.contracts.barrier import Barrier
from osmhedge.contracts.events import Flags
from osmhedge.expectation import step_greeks as quadrature
from osmhedge.expectation.continuation import ProductInSpace
from osmhedge.expectation.watch import HOPELESS, Watch
from osmhedge.inputs import dates
from osmhedge.markets.model import MarketModel
from osmhedge.numerics import draws
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.seeds import stream

Networks = Callable[[float, Tensor, int], PathGreeks]
"""From a time, points and an order."""

_CLEAR, _CERTAIN = 3.5, -4.5
"""Distances in deviations of the wait for the barrier's next date."""
_MOST_COORDINATES = 5
"""In more, a step's own noise would exceed the networks' error."""
_SAME_WAIT = 0.15
_NODES, _PAIRS = 1024, 1024


@dataclass(frozen=True)
class BesideBarrier:
    product: ProductInSpace
    model: MarketModel
    time: float
    used: Sequence[float]
    """The dates of the networks that give the value at `time`. There are none in a last step to an event."""
    networks: Callable[[int], Networks]
    """By status."""

    def mended(self, greeks: PathGreeks, points: Tensor, order: int) -> PathGreeks:
        """`greeks` is the networks'. States that they cannot value take a step to the barrier's next date."""
        states = self.product.space.states(points)
        if not self._wait:
            lost, near = self._barrier.is_reached(states), None
        elif not self.used or self._barrier.can_be_escaped(self.time):
            return greeks
        else:
            distance = Watch(self._barrier, self.model).distance(self.time, self._wait, states)
            lost = distance < (_CERTAIN if self._can_step else -HOPELESS)
            near = ~lost & (distance < (-HOPELESS if self._is_in_phase else _CLEAR)) & self._can_step
        if lost.any():
            greeks.put(lost, self._touched(self.time, points[lost], order))
        if near is not None and near.any():
            greeks.put(near, self._stepped(points[near]).up_to(order))
        return greeks

    def is_unresolved(self, states: Tensor) -> Flags:
        """Where the value is not that of the barrier as it is watched."""
        terms, barrier, t = self.product.terms, self._barrier, self.time
        if not self._wait and not self.used:
            distance = Watch(barrier, self.model).distance(
                t, min(x for x in terms.kinks if x > t) - t, states
            )
            return (distance > 0) & (distance < _CLEAR)
        if not self._wait or not self.used or self._is_in_phase or self._can_step:
            return torch.zeros_like(states[:, 0], dtype=torch.bool)
        return Watch(barrier, self.model).distance(t, self._wait, states).abs() < HOPELESS

    @cached_property
    def _barrier(self) -> Barrier:
        assert self.product.terms.product.barrier is not None
        return self.product.terms.product.barrier

    @cached_property
    def _wait(self) -> float:
        return self._barrier.wait(self.time) or 0.0

    @property
    def _is_in_phase(self) -> bool:
        return all(abs((self._barrier.wait(t) or 0.0) / self._wait - 1) < _SAME_WAIT for t in self.used)

    @property
    def _can_step(self) -> bool:
        space, period = self.product.space, (self.time, self.time + self._wait)
        size, is_clear = space.size, not dates.within(self.product.terms.kinks, *period)
        return is_clear and size <= _MOST_COORDINATES and space.shocks(*period) == size

    def _touched(self, t: float, points: Tensor, order: int) -> PathGreeks:
        barrier, states = self._barrier, self.product.space.states
        if barrier.after is None:
            return PathGreeks.by_autograd(lambda x: barrier.paid(states(x)), points, order)
        return self.networks(barrier.after[self.product.terms.status])(t, points, order)

    def _stepped(self, points: Tensor) -> PathGreeks:
        space, period = self.product.space, (self.time, self.time + self._wait)
        if space.takes_quadrature(*period):
            shocks = quadrature.line_shocks(space, period, _NODES, points)
        else:
            shocks = draws.antithetic(1, _PAIRS, space.size, stream("beside a barrier"), points)
        greeks = quadrature.expected(space, self._on_its_date, points, period, shocks, by_values=True)
        return greeks.scaled(self.model.discount(*period))

    def _on_its_date(self, points: Tensor) -> Tensor:
        t, product = self.time + self._wait, self.product
        points = product.space.drop(t, points)
        hit, values = self._barrier.is_reached(product.space.states(points)), torch.empty_like(points[:, 0])
        values[hit] = self._touched(t, points[hit], 0).price
        values[~hit] = self.networks(product.terms.status)(t, points[~hit], 0).price
        return values
