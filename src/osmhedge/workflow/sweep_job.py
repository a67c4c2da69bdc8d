"""One job of a sweep, wherever Hydra's launcher runs it."""

import math
import multiprocessing
import os
import pickle
import traceback
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from osmhedge.inputs.atomic import atomic_file
from osmhedge.inputs.errors import InputError, choices, show, to_stderr
from osmhedge.workflow.errors import INTERRUPTED, RunFailed, exit_status
from osmhedge.workflow.outputs.destination import Destination
from osmhedge.workflow.outputs.runs import of_run
from osmhedge.workflow.plan import File, labels, plan_of
from osmhedge.workflow.settings.composition import Composition, resolved
from osmhedge.workflow.settings.project import Project
from osmhedge.workflow.settings.schema import ParallelSettings
from osmhedge.workflow.tracking.metrics import figures

if TYPE_CHECKING:
    import pandas as pd

SUMMARIES = {"risk": "summary.csv", "prices": "summary_prices.csv"}

_SHARING_LAUNCHERS = ("JoblibLauncher", "LocalLauncher")
"""Those whose jobs run side by side on this machine."""


@dataclass(frozen=True)
class Outcome:
    folder: Path
    overrides: tuple[str, ...]
    tables: dict[str, "pd.DataFrame"]
    warnings: int
    objective: float


@dataclass(frozen=True)
class _Job:
    composition: Composition
    overrides: tuple[str, ...]
    folder: Path
    outcome: Path
    shares_the_machine: bool


@dataclass(frozen=True)
class _WhileSweeping(Destination):
    """A job on a cluster can outlive its sweep. It must not write among the results of the next one."""

    outcomes: Path = Path()

    def _settle(self, draft: Path) -> list[str]:
        if not self.outcomes.is_dir():
            raise RunFailed(f"This job's sweep has ended, so its results are not written to {self.folder}.")
        return super()._settle(draft)


@dataclass(frozen=True)
class Task:
    """What Hydra calls for each job."""

    project: Project
    book: File
    market: File
    backtest: bool
    swept: tuple[str, ...]
    force: bool
    parent: int
    outcomes: Path
    """A job that succeeds leaves its outcome here. A launcher that loses one job returns nothing of any."""
    parent_run: str | None
    """The sweep's MLflow run."""

    def __call__(self, config: DictConfig) -> float:
        """The job's `optimized_metric`. That of a job that fails is the worst that there could be."""
        hydra: Any = HydraConfig.get()
        outcome = self.outcomes / str(hydra.job.num)
        if not outcome.exists():
            with suppress(OSError):
                outcome.with_name(f"started-{outcome.name}").touch()
            self._start(config, hydra, outcome)
        if outcome.exists():
            return float(pickle.loads(outcome.read_bytes()).objective)
        return -math.inf if "maximize" in str(hydra.sweeper.get("direction")) else math.inf

    def _start(self, config: DictConfig, hydra: Any, outcome: Path) -> None:
        from osmhedge.workflow.parallel import follow_parent

        launcher = str(hydra.launcher._target_)
        self.project.make_importable()
        if os.getppid() == self.parent:
            follow_parent(self.parent)
        overrides, folder = tuple(hydra.overrides.task), Path(hydra.runtime.output_dir)
        composition = Composition(config, hydra, resolved(config))
        job = _Job(composition, overrides, folder, outcome, launcher.endswith(_SHARING_LAUNCHERS))
        to_stderr(f"Job {hydra.job.num}: {' '.join(self._own(job))}")
        # submitit gives each job a process of its own, which must get SLURM's signals itself.
        if "submitit" in launcher:
            self._attempt(job)
        elif self._in_a_child(job):
            to_stderr(f"Job {hydra.job.num} was killed, perhaps for lack of memory.")

    def _in_a_child(self, job: _Job) -> int:
        """A kill then costs this job alone. Returns the child's exit code."""
        from osmhedge.workflow.parallel import can_fork

        # A fork shares what this process has imported, which saves each job some seconds.
        for module in ("osmhedge.training.induction", "osmhedge.report.run") if can_fork() else ():
            import_module(module)
        context: Any = multiprocessing.get_context("fork" if can_fork() else "spawn")
        child = context.Process(target=self._attempt, args=(job, os.getpid()))
        child.start()
        try:
            child.join()
        except KeyboardInterrupt:
            child.kill()
            raise
        return child.exitcode

    def _attempt(self, job: _Job, parent: int | None = None) -> None:
        from osmhedge.workflow.parallel import follow_parent

        if parent is not None:
            follow_parent(parent)
        try:
            if exit_status(lambda: self._run(job)) == INTERRUPTED:
                raise SystemExit(INTERRUPTED)
        except Exception:
            traceback.print_exc()

    def _run(self, job: _Job) -> None:
        from osmhedge.workflow.commands.runs import run

        named = labels(self._own(job))
        plan = plan_of(job.composition, self.project, self.book, self.market, named, lambda notice: None)
        if job.shares_the_machine and plan.config.parallel == ParallelSettings():
            plan = replace(plan, config=replace(plan.config, parallel=ParallelSettings(workers=1)))
        destination = _WhileSweeping(
            **vars(of_run(plan, job.folder, self.backtest, self.force)), outcomes=self.outcomes
        )
        options = {"backtest": self.backtest, "progress": not job.shares_the_machine}
        found = run(plan, job.composition, destination, parent_run=self.parent_run, **options).evaluation
        tables = {name: found.tables[name] for name in SUMMARIES if name in found.tables}
        metrics, key = figures(found), plan.config.optimized_metric
        if key not in metrics and self.backtest:
            raise InputError(f"optimized_metric is {show(key)}; {choices(key, metrics)}")
        outcome = Outcome(job.folder, job.overrides, tables, len(found.warnings), metrics.get(key, math.nan))
        with atomic_file(job.outcome) as draft:
            draft.write_bytes(pickle.dumps(outcome))

    def _own(self, job: _Job) -> list[str]:
        return [text for text in job.overrides if text.partition("=")[0] in self.swept]
