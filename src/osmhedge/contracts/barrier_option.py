"""An option that a barrier ends or begins."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from osmhedge.contracts.barrier import Barrier, largest_drops
from osmhedge.contracts.events import Flags, Outcome, Statuses
from osmhedge.contracts.exercisable import Exercisable
from osmhedge.contracts.payoffs import Option, PayoffFunction, Spots
from osmhedge.contracts.product import Product, Status, spots_of
from osmhedge.inputs import dates
from osmhedge.inputs.barriers import monitoring_times
from osmhedge.inputs.book import BarrierOption
from osmhedge.inputs.market import Market
from osmhedge.numerics.greeks import PathGreeks


class KnockOption(Exercisable):
    """An option that knocks in has two statuses: before the touch, and after it, when it can be exercised."""

    terms = BarrierOption
    is_option = False

    @classmethod
    def of(
        cls, trade: Any, market: Market, steps: int, payoffs: Mapping[str, PayoffFunction] | None
    ) -> Product:
        return cls(trade, spots_of(trade, market), steps, market)

    def __init__(self, trade: BarrierOption, spots: Sequence[float], steps: int, market: Market) -> None:
        super().__init__(trade, spots, steps, None)
        assert isinstance(self.payoff, Option) and trade.barrier is not None
        side, effect = trade.barrier_type.split("-")
        self._knocks_in, self.index = effect == "in", self.payoff
        self.holder_status = int(self._knocks_in)
        self.barrier: Barrier = Barrier(
            self.payoff,
            trade.barrier,
            1.0 if side == "down" else -1.0,
            monitoring_times(trade.monitoring, trade.maturity, market.valuation_date),
            trade.maturity,
            (1, 1) if self._knocks_in else None,
            trade.rebate,
            self.any_time and not self._knocks_in,
            largest_drops(market, trade.assets(market), trade.maturity),
        )
        self._exercise_dates = self._events
        if not self.any_time:
            choices = tuple(t for t in self._events if not self.barrier.watches(t))
            self.barrier = replace(self.barrier, choices=choices)
        self._binding = (
            *dates.within(self.barrier.marked, 0, trade.maturity - 2 * dates.TOLERANCE),
            trade.maturity,
        )
        self._events = dates.merge(self._binding, self._events)

    def binding_events(self) -> Sequence[float]:
        return self._binding

    def statuses(self) -> Sequence[Status]:
        return ({"knocked_in": False}, {"knocked_in": True})[: 1 + self._knocks_in]

    def today(self) -> Status:
        return {"knocked_in": bool(self.trade.knocked_in)}

    def on(self, t: float, spots: Spots, status: Statuses) -> Outcome:
        if not (self.any_time or dates.contains(self._exercise_dates, t)):
            return Outcome()
        plain = super().on(t, spots, status)
        if not self._knocks_in:
            return plain
        if plain.choice is None:
            assert plain.cash is not None
            return Outcome(cash=torch.where(status == 1, plain.cash, self.trade.rebate))
        return Outcome(choice=replace(plain.choice, allowed=(plain.choice.amount > 0) & (status == 1)))

    def paid(
        self, t: float, states: Tensor, status: Statuses, chosen: Flags | None, order: int
    ) -> PathGreeks:
        return Product.paid(self, t, states, status, chosen, order)

    def along_directions(self) -> None:
        """There is no shortcut, as the barrier is a function of the spots."""
