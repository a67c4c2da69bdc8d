"""One trade's value at any time and state."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from osmhedge.contracts import dates
from osmhedge.contracts.payoffs import Payoff, PayoffFunction, payoff_of
from osmhedge.inputs.book import Trade
from osmhedge.inputs.market import Market
from osmhedge.numerics.quote import Quote

OwnStates = Float[Tensor, "path own_factor"]


def holder_exercises(continuation: Tensor, payoff: Tensor, non_negative: bool) -> Tensor:
    """Where the payoff is worth as much as the continuation value, or more."""
    # Without the second test, a slightly negative network output would exercise a worthless option.
    return (payoff >= continuation) & (payoff > 0) if non_negative else payoff >= continuation


@dataclass(frozen=True)
class Terms:
    """What a valuation needs of its trade. The id and the quantity are the book's business."""

    payoff: Payoff
    factors: tuple[int, ...]
    """The market's risk factors that the value depends on: the underlyings, then any that are not traded."""
    exercise_dates: tuple[float, ...]
    """For an American, the dates on which a backtest lets the holder decide."""
    american: bool

    @property
    def maturity(self) -> float:
        return self.exercise_dates[-1]

    def can_exercise(self, t: float) -> bool:
        if self.american:
            return 0 <= t <= self.maturity + dates.TOLERANCE
        return dates.contains(self.exercise_dates, t)


class Valuation(ABC):
    """Per-unit values of one trade. States hold the columns `terms.factors` only, in float64."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms

    @abstractmethod
    def continuation(self, t: float, states: OwnStates, order: int = 2) -> Quote:
        """The value to a holder who does not exercise at `t`, for 0 <= t < maturity."""

    def floored(self, quote: Quote) -> Quote:
        """Zero, with Greeks to match, where a trade that never pays less would be worth less."""
        return quote.masked(quote.price <= 0) if self.terms.payoff.non_negative else quote

    def outside(self, t: float, states: OwnStates) -> Bool[Tensor, " path"]:
        """Which states lie where the values are extrapolated."""
        return torch.zeros(len(states), dtype=torch.bool, device=states.device)

    def value(self, t: float, states: OwnStates, order: int = 2) -> tuple[Quote, Bool[Tensor, " path"]]:
        """The value at any time up to maturity, and where the holder exercises."""
        payoff = self.terms.payoff
        if t >= self.terms.maturity - dates.TOLERANCE:
            paid = payoff.quote(states, order)
            return paid, paid.price != 0
        held = self.continuation(t, states, order)
        if not self.terms.can_exercise(t):
            return held, torch.zeros_like(held.price, dtype=torch.bool)
        paid = payoff.quote(states, order)
        exercise = holder_exercises(held.price, paid.price, payoff.non_negative)
        return paid.where(exercise, held), exercise

    def charm(self, t: float, states: OwnStates) -> Float[Tensor, "path own_factor"]:
        """∂delta/∂t of the value at `t`. It is zero where the holder exercises."""
        if t >= self.terms.maturity - dates.TOLERANCE:
            return torch.zeros_like(states)
        exercise_dates = () if self.terms.american else self.terms.exercise_dates
        since = max((date for date in exercise_dates if date <= t + dates.TOLERANCE), default=0.0)
        until = min(
            (date for date in exercise_dates if date > t + dates.TOLERANCE), default=self.terms.maturity
        )
        step = min(0.04 * self.terms.maturity, (until - t) / 4)
        before = min(step, max(t - since, 0.0))
        # A parabola through three dates: centred where there is room, else looking forward.
        offsets = (-before, 0.0, step) if before > step / 2 else (0.0, step, 2 * step)
        charm = torch.zeros_like(states)
        for offset in offsets:
            a, b = (other for other in offsets if other != offset)
            charm -= (a + b) / ((offset - a) * (offset - b)) * self.continuation(t + offset, states, 1).delta
        return charm.masked_fill(self.value(t, states, 0)[1][:, None], 0.0)


def terms_of(
    trade: Trade,
    market: Market,
    steps: int,
    payoffs: Mapping[str, PayoffFunction] | None = None,
    whole_market: bool = False,
) -> Terms:
    """A validated trade's terms. `steps` sets an American's exercise dates."""
    assets = trade.assets(market)
    first_other = 0 if whole_market else len(market.assets)
    return Terms(
        payoff_of(trade, len(assets), payoffs),
        (*assets, *(factor for factor in range(first_other, len(market.factors)) if factor not in assets)),
        dates.exercise_dates(trade, steps),
        trade.exercise == "american",
    )
