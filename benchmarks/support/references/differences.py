"""The pricing equation of one log-spot by central differences, with a flat or a local vol."""

from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.linalg import solve_banded

from osmhedge.inputs import dates
from osmhedge.inputs.market import Market
from osmhedge.markets.black_scholes import BlackScholes
from osmhedge.markets.local_vol.model import LocalVol

Array = NDArray[np.float64]


def local_and_flat(market: Market) -> tuple[LocalVol | None, BlackScholes]:
    """The model of any smile, and the one that sizes a grid and has the curves."""
    local = LocalVol(market) if market.smiles else None
    return local, local.at_the_money if local else BlackScholes(market)


def local_variances(model: LocalVol, t: float, spots: Array) -> Array:
    return (model.volatility(t, torch.from_numpy(spots)[:, None])[:, 0].numpy() / spots) ** 2


def generator_bands(x: Array, variance: Array | float, growth: float, rate: float) -> Array:
    """As `solve_banded` takes them. At the ends the value is linear in the spot."""
    down, up, inner = np.diff(x)[:-1], np.diff(x)[1:], np.broadcast_to(variance, x.shape)[1:-1]
    bands, trend = np.zeros((3, len(x))), growth - inner / 2
    bands[0, 2:] = (inner + trend * down) / (up * (up + down))
    bands[2, :-2] = (inner - trend * up) / (down * (up + down))
    bands[1, 1:-1] = -bands[0, 2:] - bands[2, :-2]
    low, high = (growth / np.expm1(step) for step in (down[0], -up[-1]))
    bands[1, 0], bands[0, 1], bands[1, -1], bands[2, -2] = -low, low, -high, high
    bands[1] -= rate
    return bands


def stepped_back(model: LocalVol, x: Array, values: Array, start: float, end: float) -> Array:
    """`values` end with an axis over the log-returns `x`. Each step is implicit, and extrapolated."""
    knots = dates.within(model.at_the_money.space().knots or (), start, end)
    times = dates.merge((end - (end - start) * np.linspace(0, 1, 33) ** 2).tolist(), knots)
    found, spots = values.reshape(-1, len(x)).T, float(model.start) * np.exp(x)
    for later, time in pairwise(reversed(times)):
        variances = local_variances(model, (time + later) / 2, spots)
        growth, rate = float(model.carry.growth(time, later)), model.carry.rate.mean(time, later)
        change = generator_bands(x, variances, growth, rate) * (later - time)
        whole, half = (np.array([[0.0], [1.0], [0.0]]) - share * change for share in (1, 0.5))
        found = 2 * solve_banded((1, 1), half, solve_banded((1, 1), half, found)) - solve_banded(
            (1, 1), whole, found
        )
    return found.T.reshape(values.shape)
