"""The no-trade band round each asset's delta hedge."""

import math
from dataclasses import dataclass

from jaxtyping import Float
from torch import Tensor

from osmhedge.hedging.weights.solve import cash_units
from osmhedge.markets.model import MarketModel

_OVERSHOOT = 0.5826
"""A random walk overshoots a level by this many standard deviations of a step: -ζ(1/2) / √(2π)."""


@dataclass(frozen=True)
class Band:
    """Whalley and Wilmott's band, for each asset alone.

    Its half-width in money is (3 cost v / (2 aversion σ²))^⅓, where σ is the asset's vol and v the variance
    per year of the cash delta that is to be hedged. With one asset, v = (σ · cash gamma)².
    """

    model: MarketModel
    cost: float
    aversion: float
    """The risk aversion per unit of money: the hedge minimises cost + aversion / 2 · variance."""
    narrowed: bool
    """Whether to narrow the band, because the delta has overshot its edge by the next rebalancing."""

    def half_width(
        self,
        t: float,
        states: Float[Tensor, "path factor"],
        gamma: Float[Tensor, "path factor factor"],
        period: float,
    ) -> Float[Tensor, "path asset"]:
        """The half-width in money, where `gamma` is the cash gamma of the book and its hedge options."""
        assets = len(self.model.market.assets)
        vols = self.model.volatility(t, states) / cash_units(states, assets)
        loadings = gamma[:, :assets] * vols[:, None]
        variance = ((loadings @ self.model.correlation.to(states)) * loadings).sum(2).clamp_(min=0)
        width = (1.5 * self.cost / self.aversion * variance / vols[:, :assets].square()) ** (1 / 3)
        if self.narrowed:
            width = (width - _OVERSHOOT * math.sqrt(period) * variance.sqrt()).relu_()
        return width

    def as_period(self, gamma_risk: Tensor) -> Tensor:
        """The rebalancing period whose variance would hurt as much as keeping to this band does.

        `gamma_risk` is the vol times the size of the cash gamma. Cost and variance together take
        aversion σ² width² / 2 a year in the band, and a period h takes aversion σ⁴ gamma² h / 4.
        """
        return 2 * (1.5 * self.cost / self.aversion / gamma_risk.clamp(min=1e-100)) ** (2 / 3)
