"""The vegas of hedge options."""

from collections.abc import Sequence
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.inputs.instruments import Instrument
from osmhedge.markets.catalogue import model_of
from osmhedge.markets.formulas.options import OptionGreeks, Options, columns
from osmhedge.markets.model import MarketModel
from osmhedge.numerics.sums import add_at
from osmhedge.risks.shifts import with_vols_shifted

_SHIFT = 1e-4
"""The shift of the vols. It is wider than for a trade, as some formulas are tables."""


class OptionVegas:
    """A vanilla's vega comes from its formula in a shifted market. Others' are gamma times the time left."""

    def __init__(self, options: Options, instruments: Sequence[Instrument]) -> None:
        self._options, self._model = options, model_of(options.market)
        self._vanillas = [k for k, option in enumerate(instruments) if option.other is None]
        self._instruments = [instruments[k] for k in self._vanillas]

    @cached_property
    def _shifted(self) -> MarketModel:
        return self._model.nudged(with_vols_shifted(self._model.market, _SHIFT))

    @cached_property
    def _formulas(self) -> list[Options | None]:
        return [
            x.options(self._instruments) if self._vanillas else None for x in (self._model, self._shifted)
        ]

    def __call__(
        self, t: float, states: Tensor, gamma: Tensor, chosen: Tensor
    ) -> Float[Tensor, "2 path option"]:
        """The `chosen` options' vegas in their first asset and in any second. `gamma` is in cash."""
        options, count = self._options, len(self._model.market.assets)
        i, j, left = options.first[chosen], options.second[chosen], (options.maturity[chosen] - t).relu()
        correlation = torch.nn.functional.pad(self._model.correlation[:count, :count], (0, 1, 0, 1))[i, j]
        vols = torch.nn.functional.pad((self._model.volatility(t, states) / states)[:, :count], (0, 1))
        first, second, rho = columns(vols, i), columns(vols, j), correlation.to(states)
        vegas = torch.stack([first - rho * second, second - rho * first]) * gamma * left.to(states)
        vegas[1] *= (j < count).to(states)
        plain, shifted = self._formulas
        if plain is not None and shifted is not None:
            risen = states + self._model.vol_rise(states, self._shifted)
            every = states.new_zeros(len(states), len(options))
            every[:, self._vanillas] = (
                shifted.greeks(t, risen).price - plain.greeks(t, states).price
            ) / _SHIFT
            vegas[0] = torch.where((j == count).to(states.device), columns(every, chosen), vegas[0])
        return vegas

    def of_holdings(
        self, t: float, states: Tensor, greeks: OptionGreeks, units: Tensor
    ) -> Float[Tensor, "row asset"]:
        """`greeks` and `units` have a column for every option. One state may serve all rows of `units`."""
        options = self._options
        total = states.new_zeros(len(units), len(options.market.assets) + 1)
        vegas = self(t, states, greeks.gamma, torch.arange(len(options))) * units[None]
        for assets, part in zip((options.first, options.second), vegas, strict=True):
            add_at(total, 1, assets, part)
        return total[:, :-1]
