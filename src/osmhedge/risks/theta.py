"""A trade's theta today, from the pricing equation."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.expectation.watch import Watch
from osmhedge.markets.drivers import Driver, driver_of
from osmhedge.markets.model import MarketModel
from osmhedge.pricing.pricer import Pricer
from osmhedge.pricing.valuation import Valuation

_BESIDE = 0.005
"""A spot is beside a continuous barrier within about the move of this share of the maturity."""
_SPAN = 0.12
"""There delta changes slowly with time, and a short difference would mostly show the networks' errors."""


def theta_of(
    pricer: Pricer, j: int, model: MarketModel, state: Float[Tensor, "1 factor"]
) -> tuple[float, float]:
    """Theta, with the error that the error bars imply. `model` is that of the trade's own factors.

    Beside a continuous barrier the equation's terms nearly cancel, and would leave only gamma's error. There
    theta is that of the touched trade on the barrier, plus the gap times the change of delta with time.
    """
    valuation, driver = pricer.valuations[j], driver_of(pricer.market, None, pricer.book.trades[j].quantity)
    terms, state = valuation.terms, state[:, list(valuation.terms.factors)]
    greeks, ends = valuation.value(0.0, state, 1)
    if ends:
        return 0.0, 0.0
    bars = (
        (pricer.evidence[j].delta_error, pricer.evidence[j].gamma_error) if pricer.evidence else (None, None)
    )
    delta_bar, gamma_bar = (math.nan if bar is None else bar for bar in bars)
    theta, size = _from_the_equation(valuation, model, driver, state)
    watch = Watch.of(terms, model)
    if watch is None or watch.barrier.times is not None or not terms.is_watched(0.0, terms.status):
        return theta, gamma_bar * size

    barrier, years = watch.barrier, _BESIDE * terms.maturity
    share = math.exp(-(float(watch.distance(0.0, years, state)) ** 2))
    if share < 1e-3 or barrier.option.is_spread:
        return theta, gamma_bar * size
    gap = torch.zeros_like(state)
    gap[:, : barrier.option.size] = state[:, : barrier.option.size] * (
        1 - barrier.level / barrier.option.of(state)
    )
    beside, error = float((valuation.charm(0.0, state - gap / 2, _SPAN) * gap).sum()), 0.0
    if barrier.after is not None:
        touched, error = _from_the_equation(
            valuation.in_status(barrier.after[terms.status]), model, driver, state - gap
        )
        beside += touched
    error = math.hypot(gamma_bar * error, delta_bar * float((greeks.delta * gap).norm()) / years)
    return (1 - share) * theta + share * beside, (1 - share) * gamma_bar * size + share * error


def _from_the_equation(
    valuation: Valuation, model: MarketModel, driver: Driver, state: Tensor
) -> tuple[float, float]:
    """Theta = r V - μ · Δ - ½ Σ Cᵢⱼ Γᵢⱼ - the driver's excess; and the size of that sum's terms."""
    greeks, vols = valuation.value(0.0, state)[0], model.volatility(0.0, state)
    bends = greeks.gamma[0] * vols * vols.T * model.correlation.to(state) / 2
    carry = model.carry.rate.at(0.0) * greeks.price - (model.drift(0.0, state) * greeks.delta).sum()
    excess = driver.excess(0.0, (0.0, 0.0), state, greeks, valuation.terms.factors)
    return float(carry - bends.sum() - excess), float(bends.norm())
