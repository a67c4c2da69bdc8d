"""The settings that the paper's recipe and its baselines share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The defaults are the paper's budget."""

    layers: int = 4
    """Hidden layers of each network."""
    width: int = 50
    batch: int = 1024
    first_iterations: int = 2**16
    """Adam steps for each loss at a date just before a maturity, where a trade is learned from nothing."""
    iterations: int = 2**12
    """Adam steps for each loss at any other date."""
    first_learning_rate: float = 1e-3
    learning_rate: float = 1e-4
    decay: float = 1000.0
    """The learning rate falls by this factor over the steps of each loss."""
    theta: float = 1.0
    """ϑ_y, the weight of the earlier date's driver in each step."""
    spread: float = 0.2
    """How far the paths' starting points scatter, in standard deviations at the last maturity."""
    evaluations: int = 2**22
    """Network evaluations for each trade's bounds."""

    limits: ClassVar[Mapping[str, tuple[float, float]]] = {
        "layers": (1, 32),
        "width": (2, 4096),
        "batch": (16, 2**20),
        "first_iterations": (1, 2**24),
        "iterations": (1, 2**24),
        "evaluations": (2**12, 2**32),
        "first_learning_rate": (1e-9, 1.0),
        "learning_rate": (1e-9, 1.0),
        "decay": (1.0, 1e9),
        "theta": (0.0, 1.0),
        "spread": (0.01, 2.0),
    }
