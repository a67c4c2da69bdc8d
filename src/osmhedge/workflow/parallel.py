"""Mappers that run jobs on local processes, or on a Dask cluster. Every job gets one thread."""

import copyreg
import io
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pebble
import torch

from osmhedge import __version__
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.limits import machine_memory
from osmhedge.runtime import source
from osmhedge.runtime.devices import one_thread, resolve_device
from osmhedge.runtime.jobs import Job, Mapper, Result, serial
from osmhedge.workflow.errors import RunFailed
from osmhedge.workflow.settings.schema import ParallelSettings

_WORKER_BYTES = 2**31
_FEWEST_JOBS_TO_SPAWN = 8
"""A fork is free, but a spawned worker spends seconds on its imports."""
_CONNECT_SECONDS = 5
_FIRST_WORKER_SECONDS = 60

# A pool ends within one `sleep_unit`. Its workers need no time to tidy up, as all their writes are atomic.
pebble.CONSTS.sleep_unit, pebble.CONSTS.term_timeout = 0.02, 0

_work: tuple[Callable[[Any], Any], Sequence[Any]]
"""In a worker process, the function and all the jobs. The pool sends it only the numbers of jobs."""


@contextmanager
def open_mapper(settings: ParallelSettings, device: str | torch.device) -> Iterator[Mapper]:
    """The mapper that the settings ask for. Inside the block, this process too computes on one thread."""
    with one_thread():
        if settings.scheduler is not None:
            with _dask_client(settings.scheduler) as client:
                yield DaskCluster.of(client, str(device))
            return
        on_cpu = (resolve_device(device) if isinstance(device, str) else device).type == "cpu"
        if settings.workers != "auto":
            yield LocalProcesses(settings.workers) if settings.workers > 1 else serial
        elif on_cpu and (workers := min(_cores(), machine_memory() // _WORKER_BYTES)) > 1:
            yield LocalProcesses(workers, 2 if can_fork() else _FEWEST_JOBS_TO_SPAWN)
        else:
            yield serial


def can_fork() -> bool:
    """Whether workers can be forked. CUDA does not survive a fork, and nor do macOS's system libraries."""
    return sys.platform == "linux" and not torch.cuda.is_available()


def follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the process `parent`, and end with it, even if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@dataclass(frozen=True)
class LocalProcesses:
    """A mapper whose worker processes live for one call.

    Unlike the standard library's pools, Pebble's both reports a killed worker and can stop a running job.
    """

    workers: int
    fewest_jobs: int = 2
    """Fewer jobs than this run in this process."""

    def __call__(self, function: Callable[[Job], Result], jobs: Iterable[Job], /) -> Iterator[Result]:
        listed = list(jobs)
        return map(function, listed) if len(listed) < self.fewest_jobs else self._map(function, listed)

    def _map(self, function: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[Result]:
        context: Any = multiprocessing.get_context("fork" if can_fork() else "spawn")
        # A forked worker inherits the initialiser's arguments, so the function and the jobs are not pickled.
        pool = pebble.ProcessPool(
            min(self.workers, len(jobs)),
            initializer=_start_worker,
            initargs=(function, jobs, os.getpid()),
            context=context,
        )
        try:
            waiting = [pool.schedule(_run_job, [number]) for number in range(len(jobs))]
            for future in as_completed(waiting):
                future.result()  # A failure is raised at once, and not after the jobs before it.
                while waiting and waiting[0].done():
                    yield pickle.loads(waiting.pop(0).result())
        except (pebble.ProcessExpired, BrokenExecutor):
            raise RunFailed(
                "A worker process was killed, perhaps for lack of memory. Run again with fewer "
                "parallel.workers; training goes on from the last finished date."
            ) from None
        finally:
            pool.stop()
            pool.join()


def _start_worker(function: Callable[[Job], Result], jobs: Sequence[Job], parent: int) -> None:
    global _work
    _work = function, jobs
    follow_parent(parent)
    if hasattr(signal, "SIGUSR2"):
        # SLURM warns every process of a job. Only the parent is to answer, by requeuing it once.
        signal.signal(signal.SIGUSR2, signal.SIG_IGN)


def _run_job(number: int) -> bytes:
    """The job's result, pickled here: multiprocessing would pass each tensor as a file in shared memory."""
    function, jobs = _work
    try:
        with one_thread():
            return pickle.dumps(function(jobs[number]))
    finally:
        sys.stdout.flush()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class DaskCluster:
    """A mapper over the workers of a Dask cluster, whose scheduler gives a lost worker's jobs to another."""

    client: Any
    device: str = "cpu"
    """This device replaces every device that a job names, and is looked for on the worker."""

    @classmethod
    def of(cls, client: Any, device: str) -> "DaskCluster":
        """Check every worker's code and device. `auto` is the GPU only if all of them have one."""
        places = [{"workers": [worker], "allow_other_workers": True} for worker in client.nthreads()]
        try:
            devices = set(map(str, cls(client)._map(resolve_device, [(device, place) for place in places])))
        except InputError as error:
            raise InputError(f"On a Dask worker, {error}") from None
        return cls(client, devices.pop() if len(devices) == 1 else "cpu")

    def __call__(self, function: Callable[[Job], Result], jobs: Iterable[Job], /) -> Iterator[Result]:
        return self._map(function, [(job, {"priority": -n}) for n, job in enumerate(jobs)])

    def _pickled(self, value: object) -> bytes:
        pickler = pickle.Pickler(file := io.BytesIO())
        pickler.dispatch_table = {
            **copyreg.dispatch_table,
            torch.device: lambda _: (resolve_device, (self.device,)),
        }
        pickler.dump(value)
        return file.getvalue()

    def _map(self, function: Callable[[Job], Result], jobs: Sequence[tuple[Job, dict]]) -> Iterator[Result]:
        """Each job comes with its options for the scheduler."""
        from distributed import KilledWorker

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # A task, and not scattered data, which would be lost with the worker that holds it.
            shared = self.client.submit(bytes, self._pickled(function), pure=False)
            version = _version(source.LOADED)
            futures = [
                self.client.submit(_run_remotely, shared, self._pickled(job), version, pure=False, **options)
                for job, options in jobs
            ]
        try:
            for future in futures:
                yield pickle.loads(future.result())
                future.release()
        except (KilledWorker, CancelledError) as error:
            raise RunFailed(f"The Dask cluster could not finish a job: {error}") from None
        finally:
            for future in futures:
                future.release()


def _version(digest: str) -> str:
    """What a worker must share with the command. Of torch that is the release, as builds differ by GPU."""
    return f"{__version__} (source {digest[:12]}, torch {torch.__version__.partition('+')[0]})"


# Workers of every release have this name and these arguments, and so can refuse the jobs of any other.
def _run_remotely(function: bytes, job: bytes, version: str) -> bytes:
    # The source on disk counts too, since the worker has yet to import some of its modules.
    for installed in map(_version, (source.LOADED, source.digest())):
        if installed != version:
            raise RunFailed(
                f"A Dask worker has osmhedge {installed}; install {version} there, as here, "
                "and restart the worker."
            )
    with one_thread():
        return pickle.dumps(pickle.loads(function)(pickle.loads(job)))


@contextmanager
def _dask_client(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("parallel.scheduler needs Dask. Install osmhedge with its `dask` extra.") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"parallel.scheduler is {address!r}; expected the address of a running `dask scheduler` ({error})"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise RunFailed(f"The Dask scheduler has no workers. Start one: dask worker {address}") from None
        yield client
