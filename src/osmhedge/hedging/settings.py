"""The `hedge` section of the config. Importing it does not import torch."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date
from typing import Annotated, Any, Literal

from pydantic import Field

from osmhedge.hedging.strategies import STRATEGIES, CostAware
from osmhedge.hedging.worlds.inputs import Closes, as_world, world_faults
from osmhedge.inputs.book import Book
from osmhedge.inputs.errors import InputError, choices, listing
from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.limits import (
    MAX_DATES,
    MAX_INSTRUMENTS,
    MAX_MAGNITUDE,
    MAX_MATURITY,
    MAX_PATHS,
    check_memory,
)
from osmhedge.inputs.market import Market
from osmhedge.inputs.record import Name, Record, plain
from osmhedge.inputs.review import NO_CORRELATION

_QUICK_OPTIONS = 500
"""With more options than this, `cost_aware` is much slower than the rest, and runs only if it is named."""
_A_NOTIONAL = f"a notional, units times spot, above 0 and up to {MAX_MAGNITUDE:g}"
_A_LOT = f"a number of units, such as 100, above 0 and up to {MAX_MAGNITUDE:g}"

Count = Annotated[int, Field(ge=1, le=MAX_DATES)]
Size = Annotated[float | None, Field(gt=0, le=MAX_MAGNITUDE)]
Cost = Annotated[float, Field(ge=0, lt=1, description="a share of the value traded, such as 0.001 for 10 bp")]


def _instruments_are_listed_or_described(
    instruments: Sequence[Instrument] | None,
    instrument_strike: float | None,
    instrument_maturity: float | None,
) -> Iterator[str]:
    if instruments is not None and (instrument_strike, instrument_maturity) != (None, None):
        yield (
            "instrument_strike and instrument_maturity describe the default instruments; "
            "expected them empty when instruments are listed"
        )


class HedgeSettings(Record):
    """How a book is hedged, in the backtest, the replay and the ticket."""

    paths: int = Field(default=8192, ge=2, le=MAX_PATHS, description=f"a whole number, 2 to {MAX_PATHS:,}")
    rebalances: tuple[Count, ...] = Field(
        default=(10, 25, 100),
        min_length=1,
        max_length=32,
        description=f"a list of up to 32 whole numbers from 1 to {MAX_DATES:,}, such as [10,100]",
    )
    """Each N rebalances at kT/N, T being the book's longest maturity."""
    exercise: Literal["any_date", "rebalance_dates"] = Field(
        default="any_date", description="any_date or rebalance_dates"
    )
    drift: Literal["real_world", "risk_neutral"] = Field(
        default="real_world", description="real_world or risk_neutral"
    )
    world: Market | Closes | None = Field(
        default=None,
        description="a Market, or a DataFrame of closes by date; in a command, the file of either",
    )
    """Where the backtest's paths come from, if not from the model."""
    world_jumps: Literal["real", "splits"] | None = Field(default=None, description="real or splits")
    """Whether the moves that look like splits, in a world that is a history, are real moves or splits."""
    stress_paths: int = Field(
        default=1024, ge=0, le=MAX_PATHS, description=f"a whole number, 0 to {MAX_PATHS:,}"
    )
    """The paths of each stress in a run's report. 0 leaves the stresses out."""
    strategies: tuple[Name, ...] | None = Field(
        default=None, min_length=1, description="a list of strategies, such as [delta,delta_gamma]"
    )
    """By default, those that `Strategy.is_default` selects for the market."""
    conditions: tuple[tuple[Name, Name], ...] | None = Field(
        default=None, description="a list of pairs of risk factors, such as [[AAA,AAA],[AAA,BBB]]"
    )
    """Adds the strategy `custom`, which offsets these second derivatives, and any vega."""
    max_instruments: int | None = Field(
        default=None, ge=1, le=MAX_INSTRUMENTS, description=f"a whole number, 1 to {MAX_INSTRUMENTS:,}"
    )
    """Adds the strategy `delta_gamma_sparse`, which holds at most this many options."""
    instruments: tuple[Instrument, ...] | None = Field(
        default=None,
        min_length=1,
        max_length=MAX_INSTRUMENTS,
        description=f"a list of 1 to {MAX_INSTRUMENTS:,} instruments",
    )
    """The options that may be traded, in place of the default ones."""
    instrument_strike: float | None = Field(default=None, gt=0, le=1e15, description="a price above 0")
    """The strike of every default put. Without it, each is at the money."""
    instrument_maturity: float | None = Field(
        default=None, ge=1e-6, le=MAX_MATURITY, description=f"years, above 0 and up to {MAX_MATURITY:g}"
    )
    """The maturity of the default options. Without it, that is twice the book's longest."""
    instrument_pricing: Literal["formula", "osm"] = Field(default="formula", description="formula or osm")
    asset_cost: Cost = 0.0
    option_cost: Cost = 0.0
    risk_aversion: float = Field(
        default=20.0, ge=1e-3, le=1e6, description="a number from 0.001 to 1,000,000"
    )
    """How much `cost_aware` will pay to remove variance. Higher means a tighter hedge and more trading."""
    share_limit: Size = Field(default=None, description=_A_NOTIONAL)
    option_limit: Size = Field(default=None, description=_A_NOTIONAL)
    share_lot: Size = Field(default=None, description=_A_LOT)
    option_lot: Size = Field(default=None, description=_A_LOT)
    """Lots apply to tickets only."""
    gamma: Literal["period", "instant"] = Field(default="period", description="period or instant")
    """Whether options offset what the book's gamma earns in the coming period, or its whole gamma now."""
    damping: float = Field(default=0.02, ge=0, le=1, description="a number from 0 to 1")
    """An option is phased out where its gamma falls below this share of its at-the-money gamma."""
    ridge: float = Field(default=1e-5, ge=0, le=1, description="a number from 0 to 1")
    """The penalty on large offsetting positions, relative to each option's own squared exposure."""
    replay_every: Count = Field(default=1, description=f"a number of closes, 1 to {MAX_DATES:,}")
    replay_start: date | None = Field(default=None, description="a date, such as 2025-01-06")
    """Replay the history from this date as if it were today, with its prices rebased to today's spots."""

    _rules = (_instruments_are_listed_or_described,)

    @property
    def has_costs(self) -> bool:
        return bool(self.asset_cost or self.option_cost)

    def strategy_names(self, market: Market) -> tuple[str, ...]:
        """The strategies to run, in order."""
        defaults = (name for name, x in STRATEGIES.items() if x.suits(market) and x.is_default(market))
        added = (name for name, x in STRATEGIES.items() if x.setting and getattr(self, x.setting) is not None)
        return tuple(dict.fromkeys([*(self.strategies or defaults), *added]))

    def with_cost_aware(self, market: Market) -> "HedgeSettings":
        """The settings that the commands run: where trading has costs, `cost_aware` joins the defaults."""
        options = len(self.instruments) if self.instruments else math.comb(len(market.assets) + 1, 2)
        if self.strategies is not None or not self.has_costs or options > _QUICK_OPTIONS:
            return self
        return self.model_copy(update={"strategies": (*self.strategy_names(market), CostAware.name)})

    def check(self, book: Book, market: Market) -> None:
        """Refuse settings that do not suit this book and market. It is quick: call it before training."""
        if faults := [
            *self._faults(market),
            *world_faults(self.world, book.horizon, self.assets(book, market)),
        ]:
            raise InputError(*faults)
        accounts = len(self.strategy_names(market)) * len(self.rebalances)
        check_memory(
            64 * accounts * self.paths,
            f"A backtest of {self.paths:,} paths for {accounts} strategies and frequencies",
            "Lower hedge.paths.",
        )

    def check_correlations(self, book: Book, market: Market) -> None:
        """Refuse a hedge in several assets if the market does not say how they move together."""
        if market.correlation is None and len(used := self.assets(book, market)) > 1:
            raise InputError(
                f"The risk of this book depends on the correlation of {listing(used)}; {NO_CORRELATION}"
            )

    def assets(self, book: Book, market: Market) -> list[str]:
        """The assets that the book or the listed options depend on, in the market's order."""
        used = {market.names[i] for trade in book.trades for i in trade.assets(market)}
        used |= {name for option in self.instruments or () for name in (option.asset, option.other) if name}
        return [name for name in market.names if name in used]

    def _faults(self, market: Market) -> Iterator[str]:
        known = [name for name, strategy in STRATEGIES.items() if strategy.suits(market)]
        for name in self.strategies or ():
            if name not in known:
                yield f"hedge.strategies has {name!r}; under {market.model}, {choices(name, known)}"
            elif (setting := STRATEGIES[name].setting) and getattr(self, setting) is None:
                expected = HedgeSettings.model_fields[setting].description
                yield f"hedge.strategies has {name}, but hedge.{setting} is not set; expected {expected}"
        for factor in sorted({name for pair in self.conditions or () for name in pair} - set(market.factors)):
            yield f"hedge.conditions has the unknown factor {factor!r}; {choices(factor, market.factors)}"
        listed = self.instruments or ()
        assets = {asset for option in listed for asset in (option.asset, option.other) if asset is not None}
        for asset in sorted(assets - set(market.names)):
            yield f"hedge.instruments has the unknown asset {asset!r}; {choices(asset, market.names)}"
        names = Counter([*market.names, *(instrument_name(option, market) for option in listed)])
        if repeated := [name for name, count in names.items() if count > 1]:
            yield (
                f"hedge.instruments repeats {listing(repeated)}; "
                "expected each option once, under a name that no asset or other option has"
            )

    @classmethod
    def _prepare(cls, values: dict[str, Any]) -> dict[str, Any]:
        for name in ("rebalances", "strategies"):
            if isinstance(value := plain(values.get(name)), int | str):
                values[name] = (value,)
        if isinstance(pairs := plain(values.get("conditions")), tuple):
            values["conditions"] = [pair.split("|") if isinstance(pair, str) else pair for pair in pairs]
        return values

    @classmethod
    def _convert(cls, name: str, value: Any, validate: Any, /) -> Any:
        if name == "world" and (world := as_world(value)) is not None:
            return world
        value = super()._convert(name, value, validate)
        return tuple(sorted(set(value))) if name == "rebalances" else value


def instrument_name(option: Instrument, market: Market) -> str:
    """The option's own name, or one made of its terms, such as `AAA put 100 2Y`. It is the same every day."""
    assets = option.asset if option.other is None else f"{option.asset}/{option.other}"
    expiry = f"{option.maturity:.6g}Y"
    if market.valuation_date is not None:
        expiry = str(date.fromordinal(market.valuation_date.toordinal() + round(365 * option.maturity)))
    return option.name or f"{assets} {option.type} {option.strike:.6g} {expiry}"
