"""Quasi-random normal draws."""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from jaxtyping import Float
from torch import Tensor
from torch.quasirandom import SobolEngine

CHUNK = 8192
"""How many points are valued at once. More would leave the processor's cache."""
_WIDENING = 1.8


@lru_cache(maxsize=16)
def _sobol(count: int, dimension: int) -> Tensor:
    return (SobolEngine(dimension, scramble=True, seed=0).draw(count, dtype=torch.float64) * 2**24).int()


def uniforms(
    copies: int, count: int, dimension: int, generator: torch.Generator, like: Tensor
) -> Float[Tensor, "copy point dimension"]:
    """Independent copies of `count` Sobol points in (-1, 1), each under a random digital shift."""
    shifts = torch.randint(2**24, (copies, 1, dimension), generator=generator, dtype=torch.int32)
    digits = _sobol(count, dimension).to(like.device) ^ shifts.to(like.device)
    return digits.to(like.dtype).sub_(2**23 - 0.5).mul_(2.0**-23)


def gaussian(uniform: Tensor) -> Tensor:
    """Standard normal quantiles of numbers in (-1, 1)."""
    return uniform.erfinv().mul_(math.sqrt(2))


@dataclass(frozen=True)
class Shocks:
    """Normal draws with weights. Weighted means over them estimate expectations under N(0, I)."""

    values: Float[Tensor, "copy draw dimension"]
    weights: Float[Tensor, "copy draw"]

    def repeated(self, times: int) -> "Shocks":
        """The same shocks for this many sets of points, one after another."""
        return Shocks(self.values.repeat(times, 1, 1), self.weights.repeat(times, 1))


def _lattice(least: int, dimension: int) -> Float[Tensor, "point dimension"]:
    """Evenly spaced points on a line, or a Fibonacci lattice in the unit square."""
    if dimension == 1:
        return torch.arange(least, dtype=torch.float64)[:, None] / least
    stride, count = 13, 21
    while count < least:
        stride, count = count, stride + count
    return (torch.arange(count)[:, None] * torch.tensor([1, stride]) % count).double() / count


def antithetic(copies: int, pairs: int, dimension: int, generator: torch.Generator, like: Tensor) -> Shocks:
    """Independent copies of at least `pairs` draws, followed by their mirror images."""
    if dimension <= 2 and pairs >= 8 * dimension:
        # A shifted lattice of a wider normal's quantiles, weighted: the tails, and so most noise, vanish.
        shifts = torch.rand(copies, 1, dimension, generator=generator).to(like)
        uniform = (_lattice(pairs, dimension).to(like) + shifts).frac_().mul_(2).sub_(1)
        half = _WIDENING * gaussian(uniform.clamp_(-1 + 2.0**-24, 1 - 2.0**-24))
        weights = (half.square().sum(2) * (0.5 / _WIDENING**2 - 0.5)).exp()
        weights = weights / weights.mean(1, keepdim=True)
    else:
        uniform = uniforms(copies, pairs, dimension, generator, like)
        # Folding the first dimension makes the draws and their mirror images fill it evenly together.
        uniform[..., 0].add_(1).mul_(0.5).clamp_(max=1 - 2.0**-24)
        half = gaussian(uniform)
        weights = torch.ones_like(half[..., 0])
    return Shocks(torch.cat([half, -half], 1), weights.repeat(1, 2))


@lru_cache(maxsize=16)
def _cosines(count: int) -> Float[Tensor, "leg wave"]:
    """An orthonormal basis whose first vector is even."""
    steps = torch.arange(count, dtype=torch.float64)
    return torch.nn.functional.normalize((math.pi / count * (steps[:, None] + 0.5) * steps).cos(), dim=0)


def spread_over_legs(
    size: int, total: int, copies: int, pairs: int, generator: torch.Generator, like: Tensor
) -> Shocks:
    """`total` shocks for legs of `size` each, turned so that the most even dimensions drive their sum."""
    shocks = antithetic(copies, pairs, size if size <= 2 else total, generator, like)
    if total == size:
        return shocks
    values = shocks.values
    if size <= 2:  # A lattice has no more dimensions.
        others = gaussian(uniforms(copies, values.shape[1] // 2, total, generator, like))[..., size:]
        values = torch.cat([values, torch.cat([others, -others], 1)], 2)
    turn = _cosines(total // size).to(like)
    return Shocks((values.unflatten(2, (-1, size)).mT.contiguous() @ turn.T).mT.flatten(2), shocks.weights)


def evenly_spaced(count: int, tilt: float, like: Tensor, further: float = 0.0) -> Shocks:
    """The trapezoid rule in one dimension, for integrands that may grow like exp(tilt · |shock|).

    More nodes at the same spacing go `further` into the tails, where gamma's likelihood ratio still counts.
    """
    reach = 5.5 + tilt
    count = 2 * round(count * reach / 11)
    more = round(further * (count - 1) / (2 * reach))
    reach *= 1 + 2 * more / (count - 1)
    values = torch.linspace(-reach, reach, count + 2 * more, dtype=like.dtype, device=like.device)
    weights = (-values * values / 2).exp()
    return Shocks(values[None, :, None], (weights / weights.mean())[None])


def power_of_two(budget: float, least: int, most: int) -> int:
    """The power of two nearest to `budget`, within limits. Sobol points are balanced in such numbers."""
    return min(max(2 ** round(math.log2(max(budget, 1))), least), most)


def significance(replicates: Tensor) -> Tensor:
    """The share of the replicates' mean to believe, given its noise.

    This is James and Stein's estimator, with a margin that is wider where few entries carry the noise.
    """
    mean, noise = replicates.mean(0), replicates.var(0) / len(replicates)
    margin = 2 + 10 * (noise.square().sum().sqrt() / noise.sum()).nan_to_num(0)
    return (1 - margin * noise.sum() / mean.square().sum().clamp(min=1e-300)).clamp(min=0)


def choose(odds: Tensor, count: int, generator: torch.Generator, again: bool = False) -> Tensor:
    """`count` indices, drawn in proportion to `odds`, which may all be zero. They repeat only if `again`."""
    on_cpu = odds.nan_to_num(0, 0, 0).cpu().double()
    on_cpu = on_cpu + 1e-6 * on_cpu.mean() + 1e-200
    return torch.multinomial(on_cpu, count, again, generator=generator).to(odds.device)
