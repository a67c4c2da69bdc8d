"""Reflected deep backward dynamic programming, by Huré, Pham and Warin."""

from dataclasses import dataclass

from osmhedge.training.dense.descent import Stage
from osmhedge.training.dense.period import price_loss
from osmhedge.training.dense.solver import DenseSolver


@dataclass(frozen=True, kw_only=True)
class RdbdpSolver(DenseSolver):
    """A price network and a delta network minimise one loss together. Gamma is the second one's Jacobian."""

    stages = (Stage(("price", "slope"), price_loss),)
