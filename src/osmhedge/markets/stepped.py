"""The state space of a market that has no exact long step."""

import math
from itertools import pairwise
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from osmhedge.inputs import dates
from osmhedge.markets.state_space import Moves, StateSpace, chain_rule
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.seeds import stream

if TYPE_CHECKING:
    from osmhedge.markets.model import MarketModel

_SCATTER_STEPS = 8
_FARTHEST = 20.0
"""The largest size of a scattered log-return."""


class SteppedSpace(StateSpace):
    """u = log(S / S₀), moved by the model's own steps."""

    is_exact = False

    def __init__(self, model: "MarketModel") -> None:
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
        states = self.states(start)
        periods = pairwise([0.0, *dates.evenly(t, _SCATTER_STEPS)]) if t else ()
        for (before, after), part in zip(periods, parts, strict=False):
            states = self.carry.dropped_within(before, after, self._coarse_move(states, before, after, part))
        return self._with_real_drift(t, states, realism)

    def _with_real_drift(self, t: float, states: Tensor, realism: Tensor) -> Tensor:
        """The points of scattered risk-neutral states, with this share of the real world's extra drift."""
        points = self.points(states).clamp(-_FARTHEST, _FARTHEST)
        return points + realism * self._real_world_shift(t).to(states)

    def _coarse_move(self, states: Tensor, start: float, end: float, shock: Tensor) -> Tensor:
        return self._model.move(states, start, end, shock, False)

    def _typical_vols(self, t: float) -> Tensor:
        return self._model.volatility(t, self._model.start) / self._model.start

    def _over(self, start: float, end: float) -> Moves:
        vols, growth = self._typical_vols((start + end) / 2), self.carry.growth(start, end)
        trend = growth - vols[: len(growth)] ** 2 / 2
        covariance = vols[:, None] * self._model.correlation * vols
        return Moves(end - start, covariance, self.of_returns(growth), self.of_returns(trend))
