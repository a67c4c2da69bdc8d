"""Where a trade's networks were measured to hold."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from osmhedge.markets.chart import Chart

TIMES = 17


def gauges(chart: Chart, points: Tensor) -> Float[Tensor, "path gauge"]:
    """The mean log-return, the root-mean-square distance from it, each one's distance, and other factors."""
    count = len(chart.leverage)
    returns = points[:, :count] / chart.leverage.to(points)
    level = returns.mean(1, keepdim=True)
    apart = returns - level
    return torch.cat([level, apart.square().mean(1, keepdim=True).sqrt(), apart, points[:, count:]], 1)


@dataclass(frozen=True)
class Region:
    """The least and the greatest of each gauge, at times whose square roots are evenly spaced."""

    limits: Float[Tensor, "time 2 gauge"]
    maturity: float

    def outside(self, chart: Chart, t: float, points: Tensor) -> Bool[Tensor, " path"]:
        place = math.sqrt(t / self.maturity) * (len(self.limits) - 1)
        index = min(int(place), len(self.limits) - 2)
        low, high = self.limits[index].lerp(self.limits[index + 1], place - index).to(points)
        measured = gauges(chart, points)
        return ((measured < low - 1e-9) | (measured > high + 1e-9)).any(1)
