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
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from osmhedge import __version__
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.limits import machine_memory
from osmhedge.runtime import source
from osmhedge.runtime.devices import resolve_device
from osmhedge.runtime.jobs import Job, Mapper, Result, serial
from osmhedge.workflow.errors import RunFailed
from osmhedge.workflow.settings.schema import ParallelSettings

_WORKER_BYTES = 2**31
_FEWEST_JOBS_TO_SPAWN = 8
"""A fork is free, but a spawned worker spends seconds on its imports."""
_CONNECT_SECONDS, _JOIN_SECONDS = 5, 60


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


@contextmanager
def one_thread() -> Iterator[None]:
    """The rounding of a sum depends on how many threads share it."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)


def can_fork() -> bool:
    """CUDA does not survive a fork, and nor do macOS's system libraries."""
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
    """Workers that live for one call.

    The standard library's pools either hang when a worker is killed, or cannot stop a running job. They also
    pickle the function with every job, whereas a forked worker shares it with this process.
    """

    workers: int
    fewest_jobs: int = 2
    """Fewer jobs than this run in this process."""

    def __call__(self, function: Callable[[Job], Result], jobs: Iterable[Job], /) -> Iterator[Result]:
        listed = list(jobs)
        return map(function, listed) if len(listed) < self.fewest_jobs else self._map(function, listed)

    def _map(self, function: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[Result]:
        context: Any = multiprocessing.get_context("fork" if can_fork() else "spawn")
        with ExitStack() as stack:
            pipes = []
            for _ in range(min(self.workers, len(jobs))):
                ours, theirs = context.Pipe()
                process = context.Process(
                    target=_serve, args=(function, jobs, theirs, os.getpid()), daemon=True
                )
                with theirs:
                    process.start()
                stack.callback(process.join)
                stack.callback(process.kill)
                pipes.append(stack.enter_context(ours))
            yield from _dispatch(pipes, len(jobs))


def _dispatch(idle: list[Any], count: int) -> Iterator[Any]:
    """Hand out the numbers of the jobs, and yield their results in order."""
    waiting = list(reversed(range(count)))
    busy: dict[Any, int] = {}
    results: dict[int, Any] = {}

    def hand_out() -> None:
        while idle and waiting:
            pipe = idle.pop()
            busy[pipe] = waiting.pop()
            with suppress(ConnectionError):  # Reading from it will tell.
                pipe.send(busy[pipe])

    hand_out()
    for number in range(count):
        while number not in results:
            for pipe in wait(list(busy)):
                results[busy.pop(pipe)] = _receive(pipe)
                idle.append(pipe)
            hand_out()
        yield results.pop(number)


def _receive(pipe: Any) -> Any:
    try:
        data = pipe.recv_bytes()
    except (EOFError, OSError):
        raise RunFailed(
            "A worker process was killed, perhaps for lack of memory. Run again with fewer "
            "parallel.workers; training goes on from the last finished date."
        ) from None
    result, error = pickle.loads(data)
    if error is not None:
        raise error
    return result


def _serve(function: Callable[[Job], Result], jobs: Sequence[Job], pipe: Connection, parent: int) -> None:
    follow_parent(parent)
    if hasattr(signal, "SIGUSR2"):
        # SLURM warns every process of a job. Only the parent is to answer, by requeuing it once.
        signal.signal(signal.SIGUSR2, signal.SIG_IGN)
    with one_thread(), suppress(EOFError, ConnectionError):
        while True:
            job = jobs[pipe.recv()]
            # Plain pickle: multiprocessing's own would pass each tensor as a file in shared memory.
            try:
                reply = pickle.dumps((function(job), None))
            except Exception as error:
                error.add_note(f"In a worker process:\n{traceback.format_exc()}")
                reply = pickle.dumps((None, error))
            pipe.send_bytes(reply)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class DaskCluster:
    """The scheduler gives a lost worker's jobs to another."""

    client: Any
    device: str = "cpu"
    """Takes the place of every device that a job names, and is looked for on the worker."""

    @classmethod
    def of(cls, client: Any, device: str) -> "DaskCluster":
        """Check every worker's code and device. `auto` is the GPU only if all of them have one."""
        places = [{"workers": [worker], "allow_other_workers": True} for worker in client.nthreads()]
        try:
            found = {str(own) for own in cls(client)._map(resolve_device, [(device, at) for at in places])}
        except InputError as error:
            raise InputError(f"On a Dask worker, {error}") from None
        return cls(client, found.pop() if len(found) == 1 else "cpu")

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
    """A machine with a GPU has another build of torch, so only its release counts."""
    return f"{__version__} (source {digest[:12]}, torch {torch.__version__.partition('+')[0]})"


# Workers of every release have this name and these arguments, and so can refuse the jobs of any other.
def _run_remotely(function: bytes, job: bytes, version: str) -> bytes:
    # Modules that it has yet to import will come from the disk.
    for own in map(_version, (source.LOADED, source.digest())):
        if own != version:
            raise RunFailed(
                f"A Dask worker has osmhedge {own}; install {version} there, as here, and restart the worker."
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
            client.wait_for_workers(1, timeout=_JOIN_SECONDS)
        except TimeoutError:
            raise RunFailed(f"The Dask scheduler has no workers. Start one: dask worker {address}") from None
        yield client
