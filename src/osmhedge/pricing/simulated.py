"""The value of a trade on which nobody has a choice, by simulation to its end. It needs no network."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from osmhedge.contracts.terms import Terms
from osmhedge.expectation.whole_paths import WholePaths
from osmhedge.inputs import dates
from osmhedge.inputs.errors import InputError
from osmhedge.markets.model import MarketModel
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.differences import Measured, by_differences
from osmhedge.pricing.valuation import OwnStates, Valuation

_MOST_STATES = (2048, 32)
"""The most states in one question: for prices, and for Greeks."""


class Draws(NamedTuple):
    seed: int
    greeks: int
    risks: int
    """The paths in each replicate: for Greeks, and for sensitivities."""

    @property
    def change(self) -> int:
        """The paths in each replicate for the change in price from today's state to another."""
        return max(self.risks // 4, 16)


@dataclass(frozen=True, eq=False)
class Simulated(Valuation):
    """Any price is today's, plus the change from today's on common draws."""

    terms: Terms
    model: MarketModel
    draws: Draws
    today: Measured
    """The Greeks at today's state, in `todays_status`."""
    todays_status: int
    _known: dict[Any, Any] = field(default_factory=dict)
    """The last state's Greeks, and today's error for each number of paths."""
    is_for_today = True

    def tensors(self) -> dict[str, Tensor]:
        greeks, errors = self.today
        parts = {"price": greeks.price, "delta": greeks.delta, "gamma": greeks.gamma, "errors": errors}
        return parts | {"draws": torch.tensor(self.draws)}

    @classmethod
    def from_tensors(cls, terms: Terms, model: MarketModel, tensors: Mapping[str, Tensor]) -> "Simulated":
        today = Measured(PathGreeks(tensors["price"], tensors["delta"], tensors["gamma"]), tensors["errors"])
        return cls(terms, model, Draws(*tensors["draws"].tolist()), today, terms.status)

    def in_status(self, status: int) -> "Simulated":
        return (
            self if status == self.terms.status else replace(self, terms=replace(self.terms, status=status))
        )

    def continuation(self, t: float, states: OwnStates, order: int = 2) -> PathGreeks:
        if len(states) > (most := _MOST_STATES[order > 0]):
            raise InputError(
                f"Trade {self.terms.product.trade.id!r} was marked by simulation, which values up to "
                f"{most:,} states at a time, and not {len(states):,}. For more, use `osmhedge price`."
            )
        if not len(states):
            return PathGreeks.zeros(states, order)
        if order or self._is_today(t, states):
            return PathGreeks.joined([self.measured(t, state[None]).greeks for state in states]).up_to(order)
        prices = self._prices(t, states, self.terms.status, self.draws.change)
        return self.floored(PathGreeks.of(prices - self._error_today(self.draws.change, states)))

    def measured(self, t: float, state: OwnStates) -> Measured:
        """The Greeks at one state, with their errors."""
        if self._is_today(t, state):
            return Measured(self.today.greeks.to(state), self.today.errors.to(state))
        if self._known.get("asked") != (asked := (t, self.terms.status, state.tolist())):
            paths, count = WholePaths.of(self.terms, self.model, t), self.draws.greeks
            greeks, errors = by_differences(paths, state, count, self.draws.seed)
            greeks = replace(greeks, price=greeks.price - self._error_today(count, state))
            self._known.update(asked=asked, answer=Measured(greeks, errors))
        return self._known["answer"]

    def _is_today(self, t: float, states: OwnStates) -> bool:
        is_start = torch.allclose(states.cpu(), self.model.start[None], rtol=1e-12, atol=0)
        return is_start and t <= dates.TOLERANCE and self.terms.status == self.todays_status

    def _prices(self, t: float, states: OwnStates, status: int, count: int) -> Tensor:
        paths = WholePaths.of(self.terms, self.model, t)
        return paths.prices(states, status, paths.draws(count, self.draws.seed, states)).mean(0)

    def _error_today(self, count: int, like: Tensor) -> float:
        """What this many paths are off by at today's state, where the price is known from more."""
        if count not in self._known:
            rough = self._prices(0.0, self.model.start[None].to(like), self.todays_status, count)
            self._known[count] = float(rough) - float(self.today.greeks.price)
        return self._known[count]
