"""What was measured about a trade's accuracy."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Bounds:
    """Out-of-sample bounds on today's price, with their standard errors."""

    lower: float
    lower_se: float
    upper: float
    upper_se: float
    discretisation: float = 0.0
    """How far each was moved out for what time steps hide: an American's exercise, or Heston's bias."""

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval."""
        return self.lower - 1.96 * self.lower_se, self.upper + 1.96 * self.upper_se

    def pull(self, price: float) -> float:
        """The change that draws a price in. A bound pulls as far as its distance exceeds its own noise."""
        below = self.lower + self.discretisation - price, self.lower_se
        above = price - self.upper + self.discretisation, self.upper_se
        up, down = (gap - (1.96 * se) ** 2 / gap if gap > 1.96 * se else 0.0 for gap, se in (below, above))
        return up - down


@dataclass(frozen=True)
class DateFit:
    """How well one date's networks fit."""

    time: float
    loss: float
    """The training loss, in the solver's own units."""
    residual: float
    """The root-mean-square error of the price against fresh labels, in money per unit."""


@dataclass(frozen=True)
class Evidence:
    fits: tuple[DateFit, ...]
    """The fit at each date of the grid, in order of time."""
    network_price: float
    """Today's price as the network gave it, before simulation corrected it."""
    bounds: Bounds | None
    """The bounds are None under a non-linear driver, or when they were switched off."""
    warnings: tuple[str, ...]
    """Plain sentences on why to distrust this trade's numbers, each with the setting to raise."""
    price_error: float | None = None
    delta_error: float | None = None
    gamma_error: float | None = None
    """The networks' relative errors over the trade's life, against simulation. None if not measured."""
