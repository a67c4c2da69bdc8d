"""Surfaces that are interpolated linearly in time: the baselines', and the fast solver's in format 1."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from jaxtyping import Bool, Float
from torch import Tensor

from osmhedge.contracts.terms import Terms
from osmhedge.inputs import dates
from osmhedge.markets.state_space import StateSpace
from osmhedge.networks.network import Network
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.correction import Correction
from osmhedge.pricing.valuation import OwnStates, Valuation


class Surface(Protocol):
    """The continuation value at one date, as a function of the trade's risk factors."""

    def greeks(self, states: OwnStates, order: int) -> PathGreeks: ...

    def outside(self, states: OwnStates) -> Bool[Tensor, " path"]: ...


@dataclass(frozen=True)
class Format1Surface:
    """The fast solver's surface in format 1."""

    space: StateSpace
    network: Network
    region: Float[Tensor, "2 coordinate"]
    """The least and the greatest coordinates that it was trained on."""
    correction: Correction | None = None

    def greeks(self, states: OwnStates, order: int) -> PathGreeks:
        points = self.space.points(states)
        greeks = self.network.to(points).greeks(points, order)
        if self.correction is not None:
            greeks += self.correction.greeks(0.0, points, order)
        return self.space.lift(greeks, states)

    def outside(self, states: OwnStates) -> Tensor:
        points, (low, high) = self.space.points(states), self.region.to(states)
        return ((points - (low + high) / 2).abs() > 0.52 * (high - low)).any(1)

    @classmethod
    def from_tensors(cls, space: StateSpace, tensors: Mapping[str, Tensor]) -> "Format1Surface":
        correction = Correction.from_tensors(tensors, space.origin) if "today.price" in tensors else None
        return cls(space, Network.from_tensors(tensors), tensors["region"], correction)


class LearnedValuation(Valuation):
    """The surfaces' `times` start at 0, include every exercise date, and stop short of maturity."""

    def __init__(self, terms: Terms, times: Sequence[float], surfaces: Sequence[Surface]) -> None:
        super().__init__(terms)
        self.times = (*times, terms.maturity)
        self.surfaces = surfaces

    def continuation(self, t: float, states: OwnStates, order: int = 2) -> PathGreeks:
        index = self._index(t)
        earlier, later = self.times[index : index + 2]
        greeks = self.surfaces[index].greeks(states, order)
        if t > earlier + dates.TOLERANCE:
            # Before an exercise date the holder still has its choice, so approach the value with it.
            is_choice = dates.contains(self.terms.events, later)
            ahead = (
                self.value(later, states, order)[0] if is_choice else self.continuation(later, states, order)
            )
            greeks = greeks.lerp(ahead, (t - earlier) / (later - earlier))
        return self.floored(greeks)

    def outside(self, t: float, states: OwnStates) -> Tensor:
        if t >= self.terms.maturity - dates.TOLERANCE:
            return super().outside(t, states)
        return self.surfaces[self._index(t)].outside(states)

    def _index(self, t: float) -> int:
        return min(bisect_right(self.times, t + dates.TOLERANCE), len(self.surfaces)) - 1
