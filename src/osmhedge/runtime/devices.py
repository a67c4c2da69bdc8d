"""Choosing where tensors live, and on how many threads they are computed."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from threadpoolctl import threadpool_limits

from osmhedge.inputs.errors import InputError, to_stderr


def device_for(name: str, work: str, is_large: bool) -> str:
    """The device for some work. `auto` takes a GPU only for large work, and then says which it chose."""
    if name != "auto":
        return name
    if not torch.cuda.is_available():
        return name if is_large else "cpu"
    reason = "large enough" if is_large else "too small"
    to_stderr(
        f"{work} is {reason} to gain from a GPU, so device=auto chose the {'GPU' if is_large else 'CPU'}."
    )
    return "cuda" if is_large else "cpu"


def resolve_device(name: str) -> torch.device:
    """The device of this name. `auto` is a CUDA GPU, or else the CPU: Apple's GPUs lack float64."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device("cuda" if name == "gpu" else name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda", "meta"):
        raise InputError(f"device is {name!r}; it must be auto, cpu, gpu, cuda or cuda:N.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device is {name!r}, but PyTorch sees {torch.cuda.device_count()} CUDA GPUs on this machine. "
            "Use device=cpu or device=auto."
        )
    return device


@contextmanager
def one_thread() -> Iterator[None]:
    """Compute on one thread within the block, since the rounding of a sum depends on how many share it."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)
