"""The space of a market that has no exact long step."""

import math
from itertools import pairwise
from typing import Protocol

import torch
from torch import Tensor

from osmhedge.inputs import dates
from osmhedge.markets.carry import Carry
from osmhedge.markets.state_space import Moves, StateSpace, chain_rule
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.seeds import stream

_SCATTER_STEPS = 8
_FARTHEST = 20.0
"""Of a scattered log-return."""


class Dynamics(Protocol):
    """The part of a market model that its space uses."""

    carry: Carry
    start: Tensor

    @property
    def correlation(self) -> Tensor: ...

    def volatility(self, t: float, states: Tensor) -> Tensor: ...

    def move(self, states: Tensor, start: float, end: float, shock: Tensor, real_world: bool) -> Tensor: ...

    def shocks(self, start: float, end: float) -> int: ...

    def step_to_eve(self, states: Tensor, start: float, end: float, shock: Tensor) -> Tensor: ...


class SteppedSpace(StateSpace):
    """u = log(S / S₀), moved by the model's own steps."""

    is_exact = False

    def __init__(self, model: Dynamics) -> None:
        super().__init__(model.carry)
        self._model = model
        self.origin, self.leverage = self.points(model.start), torch.ones_like(model.carry.spots)

    def points(self, states: Tensor) -> Tensor:
        return (states / self._model.start.to(states)).log()

    def states(self, points: Tensor) -> Tensor:
        return self._model.start.to(points) * points.exp()

    def lift(self, greeks: PathGreeks, states: Tensor) -> PathGreeks:
        return chain_rule(greeks, 1 / states, -1 / states**2)

    def shocks(self, start: float, end: float) -> int:
        return self._model.shocks(start, end)

    def step(self, points: Tensor, start: float, end: float, shock: Tensor) -> Tensor:
        return self.points(self._model.step_to_eve(self.states(points), start, end, shock))

    def scatter(self, t: float, start: Tensor, shock: Tensor, realism: Tensor) -> Tensor:
        # A few coarse moves, on a Brownian bridge to `shock`, give the spots the tails that they have.
        bridge = torch.randn(_SCATTER_STEPS, *shock.shape, generator=stream("bridge", t)).to(shock)
        parts = bridge - bridge.mean(0) + shock / math.sqrt(_SCATTER_STEPS)
        states, carry = self.states(start), self.carry
        periods = pairwise([0.0, *dates.evenly(t, _SCATTER_STEPS)]) if t else ()
        for (before, after), part in zip(periods, parts, strict=False):
            states = self._coarse_move(states, before, after, part)
            for ex_date in dates.within(carry.ex_dates, before, after):
                states = carry.dropped(ex_date, states)
        return self._in_its_world(t, states, realism)

    def _in_its_world(self, t: float, states: Tensor, realism: Tensor) -> Tensor:
        """The points of scattered risk-neutral states, with this share of the real world's extra drift."""
        premium = self.of_returns(self.carry.growth(0.0, t, real_world=True) - self.carry.growth(0.0, t)) * t
        return self.points(states).clamp(-_FARTHEST, _FARTHEST) + realism * premium.to(states)

    def _coarse_move(self, states: Tensor, start: float, end: float, shock: Tensor) -> Tensor:
        return self._model.move(states, start, end, shock, False)

    def _typical_vols(self, t: float) -> Tensor:
        return self._model.volatility(t, self._model.start) / self._model.start

    def _over(self, start: float, end: float) -> Moves:
        vols, growth = self._typical_vols((start + end) / 2), self.carry.growth(start, end)
        trend = growth - vols[: len(growth)] ** 2 / 2
        covariance = vols[:, None] * self._model.correlation * vols
        return Moves(end - start, covariance, self.of_returns(growth), self.of_returns(trend))
