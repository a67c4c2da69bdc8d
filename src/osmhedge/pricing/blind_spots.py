"""The times and states within the trained region at which the networks are still known not to hold."""

from dataclasses import dataclass

import torch
from torch import Tensor

from osmhedge.inputs import dates
from osmhedge.markets.carry import ByAsset, Carry
from osmhedge.markets.model import MarketModel
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.dated_networks import DatedNetworks

BEFORE_A_LEVEL = 0.006
"""On several assets, errors are measured up to this share of the maturity before an event with levels."""
_BEFORE_A_JUMP = 0.03
"""On several assets, gamma is not resolved in this share of the maturity before a payoff jumps."""
_QUIET, _BEFORE_A_KINK = 0.25, 0.04
"""A vol below the first share of the usual one is too quiet. A smile's is so only in the second share of the
maturity before a kink, as the networks learn where it is low."""
_ROOM, _LEAST_ROOM, _SOON = 3, 1.5, 0.1
"""A spot must be three times a coming cash dividend, or 1.5 times a huge one. An ex-date is near within the
third number's share of the maturity."""
_SPARSE = 0.05
"""On several factors, few training states lie below this share of a spot that pays cash."""


@dataclass(frozen=True)
class BlindSpots:
    networks: DatedNetworks
    model: MarketModel
    time: float

    def __call__(self, states: Tensor) -> Tensor:
        flags = torch.full_like(states[:, 0], self._is_just_before_a_jump, dtype=torch.bool)
        flags = flags | self._is_too_quiet(states) | self._is_beside_a_level(states)
        return flags | self.is_near_ruin(states) if self.networks.terms.ex_dates else flags

    def is_near_ruin(self, states: Tensor) -> Tensor:
        """Where a cash dividend is about to take much of a spot, or has left almost nothing."""
        networks = self.networks
        least = least_spots(
            self.model.carry, self.time, networks.terms.maturity, networks.space.is_one_gaussian
        )
        least = least.to(states)
        return (states[:, : len(least)] < least).any(1)

    @property
    def _kink(self) -> float:
        return self.networks.grid.kink_after(self.time)

    def _is_within(self, of_maturity: float, of_period: float) -> bool:
        """Whether the time to the next kink is below these shares of the maturity and of its period."""
        terms, kink = self.networks.terms, self._kink
        since = self.networks.grid.kink_before(kink)
        return (
            kink - self.time < min(of_maturity * terms.maturity, of_period * (kink - since)) - dates.TOLERANCE
        )

    @property
    def _is_just_before_a_jump(self) -> bool:
        """On several assets neither the networks nor a last step resolve gamma there."""
        networks = self.networks
        if not networks.jumps or networks.space.size == 1:
            return False
        if networks.terms.product.has_levels:
            return not networks.dates_used(self.time) and networks.terms.may_jump(self._kink)
        return self._is_within(_BEFORE_A_JUMP, 1 / 10)

    def _is_too_quiet(self, states: Tensor) -> Tensor | bool:
        """Where the vol stays near zero until the next kink, that is sharper than any network."""
        space, model, left = self.networks.space, self.model, self._kink - self.time
        count, start = len(model.market.assets), model.start.to(states)
        is_last = left <= _BEFORE_A_KINK * self.networks.terms.maturity
        if space.is_exact or (states.shape[1] == count and not is_last):
            return False
        if is_last:
            usual = (model.volatility(self.time, start) / start)[:count]
        else:  # A variance drifts away from zero, so its level half-way counts.
            usual = space.over(self.time, self._kink).vols[:count].to(states)
            states = states + model.drift(self.time, states).relu() * (left / 2)
        return ((model.volatility(self.time, states) / states)[:, :count] < _QUIET * usual).any(1)

    def _is_beside_a_level(self, states: Tensor) -> Tensor | bool:
        """Where several assets lie within three deviations of a level, nearer its date than was measured."""
        product, t = self.networks.terms.product, self.time
        if product.index is None or product.size == 1 or not self._is_within(BEFORE_A_LEVEL, 1 / 4):
            return False
        if not (levels := product.every_level(self._kink)):
            return False
        index = PathGreeks.by_autograd(product.index.of, states, 1)
        deviations = (variance_of(self.model, t, states, index.delta) * (self._kink - t)).sqrt()
        return (index.price[:, None] - states.new_tensor(levels)).abs().amin(1) < 3 * deviations


def least_spots(carry: Carry, t: float, maturity: float, is_one_gaussian: bool) -> ByAsset:
    """The spots below which no network holds, as the value has a kink where a cash dividend takes all.

    On one log-normal asset the networks resolve that kink until its ex-date is near.
    """
    cash = carry.largest_cash(t, min(maturity, t + _SOON * maturity) if is_one_gaussian else maturity)
    least = (_ROOM * cash).minimum((_LEAST_ROOM * cash).maximum(carry.spots / 2))
    pays_cash = carry.largest_cash(0.0, maturity) > 0
    return least if is_one_gaussian else least.maximum(_SPARSE * carry.spots * pays_cash)


def variance_of(model: MarketModel, t: float, states: Tensor, slopes: Tensor) -> Tensor:
    """The yearly variance of a function of the risk factors that has these (path, factor) slopes."""
    risks = slopes * model.volatility(t, states)
    return (risks @ model.correlation.to(risks) * risks).sum(1)
