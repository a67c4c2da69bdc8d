"""Independent random streams, each named by what it is for."""

import hashlib

import torch


def derive(*names: object) -> int:
    """A seed that depends on the names alone: (seed, "backtest", chunk), say."""
    return int.from_bytes(hashlib.sha256(repr(names).encode()).digest()[:8]) >> 1


def stream(*names: object) -> torch.Generator:
    """A CPU generator. Draws are made on the CPU and then moved, so every device sees the same numbers."""
    return torch.Generator().manual_seed(derive(*names))
