"""The value near a closely watched barrier, and beyond it, where no network of an untouched trade holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from osmhedge.contracts.events import Flags
from osmhedge.expectation.step import Step
from osmhedge.expectation.watch import HOPELESS, Watch
from osmhedge.inputs import dates
from osmhedge.numerics import draws
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.dated_networks import DatedNetworks

_CLEAR = 3.5
"""A state this many deviations of the wait away from the barrier is not touched on its next date."""
_CERTAIN = -4.5
"""A state this many deviations beyond the barrier is surely touched then."""
_LAST_DAYS, _OUT_OF_REACH = 0.02, 7.0
"""In this last share of the maturity, a state so many deviations from the barrier never touches it."""
_MOST_COORDINATES = 5
"""In more coordinates, a step's own noise would exceed the networks' error."""
_SAME_WAIT = 0.15
"""Two waits for the barrier's next date that differ by less than this share count as the same."""
_NODES, _PAIRS = 1024, 1024


@dataclass(frozen=True)
class BesideBarrier:
    networks: DatedNetworks
    watch: Watch
    status: int
    time: float

    def mended(self, greeks: PathGreeks, points: Tensor, order: int) -> PathGreeks:
        """`greeks` are the networks'. States that those cannot value step to the barrier's next date."""
        states, barrier = self.networks.space.states(points), self.watch.barrier
        if (idle := self._stays_idle(states)) is not None:
            rebate = barrier.rebate * self.networks.space.carry.discount(self.time, barrier.maturity)
            greeks = greeks.masked(idle)
            greeks.price[idle] = rebate
        if not self._wait:
            lost, near = barrier.is_reached(states), None
        elif not self._dates_used or barrier.can_be_escaped(self.time):
            return greeks
        else:
            distance = self.watch.distance(self.time, self._wait, states)
            lost = distance < (_CERTAIN if self._can_step else -HOPELESS)
            near = ~lost & (distance < (-HOPELESS if self._is_in_phase else _CLEAR)) & self._can_step
        if lost.any():
            greeks.put(lost, self._touched(self.time, points[lost], order))
        if near is not None and near.any():
            greeks.put(near, self._stepped(points[near]).up_to(order))
        return greeks

    def is_unresolved(self, states: Tensor) -> Flags:
        """Where `mended` cannot give the value of the barrier as it is watched."""
        t = self.time
        if not self._wait and not self._dates_used:
            distance = self.watch.distance(t, self.networks.grid.kink_after(t) - t, states)
            return (distance > 0) & (distance < _CLEAR)
        if not self._wait or not self._dates_used or self._is_in_phase or self._can_step:
            return torch.zeros_like(states[:, 0], dtype=torch.bool)
        return self.watch.distance(t, self._wait, states).abs() < HOPELESS

    def _stays_idle(self, states: Tensor) -> Flags | None:
        """Where an option can no longer knock in. Any trace of its kinks would be a spike of gamma there."""
        terms, barrier = self.networks.terms, self.watch.barrier
        left = barrier.maturity - self.time
        if barrier.after is None or barrier.after[self.status] != terms.product.holder_status:
            return None
        if left > _LAST_DAYS * barrier.maturity or dates.within(terms.ex_dates, self.time, barrier.maturity):
            return None
        return self.watch.distance(self.time, left, states) > _OUT_OF_REACH

    @cached_property
    def _wait(self) -> float:
        """The years until the barrier's next date, or 0 if it is continuous."""
        return self.watch.barrier.wait(self.time) or 0.0

    @cached_property
    def _dates_used(self) -> Sequence[float]:
        return self.networks.dates_used(self.time)

    @cached_property
    def _step(self) -> Step:
        return Step(self.networks.space, self.time, self.time + self._wait)

    @property
    def _is_in_phase(self) -> bool:
        """Whether the networks in use were fitted with about the same wait for the barrier's next date."""
        waits = (self.watch.barrier.wait(t) or 0.0 for t in self._dates_used)
        return all(abs(wait / self._wait - 1) < _SAME_WAIT for wait in waits)

    @property
    def _can_step(self) -> bool:
        space, period = self.networks.space, self._step.period
        is_clear = not dates.within(self.networks.grid.kinks, *period)
        return is_clear and space.size <= _MOST_COORDINATES and space.shocks(*period) == space.size

    def _touched(self, t: float, points: Tensor, order: int) -> PathGreeks:
        """The value once the barrier is touched."""
        barrier, space = self.watch.barrier, self.networks.space
        if barrier.after is None:
            return PathGreeks.by_autograd(lambda x: barrier.paid(space.states(x)), points, order)
        return self.networks.waiting(t, points, barrier.after[self.status], order)

    def _stepped(self, points: Tensor) -> PathGreeks:
        step = self._step
        if step.takes_quadrature:
            return step.greeks(self._on_its_date, points, step.nodes(_NODES, points))
        shocks = draws.antithetic(1, _PAIRS, step.space.size, stream("beside a barrier"), points)
        return step.greeks(self._on_its_date, points, shocks)

    def _on_its_date(self, points: Tensor) -> Tensor:
        """The value on the barrier's next date."""
        t, space = self._step.end, self.networks.space
        points = space.drop(t, points)
        hit, values = self.watch.barrier.is_reached(space.states(points)), torch.empty_like(points[:, 0])
        values[hit] = self._touched(t, points[hit], 0).price
        values[~hit] = self.networks.waiting(t, points[~hit], self.status, 0).price
        return values
