"""A trade's sensitivities, with their standard errors."""

from dataclasses import dataclass

from torch import Tensor

from osmhedge.risks.shifts import Shifts


@dataclass(frozen=True)
class Estimate:
    value: Tensor
    error: Tensor
    """A standard error."""

    @classmethod
    def of(cls, replicates: Tensor) -> "Estimate":
        return cls(replicates.mean(0), replicates.std(0) / len(replicates) ** 0.5)


@dataclass(frozen=True)
class Risks:
    """The sensitivities of a unit of a trade, over its own assets and factors."""

    shifts: Shifts
    by_asset: Estimate
    """(shift, asset)"""
    rho: Estimate
    correlations: Estimate
    """(factor, factor)"""
