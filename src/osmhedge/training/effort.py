"""The controller: how much effort a trade starts with, and what is raised when its errors are too large."""

from dataclasses import dataclass, field, replace

_MOST_SECONDS = 180
"""A trade's further trainings may take this long together, by an estimate that all machines share."""
_NOISY, _ALL_NOISE = 0.1, 0.5
"""More draws help if noise makes the first share of the loss, and more units unless it makes the second."""


@dataclass(frozen=True)
class Shortfall:
    """Which errors are above the tolerance."""

    of_checks: bool = False
    """Whether the noise of a measurement hides that an error may be small enough."""
    of_dates: bool = False
    """Whether an error comes from the length of the steps, or from interpolating between the networks."""
    of_fits: bool = False
    """Whether the networks are off on their own dates."""
    noise: float = float("nan")
    """The usual share of a date's loss that the labels' noise makes, if it is known."""


@dataclass(frozen=True)
class Effort:
    """Factors on the solver's sizes."""

    draws: float = 1.0
    """The factor on the steps that each label takes."""
    units: float = 1.0
    """The factor on the states. Its root is that on the hidden units, the features and the iterations."""
    dates: float = 1.0
    """The factor on the density of the dates."""
    checks: float = 1.0
    """The factor on the evaluations behind the evidence."""
    trainings: int = 1
    is_refit: bool = False
    """Whether the fits keep an earlier day's hidden units, and so need fewer draws and states."""
    is_quick: bool = False
    """Whether the evidence takes far fewer states, paths and draws, as that of a refit does at first."""
    spent: float = field(default=0.0, compare=False)
    """The estimated seconds of the further trainings, this one included."""

    @classmethod
    def at_first(cls, tolerance: float) -> "Effort":
        return cls(1 / tolerance, tolerance**-0.5, tolerance**-0.5, 1 / tolerance)

    def raised(self, shortfall: Shortfall, seconds: float, most_trainings: int) -> "Effort | None":
        """The next effort, or None at the limit. A training at the usual effort takes `seconds`."""
        if self.is_refit and (shortfall.of_fits or shortfall.of_dates):
            return replace(self, is_refit=False, is_quick=False)
        if self.is_quick and shortfall.of_checks:
            return replace(self, is_quick=False)
        is_noisy, is_all_noise = not shortfall.noise < _NOISY, shortfall.noise > _ALL_NOISE
        if self.trainings > 1:  # What was raised has not sufficed, so the other takes its turn.
            is_noisy, is_all_noise = self.draws <= self.units**2, self.draws < self.units**2
        draws = self.draws * (4 if shortfall.of_fits and is_noisy else 1)
        units = self.units * (2 if shortfall.of_fits and not is_all_noise else 1)
        whole = replace(self, draws=draws, units=units, dates=self.dates * (2 if shortfall.of_dates else 1))
        if whole != self:
            # Where the time does not allow for all that is wanted, a part of it is raised.
            parts = (replace(whole, dates=self.dates), replace(self, units=units), replace(self, draws=draws))
            for effort in (whole, *parts) if self.trainings < most_trainings else ():
                if effort != self and (spent := self.spent + seconds * effort._cost) <= _MOST_SECONDS:
                    return replace(effort, trainings=self.trainings + 1, spent=spent)
            return None
        return replace(self, checks=4) if shortfall.of_checks and self.checks < 4 else None

    def fits_as(self, other: "Effort") -> bool:
        """Whether the two differ only in their evidence, so that the same networks serve both."""
        return (self.trainings, self.is_refit) == (other.trainings, other.is_refit)

    def doubled(self, most_trainings: int) -> "Effort | None":
        """The next effort of a placed fit, which has no draws, and is too quick to need a limit of time."""
        more = replace(self, units=2 * self.units, dates=2 * self.dates, trainings=self.trainings + 1)
        return more if self.trainings < most_trainings else None

    @property
    def _cost(self) -> float:
        """Labels and fits take about the same time at the usual effort."""
        return self.dates * self.units * (self.draws + self.units) / 2
