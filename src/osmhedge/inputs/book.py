"""Trades and the book."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from osmhedge.inputs.market import Market


class Trade(BaseModel):
    """One option. Times are in years."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    id: str
    payoff: str
    """vanilla, geometric, arithmetic, max, min, corridor, or the name of a user's own function."""
    type: Literal["call", "put"] | None = None
    underlyings: tuple[str, ...] | Literal["all"] = "all"
    weights: tuple[float, ...] | None = None
    strike: float | None = None
    lower: float | None = None
    upper: float | None = None
    maturity: float
    exercise: Literal["european", "american"] | int | tuple[float, ...] = "european"
    quantity: float = -1.0

    def assets(self, market: Market) -> tuple[int, ...]:
        """The underlyings' positions in the market, in this trade's order."""
        names = market.names
        return tuple(map(names.index, names if self.underlyings == "all" else self.underlyings))


class Book(BaseModel):
    """Trades with distinct ids."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    trades: tuple[Trade, ...]

    @property
    def horizon(self) -> float:
        """The longest maturity."""
        return max(trade.maturity for trade in self.trades)
