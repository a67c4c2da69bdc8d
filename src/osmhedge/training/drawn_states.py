"""A trade's training states in a file, which the pipeline's `simulate` stage writes for `train`."""

import hashlib
from pathlib import Path

import safetensors
import safetensors.torch

from osmhedge.inputs.errors import InputError
from osmhedge.pricing.record import Tensors


def name_of(time: float) -> str:
    """The name of the states for the date `time`."""
    return f"t={time:.12g}"


def write_states(path: Path, states: Tensors) -> None:
    safetensors.torch.save_file(states, path, {"sha256": _digest(states)})


def read_states(path: Path | None) -> Tensors:
    """The file's states. There are none without a file, and the solver then draws the same ones itself."""
    if path is None or not path.is_file():
        return {}
    try:
        # Copies are aligned as drawn states are. Unaligned data can round differently.
        return {name: points.clone() for name, points in safetensors.torch.load(path.read_bytes()).items()}
    except safetensors.SafetensorError as error:
        raise InputError(f"{path} holds no usable states ({error}). Simulate them again.") from None


def is_edited(path: Path | None) -> bool:
    """Whether the file holds other states than those that `write_states` put there."""
    if not (states := read_states(path)):
        return False
    with safetensors.safe_open(str(path), "pt") as file:
        return (file.metadata() or {}).get("sha256") != _digest(states)


def _digest(states: Tensors) -> str:
    return hashlib.sha256(safetensors.torch.save(states)).hexdigest()
