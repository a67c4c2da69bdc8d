"""Tracking in a process of its own, as MLflow takes seconds to start, and more to make a database."""

import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TYPE_CHECKING

from osmhedge.inputs.errors import to_stderr
from osmhedge.workflow.plan import Plan
from osmhedge.workflow.tracking.run import get_ready, track

if TYPE_CHECKING:
    from osmhedge.workflow.evaluation import Evaluation

Tracker = Callable[["Evaluation", Path, Mapping[str, float]], None]


@contextmanager
def tracker(plan: Plan) -> Iterator[Tracker]:
    """`track` for this plan. Where a fork is safe and would save time, MLflow starts at once, in a child."""
    is_early = not {"torch", "mlflow"} & sys.modules.keys()
    if not (plan.config.tracking.enabled and is_early and sys.platform == "linux"):
        yield partial(track, plan)
        return
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    child = context.Process(target=_serve, args=(plan, theirs, ours))
    with theirs:
        child.start()

    def send(evaluation: "Evaluation", folder: Path, seconds: Mapping[str, float]) -> None:
        try:
            ours.send((evaluation, folder, seconds))
            ours.recv()
        except (EOFError, OSError):
            to_stderr("Warning: the process that was to tell MLflow has ended. The results are kept.")

    try:
        yield send
    finally:
        # It is never killed: a database that is half made would be ruined.
        ours.close()
        child.join()


def _serve(plan: Plan, pipe: Connection, parents_end: Connection) -> None:
    parents_end.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    get_ready(plan)
    with suppress(EOFError, OSError):
        track(plan, *pipe.recv())
        pipe.send(None)
