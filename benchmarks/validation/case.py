"""One trade of the draw, with what it is checked against."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from osmhedge import Market, Trade
from osmhedge.pricing.valuation import Valuation


@dataclass(frozen=True)
class Case:
    trade: Trade
    market: Market
    references: Callable[[], list[Valuation]]
    """One; or two independent ones, where they are noisy."""
    payoffs: dict | None = None
    reach: float = math.log(3)
    """The largest stress, in log-spots, at which the references hold."""
    precision: float = 1e-5
    """Of a reference without noise, relative to today's price."""
    whole_days: bool = False
    """Whether the references take only times that are whole days of 1/360."""
    nearest: float = 1 / 365
    """How long before a date it is asked."""
    closer_references: Callable[[], list[Valuation]] | None = None
    """Slower ones: wherever the others show a miss, and for the interval if those are noisy."""
