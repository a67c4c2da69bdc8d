"""The hot loops, fused by Numba for the CPU. Each also exists in torch, for GPUs and for small work.

The modules here are imported only once there is work for them: Numba takes 0.4 s to start, and some seconds
to compile on first use. Their arrays have the paths last, so that loops over paths vectorise.
"""

import torch
from torch import Tensor

FEWEST_PATHS = 256
"""Work on fewer paths is left to torch. The choice depends on sizes alone, so that a run repeats exactly."""


def applies(like: Tensor, paths: int = FEWEST_PATHS) -> bool:
    """Whether kernels take work on this many paths, in tensors like this one."""
    is_plain = type(like) is Tensor and like.is_cpu and like.dtype in (torch.float32, torch.float64)
    return is_plain and paths >= FEWEST_PATHS
