"""One asset's forwards."""

import math
from dataclasses import dataclass, replace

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
        """The forward, leaving out cash dividends. The spot divided by this has no drift between ex-dates."""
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

    def drop_to(self, t: float, level: float) -> float:
        """log(the forward at `t` / `level`): the further yield × years that would take it to that level."""
        return math.log(max(self.at(t), 1e-6 * level) / level)

    def through(self, t: float, level: float) -> "Forwards":
        """These forwards with the one flat yield that gives the forward `level` at `t`."""
        forwards = replace(self, dividend=Curve.of(0.0))
        for _ in range(2):
            flat = forwards.dividend.at(0.0) + forwards.drop_to(t, level) / t
            forwards = replace(self, dividend=Curve.of(flat))
        return forwards
