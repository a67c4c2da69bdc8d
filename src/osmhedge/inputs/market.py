"""A market's parameters."""

from datetime import date
from typing import Literal

from pydantic import BaseModel, ConfigDict


class Asset(BaseModel):
    """A Black-Scholes asset. `drift` is the real-world drift of its price; None means rate - dividend."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    name: str
    spot: float
    vol: float
    dividend: float = 0.0
    drift: float | None = None


class HestonAsset(BaseModel):
    """An asset whose variance follows dv = kappa (theta - v) dt + eta sqrt(v) dW, corr(dS, dv) = rho."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    name: str
    spot: float
    v0: float
    kappa: float
    theta: float
    eta: float
    rho: float
    dividend: float = 0.0
    drift: float | None = None


class Market(BaseModel):
    """Assets, their correlation and the interest rates."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    model: Literal["black_scholes", "heston"] = "black_scholes"
    rate: float
    borrow_rate: float | None = None
    valuation_date: date | None = None
    assets: tuple[Asset, ...] | tuple[HestonAsset, ...]
    correlation: float | tuple[tuple[float, ...], ...] = 0.0
    scheme: Literal["qe", "reflected_euler"] = "qe"
    """How Heston's variance is stepped."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(asset.name for asset in self.assets)

    @property
    def factors(self) -> tuple[str, ...]:
        """The risk factors: the spots in order, then any variance."""
        variances = (f"{asset.name}.variance" for asset in self.assets if isinstance(asset, HestonAsset))
        return (*self.names, *variances)

    @property
    def drifts(self) -> tuple[float, ...]:
        """Each price's real-world drift."""
        return tuple(self.rate - a.dividend if a.drift is None else a.drift for a in self.assets)

    @property
    def correlation_matrix(self) -> tuple[tuple[float, ...], ...]:
        if isinstance(self.correlation, tuple):
            return self.correlation
        indices = range(len(self.assets))
        return tuple(tuple(1.0 if i == j else self.correlation for j in indices) for i in indices)
