"""Margrabe's formula, which with cash as the second asset is Black and Scholes's."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market
from osmhedge.markets.carry import Carry
from osmhedge.markets.formulas.cash_exchanges import CashExchanges
from osmhedge.markets.formulas.cash_vanillas import CashVanillas
from osmhedge.markets.formulas.options import OptionGreeks, Options, columns


class MargrabeOptions(Options):
    """price = ω (F Φ(ω d₁) - G Φ(ω d₂)), with F = S exp(-q τ) and G = strike · x exp(-qₓ τ).

    Cash is an asset x of price 1, with no volatility, whose dividend is the rate.
    """

    def __init__(
        self,
        market: Market,
        instruments: Sequence[Instrument],
        carry: Carry,
        covariance: Callable[[float, float], Tensor],
    ) -> None:
        """`covariance(start, end)` is the log-returns' yearly covariance, on average over that period."""
        super().__init__(market, instruments)
        self._carry, self._covariance = carry, covariance
        self._at_maturity = self.strike.new_empty(3, len(self))
        for maturity in self.maturity.unique().tolist():
            chosen = self.maturity == maturity
            self._at_maturity[:, chosen] = self._totals(maturity, self.first[chosen], self.second[chosen])
        self._with_cash: tuple[CashVanillas | CashExchanges, ...] = (
            *CashVanillas.of(self, carry, self._exponents),
            *CashExchanges.of(self, carry, covariance),
        )

    def _totals(self, t: float, i: Tensor, j: Tensor) -> Tensor:
        """(3, option) Up to `t`: each side's integrated yield, and the variance of their log-ratio."""
        interest = self._carry.rate.integral(0.0, t)
        paid = interest - torch.nn.functional.pad(self._carry.log_growth(0.0, t), (0, 1))
        covariance = torch.nn.functional.pad(self._covariance(0.0, t) * t, (0, 1, 0, 1))
        return torch.stack([paid[i], paid[j], covariance[i, i] + covariance[j, j] - 2 * covariance[i, j]])

    def _exponents(
        self, asset: int, start: float, end: float, u: Tensor, decays: Tensor
    ) -> tuple[Tensor, Tensor]:
        constant = -float(self._covariance(start, end)[asset, asset]) * (end - start) / 2 * u * (u + 1j)
        return constant, torch.zeros_like(constant)

    def _greeks(self, t: float, states: Tensor) -> OptionGreeks:
        left = (self._at_maturity - self._totals(t, self.first, self.second)) * self.live(t)
        deviation = left[2].clamp(min=0).sqrt()
        random, deviation = deviation > 1e-9, deviation.clamp(min=1e-9)
        first, second = (-left[0]).exp(), self.strike * (-left[1]).exp()
        # With z = ω d / √2, Φ(ω d) is (1 + erf(z)) / 2 and φ(d) is exp(-z²) / √(2π).
        slope = self.sign * math.sqrt(0.5) / deviation
        shift = slope * ((first / second).log() + deviation**2 / 2)
        peak = random * first / (math.sqrt(2 * math.pi) * deviation)
        constants = [slope, shift, slope * deviation**2, peak, self.sign * first / 2, -self.sign * second / 2]
        slope, shift, gap, peak, first, second = torch.stack(constants).to(states)

        spots = torch.nn.functional.pad(states, (0, 1), value=1.0)
        spot, other = columns(spots, self.first), columns(spots, self.second)
        z = (spot / other).log_().mul_(slope).add_(shift)
        second_delta = (z - gap).erf_().add_(1).mul_(other).mul_(second)
        delta = z.erf().add_(1).mul_(spot).mul_(first)
        # The clamp keeps gamma, and its square, clear of denormal numbers, which are very slow.
        farthest = -0.35 * math.log(torch.finfo(z.dtype).tiny)
        gamma = z.square_().clamp_(max=farthest).neg_().exp_().mul_(spot).mul_(peak)
        greeks = OptionGreeks(delta + second_delta, spot, delta, second_delta, gamma)
        for group in self._with_cash:
            if group.applies(t):
                greeks.put(group.columns, group.stacked(t, states))
        return greeks
