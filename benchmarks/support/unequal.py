"""An invented Black-Scholes market of any size."""

import numpy as np

from osmhedge import Asset, Market


def unequal_market(size, rate=0.03):
    """Assets in three sectors, no two alike."""
    draw = np.random.default_rng(size)
    loadings = np.c_[
        draw.uniform(0.3, 0.75, size), np.eye(3)[np.arange(size) % 3] * draw.uniform(0.2, 0.6, (size, 1))
    ]
    correlation = loadings @ loadings.T
    np.fill_diagonal(correlation, 1)
    ranges = {"spot": (85, 115), "vol": (0.15, 0.45), "dividend": (0, 0.06), "drift": (-0.02, 0.1)}
    assets = [Asset(name=f"S{i}", **{k: draw.uniform(*r) for k, r in ranges.items()}) for i in range(size)]
    return Market(rate=rate, assets=assets, correlation=correlation)
