"""What a solver gives the backward induction: a scheme for some trades, and a fitter for each date."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from osmhedge.expectation.problem import Problem
from osmhedge.inputs.errors import InputError, show
from osmhedge.pricing.record import Tensors, TradeRecord


class Fitter(ABC):
    """The fit of one date's networks to the value at a later date."""

    networks: nn.Module
    optimizer: Optimizer

    @abstractmethod
    def batch(self) -> Any:
        """The states for the next step, with their labels or their shocks."""

    @abstractmethod
    def step(self, batch: Any, optimizer: Any) -> bool:
        """Step this fitter's optimizer, or Lightning's wrapper of it. Say whether to take another step."""

    @abstractmethod
    def losses(self) -> dict[str, float]:
        """The loss after the last step, by its terms: price, delta and gamma."""

    def fresh_points(self) -> Tensor | None:
        """States that training has not seen, if this fitter measures a residual."""
        return None

    def residual(self, points: Tensor) -> Tensor:
        """Each trade's root-mean-square gap between its price and a fresh expectation at these states."""
        raise NotImplementedError

    @abstractmethod
    def result(self) -> Tensors:
        """All that later dates and `Scheme.finish` need, with "loss": one number for each trade."""


class Scheme(ABC):
    """The backward induction for a group of trades.

    It keeps nothing between dates but their results, so a run that resumes ends with the same numbers.
    """

    times: Sequence[float]
    """The dates, in the order in which they are fitted."""
    most_steps: int
    """The most optimiser steps at any date."""
    first = 0
    """How many dates the schemes before this one fitted, if it takes over from one that fell short."""
    dates_a_validation = 1
    """The Trainer validates one date in so many."""

    def trades_at(self, turn: int) -> Sequence[int] | None:
        """The positions of the trades that have a loss in this turn, if not all have."""
        return None

    @abstractmethod
    def start(self, done: Sequence[Tensors]) -> Fitter:
        """The fitter of the next date, given the results of those before it in `times`."""

    @abstractmethod
    def finish(self, done: Sequence[Tensors], bounds: bool) -> "list[TradeRecord] | Scheme":
        """Each trade's networks, with the evidence on them; or a scheme that will come closer."""


class Solver(ABC):
    """A scheme's settings. Subclasses are frozen dataclasses, whose repr is part of the cache key."""

    whole_book: ClassVar[bool] = False
    """Whether one set of networks learns all trades, on one grid and in all the market's factors."""
    limits: ClassVar[Mapping[str, tuple[float, float]]] = {}
    """The least and the greatest value of each setting. Whole numbers as limits admit only whole numbers."""

    def __post_init__(self) -> None:
        faults = []
        for name, (low, high) in self.limits.items():
            value, is_count = getattr(self, name), isinstance(low, int)
            if isinstance(value, bool) or not (
                isinstance(value, int if is_count else int | float) and low <= value <= high
            ):
                kind, style = ("a whole number", ",") if is_count else ("a number", "g")
                faults.append(
                    f"solver.{name} is {show(value)}; expected {kind} from {low:{style}} to {high:{style}}"
                )
        if faults:
            raise InputError(*faults)

    def batch_key(self, problem: Problem) -> Hashable | None:
        """Trades with the same key may share a scheme, which changes no trade's result. None trains alone."""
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
