"""How long a training will take, extrapolated from a few measured steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import perf_counter

from osmhedge.training.solver import Fitter

_SECONDS = 2.0
"""About the longest that the measurement goes on, unless single steps take longer."""
_MOST_ITERATIONS = 64


@dataclass(frozen=True)
class Duration:
    """An iteration is one Adam step on each of the scheme's losses."""

    seconds_per_iteration: float
    seconds_per_date: float
    """The time to set a date up."""
    iterations: int
    dates: int

    @property
    def seconds(self) -> float:
        return self.iterations * self.seconds_per_iteration + self.dates * self.seconds_per_date

    def notice(self) -> str:
        units = (("days", 86400), ("hours", 3600), ("minutes", 60))
        unit, length = next((pair for pair in units if self.seconds >= 2 * pair[1]), ("seconds", 1))
        advice = " For less, lower solver.first_iterations and solver.iterations, or use solver=fast."
        return (
            f"Expected duration of training: about {self.seconds / length:,.1f} {unit}, for "
            f"{self.iterations:,} steps of each loss at a measured "
            f"{1000 * self.seconds_per_iteration:,.1f} ms." + (advice if length > 60 else "")
        )


def fitted(fitter: Fitter) -> Fitter:
    """Take all of a fitter's steps, without a Trainer."""
    while fitter.step(fitter.batch(), fitter.optimizer):
        pass
    return fitter


def measure_duration(fitter: Callable[[int], Fitter], budgets: Sequence[int]) -> Duration:
    """`fitter` makes a typical date of so many iterations, and `budgets` has those of each real one."""

    def timed(iterations: int) -> float:
        start = perf_counter()
        fitted(fitter(iterations))
        return perf_counter() - start

    single = timed(1)
    more = max(2, min(_MOST_ITERATIONS, sum(budgets) // 20, int(_SECONDS / single)))
    several = timed(1 + more)
    # On a busy machine the difference of two short runs may be anything.
    per_iteration = max(several - single, several / 4) / more
    return Duration(per_iteration, max(single - per_iteration, 0.0), sum(budgets), len(budgets))
