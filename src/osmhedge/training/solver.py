"""What a solver gives the backward induction."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import ClassVar, Protocol, runtime_checkable

import torch

from osmhedge.expectation.problem import Problem
from osmhedge.pricing.record import Tensors, TradeRecord

TERMS = ("price", "delta", "gamma")


class DateTask(Protocol):
    """The optimisation at one date."""

    def step(self) -> bool:
        """Take one optimiser step, and say whether another is worth taking."""
        ...

    def result(self) -> Tensors:
        """All that later dates and `finish` need, with "loss": one number for each trade."""
        ...


@runtime_checkable
class HasLosses(Protocol):
    """A task whose loss can be logged as it falls."""

    def losses(self) -> dict[str, float]:
        """The loss after the last step, split into those of `TERMS` that it has."""
        ...


class Scheme(ABC):
    """The backward induction for a group of trades.

    It keeps nothing between dates but their results, so a run that resumes ends with the same numbers.
    """

    times: Sequence[float]
    """The dates, in the order in which they are fitted."""
    most_steps: int
    """The most optimiser steps at any date."""

    def trades_at(self, turn: int) -> Sequence[int] | None:
        """The positions of the trades that have a loss in this turn, if not all have."""
        return None

    @abstractmethod
    def start(self, done: Sequence[Tensors]) -> DateTask:
        """The task at the next date, given the results of those before it in `times`."""

    @abstractmethod
    def finish(self, done: Sequence[Tensors], bounds: bool) -> list[TradeRecord]:
        """Each trade's networks, with the evidence on them."""


class Solver(ABC):
    """A scheme's settings. Subclasses are frozen dataclasses, whose repr is part of the cache key."""

    whole_book: ClassVar[bool] = False
    """Whether one set of networks learns all trades, on one grid and in all the market's factors."""

    def batch_key(self, problem: Problem) -> Hashable | None:
        """Trades with the same one may share a scheme, which changes none's result. None trains alone."""
        return None

    def states(self, problem: Problem) -> Tensors:
        """The training states that can be drawn before any date is fitted, by `drawn_states.name_of`.

        A scheme finds them again in `problem.states`, and must draw the same ones where that is empty.
        """
        return {}

    @abstractmethod
    def scheme(self, problems: Sequence[Problem], device: torch.device) -> Scheme: ...

    @abstractmethod
    def costs(self, problems: Sequence[Problem]) -> list[float]:
        """The relative effort of each date of the scheme, for the progress bar and for sharing out work."""
