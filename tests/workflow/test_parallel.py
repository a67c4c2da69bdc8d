import os
import signal
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import torch

from osmhedge.inputs.errors import InputError
from osmhedge.runtime import source
from osmhedge.training.cache import Cache
from osmhedge.workflow import parallel, stages
from osmhedge.workflow.errors import RunFailed
from osmhedge.workflow.parallel import LocalProcesses, open_mapper
from osmhedge.workflow.plan import prepare
from osmhedge.workflow.settings.schema import ParallelSettings

forks = pytest.mark.skipif(not parallel.can_fork(), reason="passes functions that cannot be pickled")


def children():
    return {
        child.pid for child in psutil.Process().children() if "resource_tracker" not in str(child.cmdline())
    }


def results(overrides, files):
    plan = prepare([*overrides, "hedge.paths=8300", "hedge.stress_paths=16"], files[1], files[3])
    pricer = stages.train(plan, progress=False)
    return pricer.greeks(0.3, [[104, 23]]).gamma, stages.hedge(plan, pricer, stages.simulate(plan), False).pnl


@forks
def test_results_come_in_order_from_other_processes_on_one_thread():
    def job(n):
        time.sleep(0.2 * (n == 0))
        return torch.full((3,), n), os.getpid(), torch.get_num_threads()

    tensors, processes, threads = zip(*LocalProcesses(2)(job, range(7)), strict=True)
    assert [int(tensor[0]) for tensor in tensors] == list(range(7))
    assert len(set(processes) - {os.getpid()}) == 2
    assert set(threads) == {1}


def test_workers_can_be_spawned(monkeypatch):
    monkeypatch.setattr(parallel, "can_fork", lambda: False)
    assert list(LocalProcesses(1)(abs, [-1, 2, -3])) == [1, 2, 3]


@forks
def test_a_failure_stops_the_other_workers_at_once():
    def job(n):
        if n == 1:
            raise InputError("first", "second")
        time.sleep(60)

    before, start = children(), time.monotonic()
    with pytest.raises(InputError) as caught:
        list(LocalProcesses(2)(job, range(4)))
    assert caught.value.faults == ("first", "second")
    assert time.monotonic() - start < 30
    assert children() <= before


@forks
def test_a_killed_worker_is_reported():
    with pytest.raises(RunFailed, match=r"fewer parallel\.workers"):
        list(LocalProcesses(2)(lambda n: n or os.kill(os.getpid(), signal.SIGKILL), [1, 0, 2]))


def test_a_gpu_is_not_shared_out_by_default():
    with open_mapper(ParallelSettings(), torch.device("cuda")) as mapper:
        assert not isinstance(mapper, LocalProcesses)


def test_results_do_not_depend_on_the_number_of_workers(files, quick):
    one, three = (results([*quick, "cache.enabled=false", f"parallel.workers={n}"], files) for n in (1, 3))
    np.testing.assert_equal(one, three)


def test_a_scheduler_that_is_not_there_is_refused(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(parallel, "_CONNECT_SECONDS", 1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        done = cli(
            "price", "--out", tmp_path / "out", f"parallel.scheduler={address}", "tracking.enabled=false"
        )
    assert done.status == 2
    assert address in done.err


@forks
def test_only_the_parent_answers_the_warning_of_slurm():
    before = signal.signal(signal.SIGUSR2, lambda *_: sys.exit("requeued"))
    try:
        assert list(LocalProcesses(2)(lambda n: signal.raise_signal(signal.SIGUSR2) or n, [1, 2])) == [1, 2]
    finally:
        signal.signal(signal.SIGUSR2, before)


# For a worker to run.
TOGGLE_THE_SOURCE = "from osmhedge.runtime import source; source.LOADED = source.LOADED[::-1]"
GIVE_A_GPU = """
import fake_gpu, torch
from osmhedge.runtime import devices

devices.resolve_device = lambda name: torch.device("cpu" if name == "cpu" else "meta")
fake_gpu.gpu = fake_gpu.FakeGpu().__enter__()
"""


def test_a_dask_cluster(files, quick, start, free_port, wait_until, environment, tmp_path):
    """One cluster serves all the checks, as it takes seconds to start."""
    from distributed import Client

    address, cache = f"tcp://127.0.0.1:{free_port}", Cache(tmp_path / "cache")
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    start("dask", "scheduler", "--port", free_port, *local)
    workers = {
        name: start("dask", "worker", address, "--nthreads", 1, "--no-nanny", "--name", name, *local)
        for name in ("first", "second")
    }
    settings = [*quick, "grid.steps=20"]
    alone = results([*settings, "cache.enabled=false", "parallel.workers=1"], files)
    settings += [f"parallel.scheduler={address}", f"cache.dir={cache.folder}"]
    with Client(address, timeout=60, set_as_default=False) as client, ThreadPoolExecutor(1) as thread:
        client.wait_for_workers(2, timeout=60)

        # A worker that has loaded other code is refused before anything is trained.
        odd = list(client.nthreads())[:1]
        client.run(exec, TOGGLE_THE_SOURCE, {}, workers=odd)
        with pytest.raises(RunFailed, match=f"source {source.LOADED[::-1][:12]}"):
            results(settings, files)
        assert not cache.entries()
        client.run(exec, TOGGLE_THE_SOURCE, {}, workers=odd)
        with pytest.raises(InputError, match="On a Dask worker, device is 'cuda:63'"):
            results([*settings, "device=cuda:63"], files)

        # The jobs of a lost worker go to the other.
        def kill_a_busy_worker():
            wait_until(lambda: any(entry.dates >= 2 for entry in cache.entries()))
            busy = next(worker for worker, tasks in client.processing().items() if tasks)
            workers[client.scheduler_info()["workers"][busy]["name"]].kill()

        killed = thread.submit(kill_a_busy_worker)
        np.testing.assert_equal(results(settings, files), alone)
        killed.result()
        assert len(client.nthreads()) == 1

        # The worker's GPU is used though this machine has none, and its results are kept apart.
        client.submit(exec, GIVE_A_GPU, {}).result()
        results([*settings, "device=gpu", "grid.steps=2", "hedge.rebalances=[2]", "bounds=false"], files)
        assert client.submit(eval, "__import__('fake_gpu').gpu.share_on_device", {}).result() > 0.9
        assert (len(cache.of_remote_gpus.entries()), len(cache.entries()), cache.clear()) == (2, 4, 4)
