"""Quasi-random shocks for whole paths, which mean nearly the same in every market and from every day."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import torch
from jaxtyping import Float, Int
from torch import Tensor

from osmhedge.expectation.bridges import BLOCKS
from osmhedge.expectation.monitored_step import MonitoredStep
from osmhedge.markets.model import MarketModel
from osmhedge.numerics import draws
from osmhedge.numerics.seeds import stream

REPLICATES = 16
"""The number of independent sets of paths. Their scatter gives a standard error."""
_SOBOL_WAVES = 24
"""So many waves take Sobol points, the longest first. The rest of the noise is pseudo-random."""


@dataclass(frozen=True)
class PathDraws:
    size: int
    """The number of risk factors."""
    steps: int
    """The number of steps in a path."""
    paths: int
    """The paths of one replicate: a power of two, from 16."""
    like: Tensor = field(compare=False)
    seed: int = 0
    first: int = 0
    replicates: int = REPLICATES

    @property
    def count(self) -> int:
        return self.replicates * self.paths

    def parts(self, most: int) -> list["PathDraws"]:
        """The same draws in whole replicates, with about `most` paths in each part."""
        each = draws.power_of_two(most / self.paths, 1, self.replicates)
        return [replace(self, first=self.first + n, replicates=each) for n in range(0, self.replicates, each)]

    @cached_property
    def lots(self) -> Int[Tensor, " path"]:
        """Each path's number for `Bridges.survival`. No two replicates share a block of its samples."""
        numbers, blocks = torch.arange(self.count, device=self.like.device), BLOCKS // REPLICATES
        return (self.first + numbers // self.paths) * blocks + numbers % blocks

    def shocks(self, n: int, step: MonitoredStep, model: MarketModel) -> Float[Tensor, "path shock"]:
        """The shocks of the step at position `n`: one normal for each factor's whole move, and then waves."""
        lengths, turns = list[float](), list[Tensor]()
        for (start, end), size in zip(step.legs, step.sizes, strict=True):
            root = step.space.over(start, end).root if step.space.is_exact else model.correlation_root
            left, _, right = torch.linalg.svd(root)
            # Turned so, shocks meet the symmetric root of the covariance, which no small change can flip.
            turns += [_axes(self.size) @ left @ right] * (count := size // self.size)
            lengths += [step.space.clock.integral(start, end) / count] * count
        normals = self._normals(n, len(lengths))
        moves = torch.tensordot(_waves(tuple(lengths)).to(normals), normals, 1)
        return (moves @ torch.stack(turns).to(normals)).transpose(0, 1).flatten(1)

    def _normals(self, n: int, waves: int) -> Float[Tensor, "wave path factor"]:
        even = self._sobol[:waves, n] if n < self._sobol.shape[1] else self._sobol[:0, 0]
        shape, names = (
            (waves - len(even), self.paths, self.size),
            range(self.first, self.first + self.replicates),
        )
        rest = torch.cat([torch.randn(shape, generator=stream(self.seed, "waves", n, x)) for x in names], 1)
        return torch.cat([even, rest.to(even)])

    @cached_property
    def _sobol(self) -> Float[Tensor, "wave step path factor"]:
        """The first Sobol dimensions drive the principal components of the steps' whole moves."""
        steps = min(self.steps, _SOBOL_WAVES)
        shape = (_SOBOL_WAVES // steps, steps, self.size)
        generators = (stream(self.seed, "sobol", self.first + n) for n in range(self.replicates))
        uniform = torch.cat(
            [draws.uniforms(1, self.paths, math.prod(shape), x, self.like)[0] for x in generators]
        )
        normals, halves = draws.gaussian(uniform).unflatten(1, shape).movedim(0, 2), torch.arange(steps) + 0.5
        basis = (math.pi / steps * halves[:, None] * halves).cos() * math.sqrt(2 / steps)
        return torch.cat([torch.tensordot(basis.to(normals), normals[0], 1)[None], normals[1:]])


@lru_cache(maxsize=1024)
def _waves(lengths: tuple[float, ...]) -> Float[Tensor, "move wave"]:
    """An orthonormal basis of cosines over moves of these lengths. Only the first has a sum."""
    shares = torch.tensor(lengths, dtype=torch.float64) / sum(lengths)
    cosines = (math.pi * (shares.cumsum(0) - shares / 2)[:, None] * torch.arange(len(shares))).cos()
    basis, triangle = torch.linalg.qr(cosines * shares.sqrt()[:, None])
    return basis * (1 - 2 * (triangle.diagonal() < 0))


def _axes(size: int) -> Float[Tensor, "normal factor"]:
    """The first normal moves all the factors together."""
    return _waves((1.0,) * size).T
