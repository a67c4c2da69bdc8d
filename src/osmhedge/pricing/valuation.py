"""One trade's value at any time, state and status."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from osmhedge.contracts.events import Flags, Outcome, Settlement, Statuses, settle
from osmhedge.contracts.product import statuses_like
from osmhedge.contracts.terms import Terms
from osmhedge.inputs import dates
from osmhedge.numerics.greeks import PathGreeks

OwnStates = Float[Tensor, "path own_factor"]


class Index(NamedTuple):
    """u = weights · log(spots) - origin"""

    weights: Float[Tensor, " own_factor"]
    origin: float


class Valuation(ABC):
    """Per-unit values of one trade in `terms.status`. States are float64, with `terms.factors` only."""

    is_for_today: bool = False
    """Whether it comes from `mark`, and so was checked for today alone."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms

    @abstractmethod
    def continuation(self, t: float, states: OwnStates, order: int = 2) -> PathGreeks:
        """The value of a trade that goes on after any event at `t`, for 0 <= t < maturity."""

    def index_at(self, t: float) -> Index | None:
        """The index that `on_index` takes, if the value at `t` is known as a function of one."""
        return None

    def on_index(self, t: float, points: Float[Tensor, "path 1"], order: int) -> PathGreeks:
        """`continuation`, as a function of the index."""
        raise NotImplementedError

    def in_status(self, status: int) -> Self:
        if status != self.terms.status:
            raise NotImplementedError
        return self

    def held(self, t: float, states: OwnStates, status: Statuses, order: int = 2) -> PathGreeks:
        """`continuation`, where each state has a status of its own."""
        return self._by_status(
            states, status, order, lambda valuation, x: valuation.continuation(t, x, order)
        )

    def _by_status(
        self, states: OwnStates, status: Statuses, order: int, greeks_of: Callable[[Self, Tensor], PathGreeks]
    ) -> PathGreeks:
        if len(self.terms.product.statuses()) == 1:
            return greeks_of(self, states)
        greeks = PathGreeks.zeros(states, order)
        for one in status.unique().tolist():
            greeks.put(status == one, greeks_of(self.in_status(one), states[status == one]))
        return greeks

    def floored(self, greeks: PathGreeks) -> PathGreeks:
        """The Greeks, but zero where a trade that never pays less than nothing would be worth less."""
        return greeks.masked(greeks.price <= 0) if self.terms.product.non_negative else greeks

    def outside(self, t: float, states: OwnStates) -> Bool[Tensor, " path"]:
        """Which states lie where the values are extrapolated."""
        return torch.zeros(len(states), dtype=torch.bool, device=states.device)

    def value(self, t: float, states: OwnStates, order: int = 2) -> tuple[PathGreeks, Bool[Tensor, " path"]]:
        """The value at any time up to maturity, before any event then; and where the trade ends, paying."""
        if not self.terms.has_event(t):
            held = self.continuation(t, states, order)
            return held, torch.zeros_like(held.price, dtype=torch.bool)
        product, status = self.terms.product, statuses_like(states, self.terms.status)
        if t >= self.terms.maturity - dates.TOLERANCE:
            paid = product.paid(t, states, status, None, order)
            return paid, paid.price != 0
        outcome = product.outcome(t, states, status)
        held = self._undecided(t, states, outcome.following(status), order)
        settled = settle(outcome, held.price)
        ends = settled.ends
        if outcome.cash is None and not ends.any():
            return held, ends
        return product.paid(t, states, status, settled.chosen, order) + held.masked(ends), ends

    def settled(
        self, t: float, states: OwnStates, status: Statuses, touched: Flags | None = None
    ) -> Settlement:
        """Settle the event at `t`. Going on is valued only where a choice depends on it."""
        outcome, held = self.terms.product.outcome(t, states, status, touched), torch.zeros_like(states[:, 0])
        if (allowed := outcome.open_to_choice()) is not None and len(rows := allowed.nonzero()[:, 0]):
            held[rows] = self._undecided(t, states[rows], outcome.following(status)[rows], 0).price
        return settle(outcome, held)

    def at_maturity(self, states: OwnStates) -> Float[Tensor, " path"]:
        """What the trade would pay if it matured at these states."""
        status = statuses_like(states, self.terms.status)
        return self.terms.product.paid(self.terms.maturity, states, status, None, 0).price

    def charm(self, t: float, states: OwnStates, share: float = 0.04) -> Float[Tensor, "path own_factor"]:
        """∂delta/∂t of the value at `t`, over up to this share of the maturity. It is 0 if the trade ends."""
        terms = self.terms
        if t >= terms.maturity - dates.TOLERANCE:
            return torch.zeros_like(states)
        breaks, status = dates.merge(terms.kinks, terms.ex_dates), statuses_like(states, terms.status)
        since = max((date for date in breaks if date <= t + dates.TOLERANCE), default=0.0)
        until = min(date for date in breaks if date > t + dates.TOLERANCE)
        step = min(share * terms.maturity, (until - t) / 4)
        before = min(step, max(t - since, 0.0))
        outcome = terms.product.outcome(t, states, status) if terms.has_event(t) else Outcome()
        # A parabola through three dates: centred where there is room, else looking forward.
        offsets = (-before, 0.0, step) if before > step / 2 else (0.0, step, 2 * step)
        charm = torch.zeros_like(states)
        for offset in offsets:
            a, b = (other for other in offsets if other != offset)
            delta = self.held(t + offset, states, outcome.following(status), 1).delta
            charm -= (a + b) / ((offset - a) * (offset - b)) * delta
        return charm.masked_fill(self.value(t, states, 0)[1][:, None], 0.0)

    def _undecided(self, t: float, states: OwnStates, status: Statuses, order: int) -> PathGreeks:
        """The value that a choice is weighed against."""
        return self.held(t, states, status, order)
