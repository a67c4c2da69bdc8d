"""A European corridor on equally correlated assets, which are independent given one common factor."""

import math
from functools import reduce
from operator import mul

import numpy as np
import torch

from osmhedge.contracts.terms import terms_of
from osmhedge.markets.catalogue import model_of, own_market
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.valuation import Valuation
from osmhedge.reference.exact import Flat


class CorridorValuation(Valuation):
    def __init__(self, trade, market):
        super().__init__(terms_of(trade, market, 1))
        self.trade, self.correlation = trade, float(market.correlation)
        self.model = model_of(own_market(market, self.terms.factors))

    def continuation(self, t, states, order=2):
        years, model = self.trade.maturity - t, self.model
        factor, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(48))
        flat = Flat.of(model.market)
        deviations = flat.vols * math.sqrt(years)
        shifts = (flat.rate - flat.dividends) * years - deviations**2 / 2
        shifts = shifts + math.sqrt(self.correlation) * deviations * factor[:, None]

        def price(spots):
            low, high = (
                torch.special.ndtr(
                    (math.log(side) - spots.log()[:, None] - shifts)
                    / (deviations * math.sqrt(1 - self.correlation))
                )
                for side in (self.trade.lower, self.trade.upper)
            )
            return (
                math.exp(-model.market.rate * years)
                * reduce(mul, (high - low).unbind(2))
                @ weights
                / weights.sum()
            )

        return PathGreeks.by_autograd(price, states, order)
