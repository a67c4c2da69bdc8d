"""The dynamics behind each `model` of a market file."""

from collections.abc import Callable

from osmhedge.inputs.market import Market
from osmhedge.markets.black_scholes import BlackScholes
from osmhedge.markets.heston import Heston
from osmhedge.markets.model import MarketModel

MODELS: dict[str, Callable[[Market], MarketModel]] = {"black_scholes": BlackScholes, "heston": Heston}


def model_of(market: Market) -> MarketModel:
    return MODELS[market.model](market)
