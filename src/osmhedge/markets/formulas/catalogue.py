"""The European formulas of each `model` of a market file."""

from collections.abc import Callable, Sequence

from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market
from osmhedge.markets.formulas.cosine import CosineOptions
from osmhedge.markets.formulas.margrabe import MargrabeOptions
from osmhedge.markets.formulas.options import Options

FORMULAS: dict[str, Callable[[Market, Sequence[Instrument]], Options]] = {
    "black_scholes": MargrabeOptions,
    "heston": CosineOptions,
}


def options_of(market: Market, instruments: Sequence[Instrument]) -> Options:
    return FORMULAS[market.model](market, instruments)
