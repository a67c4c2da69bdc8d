"""A product, and its networks at one date, as functions of a state space's points."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor

from osmhedge.contracts.events import Flags, Outcome, Settlement, Statuses, settle
from osmhedge.contracts.payoffs import Payoff
from osmhedge.contracts.product import Product, statuses_like
from osmhedge.contracts.terms import Terms
from osmhedge.expectation.estimators import ValueFunction
from osmhedge.expectation.lifecycle import Policy
from osmhedge.inputs import dates
from osmhedge.markets.state_space import StateSpace
from osmhedge.networks.exercise_premium import ExercisePremium
from osmhedge.networks.statuses import DateNetworks


@dataclass(frozen=True)
class Continuation:
    """The value at one date of a trade that goes on."""

    by_status: Callable[[int], ValueFunction]
    """For each status, the value of waiting for the next date."""
    statuses: int = 1
    premium: ExercisePremium | None = None
    """What an American's right to exercise before then adds, in `holder_status`."""
    forward: ValueFunction | None = None
    """The payoff without its floor, which the premium needs."""
    holder_status: int = 0
    shared: DateNetworks | None = None
    """The networks, if statuses share them."""

    def __call__(self, points: Tensor, status: Statuses | int = 0) -> Tensor:
        waiting = self.waiting(points, status)
        return waiting if self.premium is None else waiting + self.added(points, waiting, status)

    def waiting(self, points: Tensor, status: Statuses | int = 0) -> Tensor:
        if isinstance(status, int) or self.statuses == 1:
            return self.by_status(status if isinstance(status, int) else 0)(points)
        if self.shared is not None and not points.requires_grad:
            return self.table(points, status[:, None])[:, 0]
        values = torch.zeros_like(points[:, 0])
        for one in status.unique().tolist():
            rows = (status == one).nonzero()[:, 0]
            values = values.index_copy(0, rows, self.by_status(one)(points[rows]))
        return values

    def table(self, points: Tensor, status: Int[Tensor, "path status"]) -> Float[Tensor, "path status"]:
        """The value at each point in several statuses, without a gradient."""
        if self.shared is None:
            return torch.stack([self(points, column) for column in status.unbind(1)], 1)
        leaders, values = status.new_tensor(self.shared.leaders)[status], points.new_zeros(status.shape)
        for leader in sorted(set(self.shared.leaders)):
            shared, rows = self.shared.group(leader), (leaders == leader).any(1).nonzero()[:, 0]
            if len(rows) == len(points):
                values += shared.prices(points, status)
            elif len(rows):
                values.index_add_(0, rows, shared.prices(points[rows], status[rows]))
        return values

    def added(self, points: Tensor, waiting: Tensor, status: Statuses | int = 0) -> Tensor:
        """An American's premium, given the value of waiting."""
        if self.premium is None or self.forward is None:
            return torch.zeros_like(waiting)
        added = self.premium.price(waiting - self.forward(points), self.premium.carry(self.forward, points))
        return added if self.statuses == 1 else added * (status == self.holder_status)


Continuations = Callable[[float], Continuation | None]
"""A function that gives the continuation at each date of the grid, and None at maturity."""


@dataclass(frozen=True)
class ProductInSpace:
    """A product whose rules take the points of a state space, and not the risk factors."""

    terms: Terms
    space: StateSpace

    def networks(self, tensors: Mapping[str, Tensor]) -> DateNetworks:
        return DateNetworks(tensors, len(self.terms.product.statuses()))

    def continuation(self, networks: DateNetworks) -> Continuation:
        premium = (
            ExercisePremium.from_tensor(networks.tensors["premium"])
            if "premium" in networks.tensors
            else None
        )
        by_status, count = cache(lambda status: networks.of(status).pricer()), len(networks.leaders)
        shared = networks if networks.are_shared else None
        return Continuation(by_status, count, premium, self.forward, self.terms.product.holder_status, shared)

    @cached_property
    def forward(self) -> ValueFunction | None:
        """The payoff without its floor, where that grows as the forwards do."""
        forward = self.terms.payoff.forward()
        return None if forward is None else self._function(forward)

    @cached_property
    def payoff(self) -> ValueFunction:
        return self._function(self.terms.payoff)

    def arrival(
        self, t: float, points: Tensor, status: Statuses, touched: Flags | None = None
    ) -> tuple[Tensor, Outcome]:
        """Given the end of a step to `t`: the points after any drop, and all that happens to the trade."""
        after = self.space.drop(t, points)
        if touched is None and (barrier := self.terms.product.barrier) is not None and barrier.watches(t):
            touched = torch.zeros_like(status, dtype=torch.bool)
        outcome = self._outcome(t, after, status, touched)
        if self.terms.american and after is not points:
            outcome = outcome.or_sooner(self._outcome(t - dates.EVE, points, status, touched))
        return after, outcome

    def policy(self, continuation: Continuations, valued_from: float = 0.0) -> Policy:
        """The policy of these networks. Before `valued_from`, going on is valued only for a choice."""

        def policy(t: float, points: Tensor, status: Statuses, touched: Flags | None) -> Settlement:
            (points, outcome), held = self.arrival(t, points, status, touched), continuation(t)
            if held is None or (outcome.choice is None and t < valued_from):
                return settle(outcome, torch.zeros_like(points[:, 0]))
            waiting = held.waiting(points, following := outcome.following(status))
            if held.premium is None:
                return settle(outcome, waiting)
            premium = held.added(points, waiting, following)
            return replace(settle(outcome, waiting + premium), premium=premium)

        return policy

    def value(self, t: float, held: Continuation | None, status: Statuses | int = 0) -> ValueFunction:
        """The trade's value at the end of a step to `t`, before any drop and any event there."""
        policy = self.policy(lambda _: held)
        return lambda x: (
            policy(t, x, statuses_like(x, status) if isinstance(status, int) else status, None).value
        )

    def price_today(self, continuation: Continuations, device: torch.device) -> float:
        """The networks' price, without any correction."""
        return float(
            self.value(0.0, continuation(0.0), self.terms.status)(self.space.origin.to(device)[None])
        )

    def _outcome(self, t: float, points: Tensor, status: Statuses, touched: Flags | None) -> Outcome:
        if touched is None and not self.terms.has_event(t):
            return Outcome()
        if self._shortcut is not None:
            return self._shortcut.outcome(t, points, status)
        return self.terms.product.outcome(t, self.space.states(points), status, touched)

    @cached_property
    def _is_reduced(self) -> bool:
        return len(self.space.leverage) < self.terms.product.size

    @cached_property
    def _shortcut(self) -> Product | None:
        """The product as a function of a reduced space's points, which spares computing all the spots."""
        return self.terms.product.along_directions() if self._is_reduced else None

    def _function(self, payoff: Payoff) -> ValueFunction:
        shortcut = payoff.along_directions(self.terms.product.spots) if self._is_reduced else None
        return shortcut or (lambda points: payoff(self.space.states(points)[:, : payoff.size]))
