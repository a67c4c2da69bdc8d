"""The funding case, and bounds on its price that use no network.

With a borrowing rate R, the price is the best that can be had by choosing a rate between r and R at each
moment, as both the drift and the discount rate. Let V be the price at the constant rate R. Then

    price = V(0) + the largest E ∫ discount · (R - rate) · cash dt,    cash = V - Σ S·delta,

and for independent assets V and cash follow from the distribution of the largest spot.
"""

import math

import numpy as np
from scipy.integrate import quad
from scipy.special import log_ndtr

from osmhedge import Asset, Market, Trade

SPOT, VOL, MATURITY, LEND, BORROW = 100, 0.2, 0.5, 0.04, 0.06
CALLS = {120: 1, 150: -2}
"""How many calls on the largest spot are held at each strike."""


def funding_case(assets=100):
    """E, Han and Jentzen's call spread on the largest spot: its trade, its market and its payoff, by name."""
    rows = [Asset(name=f"S{i}", spot=SPOT, vol=VOL, drift=0.06) for i in range(assets)]
    market = Market(rate=LEND, borrow_rate=BORROW, assets=rows, correlation=0.0)

    def spread(spots):
        return sum(n * (spots.amax(1) - strike).relu() for strike, n in CALLS.items())

    return Trade(id="spread", payoff="spread", maturity=MATURITY), market, {"spread": spread}


def _chance_above(level, log_spots, years):
    deviations = (math.log(level) - log_spots - (BORROW - VOL**2 / 2) * years) / (VOL * math.sqrt(years))
    return -np.expm1(log_ndtr(deviations).sum(-1))


def _cash(log_spots, years):
    owed = sum(n * strike * _chance_above(strike, log_spots, years) for strike, n in CALLS.items())
    return -math.exp(-BORROW * years) * owed


def funding_bounds(assets=100, paths=8192, steps=25):
    """The lower and the upper bound, each with its standard error.

    The lower one lends wherever V holds cash. The upper one grants, at each moment, the best of all spots
    that any choice of rates could have led to, and the best discount.
    """
    draw, dt, spread = np.random.default_rng(0), MATURITY / steps, BORROW - LEND
    log_spots = np.full((paths, assets), math.log(SPOT))
    tails = (n * quad(_chance_above, k, 10 * SPOT, (log_spots[0], MATURITY))[0] for k, n in CALLS.items())
    bounds = np.full((2, paths), math.exp(-BORROW * MATURITY) * sum(tails))
    forgone = np.zeros((paths, 1))
    for n in range(steps):
        t, move = (n + 0.5) * dt, dt if n else dt / 2
        log_spots += (BORROW - VOL**2 / 2) * move + VOL * math.sqrt(move) * draw.normal(size=log_spots.shape)
        cash = _cash(log_spots - forgone, MATURITY - t).clip(0)
        best = np.max([_cash(log_spots - c, MATURITY - t) for c in np.linspace(0, spread * t, 3)], 0).clip(0)
        bounds[0] += np.exp(forgone[:, 0] - BORROW * t) * spread * cash * dt
        bounds[1] += math.exp(-LEND * t) * spread * best * dt
        forgone += spread * dt * (cash > 0)[:, None]
    return [(bound.mean(), bound.std() / math.sqrt(paths)) for bound in bounds]
