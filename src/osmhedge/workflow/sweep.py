"""Hydra's multirun over the stages, and the tables that compare its jobs."""

import math
import os
import pickle
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice, product
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.core.utils import JobReturn, JobStatus
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf.errors import OmegaConfBaseException

from osmhedge.files.tables.output import write_table
from osmhedge.inputs.atomic import workspace
from osmhedge.inputs.errors import InputError, show, to_stderr
from osmhedge.workflow.errors import RunFailed
from osmhedge.workflow.job_log import logging_restored, without_password
from osmhedge.workflow.outputs import kinds
from osmhedge.workflow.outputs.destination import Destination
from osmhedge.workflow.outputs.runs import of_run
from osmhedge.workflow.plan import File, Plan, prepare
from osmhedge.workflow.settings.composition import compose, hydra_session, parse, reason
from osmhedge.workflow.settings.project import Project
from osmhedge.workflow.summary import lines_text, table_text
from osmhedge.workflow.sweep_job import SUMMARIES, Outcome, Task, worst_objective
from osmhedge.workflow.tracking.tracker import Opening, tracking

if TYPE_CHECKING:
    import pandas as pd

MAX_JOBS = 1000

_SETTINGS = ("hydra/hydra_logging=none", "hydra.sweep.subdir=${hydra.job.num}")
_FIXED = ("hydra.output_subdir=null",)
"""Hydra is not to write .hydra/, because each job writes it together with its results."""
_MOST_LAUNCHES = 3
_SHOWN_MEASURES = ("variance", "var95", "es99")
_MULTIRUN, _OUTCOMES = "multirun.yaml", "outcomes"
_HYDRA_FILES = (_MULTIRUN, "optimization_results.yaml")
"""The files that Hydra and its sweepers write."""


def sweep(
    overrides: Sequence[str],
    out: Path | None = None,
    book: File = None,
    market: File = None,
    force: bool = False,
    project: Project = Project(),
    backtest: bool = True,
) -> "pd.DataFrame":
    """Check every job, run each into a numbered folder of `out`, and return the rows of summary.csv.

    The results of an earlier sweep there are deleted before the first job starts, so the two never mix.
    """
    with hydra_session(project) as hydra:
        settings = _hydra_settings(hydra, project, overrides)
        out = out or Path(settings.sweep.dir)
        if "${" in str(out.resolve()):
            raise InputError(
                f"--out is {out.resolve()}; expected a path without '${{', which Hydra would expand"
            )
        configured = [f"{key}={text}" for key, text in (settings.sweeper.params or {}).items()]
        by_key = {x.get_key_element(): x for x in _job_overrides(hydra, [*configured, *overrides])}
        swept = {key: override for key, override in by_key.items() if override.is_sweep_override()}
        if settings.sweeper._target_.endswith("BasicSweeper"):
            plans = _check_jobs(list(by_key.values()), book, market, project)
        else:
            # Other sweepers choose the swept values as they go, so only the fixed ones can be checked.
            plans = _check_jobs([x for key, x in by_key.items() if key not in swept], book, market, project)
            plans *= min(settings.sweeper.get("n_trials", 1), MAX_JOBS)
        inputs = {path for plan in plans for path in plan.inputs}
        summaries = Destination(
            out, kinds.SWEEP, [*SUMMARIES.values(), *_HYDRA_FILES], inputs, force, is_shared=True
        )
        destinations = [summaries, *_job_destinations(plans, summaries, backtest)]
        for destination in destinations:
            destination.check()
        with workspace(out.resolve(), out / _OUTCOMES) as home:
            if len(list(out.glob(f".{_OUTCOMES}.*"))) > 1:
                raise InputError(
                    f"Another sweep is writing to {out}. Wait for it, or write to another place."
                )
            for destination in reversed(destinations):
                destination.clear()
            (outcomes := home / _OUTCOMES).mkdir()  # `home` itself is locked.
            with tracking(_parent_run(plans, swept)) as tracker:
                task = Task(
                    project, book, market, backtest, [*swept], force, os.getpid(), outcomes, tracker.run_id()
                )
                folder = QuotedString(str(out.resolve()), Quote.single).with_quotes()
                with _outliving_dead_jobs(worst_objective(settings)), logging_restored():
                    _launch(hydra, task, [*_SETTINGS, *overrides, f"hydra.sweep.dir={folder}", *_FIXED])
                done = {int(file.name): pickle.loads(file.read_bytes()) for file in outcomes.glob("[0-9]*")}
                tables = _summarise([done[job] for job in sorted(done)], [*swept], summaries)
                count = max(len(plans), len(list(outcomes.glob("started-*"))))
                if failed := [str(job) for job in range(count) if job not in done]:
                    raise RunFailed(
                        f"{len(failed)} of {count} jobs failed: {', '.join(failed)}. Their logs say why."
                    )
    return tables["risk" if backtest else "prices"]


def _parent_run(plans: Sequence[Plan], swept: Mapping[str, Override]) -> Opening:
    """The run under which the jobs' runs are nested. There is none if they go to different experiments."""
    settings = plans[0].config.tracking
    places = {(x.enabled, x.uri, x.experiment) for x in (plan.config.tracking for plan in plans)}
    name = f"sweep of {', '.join(swept)}" if swept else "sweep"
    params = {key.lstrip("+"): str(x.input_line).partition("=")[2] for key, x in swept.items()}
    return Opening(
        settings.model_copy(update={"enabled": settings.enabled and len(places) == 1}), name, params
    )


def _job_destinations(plans: Sequence[Plan], summaries: Destination, backtest: bool) -> Iterator[Destination]:
    """The folders of this sweep's jobs, and of any further jobs that an earlier sweep left."""
    out = summaries.folder
    for number in range(MAX_JOBS if (out / _MULTIRUN).exists() else len(plans)):
        names = of_run(plans[number], out, backtest).names if number < len(plans) else ()
        yield Destination(out / str(number), kinds.RUN, names, summaries.inputs, summaries.force)


