"""Margrabe's formula, which with cash as the second asset is Black and Scholes's."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market
from osmhedge.markets.black_scholes import BlackScholes
from osmhedge.markets.formulas.options import OptionQuotes, Options, columns


class MargrabeOptions(Options):
    """price = ω (F Φ(ω d₁) - G Φ(ω d₂)), with F = S exp(-q τ) and G = strike · x exp(-qₓ τ).

    Cash is an asset x of price 1, with no volatility, whose dividend is the rate.
    """

    def __init__(self, market: Market, instruments: Sequence[Instrument]) -> None:
        super().__init__(market, instruments)
        model, i, j = BlackScholes(market), self.first, self.second
        dividends = torch.nn.functional.pad(model.dividends, (0, 1), value=market.rate)
        covariance = torch.nn.functional.pad(
            model.vols[:, None] * model.correlation * model.vols, (0, 1, 0, 1)
        )
        self._dividends = dividends[i], dividends[j]
        self._variance = (covariance[i, i] + covariance[j, j] - 2 * covariance[i, j]).clamp(min=0)

    def _quote(self, t: float, states: Tensor) -> OptionQuotes:
        left = (self.maturity - t).clamp(min=0)
        deviation = (self._variance * left).sqrt()
        random, deviation = deviation > 1e-9, deviation.clamp(min=1e-9)
        first, second = (-self._dividends[0] * left).exp(), self.strike * (-self._dividends[1] * left).exp()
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
        return OptionQuotes(delta + second_delta, spot, delta, second_delta, gamma)
