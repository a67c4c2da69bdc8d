"""The chance that no asset touches a barrier between the two ends of a move.

Between its ends each asset's gap is a Brownian bridge, and the bridges are correlated. They are split into
one shock, which lifts them all on every date, and the rest. Given a sample of the rest, the chance is Φ of
the least gap, in units of that lift. So the mean over some samples is smooth in both ends, and needs no path.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor

from osmhedge import kernels
from osmhedge.markets.state_space import square_root
from osmhedge.networks.features.gates import OVERSHOOT
from osmhedge.numerics import draws

Gaps = Float[Tensor, "path face"]
"""How far each face is from being touched, in deviations of the whole move."""

BLOCKS = 256
"""A path takes one of this many blocks of samples, which together are one Sobol set."""
_NEAR = 7.0
"""A face is left out where the product of its gaps is above this, as a touch then has a chance of 1e-6."""
_DATES = 15
"""So many dates stand in for a continuous watch, to show how the faces depend on each other."""


@dataclass(frozen=True)
class Bridges:
    lines: Float[Tensor, "2 date"]
    """How much the gaps at the start and at the end count on each date, over that date's lift."""
    rest: Float[Tensor, "block face date sample"]
    """The bridges without the common shock, over each date's lift."""
    is_continuous: bool

    @classmethod
    def of(
        cls, shares: Sequence[float], across: Tensor, generator: torch.Generator, samples: int = 64
    ) -> "Bridges":
        """`shares` of the move lie before the dates on which it is watched, and a continuous watch has none.

        `across` is a root of the faces' correlation.
        """
        times = torch.tensor(shares or [(n + 1) / (_DATES + 1) for n in range(_DATES)], dtype=torch.float64)
        in_time = square_root(times.minimum(times[:, None]) - times * times[:, None])
        by_time = torch.linalg.solve(in_time, (times * (1 - times)).sqrt())
        by_face = torch.linalg.pinv(across) @ torch.ones_like(across[0])
        shock = torch.nn.functional.normalize(torch.outer(by_time, by_face).flatten(), dim=0).float()
        half = draws.gaussian(draws.uniforms(1, BLOCKS * samples // 2, len(shock), generator, shock))
        half = half.view(BLOCKS, samples // 2, -1)
        half = (half - (half @ shock)[:, :, None] * shock).unflatten(2, (len(times), -1))
        lifts = in_time @ by_time / by_time.norm() / by_face.norm()
        half = torch.einsum("bjkf,tk,if->bitj", half, (in_time / lifts[:, None]).float(), across.float())
        return cls(
            torch.stack([1 - times, times]) / lifts, torch.cat([half, -half], 3).contiguous(), not shares
        )

    def survival(self, start: Gaps, end: Gaps, lots: Int[Tensor, " path"]) -> Float[Tensor, " path"]:
        """Paths that have the same lot take the same samples."""
        is_near = start.relu() * end.relu() < _NEAR
        if not self.is_continuous:
            return self._sampled(start, end, is_near, lots)
        # Each face's own chance is exact, and the samples only say how much the others raise it.
        each, shift = alone(start, end), OVERSHOOT / math.sqrt(_DATES + 1)
        is_near &= (each > 0).all(1, keepdim=True)
        return (each.prod(1) * self._sampled(start - shift, end - shift, is_near, lots)).minimum(each.amin(1))

    def _sampled(self, start: Gaps, end: Gaps, is_near: Tensor, lots: Tensor) -> Tensor:
        lines, rest, blocks = self.lines.to(start), self.rest.to(start), lots % BLOCKS
        chances = torch.ones_like(start[:, 0])
        if kernels.applies(start, len(start)):
            from osmhedge.kernels.bridges import survivals

            arrays = (x.contiguous().numpy() for x in (start, end, is_near, blocks, lines, rest))
            survivals(*arrays, self.is_continuous, chances.numpy())
            return chances
        for rows in (is_near.sum(1) > self.is_continuous).nonzero()[:, 0].split(2**24 // rest[0].numel() + 1):
            gaps = torch.stack([start[rows], end[rows]], 2) @ lines
            least = (
                (gaps[..., None] + rest[blocks[rows]]).amin(2).masked_fill(~is_near[rows, :, None], math.inf)
            )
            chances[rows] = torch.special.ndtr(least.amin(1)).mean(1)
            if self.is_continuous:
                chances[rows] /= (torch.special.ndtr(least).mean(2) + 1e-12).prod(1)
        return chances


def alone(start: Tensor, end: Tensor) -> Tensor:
    """The chance that one bridge with the gaps a and b never touches zero: 1 - exp(-2 a b)."""
    return (-2 * start.relu() * end.relu()).clamp(min=-30).expm1().neg()
