"""A call or a put on one log-normal index, as a function of that index's log-return."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from osmhedge.contracts.terms import Terms
from osmhedge.markets.state_space import StateSpace
from osmhedge.networks.exercise_premium import ExercisePremium
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.valuation import Index


@dataclass(frozen=True)
class IndexOption:
    """The option pays (`constant` + `slope` · exp(u))⁺."""

    constant: float
    slope: float
    index: Index

    @classmethod
    def of(cls, terms: Terms, space: StateSpace, directions: Tensor | None) -> "IndexOption | None":
        product = terms.product
        if not (space.is_one_gaussian and cls.describes(terms)):
            return None
        forward = terms.payoff.on_one_index(product.spots)
        assert forward is not None
        weights = torch.ones(1, dtype=torch.float64) if directions is None else directions[0]
        origin = math.fsum(w * math.log(x) for w, x in zip(weights.tolist(), product.spots, strict=True))
        return cls(*forward, Index(weights, origin))

    @staticmethod
    def describes(terms: Terms) -> bool:
        """Whether a trade is a plain call or put on a spot, or on a product of powers of its spots."""
        product = terms.product
        is_plain = product.is_option and len(terms.factors) == product.size
        return is_plain and terms.payoff.on_one_index(product.spots) is not None

    def forward(self, points: Tensor, order: int) -> PathGreeks:
        """The payoff without its floor."""
        return _affine(self.constant, self.slope * points.exp(), order)

    def premium(
        self, premium: ExercisePremium, vol: float, waiting: PathGreeks, points: Tensor, order: int
    ) -> PathGreeks:
        index, interest = self.slope * points.exp(), premium.interest
        carry = _affine(
            -self.constant * math.expm1(-interest),
            -math.expm1(float(premium.shift) - interest) * index,
            order,
        )
        time_value = waiting - _affine(self.constant, index, order)
        return premium.greeks(time_value, carry, lambda slopes: (vol * slopes[:, 0]).square())


def _affine(constant: float, index: Tensor, order: int) -> PathGreeks:
    return PathGreeks.of(*(constant + index[:, 0], index, index[:, None])[: order + 1])
