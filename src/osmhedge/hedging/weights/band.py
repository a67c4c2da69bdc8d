"""The no-trade band round each asset's delta hedge."""

import math
from dataclasses import dataclass

from jaxtyping import Float
from torch import Tensor

from osmhedge.hedging.weights.solve import cash_units
from osmhedge.markets.model import MarketModel

_OVERSHOOT = 0.5826
"""A random walk crosses a level by this many steps' standard deviations: -ζ(1/2) / √(2π)."""


@dataclass(frozen=True)
class Band:
    """Whalley and Wilmott's band, for each asset alone.

    Its half-width in money is (3 cost v / (2 aversion σ²))^⅓, where σ is the asset's vol and v the variance
    per year of the cash delta that is to be hedged. With one asset, v = (σ · cash gamma)².
    """

    model: MarketModel
    cost: float
    aversion: float
    """Per unit of money: the hedge minimises its cost plus aversion / 2 times its variance."""
    discrete: bool
    """Whether to narrow the band, because the delta is past its edge by the time that anybody looks."""

    def half_width(
        self,
        t: float,
        states: Float[Tensor, "path factor"],
        gamma: Float[Tensor, "path factor factor"],
        period: float,
    ) -> Float[Tensor, "path asset"]:
        """`gamma` is the cash gamma of the book and the hedge's options together."""
        assets = len(self.model.market.assets)
        vols = self.model.volatility(t, states) / cash_units(states, assets)
        loadings = gamma[:, :assets] * vols[:, None]
        wander = ((loadings @ self.model.correlation.to(states)) * loadings).sum(2).clamp_(min=0)
        width = (1.5 * self.cost / self.aversion * wander / vols[:, :assets].square()) ** (1 / 3)
        if self.discrete:
            width = (width - _OVERSHOOT * math.sqrt(period) * wander.sqrt()).relu_()
        return width

    def as_period(self, gamma_risk: Tensor) -> Tensor:
        """The rebalancing period whose variance would hurt as much as keeping to this band does.

        `gamma_risk` is the vol times the size of the cash gamma. Cost and variance together take
        aversion σ² width² / 2 a year in the band, and a period h takes aversion σ⁴ gamma² h / 4.
        """
        return 2 * (1.5 * self.cost / self.aversion / gamma_risk.clamp(min=1e-100)) ** (2 / 3)
