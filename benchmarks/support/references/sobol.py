"""European values under Black-Scholes by quasi-Monte Carlo, for any continuous payoff."""

import math
from collections.abc import Mapping
from itertools import pairwise

import torch
from scipy.stats import qmc
from torch import Tensor

from osmhedge.contracts.payoffs import PayoffFunction
from osmhedge.contracts.terms import terms_of
from osmhedge.inputs import dates
from osmhedge.inputs.book import Trade
from osmhedge.inputs.market import Market
from osmhedge.markets.black_scholes import BlackScholes
from osmhedge.markets.carry import LEAST_SPOT, RUINED
from osmhedge.markets.catalogue import own_market
from osmhedge.markets.state_space import square_root
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.valuation import Valuation


class SobolValuation(Valuation):
    """Pathwise deltas, and gammas as their likelihood-ratio derivative. The correlation must be regular.

    Before a cash dividend, gammas are differences of the deltas.
    """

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
        self._draws, self._seed = draws, seed
        half = torch.from_numpy(qmc.MultivariateNormalQMC([0.0] * size, seed=seed).random(draws // 2))
        self._shocks = torch.cat([half, -half])

    def outside(self, t: float, states: Tensor) -> Tensor:
        """Where dividends have taken nearly a whole spot, too few draws cross a kink to show its gamma."""
        return (states < RUINED * self._model.start).any(1) & bool(self._model.carry.amounts.any())

    def continuation(self, t: float, states: Tensor, order: int = 2) -> PathGreeks:
        maturity, carry = self.terms.maturity, self._model.carry
        distinct, copies = states.unique(dim=0, return_inverse=True)
        if carry.cash(t, maturity).any():
            paths = self._through_drops(t)
            rows = [self._before_cash(t, state, *paths) for state in distinct]
        else:
            covariance = self._model.covariance(t, maturity) * (maturity - t)
            root = square_root(covariance)
            growth = (carry.log_growth(t, maturity) - covariance.diagonal() / 2 + self._shocks @ root.T).exp()
            scores = self._shocks @ torch.linalg.inv(root)
            rows = [self._at(state, growth.float(), scores.float()) for state in distinct]
        discount = carry.discount(t, maturity)
        price, delta, gamma = (discount * torch.stack(parts)[copies] for parts in zip(*rows, strict=True))
        return PathGreeks.of(*(price, delta, gamma)[: order + 1])

    def _at(self, state: Tensor, growth: Tensor, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        spots = state.float() * growth
        paid = self.terms.payoff.greeks(spots, 1)
        slopes = paid.delta * spots
        first = slopes.mean(0, dtype=torch.float64)
        second = ((slopes - first.float()).T @ scores).double() / len(scores)
        gamma = ((second + second.T) / 2 - torch.diag(first)) / state / state[:, None]
        return paid.price.mean(dtype=torch.float64), first / state, gamma

    def _through_drops(self, t: float) -> tuple[Tensor, Tensor]:
        """G and C on each path, where the spots at maturity are G · spots - C. Each leg is exact."""
        model, maturity, size = self._model, self.terms.maturity, len(self.terms.factors)
        legs = list(pairwise([t, *dates.merge(dates.within(model.carry.ex_dates, t, maturity), [maturity])]))
        normal = qmc.MultivariateNormalQMC([0.0] * size * (len(legs) + 1), seed=self._seed)
        half = torch.from_numpy(normal.random(self._draws // 2)).unflatten(1, (-1, size))
        first, *others = torch.cat([half, -half]).unbind(1)
        covariances = [model.covariance(start, end) * (end - start) for start, end in legs]
        moves = [shock @ square_root(own).T for shock, own in zip(others, covariances, strict=True)]
        # A Brownian bridge: the first dimensions, which are spread best, alone set the whole move.
        whole = torch.stack(covariances).sum(0)
        pull = (first @ square_root(whole).T - sum(moves)) @ torch.linalg.inv(whole)
        growth, cash = torch.ones_like(first), torch.zeros_like(first)
        for (start, end), move, own in zip(legs, moves, covariances, strict=True):
            rows = model.carry.rows(start, end)
            factor = (model.carry.log_growth(start, end) - own.diagonal() / 2 + move + pull @ own).exp()
            growth, cash = growth * factor, cash * factor + model.carry.amounts[rows.start : rows.stop].sum(0)
        return growth.float(), cash.float()

    def _before_cash(
        self, t: float, state: Tensor, growth: Tensor, cash: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        def means(state: Tensor) -> tuple[Tensor, Tensor]:
            spots = state.float() * growth - cash
            paid = self.terms.payoff.greeks(spots.maximum(LEAST_SPOT * self._model.start.float()), 1)
            slopes = paid.delta * growth * (spots > 0)
            return paid.price.mean(dtype=torch.float64), slopes.mean(0, dtype=torch.float64)

        # A twentieth of the move that each asset makes apart from the others.
        own = torch.linalg.inv(self._model.covariance(t, self.terms.maturity)).diagonal().rsqrt()
        bumps = torch.diag(0.05 * state * (own * math.sqrt(self.terms.maturity - t)).clamp(max=1))
        gamma = torch.stack([(means(state + x)[1] - means(state - x)[1]) / (2 * x.sum()) for x in bumps])
        return *means(state), (gamma + gamma.T) / 2
