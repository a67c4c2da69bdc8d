"""Quasi-random normal draws."""

import math
from functools import lru_cache

import torch
from jaxtyping import Float
from torch import Tensor
from torch.quasirandom import SobolEngine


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


def antithetic(
    copies: int, pairs: int, dimension: int, generator: torch.Generator, like: Tensor
) -> Float[Tensor, "copy 2*pairs dimension"]:
    """For each copy, `pairs` normal draws and then their mirror images. Averages over them are unbiased."""
    uniform = uniforms(copies, pairs, dimension, generator, like)
    # Folding the first dimension makes the draws and their mirror images fill it evenly together.
    uniform[..., 0].add_(1).mul_(0.5).clamp_(max=1 - 2.0**-24)
    half = gaussian(uniform)
    return torch.cat([half, -half], 1)
