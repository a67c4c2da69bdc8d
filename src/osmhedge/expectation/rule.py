"""What a rule of expectation gives: the mean of the later value, and the One Step Malliavin labels."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.contracts.events import Statuses
from osmhedge.expectation.continuation import Continuation
from osmhedge.expectation.estimators import ValueFunction
from osmhedge.expectation.problem import Problem
from osmhedge.expectation.step import Step

APART = 0.2
"""Where gamma's label is a difference of two slopes, they lie this share of a step's move to each side."""


@dataclass(frozen=True)
class Labels:
    """Unbiased samples of W, of direction · ∇W and of direction · ∇²W move, for W(x) = E[D · V(X′)]."""

    price: Float[Tensor, "*status path"]
    slope: Float[Tensor, "*status path"]
    curvature: Float[Tensor, "*status _path"]
    """The curvature covers the first points only, or none where a jump would make it too noisy."""
    move: Float[Tensor, "path coordinate"]
    trust: Float[Tensor, " _path"] | None = None
    """A weight for each curvature, where some are noisier than others."""


@dataclass(frozen=True)
class Rule(ABC):
    """A way to take the expectation of a trade's value over one step. `rules.rule_for` chooses it."""

    problem: Problem
    step: Step
    later: Continuation | None
    """The value of going on after the step's end. It is None at maturity."""

    def value(self, status: int) -> ValueFunction:
        """V, the value at the step's end, just before any event there."""
        return self.problem.product.value(self.step.end, self.later, status)

    @abstractmethod
    def mean(self, points: Tensor, status: Statuses, pairs: int, generator: torch.Generator) -> Tensor:
        """W at each point, in that point's own status, from `pairs` antithetic steps out of it."""

    @abstractmethod
    def labels(
        self,
        points: Tensor,
        statuses: Sequence[int],
        directions: Tensor,
        pairs: int,
        generator: torch.Generator,
    ) -> Labels:
        """The labels of each of `statuses` at every point, all on the same shocks."""