def _launch(hydra: Any, task: Task, arguments: list[str]) -> None:
    """Run Hydra's multirun, and return once no job is running, however they ended."""
    for _ in range(_MOST_LAUNCHES):
        try:
            hydra.multirun(task.project.config_name, task, arguments, False)
            return
        except Exception as error:
            to_stderr(f"The launcher stopped: {reason(error)}")
            # joblib stops all its workers if one is killed. Another launch runs the jobs that are left.
            if not isinstance(error, BrokenExecutor):
                return


@contextmanager
def _outliving_dead_jobs(objective: float) -> Iterator[None]:
    """Within the block, a submitit job that was killed returns `objective`.

    Hydra's launcher would stop waiting for the other jobs, and it gives its caller no handle on them.
    """
    try:
        from submitit import Job
        from submitit.core.utils import UncompletedJobError
    except ImportError:
        yield
        return
    submitits_results = Job.results

    def results(job: Any) -> list[JobReturn]:
        try:
            return submitits_results(job)
        except UncompletedJobError:
            to_stderr(f"submitit's job {job.job_id} was killed, or ran out of time. See {job.paths.stderr}")
            return [JobReturn(status=JobStatus.COMPLETED, _return_value=objective)]

    Job.results = results  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        Job.results = submitits_results  # type: ignore[method-assign]


def _job_overrides(hydra: Any, overrides: Sequence[str]) -> list[Override]:
    return [override for override in parse(overrides, hydra) if not override.is_hydra_override()]


def _check_jobs(overrides: Sequence[Override], book: File, market: File, project: Project) -> list[Plan]:
    choices = [_choices(override) for override in overrides]
    if math.prod(map(len, choices)) > MAX_JOBS:
        raise InputError(f"The sweep has more jobs than the limit of {MAX_JOBS:,}")
    faults: dict[str, None] = {}
    notices: dict[str, None] = {}
    plans = []
    for job in product(*choices):
        try:
            plans.append(prepare(job, book, market, notices.setdefault, project))
        except InputError as error:
            faults |= dict.fromkeys(error.faults)
    if faults:
        raise InputError(*faults)
    for notice in notices:
        to_stderr(notice)
    from osmhedge.workflow.stages import callbacks_of, solver_of

    for plan in plans:
        solver_of(plan.config)
        callbacks_of(plan.config)
    return plans


def _choices(override: Override) -> list[str]:
    if not override.is_sweep_override():
        return [str(override.input_line)]
    if override.is_interval_sweep():
        raise InputError(
            f"The override {show(override.input_line)} cannot be swept; expected a,b,c, range(a,b), "
            "glob(*) or hydra/sweeper=optuna"
        )
    values = islice(override.sweep_string_iterator(), MAX_JOBS + 1)
    choices = [f"{override.get_key_element()}={value}" for value in values]
    if not choices:
        raise InputError(f"The override {show(override.input_line)} has no values; expected at least one")
    return choices


def _hydra_settings(hydra: Any, project: Project, overrides: Sequence[str]) -> Any:
    given = _job_overrides(hydra, overrides)
    try:
        whole = hydra.compose_config(project.config_name, list(overrides), RunMode.MULTIRUN)
        HydraConfig.instance().cfg = whole  # For any ${hydra:...} in the name of the sweep's folder.
        return whole.hydra
    except (HydraException, OmegaConfBaseException) as error:
        # If the first job has the fault too, composing that job alone words it better.
        compose([_choices(x)[0] for x in given if not x.is_interval_sweep()], project)
        hint = ""
        if "Could not override" in str(error) and "hydra." not in str(error):
            hint = ". If the key belongs to a swept experiment or solver, write it as ++KEY=VALUE."
        raise InputError(f"The overrides cannot be applied: {reason(error)}{hint}") from None


def _summarise(
    done: Sequence[Outcome], swept: Sequence[str], summaries: Destination
) -> dict[str, "pd.DataFrame"]:
    import pandas as pd

    out = summaries.folder

    def labelled(outcome: Outcome, name: str) -> "pd.DataFrame":
        values = dict(text.partition("=")[::2] for text in outcome.overrides)
        columns = {"job": outcome.folder.name, **{key.lstrip("+"): values[key] for key in swept}}
        table = outcome.tables[name]
        return pd.concat([pd.DataFrame(columns, index=table.index), table], axis=1)

    tables = {
        name: pd.concat([labelled(o, name) for o in done], ignore_index=True)
        for name in (done[0].tables if done else ())
    }
    with replace(summaries, names=SUMMARIES.values()).draft() as draft:
        # Hydra's files pass through the draft too, so that the folder's record has their checksums.
        for file in filter(Path.is_file, map(out.joinpath, _HYDRA_FILES)):
            (draft / file.name).write_text(without_password(file.read_text("utf-8")), encoding="utf-8")
            file.unlink()
        for name, table in tables.items():
            write_table(table, draft / SUMMARIES[name])
    if "risk" in tables:
        shown = ["job", *(key.lstrip("+") for key in swept), "strategy", "rebalances", *_SHOWN_MEASURES]
        print(f"Hedged PnL, as a share of the gross premium\n{table_text(tables['risk'][shown], 3)}\n")
    if done:
        if warned := [f"{o.warnings} in {o.folder / 'report.html'}" for o in done if o.warnings]:
            print(f"Warnings\n{lines_text(warned)}\n")
        summary = out / SUMMARIES[next(iter(tables))]
        print(f"Each job's results are in its folder of {out}. Compare them in {summary}")
    return tables
