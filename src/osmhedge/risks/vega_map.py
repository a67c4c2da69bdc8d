"""A trade's vegas at any later time and state, from its other Greeks there.

Up to its next date, a vega is its gamma times the time left. What comes later is learned by regression.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.inputs import dates
from osmhedge.markets.model import MarketModel
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.pricer import Pricer
from osmhedge.risks.integrals import Integrals, pieces, rates
from osmhedge.risks.shifts import VOLS

Vegas = Float[Tensor, "path asset"]

_LEVELS = (0.02, 0.15, 0.35, 0.55, 0.75, 0.9, 0.98)
"""The quantiles of the price, between which the coefficients are linear in it."""
_RIDGE, _FEWEST_PATHS = 3.0, 50


@dataclass(frozen=True)
class _Regression:
    prices: Float[Tensor, " level"]
    limits: Float[Tensor, "2 asset kind"]
    """The least and the greatest features that the regression saw. Later ones are kept within them."""
    coefficients: Float[Tensor, "asset term"] | None = None

    def design(self, price: Tensor, features: Tensor) -> Float[Tensor, "asset path term"]:
        (low, high), prices = self.limits.to(price), self.prices.to(price)
        ramps = ((price[:, None] - prices[:-1]) / prices.diff().clamp(min=1e-30)).clamp(0, 1)
        hats = -torch.nn.functional.pad(torch.nn.functional.pad(ramps, (1, 0), value=1.0), (0, 1)).diff(dim=1)
        scaled = features.clamp(low, high) / high.maximum(-low).clamp(min=1e-30)
        return (scaled.transpose(0, 1)[:, :, :, None] * hats[:, None, :]).flatten(2)


@dataclass(frozen=True)
class VegaMap:
    model: MarketModel
    kinks: Sequence[float]
    starts: Sequence[float]
    """The time from which each regression holds."""
    regressions: Sequence[_Regression | None]

    @classmethod
    @torch.no_grad()
    def of(cls, pricer: Pricer, integrals: Integrals, j: int) -> "VegaMap":
        valuation = pricer.valuations[j]
        today = torch.tensor([pricer.market.levels], dtype=torch.float64, device=pricer.device)
        sampler, shifts = (
            integrals.sampler(j, valuation, 0.0, today, evenly=True),
            integrals.shifts(valuation),
        )
        plain, seen = cls(shifts.model, valuation.terms.kinks, [0.0], [None]), []
        for sample in () if valuation.terms.product.shares else sampler:
            greeks, earned = sample.greeks, torch.zeros_like(sample.states)
            for t, years in pieces(shifts, sample.cell):
                earned += years * rates(greeks, shifts.model.correlation, *shifts.at(t, sample.states))[VOLS]
            features = plain._features(sample.time, sample.states, greeks)
            seen.append((sample.cell.start, sample.rows, sample.weights, greeks.price, features, earned))
        later, fits = (
            today.new_zeros(sampler.count, len(shifts.model.start)),
            dict[float, _Regression | None](),
        )
        # Where mean gammas are steady, nothing is left to learn after the last date.
        is_steady, terms = integrals.sampler(j, valuation, 0.0, today).is_steady, valuation.terms
        last = (0.0, *dates.merge(terms.kinks, terms.ex_dates))[-2] if is_steady else math.inf
        for start, rows, weights, price, features, earned in reversed(seen):
            rest = later[rows] / weights[:, None].clamp(min=1e-30) + earned / 2 - features[:, :, 0]
            is_known = start > last - dates.TOLERANCE or len(rows) < _FEWEST_PATHS
            fits[start] = None if is_known else _fitted(price, features, rest, weights)
            later[rows] += weights[:, None] * earned
        return cls(plain.model, plain.kinks, [*reversed(fits)], [*reversed(fits.values())]) if fits else plain

    def __call__(self, t: float, states: Tensor, greeks: PathGreeks) -> Vegas:
        features = self._features(t, states, greeks)
        regression = self.regressions[bisect_right(self.starts, t + dates.TOLERANCE) - 1]
        if regression is None or regression.coefficients is None:
            return features[:, :, 0]
        rest = regression.design(greeks.price, features) @ regression.coefficients.to(states)[:, :, None]
        return (features[:, :, 0] + rest[:, :, 0].T) * greeks.gamma.flatten(1).any(1, keepdim=True)

    def _features(self, t: float, states: Tensor, greeks: PathGreeks) -> Float[Tensor, "path asset kind"]:
        left = dates.within(self.kinks, t, math.inf)[0] - t
        risks = self.model.volatility(t, states)[:, None, :] * self.model.correlation.to(states)
        soon = left * states * (greeks.gamma * risks).sum(2)
        return torch.stack([soon, states * greeks.delta, torch.ones_like(soon)], 2)


def _fitted(price: Tensor, features: Tensor, targets: Vegas, weights: Tensor) -> _Regression:
    regression = _Regression(price.quantile(price.new_tensor(_LEVELS)), torch.stack(features.aminmax(dim=0)))
    design = regression.design(price, features)
    weighted = (design * (weights / weights.max().clamp(min=1e-30))[:, None]).mT
    gram = weighted @ design + _RIDGE / len(_LEVELS) * torch.eye(design.shape[2]).to(design)
    coefficients = torch.linalg.solve(gram, weighted @ targets.T[:, :, None])[:, :, 0]
    return _Regression(regression.prices.cpu(), regression.limits.cpu(), coefficients.cpu())
