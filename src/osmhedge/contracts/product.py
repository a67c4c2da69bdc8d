"""A trade's rules: its dates, its statuses, and what happens on each date. It knows no model."""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from osmhedge.contracts.barrier import Barrier
from osmhedge.contracts.events import Flags, Outcome, Statuses, settle
from osmhedge.contracts.payoffs import Arithmetic, Custom, Minimum, Option, Payoff, PayoffFunction, Spots
from osmhedge.inputs import dates
from osmhedge.inputs.book import Trade
from osmhedge.inputs.errors import InputError, listing, show
from osmhedge.inputs.limits import MAX_DATES, MAX_STATUSES
from osmhedge.inputs.market import Market
from osmhedge.numerics.greeks import PathGreeks

Status = Mapping[str, Any]
"""What a trade remembers of its past, such as {"knocked_in": True}."""

FIXED = "payment"
"""The name of an offer whose amount an earlier date has fixed."""

PRODUCTS: dict[str, type["Product"]] = {}
"""The product for each class of terms: by its `kind`, or by its name if it has none."""


class Product(ABC):
    """A subclass names the `terms` that it reads, a subclass of Trade, and gives `events` and `on`.

    `spots` are the underlyings' today, and `trade` has the terms.
    """

    terms: ClassVar[type[Trade]]
    any_time = False
    """Whether the holder's choice is open at every moment, and not only on the events."""
    is_option = False
    """Whether all that happens is that its holder may take `payoff` on an event, and does at maturity."""
    shares = 0.0
    """How many shares of its first underlying a unit owns, and collects the dividends of."""
    barrier: Barrier | None = None
    holder_status = 0
    """The status in which a choice that is open at `any_time` can be made."""
    pay_lag = 0.0
    """The years by which every payment follows its event. `on` has discounted them."""

    def __init__(self, trade: Any, spots: Sequence[float]) -> None:
        self.trade, self.spots = trade, tuple(spots)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "terms" in vars(cls):
            PRODUCTS[cls.terms.kind or cls.terms.__name__] = cls

    @classmethod
    def of(
        cls, trade: Any, market: Market, steps: int, payoffs: Mapping[str, PayoffFunction] | None
    ) -> "Product":
        """The product of a trade. One that needs more than today's spots overrides this."""
        product = cls(trade, spots_of(trade, market))
        product.check()
        return product

    @abstractmethod
    def events(self) -> Sequence[float]:
        """The times after today on which anything happens. The last is the maturity, where the trade ends."""

    @abstractmethod
    def on(self, t: float, spots: Spots, status: Statuses) -> Outcome:
        """What happens at an event, in torch operations."""

    def statuses(self) -> Sequence[Status]:
        return ({},)

    def today(self) -> Status:
        """The trade's status now."""
        return self.statuses()[0]

    def binding_events(self) -> Sequence[float]:
        """The events on which something may happen that nobody chose."""
        return self.events()

    def possible(self, t: float) -> Sequence[int]:
        """The statuses that have a value after any event at `t`."""
        return range(len(self.statuses()))

    def levels(self, t: float) -> Sequence[float]:
        """The levels of `index` at which `on` jumps. The solver integrates out the jumps at these."""
        return ()

    @cached_property
    def index(self) -> Option | None:
        """The option on whose index all the jumps lie: by default, the worst performance from today."""
        if not any(map(self.levels, self.events())):
            return None
        return (Minimum if self.size > 1 else Arithmetic)(-1.0, 1.0, tuple(1 / spot for spot in self.spots))

    def every_level(self, t: float) -> list[float]:
        """`levels`, and the barrier's if it is watched at or round this date."""
        barrier = self.barrier
        is_seen = barrier is not None and (barrier.watches(t) or barrier.wait(t) is not None)
        return sorted({*self.levels(t), *([barrier.level] if barrier and is_seen else [])})

    def offers(self, t: float, status: int) -> Sequence[tuple[str, float, float | None]]:
        """What an event may bring, for a ticket: a name, an amount, and any level for `index` to reach."""
        return ()

    def lag_of(self, t: float) -> float:
        """The years by which the cash of the event at `t` follows it."""
        return self.pay_lag

    def status_groups(self) -> Sequence[Sequence[int]]:
        """The statuses whose values are so alike that they may share networks."""
        statuses, barrier = range(len(self.statuses())), self.barrier
        if self.index is None or self.any_time:
            return [[status] for status in statuses]
        if barrier is None or not barrier.is_close:
            return [statuses]
        groups = ([x for x in statuses if barrier.threatens(x) == side] for side in (True, False))
        return [group for group in groups if group]

    def number(self, t: float) -> int:
        """The position of the event at `t`, from 0."""
        return bisect_left(self.events(), t - dates.TOLERANCE)

    def position_of(self, status: Status) -> int:
        """The position of a status among `statuses`. What it leaves out is as today."""
        wanted, known = {**self.today(), **status}, [dict(x) for x in self.statuses()]
        if wanted not in known:
            expected = f"one of {listing(known)}" if any(known) else "none, as it remembers nothing"
            raise InputError(
                f"The status of trade {self.trade.id!r} is {show(dict(status))}; expected {expected}"
            )
        return known.index(wanted)

    @property
    def has_levels(self) -> bool:
        """Whether its jumps are known, so that a solver can integrate across them."""
        return self.index is not None

    @cached_property
    def has_choices(self) -> bool:
        """Whether the holder or the issuer may end it early."""
        status = torch.arange(len(self.statuses()))
        spots = torch.tensor([self.spots], dtype=torch.float64).expand(len(status), -1)
        return self.any_time or any(self.outcome(t, spots, status).choice is not None for t in self.events())

    @property
    def size(self) -> int:
        return len(self.spots)

    @property
    def non_negative(self) -> bool:
        """Whether it is known never to be worth less than nothing."""
        return False

    @cached_property
    def payoff(self) -> Payoff:
        """A function of the spots with the trade's kinks and jumps, from which networks take features."""
        levels = torch.tensor([[0.5], [1.0], [2.0]]) * torch.tensor(self.spots, dtype=torch.float64)
        weight = float(self._flows(levels).abs().mean()) or 1.0
        return _Outline(
            self.size, lambda spots: self._flows(spots) + weight * self._turns(spots), turns=self._turns
        )

    def with_payoff(self, payoff: Payoff) -> Self:
        other = copy(self)
        other.payoff = payoff
        return other

    def outcome(self, t: float, states: Tensor, status: Statuses, touched: Flags | None = None) -> Outcome:
        """Any touch of the barrier, and then `on`. States may have more factors. Maturity ends the trade.

        On paths, `touched` says where the barrier was touched on the way. Other states are taken as they are.
        """
        barrier = self.barrier
        if barrier is None or (touched is None and not barrier.watches(t)):
            return self._event(t, states, status)
        hit = barrier.is_reached(states) & barrier.watches(t)
        hit = hit if touched is None else hit | touched
        if barrier.after is not None:
            status = torch.where(hit, barrier.touched(status), status)
            outcome = self._event(t, states, status)
            return replace(outcome, status=outcome.following(status))
        outcome = self._event(t, states, status)
        paid = torch.full_like(states[:, 0], barrier.rebate) if touched is None else barrier.paid(states)
        cash = torch.where(hit, paid, 0.0 if outcome.cash is None else outcome.cash)
        return replace(outcome, cash=cash, ends=hit if outcome.ends is None else hit | outcome.ends)

    def touch(self, status: Statuses, touched: Flags) -> Outcome:
        """How the trade goes on after a touch of its barrier, at a time with no event."""
        if self.barrier is None or self.barrier.after is None:
            return Outcome(ends=touched)
        return Outcome(status=torch.where(touched, self.barrier.touched(status), status))

    def _event(self, t: float, states: Tensor, status: Statuses) -> Outcome:
        outcome = self.on(t, states[:, : self.size], status)
        if t < self.trade.maturity - dates.TOLERANCE:
            return outcome
        cash = (
            outcome.cash if outcome.choice is None else settle(outcome, torch.zeros_like(states[:, 0])).cash
        )
        cash = torch.zeros_like(states[:, 0]) if cash is None else cash
        return Outcome(cash, ends=torch.ones_like(cash, dtype=torch.bool))

    def paid(
        self, t: float, states: Tensor, status: Statuses, chosen: Flags | None, order: int
    ) -> PathGreeks:
        """The cash of an event, with its derivatives, where the choices are as `chosen`."""

        def cash(states: Tensor) -> Tensor:
            outcome = self.outcome(t, states, status)
            total = torch.zeros_like(states[:, 0]) if outcome.cash is None else outcome.cash
            return (
                total if outcome.choice is None or chosen is None else total + outcome.choice.amount * chosen
            )

        return PathGreeks.by_autograd(cash, states, order)

    def along_directions(self) -> "Product | None":
        """The same rules as functions of moves along the payoff's directions, if that is cheaper."""
        return None

    def check(self) -> None:
        """Refuse events and statuses that cannot be priced."""
        subject = f"The product of trade {self.trade.id!r}"
        events, maturity = list(self.events()), self.trade.maturity
        is_sound = 1 <= len(events) <= MAX_DATES and list(dates.merge([0.0], events))[1:] == events
        if not is_sound or abs(events[-1] - maturity) > dates.TOLERANCE:
            raise InputError(
                f"{subject} has the events {listing(events)}; expected 1 to {MAX_DATES:,} rising times after "
                f"today, the last at the maturity, {maturity:g}"
            )
        if not 1 <= len(self.statuses()) <= MAX_STATUSES:
            raise InputError(
                f"{subject} has {len(self.statuses()):,} statuses; expected 1 to {MAX_STATUSES:,}"
            )
        self.position_of(self.today())

    def _every_outcome(self, spots: Spots) -> list[Outcome]:
        count, outcomes = len(self.statuses()), []
        for t in self.events():
            for status in range(count):
                outcomes.append(self.outcome(t, spots, statuses_like(spots, status)))
                if (later := outcomes[-1].status) is not None and not ((later >= 0) & (later < count)).all():
                    raise InputError(f"At t={t:g} it goes to a status outside 0 to {count - 1}")
        return outcomes

    def _flows(self, spots: Spots) -> Tensor:
        """The sum of all cash, and the mean amount of a choice, on average over the statuses."""
        total = torch.zeros_like(spots[:, 0])
        for outcome in self._every_outcome(spots):
            total = total if outcome.cash is None else total + outcome.cash
            if outcome.choice is not None and (allowed := outcome.open_to_choice()) is not None:
                total = total + outcome.choice.amount * allowed / len(self.events())
        return total / len(self.statuses())

    def _turns(self, spots: Spots) -> Tensor:
        """A function that steps wherever the next status or the end of the trade does."""
        outcomes = self._every_outcome(spots)
        marks = [x.status / len(self.statuses()) for x in outcomes if x.status is not None]
        # An irrational weight keeps the two kinds of step from cancelling.
        marks += [x.ends * 0.5**0.5 for x in outcomes if x.ends is not None]
        return sum(marks, torch.zeros_like(spots[:, 0])) / len(outcomes)


@dataclass(frozen=True)
class _Outline(Custom):
    """A stand-in for the payoff of a user's product, which has all its kinks and its jumps."""

    turns: PayoffFunction | None = field(default=None, compare=False)

    def jumps(self, spots: Spots) -> bool:
        assert self.turns is not None
        return super().jumps(spots) or Custom(self.size, self.turns).jumps(spots)

    def directions(self, spots: Callable[[], Spots]) -> None:
        """Flows may cancel in their sum, which would hide a direction."""


def statuses_like(states: Tensor, status: int) -> Statuses:
    return torch.full((1,), status, device=states.device).expand(len(states))


def spots_of(trade: Trade, market: Market) -> list[float]:
    return [market.assets[i].spot for i in trade.assets(market)]
