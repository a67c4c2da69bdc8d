"""Exchange options before a cash dividend, by conditioning on one Gaussian factor.

At maturity each spot is a log-normal less one for each dividend. Given a factor z that carries nearly all the
variance of the difference, the option is exercised above some z*, and is worth Σ amount · Φ(loading - z*).
The error is of second order in what z leaves out. It ignores that a spot cannot drop below zero.
"""

import math
from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.inputs import dates
from osmhedge.markets.carry import Carry
from osmhedge.markets.formulas.options import Options, Stacked, columns

Terms = Float[Tensor, "2 3 option"]
"""The log-normal terms of what the holder gets, and gives: one spot, and the other's dividends as two."""

_CHUNK_NUMBERS = 2**14
_FARTHEST = 8.0
_NEWTON_STEPS = 3


class CashExchanges:
    """The exchange options of one maturity on whose assets a cash dividend is paid."""

    def __init__(
        self, options: Options, chosen: Tensor, carry: Carry, covariance: Callable[[float, float], Tensor]
    ) -> None:
        self.columns, self._carry, self._covariance = chosen, carry, covariance
        self._maturity, self._ratio = float(options.maturity[chosen[0]]), options.strike[chosen]
        self._assets = torch.stack([options.first[chosen], options.second[chosen]], 1)
        cash = carry.cash(0.0, self._maturity)
        count = int((cash[:, self._assets.unique()] > 0).sum(0).max()) if len(cash) else 0
        rows = (cash > 0).int().argsort(dim=0, descending=True, stable=True)[:count]
        self._cash = cash.gather(0, rows).T[self._assets]
        """(option, side, dividend) What each dividend takes of today's spot, as `Carry.cash` has it."""
        rows = rows.T[self._assets]
        self._times = cash.new_tensor(carry.ex_dates)[rows] * (self._cash > 0)
        self._later = cash.new_zeros(*rows.shape, 2)
        """(option, side, dividend, side) The covariance from each ex-date to maturity."""
        for row in rows[self._cash > 0].unique().tolist():
            self._later += (rows == row)[..., None] * self._after(carry.ex_dates[row])[:, :, None]

    @classmethod
    def of(
        cls, options: Options, carry: Carry, covariance: Callable[[float, float], Tensor]
    ) -> list["CashExchanges"]:
        pays = torch.nn.functional.pad(carry.amounts.any(0), (0, 1))
        chosen = (options.second < len(carry.spots)) & (pays[options.first] | pays[options.second])
        groups = (chosen & (options.maturity == x) for x in options.maturity[chosen].unique())
        return [cls(options, group.nonzero()[:, 0], carry, covariance) for group in groups]

    def applies(self, t: float) -> bool:
        return bool((self._times > t + dates.TOLERANCE).any())

    def stacked(self, t: float, states: Tensor) -> Stacked:
        amounts, loadings = (x.to(states)[:, :, None, :] for x in self._terms(t))
        spots = torch.stack([columns(states, side) for side in self._assets.T])
        size = max(1, _CHUNK_NUMBERS // len(self._ratio))
        return torch.cat([_conditioned(part, amounts, loadings) for part in spots.split(size, 1)], 1)

    def _after(self, t: float) -> Float[Tensor, "option 2 2"]:
        """The covariance of the two log-spots from `t` to maturity."""
        matrix = self._covariance(t, self._maturity) * (self._maturity - t)
        return matrix[self._assets[:, :, None], self._assets[:, None, :]]

    def _terms(self, t: float) -> tuple[Terms, Terms]:
        """Each term's amount, for a spot of 1, and its loading on z. A side's dividends make two terms."""
        carry, assets, count = self._carry, self._assets, len(self._ratio)
        discount, growth = carry.discount(t, self._maturity), carry.log_growth(0.0, self._maturity).exp()
        units = torch.stack([torch.ones_like(self._ratio), self._ratio], 1) * discount
        shares = units * carry.log_growth(t, self._maturity).exp()[assets]
        cash = self._cash * (self._times > t + dates.TOLERANCE) * (units * growth[assets])[:, :, None]

        # z is the difference itself, as it would move from at the money.
        level = (units * (growth * carry.spots)[assets]).mean(1, keepdim=True)
        signs = level.new_tensor([1.0, -1.0])[:, None]
        sizes = (signs * torch.cat([(level + cash.sum(2))[:, :, None], -cash], 2)).flatten(1)
        times = torch.nn.functional.pad(self._times, (1, 0), value=t).flatten(1)
        later = torch.cat([self._after(t)[:, :, None], self._later], 2).flatten(1, 2)
        later = later.repeat_interleave(times.shape[1] // 2, 2)
        covariance = torch.where(times[:, :, None] >= times[:, None, :], later, later.mT)
        moved = (covariance @ sizes[:, :, None])[:, :, 0]
        loadings = (moved / (moved * sizes).sum(1, keepdim=True).clamp(min=1e-30).sqrt()).view(count, 2, -1)

        total = cash.sum(2)
        weights = cash / total.clamp(min=1e-300)[:, :, None]
        mean = (weights * loadings[:, :, 1:]).sum(2)
        width = (weights * (loadings[:, :, 1:] - mean[:, :, None]).square()).sum(2).sqrt()
        amounts = torch.stack([shares, total.flip(1) / 2, total.flip(1) / 2], 2)
        loadings = torch.stack([loadings[:, :, 0], (mean + width).flip(1), (mean - width).flip(1)], 2)
        return amounts.permute(1, 2, 0), loadings.permute(1, 2, 0)


def _conditioned(spots: Float[Tensor, "2 path option"], amounts: Tensor, loadings: Tensor) -> Stacked:
    """The price and Greeks, with z* found by Newton's method as the z at which the two sides are equal."""
    amounts = amounts.repeat(1, 1, spots.shape[1], 1)
    amounts[:, 0] *= spots
    weights, z = amounts * (-loadings.square() / 2).exp(), torch.zeros_like(spots[0])
    for _ in range(_NEWTON_STEPS):
        terms = (loadings * z).exp_().mul_(weights)
        sides = terms.sum(1)
        slopes = (terms * loadings).sum(1).div_(sides)
        slope = (slopes[0] - slopes[1]).clamp_(min=1e-9)
        z = (z - (sides[0] / sides[1]).log_() / slope).clamp_(-_FARTHEST, _FARTHEST)
    parts = amounts.mul_(torch.special.ndtr(loadings - z))
    got, given = parts.sum(1)
    terms = (loadings * z).exp_().mul_(weights)
    density = (-z.square() / 2).exp_() / math.sqrt(2 * math.pi) * (z.abs() < _FARTHEST)
    # Minus the cross-gamma. The two own gammas differ from it by as much as the assets' dividends do.
    gamma = density * terms[0, 0] * terms[1, 0] / (slope * terms[0].sum(0))
    return torch.stack([(got - given).relu_(), parts[0, 0], -parts[1, 0], gamma, gamma, gamma])
