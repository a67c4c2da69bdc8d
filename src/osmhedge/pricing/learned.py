"""A trade's value between the dates at which its networks were fitted."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from osmhedge.contracts import dates
from osmhedge.markets.chart import Chart
from osmhedge.pricing.network import Network
from osmhedge.pricing.valuation import OwnStates, Terms, Valuation
from osmhedge.quote import Quote


class Surface(Protocol):
    """The continuation value at one date, as a function of the trade's risk factors."""

    def quote(self, states: OwnStates, order: int) -> Quote: ...

    def outside(self, states: OwnStates) -> Bool[Tensor, " path"]: ...


@dataclass(frozen=True)
class Correction:
    """What simulation adds to the network at today's state, in a chart's coordinates. It fades nearby."""

    price: Float[Tensor, ""]
    delta: Float[Tensor, " coordinate"]
    gamma: Float[Tensor, "coordinate coordinate"]
    reach: Float[Tensor, " coordinate"]

    def quote(self, offsets: Tensor, order: int) -> Quote:
        """A quadratic times exp(-q²), with q = |offsets / reach|², which is flat to second order at 0."""
        delta, gamma, inverse = self.delta.to(offsets), self.gamma.to(offsets), self.reach.to(offsets) ** -2
        slope = delta + offsets @ gamma
        level = self.price.to(offsets) + ((delta + slope) * offsets).sum(1) / 2
        q, q_slope = (offsets**2 @ inverse)[:, None], 2 * offsets * inverse
        fade = (-q * q).exp()
        price = level * fade[:, 0]
        if order == 0:
            return Quote.of(price)
        first = fade * (slope - 2 * q * level[:, None] * q_slope)
        if order == 1:
            return Quote.of(price, first)
        mixed = q_slope[:, :, None] * (level[:, None] * (2 * q * q - 1) * q_slope - 2 * q * slope)[:, None, :]
        second = gamma + mixed + mixed.mT - torch.diag_embed(4 * q * level[:, None] * inverse)
        return Quote(price, first, fade[:, :, None] * second)


@dataclass(frozen=True)
class ChartedNetwork:
    """The fast solver's surface."""

    chart: Chart
    network: Network
    correction: Correction | None = None

    def quote(self, states: OwnStates, order: int) -> Quote:
        points = self.chart.points(states)
        quote = self.network.to(points).quote(points, order)
        if self.correction is not None:
            quote += self.correction.quote(points - self.chart.origin.to(points), order)
        return self.chart.lift(quote, states)

    def outside(self, states: OwnStates) -> Tensor:
        points = self.chart.points(states)
        return self.network.to(points).outside(points)

    @classmethod
    def from_tensors(cls, chart: Chart, tensors: Mapping[str, Tensor]) -> "ChartedNetwork":
        parts = {name.removeprefix("today."): x for name, x in tensors.items() if name.startswith("today.")}
        return cls(chart, Network.from_tensors(tensors), Correction(**parts) if parts else None)


class LearnedValuation(Valuation):
    """Surfaces at `times`, which start at 0, include every exercise date, and stop short of maturity."""

    def __init__(self, terms: Terms, times: Sequence[float], surfaces: Sequence[Surface]) -> None:
        super().__init__(terms)
        self.times = (*times, terms.maturity)
        self.surfaces = surfaces

    def continuation(self, t: float, states: OwnStates, order: int = 2) -> Quote:
        index = self._index(t)
        earlier, later = self.times[index : index + 2]
        quote = self.surfaces[index].quote(states, order)
        if t > earlier + dates.TOLERANCE:
            # Before an exercise date the holder still has its choice, so approach the value with it.
            is_choice = dates.contains(self.terms.exercise_dates, later)
            ahead = (
                self.value(later, states, order)[0] if is_choice else self.continuation(later, states, order)
            )
            quote = quote.lerp(ahead, (t - earlier) / (later - earlier))
        return (
            Quote(quote.price.relu(), quote.delta, quote.gamma) if self.terms.payoff.non_negative else quote
        )

    def outside(self, t: float, states: OwnStates) -> Tensor:
        if t >= self.terms.maturity - dates.TOLERANCE:
            return super().outside(t, states)
        return self.surfaces[self._index(t)].outside(states)

    def _index(self, t: float) -> int:
        return min(bisect_right(self.times, t + dates.TOLERANCE), len(self.surfaces)) - 1
