"""A pretend accelerator, on which mixing devices fails as it does on a GPU.

Its tensors hold real numbers in host memory and call their device `meta`. On the real meta device a loss has
no value, so training could not take a step.
"""

import torch
from torch.overrides import TorchFunctionMode

DEVICE = torch.device("meta")
_MAY_MIX = {"__getitem__", "copy_", "_has_compatible_shallow_copy_type"}
_PRODUCTS = {"matmul", "mm", "bmm", "addmm", "baddbmm", "einsum", "linear"}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __deepcopy__(self, memo):
        copy = self.detach().clone().as_subclass(OnDevice).requires_grad_(self.requires_grad)
        vars(copy).update(vars(self))  # It marks a parameter.
        return copy


def _tensors(values):
    """As torch's `tree_leaves`, which would take most of a test's time."""
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def _placed(value, kind):
    if isinstance(value, list | tuple) and any(isinstance(x, torch.Tensor) for x in value):
        return type(value)([_placed(x, kind) for x in value])
    if not isinstance(value, torch.Tensor) or (isinstance(value, kind) and type(value) is kind):
        return value
    return value.as_subclass(kind)


def _is_device(value):
    return isinstance(value, torch.device | str) and str(value) in ("meta", "cpu")


class FakeGpu(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self._products = []

    @property
    def share_on_device(self):
        """Of the matrix products so far, by the size of their results."""
        return sum(size for size, there in self._products if there) / sum(size for size, _ in self._products)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.device:
            return function(*args, **(kwargs or {}))
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        tensors = list(_tensors([*args, *kwargs.values()]))
        there = any(isinstance(x, OnDevice) for x in tensors)
        if name == "__get__" and there and function.__self__ is torch.Tensor.device:
            return DEVICE
        if name == "numpy" and there:
            raise TypeError("a tensor on the device cannot be converted to NumPy")

        named = [x for x in (*args, kwargs.get("device")) if _is_device(x)]
        if name == "cpu" or named:
            there = bool(named) and str(named[0]) == "meta"
            args = tuple("cpu" if _is_device(x) else x for x in args)
            kwargs |= {"device": "cpu"} if "device" in kwargs else {}
        elif name in ("to", "type_as") and len(tensors) == 2:
            there = isinstance(tensors[1], OnDevice)
        elif there:
            self._check(name, args, tensors)
        if there and kwargs.get("generator") is not None:
            raise RuntimeError(f"{name}: a CPU generator cannot draw on the device")
        result = function(*args, **kwargs)
        if name in _PRODUCTS:
            self._products.append((result.numel(), there))
        if there:
            return _placed(result, OnDevice)
        return _placed(result, torch.Tensor) if isinstance(result, OnDevice) else result

    def _check(self, name, args, tensors):
        if name in _MAY_MIX and isinstance(args[0], OnDevice):
            return
        if name == "__setitem__":
            tensors = [x for x in (args[0], args[2]) if isinstance(x, torch.Tensor)]
        if any(not isinstance(x, OnDevice) and x.ndim for x in tensors):
            raise RuntimeError(f"{name}: expected all tensors to be on the same device")
