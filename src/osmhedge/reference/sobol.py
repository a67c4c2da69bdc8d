"""European values under Black-Scholes by quasi-Monte Carlo, for any continuous payoff."""

import math
from collections.abc import Mapping

import torch
from scipy.stats import qmc
from torch import Tensor

from osmhedge.contracts.payoffs import PayoffFunction
from osmhedge.inputs.book import Trade
from osmhedge.inputs.market import Market
from osmhedge.markets.black_scholes import BlackScholes
from osmhedge.markets.catalogue import own_market
from osmhedge.numerics.quote import Quote
from osmhedge.pricing.valuation import Valuation, terms_of


class SobolValuation(Valuation):
    """Pathwise deltas, and gammas as their likelihood-ratio derivative. The correlation must be regular."""

    def __init__(
        self,
        trade: Trade,
        market: Market,
        draws: int = 2**18,
        payoffs: Mapping[str, PayoffFunction] | None = None,
        seed: int = 1,
    ) -> None:
        super().__init__(terms_of(trade, market, 1, payoffs))
        self._model = BlackScholes(own_market(market, self.terms.factors))
        size = len(self.terms.factors)
        half = torch.from_numpy(qmc.MultivariateNormalQMC([0.0] * size, seed=seed).random(draws // 2))
        self._shocks = torch.cat([half, -half])

    def continuation(self, t: float, states: Tensor, order: int = 2) -> Quote:
        years, ones = self.terms.maturity - t, torch.ones_like(states[0])
        growth = self._model.step(ones, years, self._shocks).float()
        scores = (self._shocks @ torch.linalg.inv(math.sqrt(years) * self._model.diffusion(ones))).float()
        distinct, copies = states.unique(dim=0, return_inverse=True)
        rows = [self._at(state, growth, scores) for state in distinct]
        discount = math.exp(-self._model.market.rate * years)
        price, delta, gamma = (discount * torch.stack(parts)[copies] for parts in zip(*rows, strict=True))
        return Quote.of(*(price, delta, gamma)[: order + 1])

    def _at(self, state: Tensor, growth: Tensor, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        spots = state.float() * growth
        paid = self.terms.payoff.quote(spots, 1)
        slopes = paid.delta * spots
        first = slopes.mean(0, dtype=torch.float64)
        second = ((slopes - first.float()).T @ scores).double() / len(scores)
        gamma = ((second + second.T) / 2 - torch.diag(first)) / state / state[:, None]
        return paid.price.mean(dtype=torch.float64), first / state, gamma
