"""A barrier under a market model: how far away it is, and the chance that a path touches it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.contracts.barrier import Barrier
from osmhedge.contracts.events import Flags
from osmhedge.contracts.payoffs import Arithmetic, Geometric, Maximum, Minimum
from osmhedge.contracts.terms import Terms
from osmhedge.expectation.bridges import alone
from osmhedge.inputs import dates
from osmhedge.inputs.market import Market
from osmhedge.markets.catalogue import model_of, own_market
from osmhedge.markets.drivers import Period
from osmhedge.markets.model import MarketModel
from osmhedge.numerics.greeks import PathGreeks

Faces = Float[Tensor, "path face"]
"""A worst-of's barrier has a face for each asset. Any other barrier has one."""
Stops = Float[Tensor, "stop path factor"]
"""The states at the start of some successive periods, and at the end of the last."""

HOPELESS = 3.0
"""A state that is this many deviations beyond the level does not come back by the barrier's next date."""


@dataclass(frozen=True)
class Watch:
    barrier: Barrier
    model: MarketModel
    """The market of the trade's own factors."""

    @classmethod
    def of(cls, terms: Terms, model: MarketModel) -> "Watch | None":
        return None if terms.product.barrier is None else cls(terms.product.barrier, model)

    @classmethod
    def in_market(cls, terms: Terms, market: Market) -> "Watch | None":
        """The same from the whole book's market, which builds a model only if there is a barrier."""
        return (
            None
            if terms.product.barrier is None
            else cls.of(terms, model_of(own_market(market, terms.factors)))
        )

    @property
    def is_bridged_exactly(self) -> bool:
        """Whether the barrier is continuous and its index log-normal, so that one bridge spans any period."""
        is_plain = self.barrier.option.size == 1 or isinstance(self.barrier.option, Geometric)
        return self.barrier.times is None and is_plain and self.model.space().is_exact

    @cached_property
    def correlation(self) -> Float[Tensor, "face face"] | None:
        """The faces' correlation, if `Bridges` can stand in for their paths between the ends of a move.

        Each must be a Brownian motion once it is measured in its local vol, and one shock must lift all.
        """
        model, option = self.model, self.barrier.option
        if not self._is_by_asset:
            is_plain = isinstance(option, Geometric) and model.space().is_exact
            return model.correlation.new_ones(1, 1) if is_plain else None
        correlation = model.correlation[: option.size, : option.size]
        lifts = correlation @ torch.linalg.pinv(correlation, 1e-9).sum(1)
        is_brownian = model.vols_follow_spots or model.space().is_exact
        return correlation if is_brownian and (lifts > 0.999).all() else None

    def gaps(self, states: Tensor) -> Faces:
        """How far each face is from being touched: in logarithms, or for a spread in money."""
        barrier, option = self.barrier, self.barrier.option
        if self._is_by_asset:
            return (
                states[:, : option.size] * (states.new_tensor(option.weights) / barrier.level)
            ).log() * barrier.sign
        index = option.of(states)[:, None]
        return barrier.sign * (index - barrier.level if option.is_spread else (index / barrier.level).log())

    def variances(self, t: float, states: Tensor) -> Faces:
        """The yearly variances of the gaps."""
        size = self.barrier.option.size
        risks = self.model.volatility(t, states)[:, :size]
        if self._is_by_asset:
            return (risks / states[:, :size]).square()
        risks = risks * PathGreeks.by_autograd(lambda x: self.gaps(x)[:, 0], states, 1).delta[:, :size]
        return (risks @ self.model.correlation[:size, :size].to(states) * risks).sum(1, keepdim=True)

    def distance(self, t: float, years: float, states: Tensor) -> Float[Tensor, " path"]:
        """The least gap, in deviations of its move over these years."""
        return (self.gaps(states) / (self.variances(t, states) * years + 1e-30).sqrt()).amin(1)

    def is_lost(self, t: float, states: Tensor, margin: float = HOPELESS) -> Flags:
        """Where a close watch makes a touch certain. No network of an untouched trade holds there."""
        barrier = self.barrier
        if (
            (wait := barrier.wait(t)) is None
            or barrier.can_be_escaped(t)
            or dates.contains(barrier.choices, t)
        ):
            return torch.zeros_like(states[:, 0], dtype=torch.bool)
        return self.distance(t, wait, states) < -margin if wait else barrier.is_reached(states)

    def survival(self, periods: Sequence[Period], states: Stops) -> Float[Tensor, "period path"]:
        """The chance that a continuous barrier is not touched in each period: 1 - exp(-2 a b) for each face.

        a and b are the gaps at the period's ends, in its deviations. This Brownian bridge is exact for a
        log-normal index. Other indices need short periods.
        """
        return alone(*self.bridged(periods, states)).prod(2)

    def timing(self, periods: Sequence[Period], states: Stops) -> Float[Tensor, "period path"]:
        """The mean share of each period that passes before a touch in it, for the nearest face."""
        start, end = (gaps.amin(2) for gaps in self.bridged(periods, states))
        start = start.clamp(0, 1e6)
        return start * math.sqrt(math.pi / 2) * torch.special.erfcx((start + end.abs()) / math.sqrt(2))

    def bridged(self, periods: Sequence[Period], states: Tensor) -> tuple[Tensor, Tensor]:
        """The gaps at the start and at the end of each period, in its deviations."""
        gaps = self.gaps(states.flatten(0, 1)).unflatten(0, states.shape[:2])

        def scaled(gaps: Tensor, states: Tensor) -> Tensor:
            variances = [
                self.variances((a + b) / 2, x) * (b - a) for (a, b), x in zip(periods, states, strict=True)
            ]
            return gaps * (torch.stack(variances) + 1e-20).rsqrt()

        if self.model.vols_follow_spots and self._is_by_asset:
            # A local vol changes on the way to the level, so a gap is measured by the vol half-way.
            halfway = states * (-self.barrier.sign * gaps / 2).exp()
            return scaled(gaps[:-1], halfway[:-1]), scaled(gaps[1:], halfway[1:])
        start, end = scaled(torch.stack([gaps[:-1], gaps[1:]]), states[:-1])
        return start, end

    @cached_property
    def _is_by_asset(self) -> bool:
        """Whether any one asset can touch the barrier alone."""
        option = self.barrier.option
        if isinstance(option, Arithmetic):
            return option.size == 1 and option.weights[0] > 0
        return isinstance(option, Minimum if self.barrier.sign > 0 else Maximum)
