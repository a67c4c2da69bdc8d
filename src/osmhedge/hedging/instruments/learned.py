"""Hedge instruments valued by trained networks, on request or where the market has no formula."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from osmhedge.hedging.weights.solve import cash_units
from osmhedge.inputs.book import Book, Trade
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market
from osmhedge.markets.formulas.options import OptionQuotes, Options, columns
from osmhedge.pricing.pricer import Pricer

Train = Callable[[Book], Pricer]
"""Prices a book in the market of the book that is being hedged."""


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

    def _greeks(self, t: float, states: Tensor) -> OptionQuotes:
        assets, wanted = len(self.market.assets), states.dtype
        states = states.double()
        units, stacked = cash_units(states, assets), states.new_zeros(6, len(states), len(self))
        for k in self.live(t).nonzero()[:, 0].tolist():
            factors = torch.tensor(self._valuations[k].terms.factors)
            greeks, unit = (
                self._valuations[k].continuation(t, columns(states, factors)),
                columns(units, factors),
            )
            delta, gamma = greeks.delta * unit, greeks.gamma * unit[:, :, None] * unit[:, None, :]
            stacked[:3, :, k] = torch.stack([greeks.price, delta[:, 0], gamma[:, 0, 0]])
            if len(factors) == 2:
                stacked[3:, :, k] = torch.stack([delta[:, 1], gamma[:, 0, 1], gamma[:, 1, 1]])
        price, delta, gamma, second_delta, vanna, vomma = stacked.to(wanted)
        volatility = (vanna, vomma) if states.shape[1] > assets else (None, None)
        return OptionQuotes(
            price, columns(states, self.first).to(wanted), delta, second_delta, gamma, *volatility
        )


def _as_trade(name: str, option: Instrument) -> Trade:
    terms: dict[str, Any] = {"payoff": "vanilla", "type": option.type, "strike": option.strike}
    if option.other is not None:
        terms = {"payoff": "arithmetic", "type": "call", "strike": 0.0, "weights": (1.0, -option.strike)}
    underlyings = tuple(asset for asset in (option.asset, option.other) if asset is not None)
    return Trade(id=name, underlyings=underlyings, maturity=option.maturity, as_written=True, **terms)
