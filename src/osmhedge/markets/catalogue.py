"""The dynamics behind each `model` of a market file."""

from collections.abc import Callable, Sequence

from osmhedge.inputs.market import Market
from osmhedge.markets.black_scholes import BlackScholes
from osmhedge.markets.heston import Heston
from osmhedge.markets.model import MarketModel

MODELS: dict[str, Callable[[Market], MarketModel]] = {"black_scholes": BlackScholes, "heston": Heston}


def model_of(market: Market) -> MarketModel:
    return MODELS[market.model](market)


def own_market(market: Market, factors: Sequence[int]) -> Market:
    """The market of the assets among `factors` alone, in that order."""
    assets = [factor for factor in factors if factor < len(market.assets)]
    matrix = market.correlation_matrix
    return market.model_copy(
        update={
            "assets": tuple(market.assets[i] for i in assets),
            "correlation": tuple(tuple(matrix[i][j] for j in assets) for i in assets),
        }
    )
