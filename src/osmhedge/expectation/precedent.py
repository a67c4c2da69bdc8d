"""An earlier day's networks for a trade, from which today's may start."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from osmhedge.contracts.payoffs import Arithmetic, Extreme
from osmhedge.contracts.terms import Terms
from osmhedge.expectation.continuation import ProductInSpace
from osmhedge.inputs import dates

_ALIKE = 2.0
"""A date serves for another if the times that they have left to their events are within this factor."""


@dataclass(frozen=True)
class Earlier:
    """One earlier date's networks, as seen from a date of today."""

    tensors: Mapping[str, Tensor]
    variance_left: float
    """The variance that they had left to their event, over that of today's date."""


@dataclass(frozen=True)
class Precedent:
    """A fit takes its first units from here, but no label, so errors cannot pile up from day to day."""

    product: ProductInSpace
    by_time: Mapping[float, Mapping[str, Tensor]]

    def suits(self, today: ProductInSpace) -> bool:
        before, now = self.product.terms, today.terms
        is_same_space = (self.product.space.size, len(before.factors)) == (today.space.size, len(now.factors))
        return is_same_space and type(before.payoff) is type(now.payoff) and before.american == now.american

    def points(self, today: ProductInSpace, points: Tensor) -> Tensor:
        """The earlier coordinates of today's points. A trade struck afresh has moved with the spots."""
        before, now, states = self.product.terms.payoff, today.terms.payoff, today.space.states(points)
        if isinstance(before, Arithmetic | Extreme) and isinstance(now, Arithmetic | Extreme):
            ratios = states.new_tensor(now.weights) / states.new_tensor(before.weights)
            states[:, : now.size] *= ratios.where((ratios > 0) & ratios.isfinite(), 1.0)
        return self.product.space.points(states)

    def near(self, today: ProductInSpace, time: float, status: int) -> Earlier | None:
        """The networks that were as long before the same event as `time` is, if there are any."""
        before, now = self.product.terms, today.terms
        kink = dates.within(now.kinks, time, math.inf)[0]
        then = min(before.kinks, key=lambda x: abs(x - before.maturity - kink + now.maturity))
        since = max([-1.0, *(x - 2 * dates.TOLERANCE for x in before.kinks if x < then)])
        gaps = {
            x: abs(math.log((then - x) / (kink - time)))
            for x in self.by_time
            if since < x < then - dates.TOLERANCE
        }
        if not gaps or gaps[nearest := min(gaps, key=gaps.__getitem__)] > math.log(_ALIKE):
            return None
        if (earlier := _alike(before, now, status)) is None:
            return None
        variances = (
            float(x.space.reach(*period).square().mean())
            for x, period in ((self.product, (nearest, then)), (today, (time, kink)))
        )
        tensors = self.product.networks(self.by_time[nearest]).of_group(earlier)
        return Earlier(tensors, next(variances) / next(variances))


def _alike(before: Terms, now: Terms, status: int) -> int | None:
    """The position that one of today's statuses had."""
    known, wanted = list(map(dict, before.product.statuses())), dict(now.product.statuses()[status])
    return known.index(wanted) if wanted in known else None
