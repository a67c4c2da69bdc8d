"""Chen and Wan's parametrisation, in which Z comes from the gradient of the price network."""

from dataclasses import dataclass

from osmhedge.training.dense.descent import Stage
from osmhedge.training.dense.period import price_loss
from osmhedge.training.dense.solver import DenseSolver


@dataclass(frozen=True, kw_only=True)
class ChenWanSolver(DenseSolver):
    """One network minimises the loss of RDBDP. Delta is its gradient, and gamma its Hessian."""

    stages = (Stage(("price",), price_loss),)
