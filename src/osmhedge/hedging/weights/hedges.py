"""Strategies set up for one book: their options, the solves that weight them, and the shares that remain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.hedging.instruments.choice import menu_for
from osmhedge.hedging.instruments.learned import Train, valued_options
from osmhedge.hedging.settings import HedgeSettings, instrument_name
from osmhedge.hedging.strategies import STRATEGIES, SolveName
from osmhedge.hedging.weights.band import Band
from osmhedge.hedging.weights.cost_aware import CostAwareSolve
from osmhedge.hedging.weights.ridge import Ridge
from osmhedge.hedging.weights.solve import Holdings, NoOptions, Situation, Solve, Task
from osmhedge.hedging.weights.sparse import sparse_solve
from osmhedge.hedging.weights.stake import stake
from osmhedge.hedging.weights.triangular import triangular_or_ridge
from osmhedge.hedging.weights.vega import RidgeWithVega
from osmhedge.inputs import dates
from osmhedge.inputs.book import Book
from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market
from osmhedge.markets.catalogue import model_of
from osmhedge.markets.formulas.options import Options
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.pricer import Pricer
from osmhedge.risks.integrals import Integrals
from osmhedge.risks.option_vegas import OptionVegas
from osmhedge.risks.vega_map import VegaMap

SOLVES: dict[SolveName, Callable[[Task], Solve]] = {
    "triangular": triangular_or_ridge,
    "ridge": Ridge,
    "ridge_with_vega": RidgeWithVega,
    "sparse": sparse_solve,
    "cost_aware": CostAwareSolve,
}

_MANY_OPTIONS = 1000
_LONGEST_FADE = 7 / 365
"""However seldom the hedge is rebalanced, a trade with longer than this to run is not about to expire."""


@dataclass(frozen=True)
class Position(Holdings):
    largest: Float[Tensor, " path"]
    """The largest notional, |units| · spot, in any one share or option."""


@dataclass(frozen=True)
class Hedge:
    """One strategy, set up for a book."""

    name: str
    solve: Solve
    settings: HedgeSettings
    band: Band | None

    def fractions(self, maturities: Sequence[float], t: float, period: float) -> tuple[float, ...] | None:
        """The fraction of each trade that the options should offset, or None if that is all of every trade.

        A trade with τ to run earns its gamma over τ, and an option held for the period h earns its own
        over h. The squared returns over the two have the regression coefficient (τ / h)².
        """
        fade = min(period, _LONGEST_FADE) if self.settings.gamma == "period" else 0.0

        def fraction(left: float) -> float:
            faded = (left / fade) ** 2 if left < fade - dates.TOLERANCE else 1.0
            return min(faded, self.solve.fraction(left, t, period))

        if not len(self.solve.chosen):
            return None
        fractions = tuple(1.0 if end - t < dates.TOLERANCE else fraction(end - t) for end in maturities)
        return fractions if min(fractions) < 1 else None

    def position(
        self, situation: Situation, period: float, option_need: PathGreeks | None = None
    ) -> Position:
        """Options against `option_need`, by default the whole need; then shares against the delta left."""
        now, settings = situation.part(columns=self.solve.columns), self.settings
        weights = self.solve(replace(now, need=option_need or now.need), period)
        if settings.option_limit is not None:
            most = settings.option_limit / now.options.spot
            weights = weights.clamp(-most, most)

        assets = self.solve.assets
        spots = now.states[:, :assets]
        shares = (now.need.delta[:, :assets] - self.solve.delta(weights, now.options)[:, :assets]) / spots
        if self.band is not None:
            gamma = now.need.gamma - self.solve.exposure(weights, now).gamma
            width = self.band.half_width(now.time, now.states, gamma, period) / spots
            held = torch.zeros_like(spots) if now.held is None else now.held.shares
            shares = held.clamp(shares - width, shares + width)
        if settings.share_limit is not None:
            shares = shares.clamp(-settings.share_limit / spots, settings.share_limit / spots)

        largest = (shares * spots).abs_().amax(1)
        if weights.shape[1]:
            largest = torch.maximum(largest, (weights * now.options.spot).abs_().amax(1).to(shares))
        return Position(shares, weights, largest)


@dataclass(frozen=True)
class Hedges:
    """Some strategies set up for a book, with all the options that any of them uses."""

    strategies: tuple[Hedge, ...]
    options: Options
    option_names: tuple[str, ...]
    vegas: OptionVegas
    vega_maps: tuple[VegaMap, ...] = ()
    """Each trade's vega as a function of its other Greeks, if a strategy needs vegas along paths."""

    @classmethod
    def of(
        cls,
        book: Book,
        market: Market,
        settings: HedgeSettings,
        names: Sequence[str],
        train: Train | None = None,
        pricer: Pricer | None = None,
        held: Sequence[Instrument] = (),
    ) -> "Hedges":
        """The strategies with a band need the book's `pricer`. `held` options are valued, listed or not."""
        menu = menu_for(book, market, settings, held)
        choices = {STRATEGIES[name]: STRATEGIES[name].instruments(menu) for name in names}
        used, listed = set(held).union(*choices.values()), set(menu.listed)
        targets = {x: menu.target(x) for x in (*menu.listed, *held, *menu.for_vega) if x in used}
        # Vanillas come first, and then exchange options by diagonals of the gamma matrix, because a sum by
        # asset is slow where neighbouring columns have the same asset.
        instruments = sorted(targets, key=lambda option: targets[option][1] - targets[option][0])
        options = valued_options(market, instruments, settings, train)
        vegas = OptionVegas(options, instruments)

        strategies = []
        for strategy, choice in choices.items():
            band, allowed = None, set(choice)
            if strategy.band is not None:
                assert pricer is not None
                aversion = settings.risk_aversion / max(stake(pricer), 1e-12)
                band = Band(model_of(market), settings.asset_cost, aversion, strategy.band == "narrowed")
            chosen = {k: option for k, option in enumerate(instruments) if option in allowed}
            task = Task(
                settings=settings,
                options=options,
                vegas=vegas,
                chosen=list(chosen),
                targets=[targets[option] for option in chosen.values()],
                unlisted=[n for n, option in enumerate(chosen.values()) if option not in listed],
                conditions=strategy.conditions(menu),
                most=strategy.most(menu),
                band=band,
                horizon=book.horizon,
            )
            solve = SOLVES[strategy.solve](task) if chosen else NoOptions(task)
            strategies.append(Hedge(strategy.name, solve, settings, band))
        return cls(tuple(strategies), options, tuple(instrument_name(x, market) for x in instruments), vegas)

    @classmethod
    def along_paths(cls, pricer: Pricer, settings: HedgeSettings, train: Train | None) -> "Hedges":
        """All the strategies that `settings` runs, set up for a backtest or a replay."""
        names = settings.strategy_names(pricer.market)
        hedges = cls.of(pricer.book, pricer.market, settings, names, train, pricer)
        if not any(strategy.solve.uses_vega for strategy in hedges.strategies):
            return hedges
        integrals = Integrals(pricer, by_tenor=False)
        maps = tuple(VegaMap.of(pricer, integrals, j) for j in range(len(pricer.ids)))
        return replace(hedges, vega_maps=maps)

    @property
    def option_assets(self) -> set[int]:
        """The positions in the market of the assets that the options are on."""
        cash = len(self.options.market.assets)
        return {*self.options.first.tolist(), *self.options.second.tolist()} - {cash}

    @property
    def order(self) -> int:
        """The highest derivative of the book that any strategy reads. A band's width depends on gamma."""
        return max(2 if strategy.band else strategy.solve.order for strategy in self.strategies)

    @property
    def precision(self) -> torch.dtype:
        """The dtype of the options' Greeks and weights in a backtest. The bank account is always in float64.

        With very many options the time goes on moving their arrays through memory, and float32 halves it.
        """
        is_safe = all(strategy.solve.well_conditioned for strategy in self.strategies)
        return torch.float32 if is_safe and len(self.options) > _MANY_OPTIONS else torch.float64
