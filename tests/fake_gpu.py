"""A pretend accelerator, which refuses what CUDA refuses, and what CUDA does not repeat exactly.

Its tensors hold real numbers in host memory and call their device `meta`. On the real meta device a loss has
no value, so training could not take a step.
"""

import torch
from torch.overrides import TorchFunctionMode

DEVICE = torch.device("meta")
_MAY_MIX = {"__getitem__", "__set__", "copy_", "_has_compatible_shallow_copy_type"}
_PRODUCTS = {"matmul", "mm", "bmm", "addmm", "baddbmm", "einsum", "linear"}
_NO_HOST_SCALARS = {"stack", "cat"}
_ONE_BLOCK = 1024
"""One block of threads scans this many numbers, in a fixed order."""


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
        if name == "__get__" and there and function.__self__ is torch.Tensor.is_cpu:
            return False
        if name in ("numpy", "__array__") and there:
            raise TypeError("a tensor on the device cannot be converted to NumPy")

        named = [x for x in (*args, kwargs.get("device")) if _is_device(x)]
        if name == "cpu" or named:
            there = bool(named) and str(named[0]) == "meta"
            args = tuple("cpu" if _is_device(x) else x for x in args)
            kwargs |= {"device": "cpu"} if "device" in kwargs else {}
        elif name in ("to", "type_as") and len(tensors) == 2:
            there = isinstance(tensors[1], OnDevice)
        elif there:
            self._check_devices(name, args, tensors)
            self._check_operation(name, args, kwargs)
        if there and kwargs.get("generator") is not None:
            raise RuntimeError(f"{name}: a CPU generator cannot draw on the device")
        result = function(*args, **kwargs)
        if name in _PRODUCTS:
            self._products.append((result.numel(), there))
        if there:
            return _placed(result, OnDevice)
        return _placed(result, torch.Tensor) if isinstance(result, OnDevice) else result

    def _check_devices(self, name, args, tensors):
        if name in _MAY_MIX and isinstance(args[0], OnDevice):
            return
        if name == "__setitem__":
            tensors = [x for x in (args[0], args[2]) if isinstance(x, torch.Tensor)]
        if any(not isinstance(x, OnDevice) and (x.ndim or name in _NO_HOST_SCALARS) for x in tensors):
            raise RuntimeError(f"{name}: expected all tensors to be on the same device")

    def _check_operation(self, name, args, kwargs):
        if name in _PRODUCTS and not all(x.is_floating_point() for x in _tensors(args)):
            raise RuntimeError(f"{name}: not implemented for integers")
        if name == "linalg_lstsq" and kwargs.get("driver") not in (None, "gels"):
            raise RuntimeError(f"{name}: the only driver is gels")
        is_float = isinstance(args[0] if args else None, torch.Tensor) and args[0].is_floating_point()
        if name == "cumsum" and is_float and args[0].numel() == args[0].shape[args[1]] > _ONE_BLOCK:
            raise RuntimeError(f"{name}: the order of a long sum is not deterministic")
        if name.rstrip("_") in ("index_add", "scatter_add") and is_float:
            places = args[2].sort(args[1] if name.startswith("scatter") else 0)[0]
            if (places.diff(dim=args[1] if name.startswith("scatter") else 0) == 0).any():
                raise RuntimeError(f"{name}: the order of a sum into a repeated place is not deterministic")
