"""Heston's puts and calls with all their Greeks, by Fang and Oosterlee's Fourier-cosine method."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from osmhedge.inputs.assets import HestonAsset
from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market
from osmhedge.markets.carry import Carry
from osmhedge.markets.formulas.cash_vanillas import CashVanillas, VarianceBasis
from osmhedge.markets.formulas.options import OptionGreeks, Options, Stacked

_REACH = 9.0
"""How many kurtosis-adjusted standard deviations a return can be."""
_NEGLIGIBLE = math.log(1e-7)
_MOST_TERMS = 4096
_CHUNK_NUMBERS = 2**17


class CosineOptions(Options):
    """A low variance needs many terms and a high one a wide range, so each band of variance has a series."""

    def __init__(
        self, market: Market, instruments: Sequence[Instrument], carry: Carry, asset: HestonAsset
    ) -> None:
        super().__init__(market, instruments)
        self._asset, self._carry = asset, carry
        typical = (asset.v0 + asset.theta) / 2
        longest = max(self.maturity.tolist(), default=0)
        likely = 4 * typical + 4 * asset.eta**2 * min(1 / asset.kappa, longest)
        self._with_cash = CashVanillas.of(self, carry, self._over, partial(VarianceBasis.of, typical, likely))
        lowest = asset.theta / 27
        count = math.ceil(math.log(1000 / lowest, 3))
        self._edges = [0.0, *(lowest * 3**band for band in range(count + 1))]

    def _greeks(self, t: float, states: Tensor) -> OptionGreeks:
        stacked = states.new_zeros(6, len(states), len(self))
        bands = torch.bucketize(states[:, 1].contiguous(), states.new_tensor(self._edges[1:-1]))
        members = [(band, (bands == band).nonzero()[:, 0]) for band in range(len(self._edges) - 1)]
        by_series = self.live(t)
        for group in self._with_cash:
            if group.applies(t):
                stacked[:, :, group.columns.to(states.device)] = group.stacked(t, states)
                by_series[group.columns] = False
        for maturity in self.maturity[by_series].unique().tolist():
            chosen = (self.maturity == maturity).nonzero()[:, 0]
            for band, rows in members:
                if len(rows):
                    values = self._series(t, maturity, chosen, band, states[rows])
                    stacked[:, rows[:, None], chosen.to(states.device)] = values
        price, delta, vega, gamma, vanna, vomma = stacked
        return OptionGreeks(price, states[:, :1].expand_as(price), delta, vega, gamma, vanna, vomma)

    def _series(self, t: float, maturity: float, chosen: Tensor, band: int, states: Tensor) -> Stacked:
        """Puts by the series, whose payoff is bounded, and calls from them by parity."""
        left, discount = maturity - t, self._carry.discount(t, maturity)
        reach = _REACH * self._deviation(left, self._edges[band + 1])
        strikes = self.strike[chosen] * discount
        u, constant, slope, weights = self._terms(left, strikes, 2 * reach, self._edges[band])
        exponents = torch.stack([constant.real, slope.real, constant.imag, slope.imag, u]).to(states)
        real, imaginary = weights.real.to(states), weights.imag.to(states)
        forward = states[:, :1] * (discount * float(self._carry.log_growth(t, maturity).exp()))
        sums = []
        for part in torch.cat([forward.log(), states[:, 1:]], 1).split(max(1, _CHUNK_NUMBERS // len(u))):
            level, variance = part.split(1, dim=1)
            size = torch.addcmul(exponents[0], variance, exponents[1]).clamp_(min=-100).exp_()
            angle = torch.addcmul(exponents[2], variance, exponents[3]).addcmul_(level, exponents[4])
            sums.append(angle.cos().mul_(size) @ real - angle.sin_().mul_(size) @ imaginary)
        stacked = torch.cat(sums).unflatten(1, (6, len(chosen))).transpose(0, 1)

        strikes = strikes.to(states)
        moneyness = (forward / strikes).log()
        stacked = stacked.masked_fill(moneyness.abs() > reach, 0.0)
        forwards = (self.sign[chosen] > 0).to(states) - (moneyness < -reach).to(states)
        stacked[0] = (stacked[0] + forwards * (forward - strikes)).relu()
        stacked[1] += forwards * forward
        return stacked

    def _terms(self, left: float, strikes: Tensor, half: float, variance: float) -> tuple[Tensor, ...]:
        """Frequencies, exponents and each Greek's weights, for log-moneyness within ±`half`."""
        spacing = math.pi / (2 * half)
        counts = torch.logspace(5, math.log2(_MOST_TERMS), 29, base=2, dtype=torch.float64).round()
        constant, slope = self._exponents(left, counts * spacing)
        enough = counts[constant.real + slope.real * variance < _NEGLIGIBLE]
        index = torch.arange(int(enough[0]) if len(enough) else _MOST_TERMS, dtype=torch.float64)
        u = index * spacing
        constant, slope = self._exponents(left, u)

        # The cosine coefficients of (1 - exp(y))⁺.
        flat = half * torch.sinc(index / 2)
        curved = ((u * half).cos() - math.exp(-half) + u * (u * half).sin()) / (1 + u**2)
        payoff = (flat - curved) / half
        payoff[0] /= 2
        if not len(enough):
            # Cut off sharply, a series that has not converged would ring in the Greeks.
            payoff *= (_NEGLIGIBLE * (index / _MOST_TERMS) ** 8).exp()
        price = payoff[:, None] * strikes * torch.exp(1j * u[:, None] * (half - strikes.log()))
        turn = 1j * u
        factors = torch.stack(
            [torch.ones_like(turn), turn, slope, turn * (turn - 1), turn * slope, slope**2], 1
        )
        return u, constant, slope, (factors[:, :, None] * price[:, None, :]).flatten(1)

    def _over(self, asset: int, start: float, end: float, u: Tensor, decays: Tensor) -> tuple[Tensor, Tensor]:
        return self._exponents(end - start, u, decays)

    def _exponents(self, left: float, u: Tensor, decay: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """A and B in E exp(i u log(S_T / forward) - decay v_T) = exp(A + B v). It suits a small eta too."""
        kappa, theta, eta, rho = self._asset.kappa, self._asset.theta, self._asset.eta, self._asset.rho
        square, beta = u * (u + 1j), kappa - 1j * rho * eta * u
        root = (beta**2 + eta**2 * square).sqrt()
        limit = -square / (beta + root)
        elapsed = -torch.expm1(-root * left)
        # log(1 + eta² z) / eta², which is z at eta = 0.
        z = (limit + decay) * elapsed / (2 * root)
        logarithm = torch.log1p(eta**2 * z) / eta**2 if eta > 1e-8 else z
        constant = kappa * theta * (limit * left - 2 * logarithm)
        return constant, (limit * (elapsed + eta**2 * z) - decay * (1 - elapsed)) / (1 + eta**2 * z)

    def _deviation(self, left: float, variance: float) -> float:
        """The log-return's scale, √(c₂ + √c₄) + |c₁| / `_REACH`, with cumulants c by differences."""
        memory = -math.expm1(-self._asset.kappa * left) / self._asset.kappa
        mean = self._asset.theta * max(left - memory, 0) + variance * memory
        step = 0.03 / math.sqrt(mean)
        constant, slope = self._exponents(left, torch.tensor([step, 2 * step], dtype=torch.float64))
        near, far = (constant.real + slope.real * variance).tolist()
        second, fourth = (far - 16 * near) / (6 * step**2), 2 * (far - 4 * near) / step**4
        return math.sqrt(second + math.sqrt(abs(fourth))) + mean / (2 * _REACH)
