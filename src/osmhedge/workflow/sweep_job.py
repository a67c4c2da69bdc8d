"""One job of a sweep, wherever Hydra's launcher runs it."""

import math
import os
import pickle
import traceback
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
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
from osmhedge.workflow.plan import File, choose_files, plan_of
from osmhedge.workflow.settings.composition import Composition, resolved
from osmhedge.workflow.settings.project import Project
from osmhedge.workflow.settings.schema import ParallelSettings
from osmhedge.workflow.tracking.metrics import figures

if TYPE_CHECKING:
    import pandas as pd

SUMMARIES = {"risk": "summary.csv", "prices": "summary_prices.csv"}

_SHARING_LAUNCHERS = ("JoblibLauncher", "LocalLauncher")
"""The launchers whose jobs run side by side on this machine."""


@dataclass(frozen=True)
class Outcome:
    """What a finished job leaves for its sweep's summaries."""

    folder: Path
    overrides: tuple[str, ...]
    tables: dict[str, "pd.DataFrame"]
    warnings: int
    objective: float


def worst_objective(hydra: Any) -> float:
    """What a job that fails returns to the sweeper in Hydra's settings."""
    return -math.inf if "maximize" in str(hydra.sweeper.get("direction")) else math.inf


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
    swept: Sequence[str]
    force: bool
    parent: int
    """The id of the sweep's process."""
    outcomes: Path
    """A job that succeeds leaves its outcome here. A launcher that loses one job returns nothing of any."""
    parent_run: str | None
    """The sweep's MLflow run."""

    def __call__(self, config: DictConfig) -> float:
        """Run the job, unless an earlier launch finished it, and return its `optimized_metric`."""
        hydra: Any = HydraConfig.get()
        outcome = self.outcomes / str(hydra.job.num)
        if not outcome.exists():
            with suppress(OSError):
                outcome.with_name(f"started-{outcome.name}").touch()
            self._start(Composition(config, hydra, resolved(config)), outcome)
        if outcome.exists():
            return float(pickle.loads(outcome.read_bytes()).objective)
        return worst_objective(hydra)

    def _start(self, job: Composition, outcome: Path) -> None:
        """Run the job in a child process, so that a kill costs this job alone."""
        from osmhedge.workflow.parallel import LocalProcesses, can_fork, follow_parent

        self.project.make_importable()
        if os.getppid() == self.parent:
            follow_parent(self.parent)
        to_stderr(f"Job {outcome.name}: {' '.join(self._swept_overrides(job))}")
        # submitit gives each job a process already, which must get SLURM's signals itself.
        if "submitit" in job.hydra.launcher._target_:
            self._attempt(job, outcome)
            return
        # A fork shares what this process has imported, which saves each job some seconds.
        for module in ("osmhedge.training.induction", "osmhedge.report.run") if can_fork() else ():
            import_module(module)
        try:
            list(LocalProcesses(1, fewest_jobs=1)(partial(self._attempt, job), [outcome]))
        except RunFailed:
            to_stderr(f"Job {outcome.name} was killed, perhaps for lack of memory.")

    def _attempt(self, job: Composition, outcome: Path) -> None:
        try:
            if exit_status(lambda: self._run(job, outcome)) == INTERRUPTED:
                raise SystemExit(INTERRUPTED)
        except Exception:
            traceback.print_exc()

    def _run(self, job: Composition, outcome: Path) -> None:
        from osmhedge.workflow.commands.runs import run

        choose_files(job, self.project, self.book, self.market)
        plan = plan_of(job, self._swept_overrides(job), lambda notice: None)
        shares_the_machine = job.hydra.launcher._target_.endswith(_SHARING_LAUNCHERS)
        if shares_the_machine and plan.config.parallel == ParallelSettings():
            plan = replace(plan, config=replace(plan.config, parallel=ParallelSettings(workers=1)))
        folder = Path(job.hydra.runtime.output_dir)
        out = _WhileSweeping(**vars(of_run(plan, folder, self.backtest, self.force)), outcomes=self.outcomes)
        evaluation, _ = run(plan, job, out, self.backtest, not shares_the_machine, self.parent_run)
        tables = {name: evaluation.tables[name] for name in SUMMARIES if name in evaluation.tables}
        metrics, key = figures(evaluation), plan.config.optimized_metric
        if key not in metrics and self.backtest:
            raise InputError(f"optimized_metric is {show(key)}; {choices(key, metrics)}")
        overrides, objective = tuple(job.overrides), metrics.get(key, math.nan)
        finished = Outcome(folder, overrides, tables, len(evaluation.warnings), objective)
        with atomic_file(outcome) as draft:
            draft.write_bytes(pickle.dumps(finished))

    def _swept_overrides(self, job: Composition) -> list[str]:
        return [text for text in job.overrides if text.partition("=")[0] in self.swept]
