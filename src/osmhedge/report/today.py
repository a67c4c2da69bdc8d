"""Every trade's price and Greeks in today's market, and their sum over the book."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from osmhedge.contracts.terms import factors_of
from osmhedge.hedging.result import Array
from osmhedge.inputs.book import Trade
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.market import Market
from osmhedge.inputs.trade import OPTION_PAYOFFS
from osmhedge.pricing.evidence import Evidence
from osmhedge.pricing.pricer import Pricer
from osmhedge.pricing.valuation import Valuation


@dataclass(frozen=True, eq=False)
class PricedTrade:
    """One trade's values per unit, over only the risk factors that it depends on."""

    trade: Trade
    factors: NDArray[np.intp]
    """The positions of the trade's risk factors among the market's, in rising order."""
    price: float
    delta: Array
    gamma: Array
    evidence: Evidence | None
    """The bounds, error bars and warnings of the training, or None if a formula priced the trade."""
    is_stock: bool = False

    @property
    def value(self) -> float:
        return self.trade.quantity * self.price


@dataclass(frozen=True, eq=False)
class Today:
    positions: tuple[PricedTrade, ...]
    levels: Array
    """(d,) Today's value of each of the market's d risk factors."""
    moves: Array
    """(d,) A standard rise of each factor: 1% of a spot, and one point of volatility for a variance."""
    delta: Array
    """(d,) The book's delta: the sum over its trades of quantity × delta."""
    gamma: Array
    """(d, d) The book's gamma: the sum over its trades of quantity × gamma."""

    @classmethod
    def of(cls, pricer: Pricer) -> "Today":
        market = pricer.market
        levels = np.array(market.levels)
        rises = [rise for _, rise in market.other_factors.values()]
        moves = np.concatenate([levels[: len(market.assets)] / 100, rises])
        state = torch.tensor(levels[None], device=pricer.device)
        evidence = pricer.evidence or (None,) * len(pricer.valuations)
        positions = tuple(
            _position(trade, valuation, checks, market, state)
            for trade, valuation, checks in zip(pricer.book.trades, pricer.valuations, evidence, strict=True)
        )
        delta, gamma = np.zeros(len(levels)), np.zeros((len(levels), len(levels)))
        for position in positions:
            delta[position.factors] += position.trade.quantity * position.delta
            gamma[np.ix_(position.factors, position.factors)] += position.trade.quantity * position.gamma
        return cls(positions, levels, moves, delta, gamma)

    @property
    def value(self) -> float:
        return math.fsum(position.value for position in self.positions)

    @property
    def gross_premium(self) -> float:
        return math.fsum(abs(position.value) for position in self.positions if not position.is_stock)

    @property
    def factors(self) -> NDArray[np.intp]:
        """The positions of the risk factors that some trade depends on."""
        return np.unique(np.concatenate([position.factors for position in self.positions]))

    @property
    def cash_gamma(self) -> Array:
        """(d, d) Gamma in money, Γᵢⱼ × moveᵢ × moveⱼ. Half its sum is the gain from gamma if all move."""
        return self.gamma * np.outer(self.moves, self.moves)


def _position(
    trade: Trade, valuation: Valuation, evidence: Evidence | None, market: Market, state: torch.Tensor
) -> PricedTrade:
    inputs = list(valuation.terms.factors)
    greeks_today, _ = valuation.value(0.0, state[:, inputs])
    price, delta, gamma = (
        part[0].cpu().numpy() for part in (greeks_today.price, greeks_today.delta, greeks_today.gamma)
    )
    if not np.isfinite(price + delta.sum() + gamma.sum()):
        raise InputError(f"Trade {trade.id!r} has no finite value in today's market.")
    factors = _dependencies(trade, market)
    kept = [inputs.index(factor) for factor in factors]
    greeks = delta[kept], gamma[np.ix_(kept, kept)]
    return PricedTrade(
        trade, np.array(factors), float(price), *greeks, evidence, bool(valuation.terms.product.shares)
    )


def _dependencies(trade: Trade, market: Market) -> list[int]:
    """The factors that a trade's terms depend on. A baseline's networks take all the market's factors."""
    assets = trade.assets(market)
    if trade.payoff in OPTION_PAYOFFS and trade.weights is not None:
        assets = tuple(asset for asset, weight in zip(assets, trade.weights, strict=True) if weight)
    return sorted(factors_of(market, assets))
