"""An option that pays once, and a share."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import ClassVar

from torch import Tensor

from osmhedge.contracts.events import Choice, Flags, Outcome, Party, Statuses
from osmhedge.contracts.payoffs import Arithmetic, Payoff, PayoffFunction, Spots, payoff_of
from osmhedge.contracts.product import Product, spots_of
from osmhedge.inputs import dates
from osmhedge.inputs.book import Trade
from osmhedge.inputs.market import Market
from osmhedge.inputs.trade import is_stock
from osmhedge.numerics.greeks import PathGreeks


class Exercisable(Product):
    """An option that pays its payoff at maturity, or on an earlier date that its holder chooses."""

    terms: ClassVar[type[Trade]] = Trade
    is_option = True

    @classmethod
    def of(
        cls, trade: Trade, market: Market, steps: int, payoffs: Mapping[str, PayoffFunction] | None
    ) -> Product:
        return (Share if is_stock(trade.payoff, payoffs) else cls)(
            trade, spots_of(trade, market), steps, payoffs
        )

    def __init__(
        self, trade: Trade, spots: Sequence[float], steps: int, payoffs: Mapping[str, PayoffFunction] | None
    ) -> None:
        super().__init__(trade, spots)
        self._events, self._payoffs = trade.exercise_dates(steps), payoffs
        self.any_time = trade.exercise == "american"

    def events(self) -> Sequence[float]:
        return self._events

    def binding_events(self) -> Sequence[float]:
        return self._events[-1:]

    @cached_property
    def payoff(self) -> Payoff:
        return payoff_of(self.trade, self.size, self._payoffs)

    @property
    def non_negative(self) -> bool:
        return self.payoff.non_negative

    def on(self, t: float, spots: Spots, status: Statuses) -> Outcome:
        paid = self.payoff(spots)
        if t >= self.trade.maturity - dates.TOLERANCE:
            return Outcome(cash=paid)
        # Without this, a slightly negative network output would exercise a worthless option.
        return Outcome(choice=Choice(Party.HOLDER, paid, paid > 0 if self.non_negative else None))

    def paid(
        self, t: float, states: Tensor, status: Statuses, chosen: Flags | None, order: int
    ) -> PathGreeks:
        greeks = self.payoff.greeks(states, order)
        return greeks if chosen is None else greeks.masked(~chosen)

    def along_directions(self) -> Product | None:
        payoff = self.payoff.along_directions(self.spots)
        return None if payoff is None else self.with_payoff(payoff)


class Share(Exercisable):
    """A share in the book, which is sold at its maturity."""

    shares = 1.0

    @cached_property
    def payoff(self) -> Payoff:
        return Arithmetic(1.0, 0.0, (1.0,))
