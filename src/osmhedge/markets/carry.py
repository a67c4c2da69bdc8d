"""Interest and dividends: what holding cash or a share earns, under any model."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.inputs import dates
from osmhedge.inputs.curves import Curve
from osmhedge.inputs.market import Market

ByAsset = Float[Tensor, " asset"]

RUINED = 1e-3
"""Below this share of today's, a spot counts as taken whole by cash dividends."""
LEAST_SPOT = 1e-6
"""A cash dividend leaves a spot at least this share of today's."""


class Curves:
    """A curve for each asset, on common knots. Answers are in float64 on the CPU."""

    def __init__(self, curves: Sequence[Curve]) -> None:
        self.knots = dates.merge(*(curve.knots for curve in curves))
        rows = [[curve.at(knot) for curve in curves] for knot in self.knots]
        self.forwards: Float[Tensor, "knot asset"] = torch.tensor(rows, dtype=torch.float64)
        self._edges = torch.tensor([*self.knots, math.inf], dtype=torch.float64)

    def shares(self, start: float, end: float) -> Float[Tensor, " knot"]:
        """The share of the period between each knot and the next. An instant lies just after `start`."""
        if end - start <= dates.TOLERANCE:
            return (self._edges > start + dates.TOLERANCE).double().diff()
        return self._edges.clamp(start, end).diff() / (end - start)

    def mean(self, start: float, end: float) -> ByAsset:
        return self.forwards[0] if len(self.knots) == 1 else self.shares(start, end) @ self.forwards


class Carry:
    """A market's rates, yields and discrete dividends.

    A state on an ex-date is that after the drop. So a period includes an ex-date at its end, but not one at
    its start.
    """

    def __init__(self, market: Market) -> None:
        assets = market.assets
        self.rate, self.ex_dates = Curve.of(market.rate), market.ex_dates()
        self.spots = torch.tensor([asset.spot for asset in assets], dtype=torch.float64)
        self.yields = Curves([Curve.of(asset.dividend) for asset in assets])
        self._drifts = self.spots.new_tensor([math.nan if a.drift is None else a.drift for a in assets])
        self.amounts = self.spots.new_zeros(len(self.ex_dates), len(assets))
        """(ex-date, asset) The cash dividends."""
        self.kept = torch.ones_like(self.amounts)
        """(ex-date, asset) The share of the spot that a proportional dividend leaves."""
        for i, asset in enumerate(assets):
            for dividend in (x for x in asset.discrete_dividends if x.amount or x.fraction):
                self.amounts[self._row(dividend.ex_date), i] += dividend.amount or 0.0
                self.kept[self._row(dividend.ex_date), i] *= 1 - (dividend.fraction or 0.0)

    def discount(self, start: float, end: float) -> float:
        return math.exp(-self.rate.integral(start, end))

    def growth(self, start: float, end: float, real_world: bool = False) -> ByAsset:
        """Each spot's yearly drift between ex-dates, on average over the period."""
        neutral = self.rate.mean(start, end) - self.yields.mean(start, end)
        return torch.where(self._drifts.isnan(), neutral, self._drifts) if real_world else neutral

    def risk_premium(self, start: float, end: float) -> ByAsset:
        """The real world's yearly drift less the risk-neutral one."""
        return self.growth(start, end, real_world=True) - self.growth(start, end)

    def rows(self, start: float, end: float) -> range:
        """The positions in `ex_dates` of those within the period."""
        return range(self._row(start + 2 * dates.TOLERANCE), self._row(end + 2 * dates.TOLERANCE))

    def log_kept(self, rows: range) -> ByAsset:
        return self.kept[rows.start : rows.stop].log().sum(0)

    def log_growth(self, start: float, end: float) -> ByAsset:
        """log(forward / spot) over the period, leaving out cash dividends."""
        total, rows = self.growth(start, end) * (end - start), self.rows(start, end)
        return total + self.log_kept(rows) if rows else total

    def cash(self, start: float, end: float) -> Float[Tensor, "ex_date asset"]:
        """Each of the period's cash dividends, as the part of the spot at `start` that will pay for it.

        The forward is (spot - their sum) · exp(`log_growth`).
        """
        rows = self.rows(start, end)
        cash = self._cash_today[rows.start : rows.stop]
        return cash * self.log_growth(0.0, start).exp() if rows else cash

    @cached_property
    def _cash_today(self) -> Tensor:
        growths = [self.log_growth(0.0, ex_date) for ex_date in self.ex_dates]
        return self.amounts * (-torch.stack(growths)).exp() if growths else self.amounts

    def largest_cash(self, start: float, end: float) -> ByAsset:
        rows = self.rows(start, end)
        return self.amounts[rows.start : rows.stop].amax(0) if rows else torch.zeros_like(self.spots)

    def dropped(self, t: float, states: Tensor) -> Tensor:
        """The states at `t`, from those on its eve. Factors after the spots stay as they are."""
        if not dates.contains(self.ex_dates, t):
            return states
        spots, row = states[..., : len(self.spots)], self._row(t)
        left = spots * self.kept[row].to(states)
        left = (left - self.amounts[row].to(states)).maximum(left.minimum(LEAST_SPOT * self.spots.to(states)))
        return torch.cat([left, states[..., len(self.spots) :]], -1)

    def dropped_within(self, start: float, end: float, states: Tensor) -> Tensor:
        """The states after all the period's drops, as if those came at once."""
        for ex_date in dates.within(self.ex_dates, start, end):
            states = self.dropped(ex_date, states)
        return states

    def income(self, start: float, end: float, before: Tensor, after: Tensor) -> Float[Tensor, "path asset"]:
        """What a share pays at `end`, from the states at both. An ex-date must be reached from its eve.

        A yield pays S (exp(q dt) - 1), which is what its dividends reinvested would be worth. That makes the
        share's discounted gain a risk-neutral martingale however long the period is.
        """
        count = len(self.spots)
        paid = after[:, :count] * (self.yields.mean(start, end) * (end - start)).expm1().to(after)
        return paid + (before - self.dropped(end, before))[:, :count] if self.rows(start, end) else paid

    def _row(self, t: float) -> int:
        return bisect_left(self.ex_dates, t - dates.TOLERANCE)
