"""Hedge instruments valued by trained networks, on request or where the market has no formula."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.weights.solve import in_cash
from osmhedge.inputs.book import Book, Trade
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market
from osmhedge.markets.catalogue import model_of
from osmhedge.markets.formulas.options import Joined, OptionGreeks, Options, columns
from osmhedge.pricing.pricer import Pricer

Train = Callable[[Book], Pricer]
"""Prices a book in the market of the book that is being hedged."""


def valued_options(
    market: Market, instruments: Sequence[Instrument], settings: HedgeSettings, train: Train | None
) -> Options:
    """The options, each valued by the market's formula if it has one and the settings allow it."""
    model = model_of(market)

    def valued(has_formula: bool, group: Sequence[Instrument]) -> Options:
        options = model.options(group) if has_formula and settings.instrument_pricing == "formula" else None
        return LearnedOptions(market, group, train) if options is None else options

    return Joined.of(market, instruments, model.has_formula, valued)


class LearnedOptions(Options):
    def __init__(self, market: Market, instruments: Sequence[Instrument], train: Train | None) -> None:
        super().__init__(market, instruments)
        trades = [_as_trade(f"instrument {k + 1}", option) for k, option in enumerate(instruments)]
        if trades and train is None:
            raise InputError(
                "hedge.instrument_pricing is osm, or the market has no formula for options, so `train` must "
                "be given, to price them."
            )
        self._valuations = train(Book(trades)).valuations if trades and train else ()

    def _greeks(self, t: float, states: Tensor) -> OptionGreeks:
        assets, dtype = len(self.market.assets), states.dtype
        states = states.double()
        stacked = states.new_zeros(6, len(states), len(self))
        for k in self.live(t).nonzero()[:, 0].tolist():
            factors = self._valuations[k].terms.factors
            inputs = states[:, list(factors)]
            spots = sum(i < assets for i in factors)
            cash = in_cash(self._valuations[k].continuation(t, inputs), inputs, spots)
            delta, gamma = cash.delta, cash.gamma
            stacked[:3, :, k] = torch.stack([cash.price, delta[:, 0], gamma[:, 0, 0]])
            if len(factors) == 2:
                stacked[3:, :, k] = torch.stack([delta[:, 1], gamma[:, 0, 1], gamma[:, 1, 1]])
        price, delta, gamma, second_delta, vanna, vomma = stacked.to(dtype)
        volatility = (vanna, vomma) if states.shape[1] > assets else (None, None)
        return OptionGreeks(
            price, columns(states, self.first).to(dtype), delta, second_delta, gamma, *volatility
        )


def _as_trade(name: str, option: Instrument) -> Trade:
    terms: dict[str, Any] = {"payoff": "vanilla", "type": option.type, "strike": option.strike}
    if option.other is not None:
        terms = {"payoff": "arithmetic", "type": "call", "strike": 0.0, "weights": (1.0, -option.strike)}
    underlyings = tuple(asset for asset in (option.asset, option.other) if asset is not None)
    return Trade(id=name, underlyings=underlyings, maturity=option.maturity, as_written=True, **terms)
