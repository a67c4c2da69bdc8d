"""Quasi-random risk-neutral paths, drawn date by date."""

import math
from itertools import pairwise

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.inputs import dates
from osmhedge.markets.model import MarketModel
from osmhedge.markets.state_space import square_root
from osmhedge.numerics import draws

REPLICATES = 8
"""The number of independent runs of paths, one after another. Their scatter gives a standard error."""
_MOST_DIMENSIONS, _MOST_ANCHORS = 256, 32


class Paths:
    """Sobol points set a Brownian motion at even times, and a bridge fills in the rest."""

    def __init__(
        self,
        model: MarketModel,
        start: float,
        end: float,
        count: int,
        generator: torch.Generator,
        like: Tensor,
    ) -> None:
        self._model, self._generator, size = model, generator, len(model.start)
        anchors = min(max(_MOST_DIMENSIONS // size, 2), _MOST_ANCHORS)
        offsets = torch.tensor(dates.evenly(end - start, anchors), dtype=torch.float64)
        normal = draws.gaussian(
            draws.uniforms(REPLICATES, count // REPLICATES, anchors * size, generator, like)
        )
        root = square_root(offsets.minimum(offsets[:, None])).to(like)
        levels = torch.tensordot(root, normal.view(count, anchors, size), ([1], [1]))
        self._anchors = list(zip((start + offsets).tolist(), levels, strict=True))
        self._time, self._level = start, like.new_zeros(count, size)

    def step(self, states: Float[Tensor, "row factor"], rows: Tensor, end: float) -> Tensor:
        """Step from the last call's end. `rows` says which paths these are, and may only lose some."""
        start, shocks = self._time, []
        moves = self._model.shocks(start, end) // states.shape[1]
        for before, after in pairwise([0.0, *dates.evenly(end - start, moves)]):
            level = self._level
            self._advance(start + after)
            shocks.append((self._level - level)[rows] / math.sqrt(after - before))
        return self._model.step(states, start, end, torch.cat(shocks, 1))

    def _advance(self, t: float) -> None:
        while len(self._anchors) > 1 and self._anchors[0][0] <= t:
            self._time, self._level = self._anchors.pop(0)
        later, level = self._anchors[0]
        share = min((t - self._time) / (later - self._time), 1.0)
        noise = torch.randn(level.shape, generator=self._generator).to(level)
        self._level = self._level.lerp(level, share) + math.sqrt((t - self._time) * (1 - share)) * noise
        self._time = t
