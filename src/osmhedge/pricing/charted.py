"""A product, and its networks at one date, as functions of a chart's points."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from osmhedge.contracts.events import Outcome, Settlement, Statuses, settle
from osmhedge.contracts.payoffs import Payoff
from osmhedge.contracts.product import Product, statuses_like
from osmhedge.inputs import dates
from osmhedge.markets.chart import Chart
from osmhedge.pricing.network import Network
from osmhedge.pricing.premium import Premium
from osmhedge.pricing.quadrature import ValueFunction
from osmhedge.pricing.valuation import Terms


@dataclass(frozen=True)
class Continuation:
    """The value at one date of a trade that goes on."""

    by_status: Sequence[ValueFunction]
    """The value of waiting for the next date."""
    premium: Premium | None = None
    """What an American's right to exercise before then adds."""
    forward: ValueFunction | None = None

    def __call__(self, points: Tensor, status: Statuses | int = 0) -> Tensor:
        waiting = self.waiting(points, status)
        return waiting if self.premium is None else waiting + self.added(points, waiting)

    def waiting(self, points: Tensor, status: Statuses | int = 0) -> Tensor:
        if isinstance(status, int) or len(self.by_status) == 1:
            return self.by_status[status if isinstance(status, int) else 0](points)
        values = torch.zeros_like(points[:, 0])
        for own in status.unique().tolist():
            rows = (status == own).nonzero()[:, 0]
            values = values.index_copy(0, rows, self.by_status[own](points[rows]))
        return values

    def added(self, points: Tensor, waiting: Tensor) -> Tensor:
        if self.premium is None or self.forward is None:
            return torch.zeros_like(waiting)
        return self.premium.price(waiting - self.forward(points), self.premium.carry(self.forward, points))


Continuations = Callable[[float], Continuation | None]
"""At each grid date, and None at maturity."""


@dataclass(frozen=True)
class ChartedProduct:
    terms: Terms
    chart: Chart

    def continuation(self, networks: Sequence[Network], tensors: Mapping[str, Tensor]) -> Continuation:
        """From a date's network for each status, and its tensors."""
        premium = Premium.from_tensor(tensors["premium"]) if "premium" in tensors else None
        return Continuation([network.pricer() for network in networks], premium, self.forward)

    @cached_property
    def forward(self) -> ValueFunction | None:
        """The payoff without its floor, where that grows as the forwards do."""
        forward = self.terms.payoff.forward()
        return None if forward is None else self._function(forward)

    @cached_property
    def payoff(self) -> ValueFunction:
        return self._function(self.terms.payoff)

    def outcome(self, t: float, points: Tensor, status: Statuses) -> Outcome:
        """Of any event at `t`."""
        if not self.terms.has_event(t):
            return Outcome()
        if self._shortcut is not None:
            return self._shortcut.outcome(t, points, status)
        return self.terms.product.outcome(t, self.chart.states(points), status)

    def arrival(self, t: float, points: Tensor, status: Statuses) -> tuple[Tensor, Outcome]:
        """From the end of a step: the points after any drop at `t`, and all that happens then."""
        after = self.chart.drop(t, points)
        outcome = self.outcome(t, after, status)
        if self.terms.american and after is not points:
            outcome = outcome.or_sooner(self.outcome(t - dates.EVE, points, status))
        return after, outcome

    def settled(
        self, points: Tensor, status: Statuses, outcome: Outcome, held: Continuation | None
    ) -> Settlement:
        if held is None:
            return settle(outcome, torch.zeros_like(points[:, 0]))
        return settle(outcome, held(points, outcome.following(status)))

    def value(self, t: float, held: Continuation | None, status: Statuses | int = 0) -> ValueFunction:
        """The value at the end of a step to `t`."""

        def value(points: Tensor) -> Tensor:
            own = statuses_like(points, status) if isinstance(status, int) else status
            points, outcome = self.arrival(t, points, own)
            return self.settled(points, own, outcome, held).value

        return value

    @cached_property
    def _is_reduced(self) -> bool:
        return len(self.chart.leverage) < self.terms.product.size

    @cached_property
    def _shortcut(self) -> Product | None:
        return self.terms.product.along_directions() if self._is_reduced else None

    def _function(self, payoff: Payoff) -> ValueFunction:
        shortcut = payoff.along_directions(self.terms.product.spots) if self._is_reduced else None
        return shortcut or (lambda points: payoff(self.chart.states(points)[:, : payoff.size]))
