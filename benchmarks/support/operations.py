"""What a GPU would be asked to do, counted on the CPU."""

from collections import Counter
from contextlib import contextmanager
from unittest import mock

from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from osmhedge import kernels
from osmhedge.training import jobs
from osmhedge.training.one_index import batch

_READS = {
    "item",
    "tolist",
    "cpu",
    "numpy",
    "nonzero",
    "unique",
    "__bool__",
    "__int__",
    "__float__",
    "__index__",
}


@contextmanager
def counted():
    """Tensor `operations`, views included, and `reads` to the host, with a GPU's batches and no kernels."""
    counts = Counter()

    class Operations(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            counts["operations"] += 1
            return function(*args, **(kwargs or {}))

    class Reads(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            counts["reads"] += getattr(function, "__name__", "") in _READS
            return function(*args, **(kwargs or {}))

    with (
        mock.patch.object(kernels, "applies", lambda *_: False),
        mock.patch.object(jobs, "BATCH", jobs.BATCH[:1] * 2),
        mock.patch.object(batch, "CHUNK_POINTS", batch.CHUNK_POINTS[:1] * 2),
        Reads(),
        Operations(),
    ):
        yield counts
