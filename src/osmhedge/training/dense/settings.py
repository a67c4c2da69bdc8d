"""The settings that the paper's recipe and its baselines share."""

from dataclasses import dataclass

from osmhedge.inputs.errors import InputError, show

_COUNTS = {
    "layers": (1, 32),
    "width": (2, 4096),
    "batch": (16, 2**20),
    "first_iterations": (1, 2**24),
    "iterations": (1, 2**24),
    "evaluations": (2**12, 2**32),
}
_NUMBERS = {
    "first_learning_rate": (1e-9, 1),
    "learning_rate": (1e-9, 1),
    "decay": (1, 1e9),
    "theta": (0, 1),
    "spread": (0.01, 2),
}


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

    def __post_init__(self) -> None:
        kinds = ((_COUNTS, (int,), "a whole number", ","), (_NUMBERS, (int, float), "a number", "g"))
        faults = [
            f"solver.{name} is {show(value)}; expected {kind} from {low:{style}} to {high:{style}}"
            for ranges, types, kind, style in kinds
            for name, (low, high) in ranges.items()
            if isinstance(value := getattr(self, name), bool)
            or not (isinstance(value, types) and low <= value <= high)
        ]
        if faults:
            raise InputError(*faults)
