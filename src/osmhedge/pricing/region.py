"""Where a trade's networks were measured to hold."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from osmhedge.markets.state_space import StateSpace

_TIMES = 17


def gauges(space: StateSpace, points: Tensor) -> Float[Tensor, "path gauge"]:
    """What a region limits: the mean log-return, the root-mean-square distance of the log-returns from that
    mean, each one's own distance, and then any factors that are not traded."""
    count, columns = len(space.leverage), points.T.contiguous()  # Sums over a short last axis are slow.
    returns = columns[:count] / space.leverage.to(points)[:, None]
    level = returns.mean(0, keepdim=True)
    apart = returns.sub_(level)
    return torch.cat([level, apart.square().mean(0, keepdim=True).sqrt(), apart, columns[count:]]).T


@dataclass(frozen=True)
class Region:
    """The least and the greatest of each gauge, at times whose square roots are evenly spaced."""

    limits: Float[Tensor, "time 2 gauge"]
    maturity: float

    @staticmethod
    def times(maturity: float) -> list[float]:
        return [maturity * (k / (_TIMES - 1)) ** 2 for k in range(_TIMES)]

    def outside(self, space: StateSpace, t: float, points: Tensor) -> Bool[Tensor, " path"]:
        place = math.sqrt(t / self.maturity) * (len(self.limits) - 1)
        index = min(int(place), len(self.limits) - 2)
        low, high = self.limits[index].lerp(self.limits[index + 1], place - index).to(points)
        distances = gauges(space, points).T.sub_((low + high)[:, None] / 2).abs_()
        return distances.sub_((high - low)[:, None] / 2).amax(0) > 1e-9
