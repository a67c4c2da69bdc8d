"""One trade's life along many paths.

The bounds, the error bars, the sensitivities, a note's odds, the backtest and a ticket's risk all move their
paths as they please, and show each date's states to a `Lifecycle`.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from osmhedge.contracts.events import Flags, Settlement, Statuses
from osmhedge.expectation.watch import Watch

Policy = Callable[[float, Tensor, Statuses, Flags | None], Settlement]
"""A function that settles the event at a time, given the states, their statuses, and any touches."""


class Lifecycle:
    """Every tensor among its attributes has a row for each path that is still followed."""

    def __init__(
        self, policy: Policy, time: float, states: Tensor, status: int, watch: Watch | None = None
    ) -> None:
        self._policy, self.watch, self.time, self.states = policy, watch, time, states
        self.rows = torch.arange(len(states), device=states.device)
        """The position of each path among those that there were at first."""
        self.status = torch.full_like(self.rows, status)
        self.is_open = torch.ones_like(self.rows, dtype=torch.bool)

    def touches(self, t: float, states: Tensor, lots: Tensor | None) -> Flags | None:
        """Where the barrier is touched on the way to `states`, which passes no earlier date of the barrier.

        `lots` are uniform draws, which decide a touch between the two times. Without them there is none.
        """
        if self.watch is None:
            return None
        if lots is None or t == self.time:
            return torch.zeros_like(self.is_open)
        if (barrier := self.watch.barrier).times is not None:
            return barrier.is_reached(states) & barrier.watches(t)
        return self.watch.survival([(self.time, t)], torch.stack([self.states, states]))[0] <= lots

    def advance(self, t: float, states: Tensor, touched: Flags | None = None) -> Settlement:
        """Move to these states at `t`, and settle what happens there, on open and ended paths alike."""
        settlement = self._policy(t, states, self.status, touched)
        self.time, self.states = t, states
        self.status, self.is_open = (
            settlement.outcome.following(self.status).long(),
            self.is_open & ~settlement.ends,
        )
        return settlement

    def keep(self, flags: Flags) -> None:
        """Stop following the other paths."""
        if len(kept := flags.nonzero()[:, 0]) < len(flags):
            vars(self).update({name: x[kept] for name, x in vars(self).items() if isinstance(x, Tensor)})
