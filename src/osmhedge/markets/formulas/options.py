"""Many European options on one market, valued at once."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from osmhedge.inputs import dates
from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market

Values = Float[Tensor, "path option"]
Stacked = Float[Tensor, "6 path option"]
"""Price, cash delta, second delta, cash gamma, cash vanna and vomma."""


@dataclass(frozen=True)
class OptionGreeks:
    """Each option depends on its asset S and on at most one more risk factor, x.

    Derivatives are in cash: each is multiplied by the spots that it is taken in. Where x is a spot, the price
    is homogeneous in (S, x), so the cash gamma matrix is gamma · v vᵀ with v = (1, -1).
    """

    price: Values
    spot: Values
    """S"""
    delta: Values
    """S ∂/∂S"""
    second_delta: Values
    """x ∂/∂x for a spot; else the vega, ∂/∂x."""
    gamma: Values
    """S² ∂²/∂S²"""
    vanna: Values | None = None
    """S ∂²/∂S∂x, where x is not traded."""
    vomma: Values | None = None
    """∂²/∂x², where x is not traded."""

    def put(self, columns: Tensor, stacked: Stacked) -> None:
        """Overwrite the prices and Greeks of the options in these columns."""
        parts = (self.price, self.delta, self.second_delta, self.gamma, self.vanna, self.vomma)
        for part, values in zip(parts, stacked, strict=True):
            if part is not None:
                part[:, columns.to(part.device)] = values.to(part)

    def second_order(self) -> tuple[Values, Values, Values]:
        """The entries SS, Sx and xx of the cash gamma matrix."""
        if self.vanna is None or self.vomma is None:
            return self.gamma, -self.gamma, self.gamma
        return self.gamma, self.vanna, self.vomma


class Options(ABC):
    """Puts, calls and exchange options, as columns. The terms are held on the CPU."""

    def __init__(self, market: Market, instruments: Sequence[Instrument]) -> None:
        place = {name: i for i, name in enumerate(market.names)}
        self.market = market
        self.first = torch.tensor([place[option.asset] for option in instruments], dtype=torch.long)
        # The place after the assets is the variance if the market has one. Otherwise it stands for cash.
        seconds = [place.get(option.other or "", len(place)) for option in instruments]
        self.second = torch.tensor(seconds, dtype=torch.long)
        terms = [
            (-1 if option.type == "put" else 1, option.strike, option.maturity) for option in instruments
        ]
        self.sign, self.strike, self.maturity = (
            torch.tensor(terms, dtype=torch.float64).reshape(-1, 3).T.clone()
        )

    def __len__(self) -> int:
        return len(self.first)

    def live(self, t: float) -> Bool[Tensor, " option"]:
        return self.maturity > t + dates.TOLERANCE

    def greeks(self, t: float, states: Float[Tensor, "path factor"]) -> OptionGreeks:
        """Prices and Greeks at `t`. An option that has expired is worth its payoff, and has no Greeks."""
        greeks, live = self._greeks(t, states), self.live(t)
        if not live.all():
            expired = ~live.to(states.device)
            spots = torch.nn.functional.pad(states[:, : len(self.market.assets)], (0, 1), value=1.0)
            gain = greeks.spot - self.strike.to(states) * columns(spots, self.second)
            greeks.price.copy_(torch.where(expired, (self.sign.to(states) * gain).relu(), greeks.price))
            for greek in (greeks.delta, greeks.second_delta, greeks.gamma, greeks.vanna, greeks.vomma):
                if greek is not None:
                    greek.masked_fill_(expired, 0.0)
        return greeks

    @abstractmethod
    def _greeks(self, t: float, states: Tensor) -> OptionGreeks:
        """As `greeks`, but the columns of expired options may hold anything."""


class Joined(Options):
    """Options of several kinds, each valued in its own way."""

    def __init__(
        self, market: Market, instruments: Sequence[Instrument], parts: Sequence[tuple[Tensor, Options]]
    ) -> None:
        super().__init__(market, instruments)
        self._parts = parts

    @classmethod
    def of(
        cls,
        market: Market,
        instruments: Sequence[Instrument],
        test: Callable[[Instrument], bool],
        valued: Callable[[bool, Sequence[Instrument]], Options],
    ) -> Options:
        """Split the options by `test`. `valued(passes, options)` builds the valuation of each group."""
        kinds: dict[bool, list[int]] = {}
        for k, option in enumerate(instruments):
            kinds.setdefault(test(option), []).append(k)
        parts = [
            (torch.tensor(group), valued(kind, [instruments[k] for k in group]))
            for kind, group in kinds.items()
        ]
        return parts[0][1] if len(parts) == 1 else cls(market, instruments, parts)

    def _greeks(self, t: float, states: Tensor) -> OptionGreeks:
        joined = states.new_zeros(len(fields(OptionGreeks)), len(states), len(self))
        for group, options in self._parts:
            for total, part in zip(joined, vars(options.greeks(t, states)).values(), strict=True):
                if part is not None:
                    total[:, group.to(states.device)] = part
        return OptionGreeks(*joined[: None if states.shape[1] > len(self.market.assets) else -2])


def columns(values: Float[Tensor, "path _any"], index: Tensor) -> Float[Tensor, "path column"]:
    """values[:, index], several times faster."""
    return values.gather(1, index.to(values.device).expand(len(values), -1))
