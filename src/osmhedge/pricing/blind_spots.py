"""The times and states within the trained region at which the networks are still known not to hold."""

from dataclasses import dataclass

import torch
from torch import Tensor

from osmhedge.inputs import dates
from osmhedge.markets.model import MarketModel
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.dated_networks import DatedNetworks

BEFORE_A_LEVEL = 0.006
"""On several assets, errors are measured up to this share of the maturity before an event with levels."""
_BEFORE_A_JUMP = 0.03
"""On several assets, gamma is not resolved in this share of the maturity before a payoff jumps."""
_QUIET, _BEFORE_A_KINK = 0.25, 0.04
"""A vol below the first share of today's is too quiet in the second share of the maturity before a kink."""
DIVIDENDS_OF_ROOM = 3
"""A spot must be this many times a coming cash dividend, as the value has a kink where that takes all."""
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
        """Where a coming cash dividend takes much of a spot."""
        carry = self.model.carry
        least = DIVIDENDS_OF_ROOM * carry.largest_cash(self.time, self.networks.terms.maturity).to(states)
        if not self.networks.space.is_one_gaussian:
            least = least.maximum(_SPARSE * carry.spots.to(states) * (least > 0))
        return (states[:, : len(least)] < least).any(1)

    @property
    def _kink(self) -> float:
        return self.networks.grid.kink_after(self.time)

    def _is_within(self, of_maturity: float, of_period: float) -> bool:
        """Whether the time to the next kink is below these shares of the maturity and of its period."""
        terms, kink = self.networks.terms, self._kink
        since = max((x for x in self.networks.grid.kinks if x < kink), default=0.0)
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
        """Just before a date, a vol near zero leaves the kink sharper than any network."""
        if (
            self.networks.space.is_exact
            or self._kink - self.time > _BEFORE_A_KINK * self.networks.terms.maturity
        ):
            return False
        count, start = len(self.model.market.assets), self.model.start.to(states)
        vols, usual = ((self.model.volatility(self.time, x) / x)[..., :count] for x in (states, start))
        return (vols < _QUIET * usual).any(1)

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


def variance_of(model: MarketModel, t: float, states: Tensor, slopes: Tensor) -> Tensor:
    """The yearly variance of a function of the risk factors that has these (path, factor) slopes."""
    risks = slopes * model.volatility(t, states)
    return (risks @ model.correlation.to(risks) * risks).sum(1)
