"""The rows and findings that the run's page shows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from osmhedge.hedging.result import BacktestResult
from osmhedge.hedging.risk import risk_table, trading_table
from osmhedge.hedging.worlds.inputs import BLOCK_RETURNS, Closes
from osmhedge.report.hedge_figures import is_relative
from osmhedge.report.today import PricedTrade, Today

Row = dict[Any, Any]

_GREEK_ROWS = 4000
"""The page lists about this many per-unit Greeks at most; the CSV files have them all."""
_SPARK_POINTS = 50


@dataclass(frozen=True, eq=False)
class Hedging:
    """A backtest's tables."""

    result: BacktestResult
    risk: pd.DataFrame
    """The risk measures, as shares of the gross premium."""
    money: pd.DataFrame
    """The risk measures, in money."""
    trading: pd.DataFrame
    """The costs, turnover and largest positions, in money."""
    exercises: pd.DataFrame
    """When each trade was exercised, at the highest frequency of rebalancing."""

    @classmethod
    def of(cls, result: BacktestResult) -> "Hedging":
        exercises = result.exercises
        exercises = exercises[(exercises["rebalances"] == result.rebalances[-1]) & (exercises["paths"] > 0)]
        money = risk_table(result, money=True)
        return cls(result, risk_table(result), money, trading_table(result, money=True), exercises)

    @property
    def relative(self) -> bool:
        return is_relative(self.result)

    @property
    def best(self) -> Row:
        """The strategy and frequency with the mildest ES 95%, after costs."""
        return max(self._accounts(), key=lambda row: row["es95"])

    @property
    def best_delta(self) -> Row | None:
        """The frequency with the mildest ES 95% for the hedge with shares only, if that was run."""
        rows = (row for row in self._accounts() if row["strategy"] == "delta")
        return max(rows, key=lambda row: row["es95"], default=None)

    @property
    def options_pay(self) -> bool:
        """Whether the best hedge beats the best with shares only by more than the sampling error."""
        best, delta = self.best, self.best_delta
        if delta is None:
            return False
        return bool(best["es95"] - delta["es95"] > 1.96 * np.hypot(best["es95_se"], delta["es95_se"]))

    def endings(self) -> list[Row]:
        """For each trade, the shares of paths on which it was exercised early and paid at maturity."""
        totals = self.exercises.groupby(["id", "early"])["paths"].sum().to_dict()
        paths = self.result.paths
        rows = []
        for name, outside in zip(self.result.ids, self.result.outside, strict=True):
            early, late = totals.get((name, True), 0), totals.get((name, False), 0)
            shares = {"early": early / paths, "late": late / paths, "never": (paths - early - late) / paths}
            rows.append({"id": name, "outside": outside, **shares})
        return rows

    @property
    def world(self) -> str | None:
        """What the backtest's paths followed, in words, or None if they followed the model."""
        world = self.result.settings.world
        if isinstance(world, Closes):
            return f"blocks of {BLOCK_RETURNS} returns of the history from {world.first} to {world.last}"
        if world is None:
            return None
        return f"another market, under {world.title}"

    def stresses(self) -> list[Row]:
        """For each strategy at the highest frequency, its ES and standard error, unstressed and by stress."""
        risk = self.money[self.money["rebalances"] == self.result.rebalances[-1]]
        return [
            row | {"stressed": [x for x in self.result.stresses if x.strategy == row["strategy"]]}
            for row in risk.to_dict("records")
            if self.result.stresses
        ]

    def _accounts(self) -> list[Row]:
        return self.money.merge(self.trading).to_dict("records")


def book_interval(today: Today) -> tuple[float, float] | None:
    """The book's value with every trade at the worse, and at the better, end of its 95% interval."""
    ends = []
    for position in today.positions:
        if position.evidence is None or position.evidence.bounds is None:
            return None
        ends.append(sorted(position.trade.quantity * end for end in position.evidence.bounds.interval))
    low, high = np.sum(ends, axis=0)
    return float(low), float(high)


def unit_greeks(today: Today) -> Iterator[Row]:
    """Each trade's deltas and own gammas, for the factors that move it most if there are too many."""
    sizes = np.array([len(position.factors) for position in today.positions])
    most = max((k for k in range(1, sizes.max() + 1) if sizes.clip(max=k).sum() <= _GREEK_ROWS), default=1)
    for position in today.positions:
        largest = np.argsort(-np.abs(position.delta * today.moves[position.factors]), kind="stable")[:most]
        greeks = [(position.factors[i], position.delta[i], position.gamma[i, i]) for i in sorted(largest)]
        yield {"trade": position.trade, "greeks": greeks, "omitted": len(position.factors) - len(greeks)}


def fit_row(position: PricedTrade) -> Row | None:
    """A trade's residuals: their size, and a sketch by date as the points of a line in a 100 by 20 box."""
    if position.evidence is None or not position.evidence.fits:
        return None
    fits = position.evidence.fits
    worst = max(fits, key=lambda fit: fit.residual)
    stride = -(-len(fits) // _SPARK_POINTS)
    peaks = [max(fits[i : i + stride], key=lambda fit: fit.residual) for i in range(0, len(fits), stride)]
    points = (
        f"{100 * fit.time / position.trade.maturity:.0f},{20 - 19 * fit.residual / (worst.residual or 1):.0f}"
        for fit in peaks
    )
    return {
        "network_price": position.evidence.network_price,
        "median": float(np.median([fit.residual for fit in fits])),
        "worst": worst,
        "sketch": " ".join(points),
    }
