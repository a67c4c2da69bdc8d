"""The hedging strategies: which options each holds, how it weights them, and the shares that remain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.hedging.instruments import instruments_for, linked_pairs, twins
from osmhedge.hedging.learned import LearnedOptions, Train
from osmhedge.hedging.ridge import Ridge
from osmhedge.hedging.settings import CUSTOM, SPARSE, VEGA_STRATEGIES, HedgeSettings, instrument_name
from osmhedge.hedging.solve import NoOptions, Situation, Solve, add_to_columns, select
from osmhedge.hedging.sparse import Sparse, SparseWithVega
from osmhedge.hedging.triangular import Triangular
from osmhedge.inputs.book import Book
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.market import Market
from osmhedge.markets.formulas import OptionQuotes, Options, Values
from osmhedge.markets.formulas_catalogue import options_of

_MANY_OPTIONS = 1000


@dataclass(frozen=True)
class Position:
    """Units held."""

    shares: Float[Tensor, "path asset"]
    options: Values
    largest: Float[Tensor, " path"]
    """The largest notional among them."""


@dataclass(frozen=True)
class Strategy:
    name: str
    solve: Solve

    def own(self, quotes: OptionQuotes) -> OptionQuotes:
        """The quotes of this strategy's options."""
        return select(quotes, slice(None), self.solve.columns)

    def position(self, situation: Situation, period: float, assets: int) -> Position:
        """Options for the conditions, then shares for the delta of the book and the options together."""
        quotes = self.own(situation.quotes)
        weights = self.solve(replace(situation, quotes=quotes), period)
        bought = weights.new_zeros(len(weights), assets + 1)
        add_to_columns(bought, self.solve.first, weights * quotes.delta)
        add_to_columns(bought, self.solve.second, weights * quotes.second_delta)
        cash = situation.need.delta[:, :assets] - bought[:, :assets]
        largest = cash.abs().amax(1)
        if weights.shape[1]:
            largest = torch.maximum(largest, (weights * quotes.spot).abs_().amax(1).to(cash))
        return Position(cash / situation.states[:, :assets], weights, largest)


@dataclass(frozen=True)
class Hedges:
    """Strategies, with the options that any of them uses."""

    strategies: tuple[Strategy, ...]
    options: Options
    option_names: tuple[str, ...]

    @property
    def precision(self) -> torch.dtype:
        """Of the options' quotes and weights in a backtest. The bank account is always in float64.

        With very many options the time goes on moving their arrays through memory, and float32 halves it.
        """
        is_safe = all(strategy.solve.well_conditioned for strategy in self.strategies)
        return torch.float32 if is_safe and len(self.options) > _MANY_OPTIONS else torch.float64

    @classmethod
    def of(
        cls, book: Book, market: Market, settings: HedgeSettings, names: Sequence[str], train: Train | None
    ) -> "Hedges":
        menu = _Menu(book, market, settings)
        choices = {name: menu.choice(name) for name in names}
        used = sorted({k for chosen in choices.values() for k in chosen}, key=menu.rank)
        instruments, column = [menu.instruments[k] for k in used], {k: n for n, k in enumerate(used)}
        if settings.instrument_pricing == "formula" or not instruments:
            options = options_of(market, instruments)
        elif train is None:
            raise InputError(
                "hedge.instrument_pricing is osm, so `train` must be given, to price the options."
            )
        else:
            options = LearnedOptions(market, instruments, train)
        strategies = (
            Strategy(name, menu.solve(name, options, sorted(column[k] for k in chosen)))
            for name, chosen in choices.items()
        )
        return cls(
            tuple(strategies), options, tuple(instrument_name(option, market) for option in instruments)
        )

    @property
    def order(self) -> int:
        """The highest derivative of the book that any strategy reads."""
        return max(strategy.solve.order for strategy in self.strategies)


class _Menu:
    """Turns a strategy's name into its options and its solve."""

    def __init__(self, book: Book, market: Market, settings: HedgeSettings) -> None:
        self._book, self._market, self._settings = book, market, settings
        self._has_vega = len(market.factors) > len(market.assets)
        self._place = {name: i for i, name in enumerate(market.factors)}
        self.instruments = instruments_for(book, market, settings)

    def choice(self, name: str) -> list[int]:
        """The instruments that the strategy may hold."""
        listed = list(enumerate(self._targets))
        if name == "delta":
            return []
        if name == "delta_gamma_diagonal":
            return [k for k, (i, j) in listed if i == j]
        if name == CUSTOM and self._settings.instruments is None and not self._has_vega:
            conditions = set(self._conditions(name))
            return [k for k, target in listed if target in conditions]
        return [k for k, _ in listed]

    def rank(self, k: int) -> tuple[int, int]:
        """Vanillas first, as listed; then pairs by diagonals: a sum by asset stalls where one repeats."""
        i, j = self._targets[k]
        return j - i, k

    def solve(self, name: str, options: Options, chosen: list[int]) -> Solve:
        damping, ridge = self._settings.damping, self._settings.ridge
        if not chosen:
            return NoOptions(options)
        if name == SPARSE:
            assert self._settings.max_instruments is not None
            kind = SparseWithVega if self._has_vega else Sparse
            return kind(options, chosen, damping, ridge, self._settings.max_instruments)
        conditions = self._conditions(name)
        if name in ("delta_gamma_diagonal", "delta_gamma"):
            targets = [self._targets[k] for k in self.choice(name)]
            missing = set(conditions) - set(targets)
            is_closed = {(i, i) for pair in targets for i in pair} <= set(targets)
            if is_closed and len(set(targets)) == len(targets) and missing <= twins(self._market):
                return Triangular(options, chosen, damping, missing)
        # Up the ladder of volatility hedges each condition brings one option, and the last rung takes all.
        most = len(conditions) + 1 if name in VEGA_STRATEGIES[:-1] else None
        return Ridge(options, chosen, damping, ridge, conditions, most)

    @cached_property
    def _targets(self) -> list[tuple[int, int]]:
        """The entry of the gamma matrix that each instrument is there to hedge."""
        return [self._pair(option.asset, option.other or option.asset) for option in self.instruments]

    def _conditions(self, name: str) -> list[tuple[int, int]]:
        """The second derivatives to offset."""
        if name == CUSTOM:
            return [self._pair(*pair) for pair in self._settings.conditions or ()]
        if name in VEGA_STRATEGIES:
            return [(0, 0), (1, 1), (0, 1)][: VEGA_STRATEGIES.index(name) - 1]
        assets = {i for trade in self._book.trades for i in trade.assets(self._market)}
        if name == "delta_gamma_diagonal":
            return [(i, i) for i in assets]
        # An exchange option brings gamma in both of its assets, whether or not the book has any there.
        pairs = linked_pairs(self._book, self._market) | {(i, j) for i, j in self._targets if i != j}
        return sorted(pairs | {(i, i) for i in assets.union(*pairs)})

    def _pair(self, first: str, second: str) -> tuple[int, int]:
        i, j = sorted((self._place[first], self._place[second]))
        return i, j
