"""One job of a sweep, wherever Hydra's launcher runs it."""

import multiprocessing
import os
import pickle
import traceback
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from osmhedge.inputs.atomic import atomic_file
from osmhedge.inputs.errors import to_stderr
from osmhedge.workflow.errors import INTERRUPTED, RunFailed, exit_status
from osmhedge.workflow.outputs.destination import Destination
from osmhedge.workflow.outputs.runs import of_run
from osmhedge.workflow.plan import File, Plan, labels, with_files
from osmhedge.workflow.settings.composition import resolved
from osmhedge.workflow.settings.schema import ParallelSettings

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


@dataclass(frozen=True)
class _Job:
    values: dict[str, Any]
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

    book: File
    market: File
    swept: tuple[str, ...]
    force: bool
    parent: int
    outcomes: Path
    """A job that succeeds leaves its outcome here. A launcher that loses one job returns nothing of any."""

    def __call__(self, config: DictConfig) -> None:
        from osmhedge.workflow.parallel import follow_parent

        hydra = HydraConfig.get()
        launcher, outcome = str(hydra.launcher._target_), self.outcomes / str(hydra.job.num)
        if outcome.exists():
            return
        if os.getppid() == self.parent:
            follow_parent(self.parent)
        overrides, folder = tuple(hydra.overrides.task), Path(hydra.runtime.output_dir)
        job = _Job(resolved(config), overrides, folder, outcome, launcher.endswith(_SHARING_LAUNCHERS))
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

        values = with_files(job.values, job.overrides, self.book, self.market)
        plan = Plan.of(values, labels(self._own(job)), notify=lambda notice: None)
        if job.shares_the_machine and plan.config.parallel == ParallelSettings():
            plan = replace(plan, config=replace(plan.config, parallel=ParallelSettings(workers=1)))
        destination = _WhileSweeping(
            **vars(of_run(plan, job.folder, force=self.force)), outcomes=self.outcomes
        )
        found = run(plan, destination, progress=not job.shares_the_machine).evaluation
        tables = {name: found.tables[name] for name in SUMMARIES}
        with atomic_file(job.outcome) as draft:
            draft.write_bytes(pickle.dumps(Outcome(job.folder, job.overrides, tables, len(found.warnings))))

    def _own(self, job: _Job) -> list[str]:
        return [text for text in job.overrides if text.partition("=")[0] in self.swept]
