"""One asset's forwards."""

import math
from dataclasses import dataclass

from osmhedge.inputs import dates
from osmhedge.inputs.assets import Dividend, Underlying
from osmhedge.inputs.curves import Curve, Term


@dataclass(frozen=True)
class Forwards:
    spot: float
    rate: Curve
    dividend: Curve
    drops: tuple[Dividend, ...] = ()

    @classmethod
    def of(cls, asset: Underlying, rate: Term) -> "Forwards":
        return cls(asset.spot, Curve.of(rate), Curve.of(asset.dividend), asset.discrete_dividends)

    def discount(self, t: float) -> float:
        return math.exp(-self.rate.integral(0.0, t))

    def scale(self, t: float) -> float:
        """The forward but for cash dividends. A spot over this has no drift, and drops only by cash."""
        kept = math.prod(1 - (x.fraction or 0.0) for x in self.drops if x.ex_date <= t + dates.TOLERANCE)
        return self.spot * kept * math.exp(self.rate.integral(0.0, t) - self.dividend.integral(0.0, t))

    def cash(self, start: float, end: float) -> dict[float, float]:
        """The period's cash dividends by ex-date, as shares of the `scale`."""
        return {
            x.ex_date: x.amount / self.scale(x.ex_date)
            for x in self.drops
            if x.amount and start + dates.TOLERANCE < x.ex_date <= end + dates.TOLERANCE
        }

    def at(self, t: float) -> float:
        return self.scale(t) * (1 - sum(self.cash(0.0, t).values()))
