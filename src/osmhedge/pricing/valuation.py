"""One trade's value at any time, state and status."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from osmhedge.contracts.catalogue import product_of
from osmhedge.contracts.events import Flags, Outcome, Settlement, Statuses, settle
from osmhedge.contracts.payoffs import Payoff, PayoffFunction
from osmhedge.contracts.product import Product, statuses_like
from osmhedge.inputs import dates
from osmhedge.inputs.book import Trade
from osmhedge.inputs.market import Market
from osmhedge.numerics.quote import Quote

OwnStates = Float[Tensor, "path own_factor"]

_SOON = 7 / 365


@dataclass(frozen=True)
class Terms:
    """What a valuation needs of its trade. The id and the quantity are the book's business."""

    product: Product
    factors: tuple[int, ...]
    """The market's risk factors that the value depends on: the underlyings, then any that are not traded."""
    events: tuple[float, ...]
    """For an American, the even dates on which a backtest lets the holder decide."""
    ex_dates: tuple[float, ...]
    """Of the assets among the factors, up to maturity."""
    status: int = 0
    """Today's."""

    @property
    def payoff(self) -> Payoff:
        return self.product.payoff

    @property
    def american(self) -> bool:
        return self.product.any_time

    @property
    def maturity(self) -> float:
        return self.events[-1]

    @property
    def kinks(self) -> tuple[float, ...]:
        """The dates on which the value may have a kink."""
        if not self.american:
            return self.events
        return dates.merge(self.ex_dates, self.product.binding_events()[:-1], [self.maturity])

    @property
    def decisions(self) -> tuple[float, ...]:
        """The events, and for an American both sides of each drop."""
        return dates.merge(self.events, dates.with_eves(self.ex_dates)) if self.american else self.events

    def has_event(self, t: float) -> bool:
        """Whether anything can happen at `t`, a touch of the barrier included."""
        if self.american or ((barrier := self.product.barrier) is not None and barrier.watches(t)):
            return 0 <= t <= self.maturity + dates.TOLERANCE
        return dates.contains(self.events, t)

    def is_watched(self, t: float, status: int) -> bool:
        """Whether a barrier that threatens this status is closely watched just after `t`."""
        barrier = self.product.barrier
        return barrier is not None and barrier.threatens(status) and barrier.wait(t) is not None

    def gamma_ends(self, t: float) -> float:
        """The next date on which the gamma that a level causes ends; or else the maturity.

        A barrier's gamma goes on through a date after which it is soon watched again, such as an ex-date or a
        Friday under a daily watch.
        """
        product, barrier = self.product, self.product.barrier

        def ends(time: float) -> bool:
            if barrier is None or barrier.times is None or not barrier.watches(time):
                return bool(product.levels(time))
            return bool(product.levels(time)) or not dates.within(barrier.times, time, time + _SOON)

        later = dates.within(product.binding_events(), t, self.maturity) if product.index else ()
        return next(filter(ends, later), self.maturity)

    def may_jump(self, t: float) -> bool:
        """Whether the value of a product with an `index` can be discontinuous at `t`."""
        barrier = self.product.barrier
        return bool(self.product.levels(t)) or (barrier is not None and barrier.watches(t))

    def with_payoff(self, payoff: Payoff) -> "Terms":
        return replace(self, product=self.product.with_payoff(payoff))


class Index(NamedTuple):
    """u = weights · log(spots) - origin"""

    weights: Float[Tensor, " own_factor"]
    origin: float


class Valuation(ABC):
    """Per-unit values of one trade in `terms.status`. States are float64, with `terms.factors` only."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms

    @abstractmethod
    def continuation(self, t: float, states: OwnStates, order: int = 2) -> Quote:
        """The value of a trade that goes on after any event at `t`, for 0 <= t < maturity."""

    def index_at(self, t: float) -> Index | None:
        """That of `on_index`, if the value at `t` is known as a function of one."""
        return None

    def on_index(self, t: float, points: Float[Tensor, "path 1"], order: int) -> Quote:
        """`continuation`, as a function of the index."""
        raise NotImplementedError

    def in_status(self, status: int) -> Self:
        if status != self.terms.status:
            raise NotImplementedError
        return self

    def held(self, t: float, states: OwnStates, status: Statuses, order: int = 2) -> Quote:
        """`continuation`, where each state has a status of its own."""
        return self._by_status(states, status, order, lambda own, x: own.continuation(t, x, order))

    def _by_status(
        self, states: OwnStates, status: Statuses, order: int, quote_of: Callable[[Self, Tensor], Quote]
    ) -> Quote:
        if len(self.terms.product.statuses()) == 1:
            return quote_of(self, states)
        quote = Quote.zeros(states, order)
        for own in status.unique().tolist():
            quote.put(status == own, quote_of(self.in_status(own), states[status == own]))
        return quote

    def floored(self, quote: Quote) -> Quote:
        """Zero, with Greeks to match, where a trade that never pays less would be worth less."""
        return quote.masked(quote.price <= 0) if self.terms.product.non_negative else quote

    def outside(self, t: float, states: OwnStates) -> Bool[Tensor, " path"]:
        """Which states lie where the values are extrapolated."""
        return torch.zeros(len(states), dtype=torch.bool, device=states.device)

    def value(self, t: float, states: OwnStates, order: int = 2) -> tuple[Quote, Bool[Tensor, " path"]]:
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
        """The event at `t`. Going on is valued only where a choice depends on it."""
        outcome, held = self.terms.product.outcome(t, states, status, touched), torch.zeros_like(states[:, 0])
        if (allowed := outcome.open_to_choice()) is not None and len(rows := allowed.nonzero()[:, 0]):
            held[rows] = self._undecided(t, states[rows], outcome.following(status)[rows], 0).price
        return settle(outcome, held)

    def at_maturity(self, states: OwnStates) -> Float[Tensor, " path"]:
        """What the trade would pay if it matured at these states."""
        status = statuses_like(states, self.terms.status)
        return self.terms.product.paid(self.terms.maturity, states, status, None, 0).price

    def charm(self, t: float, states: OwnStates) -> Float[Tensor, "path own_factor"]:
        """∂delta/∂t of the value at `t`. It is zero where the trade ends."""
        terms = self.terms
        if t >= terms.maturity - dates.TOLERANCE:
            return torch.zeros_like(states)
        breaks, status = dates.merge(terms.kinks, terms.ex_dates), statuses_like(states, terms.status)
        since = max((date for date in breaks if date <= t + dates.TOLERANCE), default=0.0)
        until = min(date for date in breaks if date > t + dates.TOLERANCE)
        step = min(0.04 * terms.maturity, (until - t) / 4)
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

    def _undecided(self, t: float, states: OwnStates, status: Statuses, order: int) -> Quote:
        """What a choice is weighed against."""
        return self.held(t, states, status, order)


def terms_of(
    trade: Trade,
    market: Market,
    steps: int,
    payoffs: Mapping[str, PayoffFunction] | None = None,
    whole_market: bool = False,
) -> Terms:
    """A validated trade's terms. `steps` sets an American's events."""
    assets, product = trade.assets(market), product_of(trade, market, steps, payoffs)
    first_other = 0 if whole_market else len(market.assets)
    return Terms(
        product,
        (*assets, *(factor for factor in range(first_other, len(market.factors)) if factor not in assets)),
        (*product.events()[:-1], trade.maturity),
        tuple(dates.within(market.ex_dates(None if whole_market else assets), 0.0, trade.maturity)),
        product.position_of(product.today()),
    )
