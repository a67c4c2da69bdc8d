"""A whole run in one process."""

import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from osmhedge.workflow import stages
from osmhedge.workflow.outputs.destination import Destination
from osmhedge.workflow.plan import Plan
from osmhedge.workflow.settings.hedge import remember
from osmhedge.workflow.tracking.beside import Tracker
from osmhedge.workflow.tracking.run import track


@dataclass(frozen=True)
class Finished:
    evaluation: stages.Evaluation
    seconds: dict[str, float]
    """By stage."""


def run(
    plan: Plan,
    out: Destination,
    *,
    backtest: bool = True,
    progress: bool = True,
    tracker: Tracker | None = None,
) -> Finished:
    """Run the stages, replace the results in `out` if all succeed, and tell MLflow."""
    seconds: dict[str, float] = {}

    @contextmanager
    def timed(stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        seconds[stage] = time.perf_counter() - start

    stages.solver_of(plan.config)
    with TemporaryDirectory(prefix="osmhedge-") as copy:
        with out.draft() as draft:
            # Scenarios are only a recipe until they are walked, so this costs nothing and refuses early.
            scenarios = stages.simulate(plan) if backtest else None
            with timed("train"):
                pricer = stages.train(plan, progress)
            pricer.save(draft / "model")
            remember(plan.hedge, draft / "model")
            result = None
            if scenarios is not None:
                with timed("hedge"):
                    result = stages.hedge(plan, pricer, scenarios, progress)
                result.save(draft / "backtest")
            with timed("evaluate"):
                evaluation = stages.evaluate(plan, pricer, result, draft)
            if plan.config.tracking.enabled:
                # Another run may replace `out` at any moment, so MLflow gets this run's files from a copy.
                shutil.copytree(draft, copy, dirs_exist_ok=True, ignore=shutil.ignore_patterns("backtest"))
        (tracker or partial(track, plan))(evaluation, Path(copy), seconds)
    return Finished(evaluation, seconds)
