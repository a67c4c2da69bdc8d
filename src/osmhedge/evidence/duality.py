"""Lower and upper bounds on today's price, from what happened along fresh paths.

Both come from one martingale M, whose increments are V(n+1, X(n+1)) - Eₙ V(n+1, ·) for the networks' value V.
Each is the mean of the cash paid less M. For the upper bound the holder chooses with hindsight, and for the
lower the issuer does; the other party follows the learned policy. Both hold however poor the networks are.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from osmhedge.contracts.events import Party
from osmhedge.pricing.evidence import Bounds

_TO_THE_LIMIT = 3.0
"""If errors fall with a step's root, what is left is below this times what halving the step changes."""


@dataclass(frozen=True)
class Ledger:
    """Each date's events on each path, in today's money. Every path ends by the last date."""

    gains: Float[Tensor, "trade date path"]
    """The cash so far less M, with the date's own cash, but without the amount of its choice."""
    amounts: Float[Tensor, "trade date path"]
    """What the date's choice would pay."""
    ends: Bool[Tensor, "trade date path"]
    """Where the trade ends by no party's choice."""
    allowed: Bool[Tensor, "trade date path"]
    chosen: Bool[Tensor, "trade date path"]
    """Where the choice is open, and where the learned policy makes it."""
    parties: Int[Tensor, "#date 1"]
    """Whose choice each date has."""

    def bounds(
        self, hidden: Sequence[Float[Tensor, "trade path"]], rounding: Sequence[float]
    ) -> list[Bounds]:
        """Each trade's bounds, moved out for what time steps hide.

        Each of `hidden` has samples of what halving some kind of step changes. `rounding` is each trade's
        error that all paths share, so that no scatter shows it.
        """
        samples = torch.stack(
            [self._with_hindsight(Party.ISSUER), self._with_hindsight(Party.HOLDER), *hidden], 1
        )
        summary = torch.stack([samples.mean(2), samples.std(2) / math.sqrt(samples.shape[2])], 2).tolist()
        bounds = []
        for ((low, low_se), (high, high_se), *gaps), least in zip(summary, rounding, strict=True):
            margin = sum(_TO_THE_LIMIT * abs(mean) + 2 * error for mean, error in gaps)
            bounds.append(
                Bounds(
                    low - margin, math.hypot(low_se, least), high + margin, math.hypot(high_se, least), margin
                )
            )
        return bounds

    def _with_hindsight(self, party: Party) -> Float[Tensor, "trade path"]:
        """On each path, the best that `party` could do against the other party's learned policy."""
        is_its_own = self.parties == party
        closes = (self.ends | (self.chosen & ~is_its_own)).long()
        may_stop = (closes.cumsum(1) == closes) & (self.ends | self.allowed.where(is_its_own, self.chosen))
        results = party * (self.gains + self.amounts.masked_fill(self.ends, 0.0))
        return party * results.masked_fill(~may_stop, -torch.inf).amax(1)
