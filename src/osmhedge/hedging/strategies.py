"""The hedging strategies, each as one small class. Importing this module does not import torch.

A strategy only describes a hedge. `weights/hedges.py` turns that description into positions.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market

if TYPE_CHECKING:
    from osmhedge.hedging.settings import HedgeSettings

Pair = tuple[int, int]
"""An entry (i, j) of the gamma matrix, with i ≤ j, by positions among the market's risk factors."""
SolveName = Literal["triangular", "ridge", "ridge_with_vega", "sparse", "cost_aware"]

STRATEGIES: dict[str, "Strategy"] = {}
"""Every strategy by name, in the order in which they run. Defining a subclass of Strategy enters it."""


@dataclass(frozen=True)
class Menu:
    """The options and the gammas from which a strategy chooses, for one book."""

    market: Market
    settings: "HedgeSettings"
    listed: Sequence[Instrument]
    """The options in `hedge.instruments`, or else the default ones."""
    for_vega: Sequence[Instrument]
    """A default put of a second maturity on each asset. There are none if the user lists the options."""
    held: Sequence[Instrument]
    """The options that the user of a ticket holds already, listed or not."""
    gammas: set[Pair]
    """The entries of the book's gamma matrix that may be other than zero."""

    @cached_property
    def _position(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.market.factors)}

    def pair(self, first: str, second: str) -> Pair:
        i, j = sorted((self._position[first], self._position[second]))
        return i, j

    def target(self, option: Instrument) -> Pair:
        """The gamma that an option hedges: its asset's own, or the cross-gamma of its two assets."""
        return self.pair(option.asset, option.other or option.asset)


class Strategy:
    """A rule for holding options. Every strategy then trades shares against the delta that remains."""

    name: str
    holds: str
    """What the strategy holds, in words for a report."""
    solve: SolveName = "ridge"
    """How the options' weights are found: a key of `weights.hedges.SOLVES`."""
    band: Literal["plain", "narrowed"] | None = None
    """With a no-trade band round the delta hedge, the strategy starts from what it holds. See `Band`."""
    setting: str | None = None
    """A field of HedgeSettings that the strategy needs. Setting that field adds the strategy to a run."""

    def __init_subclass__(cls) -> None:
        STRATEGIES[cls.name] = cls()

    def suits(self, market: Market) -> bool:
        return True

    def is_default(self, market: Market) -> bool:
        """Whether it runs, in a market that it suits, when `hedge.strategies` is not set."""
        return False

    def instruments(self, menu: Menu) -> Sequence[Instrument]:
        """The options that it may hold."""
        return menu.listed

    def conditions(self, menu: Menu) -> Sequence[Pair]:
        """The second derivatives that a triangular or a ridge solve offsets."""
        return ()

    def most(self, menu: Menu) -> int | None:
        """How many options it holds at once, if not all of its instruments."""
        return None


class Delta(Strategy):
    name = "delta"
    holds = "shares only"

    def is_default(self, market: Market) -> bool:
        return True

    def instruments(self, menu: Menu) -> Sequence[Instrument]:
        return ()


class DeltaGammaDiagonal(Strategy):
    name = "delta_gamma_diagonal"
    holds = "shares, and options against each asset's own gamma"
    solve: SolveName = "triangular"

    def suits(self, market: Market) -> bool:
        return not has_untraded_factor(market)

    def is_default(self, market: Market) -> bool:
        return True

    def instruments(self, menu: Menu) -> Sequence[Instrument]:
        return [option for option in menu.listed if option.other is None]

    def conditions(self, menu: Menu) -> Sequence[Pair]:
        return [(i, j) for i, j in menu.gammas if i == j]


class DeltaGamma(DeltaGammaDiagonal):
    name = "delta_gamma"
    holds = "shares, and options against all gammas and cross-gammas"

    def instruments(self, menu: Menu) -> Sequence[Instrument]:
        return menu.listed

    def conditions(self, menu: Menu) -> Sequence[Pair]:
        # An exchange option brings gamma in both of its assets, whether or not the book has any there.
        pairs = menu.gammas | {menu.target(option) for option in menu.listed if option.other is not None}
        return sorted(pairs | {(i, i) for pair in pairs for i in pair})


class DeltaGammaVega(DeltaGamma):
    name = "delta_gamma_vega"
    holds = "shares, and options against all gammas and each asset's vega"
    solve = "ridge_with_vega"

    def is_default(self, market: Market) -> bool:
        return bool(market.smiles)

    def instruments(self, menu: Menu) -> Sequence[Instrument]:
        return [*menu.listed, *menu.for_vega]


class DeltaVega(Strategy):
    """For one asset, which is factor 0, and its variance, factor 1. A ridge solve always offsets vega."""

    name = "delta_vega"
    holds = "shares, and an option against vega"
    pairs: tuple[Pair, ...] = ()

    def suits(self, market: Market) -> bool:
        return has_untraded_factor(market)

    def is_default(self, market: Market) -> bool:
        return True

    def conditions(self, menu: Menu) -> Sequence[Pair]:
        return self.pairs

    def most(self, menu: Menu) -> int | None:
        return 1 + len(self.pairs)


class DeltaVegaGamma(DeltaVega):
    name = "delta_vega_gamma"
    holds = "shares, and options against vega and gamma"
    pairs = ((0, 0),)


class DeltaVegaGammaVomma(DeltaVega):
    name = "delta_vega_gamma_vomma"
    holds = "shares, and options against vega, gamma and vomma"
    pairs = ((0, 0), (1, 1))


class DeltaVegaGammaVommaVanna(DeltaVega):
    name = "delta_vega_gamma_vomma_vanna"
    holds = "shares, and options against vega, gamma, vomma and vanna"
    pairs = ((0, 0), (1, 1), (0, 1))

    def most(self, menu: Menu) -> int | None:
        return None


class Custom(Strategy):
    name = "custom"
    holds = "shares, and options against the Greeks in hedge.conditions"
    setting = "conditions"

    def instruments(self, menu: Menu) -> Sequence[Instrument]:
        if menu.settings.instruments is not None or has_untraded_factor(menu.market):
            return menu.listed
        conditions = set(self.conditions(menu))
        return [option for option in menu.listed if menu.target(option) in conditions]

    def conditions(self, menu: Menu) -> Sequence[Pair]:
        return [menu.pair(*names) for names in menu.settings.conditions or ()]


class DeltaGammaSparse(Strategy):
    name = "delta_gamma_sparse"
    holds = "shares, and the few options that remove the most risk"
    solve = "sparse"
    setting = "max_instruments"

    def most(self, menu: Menu) -> int | None:
        return menu.settings.max_instruments


class CostAware(Strategy):
    name = "cost_aware"
    holds = "shares and options, traded only where the risk removed is worth the cost"
    solve = "cost_aware"
    band = "narrowed"

    def instruments(self, menu: Menu) -> Sequence[Instrument]:
        return [*menu.listed, *menu.held]

    def most(self, menu: Menu) -> int | None:
        return menu.settings.max_instruments


class WhalleyWilmott(Strategy):
    name = "whalley_wilmott"
    holds = "shares only, traded at the edges of Whalley and Wilmott's band"
    band = "plain"

    def instruments(self, menu: Menu) -> Sequence[Instrument]:
        return ()


def has_untraded_factor(market: Market) -> bool:
    """Whether some risk factor, such as Heston's variance, is not the spot of an asset."""
    return len(market.factors) > len(market.assets)
