"""A note that the issuer cannot call, under Black-Scholes, by simulating each path to its end.

It reads the trade's terms itself, and shares no rule with the product that it checks.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from osmhedge.contracts.terms import terms_of
from osmhedge.inputs import dates
from osmhedge.inputs.barriers import monitoring_times
from osmhedge.inputs.book import Note
from osmhedge.inputs.market import Market
from osmhedge.markets.black_scholes import BlackScholes
from osmhedge.markets.catalogue import own_market
from osmhedge.markets.state_space import chain_rule
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.valuation import Valuation


class NotePaths(Valuation):
    """Greeks are likelihood ratios of the first step, so it must be long. Dividends must be fractions."""

    def __init__(self, trade: Note, market: Market, draws: int = 2**16, seed: int = 0) -> None:
        super().__init__(terms_of(trade, market, 1))
        self._trade, self._model = trade, BlackScholes(own_market(market, self.terms.factors))
        assert not (trade.issuer_call or trade.monitoring == "continuous" or self._model.carry.amounts.any())
        self._watched = monitoring_times(trade.monitoring, trade.maturity, market.valuation_date) or ()
        self._draws, self._seed = draws, seed

    def in_status(self, status: int) -> Self:
        other = copy(self)
        other.terms = replace(self.terms, status=status)
        return other

    def continuation(self, t: float, states: Tensor, order: int = 2) -> PathGreeks:
        model, size = self._model, states.shape[1]
        times = dates.within(dates.merge(self._trade.observation_times, self._watched), t, math.inf)
        uniform = SobolEngine(len(times) * size, scramble=True, seed=self._seed).draw(self._draws)
        shocks = torch.special.ndtri(uniform.clamp(1e-7, 1 - 1e-7)).view(self._draws, len(times), size)
        covariances = torch.stack([model.covariance(a, b) * (b - a) for a, b in pairwise([t, *times])])
        trends = torch.stack([model.carry.log_growth(a, b) for a, b in pairwise([t, *times])])
        moves = torch.linalg.cholesky(covariances).float() @ shocks.permute(1, 2, 0)
        first, moves[0] = moves[0].clone(), 0
        later = (moves + (trends - covariances.diagonal(dim1=1, dim2=2) / 2).float()[:, :, None]).cumsum(0)
        inverse = torch.linalg.inv(covariances[0])
        scores, found = inverse @ first.double(), []
        for start in (states / states.new_tensor(self._trade.initial or model.start.tolist())).log().float():
            up, down, middle = (
                self._paid(t, times, (later + (start[:, None] + sign * first)).amin(1).exp()).double()
                for sign in (1, -1, 0)
            )
            bend = (up + down) / 2 - middle
            gamma = (scores * bend) @ scores.T / self._draws - inverse * bend.mean()
            found.append(((up + down).mean() / 2, scores @ (up - down) / (2 * self._draws), gamma))
        greeks = PathGreeks(*map(torch.stack, zip(*found, strict=True)))
        return chain_rule(greeks, 1 / states, -1 / states**2).up_to(order)

    def _paid(self, t: float, times: Sequence[float], worst: Tensor) -> Tensor:
        """On each path, discounted to `t`. `worst` is (time, path)."""
        trade, status = self._trade, self.terms.product.statuses()[self.terms.status]
        coupons, levels, calls = map(trade.by_observation, ("coupon", "coupon_barrier", "autocall"))
        observations, coupons = trade.observation_times, coupons or (0.0,) * len(trade.observation_times)
        n = sum(x <= t + dates.TOLERANCE for x in observations)
        total, alive = torch.zeros_like(worst[0]), torch.ones_like(worst[0])
        owed = total + sum(coupons[max(n - 1 - k, 0)] for k in range(status["missed_coupons"]))
        is_in = torch.full_like(worst[0], status["knocked_in"], dtype=torch.bool)
        for time, level in zip(times, worst, strict=True):
            if dates.contains(self._watched, time):
                is_in |= level <= (trade.barrier or 0.0)
            if not dates.contains(observations, time):
                continue
            pays = level >= (levels[n] if levels else 0.0)
            cash, owed = pays * (owed + coupons[n]), ~pays * (owed + coupons[n]) * trade.memory
            ends = level >= (calls[n] if calls and n + 1 >= trade.first_call else math.inf)
            if n == len(observations) - 1:
                cash += torch.where(is_in, (level / (trade.strike or 1.0)).clamp(max=1), 1.0)
            else:
                cash += ends
            total += 100 * self._model.discount(t, time + trade.pay_lag) * alive * cash
            alive, n = alive * ~ends, n + 1
        return total
