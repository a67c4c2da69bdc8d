"""A level that is watched between a product's events, and what a touch of it does."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import torch
from jaxtyping import Bool
from torch import Tensor

from osmhedge.contracts.events import Amounts
from osmhedge.contracts.payoffs import Option
from osmhedge.inputs import dates
from osmhedge.inputs.barriers import DAYS_A_YEAR
from osmhedge.inputs.market import Market

_LONG_WAIT = 0.025
"""A date that is more than this share of the maturity from a neighbour leaves a jump, as an event does."""
_ROUNDING = 1e-12
_MOST_BRIDGES = 500
_MOST_DROPS = 24


@dataclass(frozen=True)
class Barrier:
    """A barrier is touched where the index of `option` is at or beyond `level`, while it is watched."""

    option: Option
    level: float
    sign: float
    """1 if it lies below the index, and -1 if above."""
    times: tuple[float, ...] | None
    """The times at which it is watched, or None if it is continuous."""
    maturity: float
    after: tuple[int, ...] | None
    """The status that a touch turns each status into. None if it ends the trade."""
    rebate: float = 0.0
    """What a touch that ends the trade pays."""
    is_forestalled: bool = False
    """Whether the holder may take the payoff of `option` a moment before such a touch."""
    drops: tuple[float, ...] = ()
    """The ex-dates that move the index enough to matter."""
    choices: tuple[float, ...] = ()
    """The dates on which it is not watched, and the holder may exercise."""

    def watches(self, t: float) -> bool:
        return True if self.times is None else dates.contains(self.times, t)

    @property
    def simulated_times(self) -> Sequence[float]:
        """The times that a backtest's paths need. Between them, a continuous watch is bridged."""
        if self.times is not None:
            return self.times
        return dates.evenly(self.maturity, min(math.ceil(DAYS_A_YEAR * self.maturity), _MOST_BRIDGES))

    def threatens(self, status: int) -> bool:
        """Whether a touch would change anything for a trade in this status."""
        return self.after is None or self.after[status] != status

    def threatened(self, status: Tensor) -> Tensor:
        return torch.ones_like(status).bool() if self.after is None else self.touched(status) != status

    def touched(self, status: Tensor) -> Tensor:
        assert self.after is not None
        return status.new_tensor(self.after)[status]

    def is_reached(self, states: Tensor) -> Bool[Tensor, " path"]:
        return self.sign * (self.option.of(states) - self.level) <= _ROUNDING * abs(self.level)

    def paid(self, states: Tensor) -> Amounts:
        """What a path is paid that ends with a touch, which is found at these states."""
        index = torch.full_like(states[:, 0], self.level) if self.times is None else self.option.of(states)
        if self.is_forestalled:
            return self.option.paid_on(index).clamp(min=self.rebate)
        return torch.full_like(index, self.rebate)

    @property
    def pays(self) -> bool:
        return self.after is None and (self.rebate > 0 or self.is_forestalled)

    @cached_property
    def marked(self) -> tuple[float, ...]:
        """The dates on which it leaves a jump: those far from a neighbour, and drops under a close watch."""
        edges = [0.0, *(self.times or ()), self.maturity]
        is_long = [later - time > _LONG_WAIT * self.maturity for time, later in pairwise(edges)]
        apart = (t for t, long in zip(edges[1:-1], pairwise(is_long), strict=True) if any(long))
        return dates.merge(apart, (t for t in self.drops if self.wait(t) is not None))

    @cached_property
    def is_close(self) -> bool:
        """Whether it is ever watched closely."""
        return self.times is None or any(self.wait(t) is not None for t in self.times)

    def wait(self, t: float) -> float | None:
        """The years until it is next watched, if `t` lies between two close dates, or else None."""
        if self.times is None:
            return 0.0
        index = bisect_right(self.times, t + dates.TOLERANCE)
        if index == len(self.times):
            return None
        before, after = self.times[index - 1] if index else 0.0, self.times[index]
        return after - t if after - before <= _LONG_WAIT * self.maturity else None

    def can_be_escaped(self, t: float) -> bool:
        """Whether the holder has a choice after `t`, and before it is next watched closely."""
        return bool((wait := self.wait(t)) and dates.within(self.choices, t, t + wait))


def largest_drops(market: Market, assets: Sequence[int], maturity: float) -> tuple[float, ...]:
    """The ex-dates before maturity, or the largest of them."""
    sizes: dict[float, float] = defaultdict(float)
    for asset in (market.assets[i] for i in assets):
        for x in asset.discrete_dividends:
            if dates.TOLERANCE < x.ex_date < maturity - 2 * dates.TOLERANCE:
                sizes[x.ex_date] += x.fraction or (x.amount or 0.0) / asset.spot
    return dates.merge(sorted(filter(sizes.get, sizes), key=sizes.__getitem__)[-_MOST_DROPS:])
