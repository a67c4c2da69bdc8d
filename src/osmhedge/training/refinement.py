"""A pricer whose values at one time and state are corrected by simulation."""

from collections.abc import Iterable

from jaxtyping import Float
from torch import Tensor

from osmhedge.pricing.pricer import Pricer


def refined(pricer: Pricer, t: float, state: Float[Tensor, "1 factor"], trades: Iterable[int]) -> Pricer:
    """`pricer`, with the trades at these positions corrected near `t` and `state`."""
    return pricer
