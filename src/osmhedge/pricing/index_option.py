"""A call or a put on one log-normal index, as a function of that index's log-return."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from osmhedge.markets.chart import Chart
from osmhedge.numerics.quote import Quote
from osmhedge.pricing.premium import Premium
from osmhedge.pricing.valuation import Index, Terms


@dataclass(frozen=True)
class IndexOption:
    """It pays (`constant` + `slope` · exp(u))⁺."""

    constant: float
    slope: float
    index: Index

    @classmethod
    def of(cls, terms: Terms, chart: Chart, directions: Tensor | None) -> "IndexOption | None":
        product = terms.product
        if not (product.is_option and chart.is_line and len(terms.factors) == product.size):
            return None
        if (forward := terms.payoff.on_one_index(product.spots)) is None:
            return None
        weights = torch.ones(1, dtype=torch.float64) if directions is None else directions[0]
        origin = math.fsum(w * math.log(x) for w, x in zip(weights.tolist(), product.spots, strict=True))
        return cls(*forward, Index(weights, origin))

    def forward(self, points: Tensor, order: int) -> Quote:
        """The payoff without its floor."""
        return _affine(self.constant, self.slope * points.exp(), order)

    def premium(self, premium: Premium, vol: float, waiting: Quote, points: Tensor, order: int) -> Quote:
        index, interest = self.slope * points.exp(), premium.interest
        carry = _affine(
            -self.constant * math.expm1(-interest),
            -math.expm1(float(premium.shift) - interest) * index,
            order,
        )
        time_value = waiting - _affine(self.constant, index, order)
        return premium.quote(time_value, carry, lambda slopes: (vol * slopes[:, 0]).square())


def _affine(constant: float, index: Tensor, order: int) -> Quote:
    return Quote.of(*(constant + index[:, 0], index, index[:, None])[: order + 1])
