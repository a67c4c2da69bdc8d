import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from osmhedge.cli import main
from osmhedge.workflow.parallel import can_fork

BOOK = """id,payoff,type,underlyings,strike,maturity,exercise,quantity
call,vanilla,call,AAA,105,0.5,european,-100
=1+1 <b>,vanilla,put,BBB,26,1,2,40
"""
MARKET = """rate: 0.04
assets:
  - {name: AAA, spot: 100, vol: 0.25, dividend: 0.02, drift: 0.06}
  - {name: BBB, spot: 25, vol: 0.40}
correlation: correlation.csv
"""


@pytest.fixture(scope="session")
def quick():
    """Overrides that make a run take a second or two."""
    solver = ["solver.width=8", "solver.points=256", "solver.iterations=1", "solver.evaluations=4096"]
    hedge = ["hedge.paths=256", "hedge.rebalances=[2,4]", "hedge.stress_paths=0"]
    return [*solver, "grid.steps=4", *hedge, "tracking.enabled=false"]


@pytest.fixture(scope="session")
def write_inputs():
    def write(folder):
        folder.mkdir(exist_ok=True)
        (folder / "book.csv").write_text(BOOK)
        (folder / "market.yaml").write_text(MARKET)
        (folder / "correlation.csv").write_text(",AAA,BBB\nAAA,1,0.3\nBBB,0.3,1\n")
        return ["--book", str(folder / "book.csv"), "--market", str(folder / "market.yaml")]

    return write


@pytest.fixture
def files(write_inputs, tmp_path):
    return write_inputs(tmp_path / "my inputs, ${1}")


@pytest.fixture(scope="session")
def finished(write_inputs, quick, tmp_path_factory):
    """The results of one run on the small book, which is also logged to MLflow and registered."""
    home = tmp_path_factory.mktemp("finished")
    tracking = ["tracking.enabled=true", "tracking.experiment=finished", "tracking.register_as=small-book"]
    settings = [*quick, "hedge.stress_paths=16", *tracking]
    assert main(["run", *write_inputs(home), "--out", str(home / "out"), *settings]) == 0
    return home / "out"


@pytest.fixture
def no_report(monkeypatch):
    """Its figures take most of a small run's time."""
    monkeypatch.setattr("osmhedge.report.run.write_run_report", lambda *_: [])


@pytest.fixture
def cli(capfd):
    def run(*arguments):
        capfd.readouterr()
        status = main([str(argument) for argument in arguments])
        out, err = capfd.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def environment():
    """With this Python's scripts first on the PATH, as in an activated venv."""
    return {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


@pytest.fixture
def start(environment, tmp_path):
    """Start a command in its own process group. It and its children end with the test."""
    started = []

    def run(*arguments, **options):
        options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": tmp_path, **options}
        # A shell's background job, and all that it starts, would ignore Ctrl-C.
        options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
        started.append(
            psutil.Popen(list(map(str, arguments)), env=environment, start_new_session=True, **options)
        )
        return started[-1]

    yield run
    for process in started:
        with suppress(psutil.NoSuchProcess):
            for member in [process, *process.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
        process.communicate()


@pytest.fixture
def start_forked(start):
    """Start an osmhedge command in its own process group. A fork is spared the seconds of its imports."""
    forks = []

    def run(*arguments):
        if not can_fork():
            return start("osmhedge", *arguments)
        if not (pid := os.fork()):
            try:
                os.setsid()
                signal.signal(signal.SIGINT, signal.default_int_handler)
                main([str(argument) for argument in arguments])
            finally:
                os._exit(0)
        forks.append(psutil.Process(pid))
        return forks[-1]

    yield run
    for process in forks:
        with suppress(psutil.NoSuchProcess):
            process.kill()
            process.wait()


@pytest.fixture
def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="session")
def wait_until():
    def wait(condition, seconds=120):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, "timed out"
            time.sleep(0.02)

    return wait
