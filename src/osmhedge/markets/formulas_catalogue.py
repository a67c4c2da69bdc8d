"""The European formulas of each `model` of a market file."""

from collections.abc import Callable, Sequence

from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market
from osmhedge.markets.formulas import Options
from osmhedge.markets.formulas_black_scholes import MargrabeOptions
from osmhedge.markets.formulas_heston import CosineOptions

FORMULAS: dict[str, Callable[[Market, Sequence[Instrument]], Options]] = {
    "black_scholes": MargrabeOptions,
    "heston": CosineOptions,
}


def options_of(market: Market, instruments: Sequence[Instrument]) -> Options:
    return FORMULAS[market.model](market, instruments)
