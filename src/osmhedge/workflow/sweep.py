"""Hydra's multirun over the stages, and the tables that compare its jobs."""

import math
import os
import pickle
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice, product
from pathlib import Path
from typing import TYPE_CHECKING, Any
from unittest.mock import patch

from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.core.utils import JobReturn, JobStatus
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf.errors import OmegaConfBaseException

from osmhedge.files.output import write_table
from osmhedge.inputs.atomic import workspace
from osmhedge.inputs.errors import InputError, show, to_stderr
from osmhedge.workflow.errors import RunFailed
from osmhedge.workflow.outputs import kinds
from osmhedge.workflow.outputs.destination import Destination
from osmhedge.workflow.outputs.runs import of_run
from osmhedge.workflow.plan import File, Plan, prepare
from osmhedge.workflow.settings.composition import hydra_session, parse, reason
from osmhedge.workflow.summary import lines_text, table_text
from osmhedge.workflow.sweep_job import SUMMARIES, Outcome, Task

if TYPE_CHECKING:
    import pandas as pd

MAX_JOBS = 1000

_QUIET = ("hydra/job_logging=none", "hydra/hydra_logging=none", "hydra.output_subdir=null")
_MOST_LAUNCHES = 3
_MULTIRUN, _OUTCOMES = "multirun.yaml", "outcomes"


def sweep(
    overrides: Sequence[str], out: Path, book: File = None, market: File = None, force: bool = False
) -> "pd.DataFrame":
    """Check every job, run each into a numbered folder of `out`, and return the rows of summary.csv.

    The results of an earlier sweep there are deleted before the first job starts, so the two never mix.
    """
    parsed = [override for override in parse(overrides) if not override.is_hydra_override()]
    swept = tuple(dict.fromkeys(o.get_key_element() for o in parsed if o.is_sweep_override()))
    if "${" in str(out.resolve()):
        raise InputError(f"--out is {out.resolve()}; expected a path without '${{', which Hydra would expand")
    folder = QuotedString(str(out.resolve()), Quote.single).with_quotes()
    arguments = [*_QUIET, "hydra.sweep.subdir=${hydra.job.num}", *overrides, f"hydra.sweep.dir={folder}"]
    with hydra_session() as hydra:
        plans = _check_jobs(parsed, book, market)
        _check_launcher(hydra, arguments)
        inputs = {path for plan in plans for path in plan.inputs}
        summaries = Destination(out, kinds.SWEEP, kinds.SWEEP.files, inputs, force, is_shared=True)
        destinations = [summaries, *_job_destinations(plans, summaries)]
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
            _launch(hydra, Task(book, market, swept, force, os.getpid(), outcomes), arguments)
            done = {int(file.name): pickle.loads(file.read_bytes()) for file in outcomes.glob("[0-9]*")}
            tables = _summarise([done[job] for job in sorted(done)], swept, summaries)
    if failed := [str(job) for job in range(len(plans)) if job not in done]:
        raise RunFailed(
            f"{len(failed)} of {len(plans)} jobs failed: {', '.join(failed)}. Their logs say why."
        )
    return tables["risk"]


def _job_destinations(plans: Sequence[Plan], summaries: Destination) -> Iterator[Destination]:
    """Those of this sweep's jobs, and of any further jobs that an earlier sweep left."""
    out = summaries.folder
    for number in range(MAX_JOBS if (out / _MULTIRUN).exists() else len(plans)):
        names = of_run(plans[number], out).names if number < len(plans) else ()
        yield Destination(out / str(number), kinds.RUN, names, summaries.inputs, summaries.force)


def _launch(hydra: Any, task: Task, arguments: list[str]) -> None:
    """Return once no job is running, however they ended."""
    for _ in range(_MOST_LAUNCHES):
        try:
            with _outliving_dead_jobs():
                hydra.multirun("config", task, arguments, False)
            return
        except Exception as error:
            to_stderr(f"The launcher stopped: {reason(error)}")
            # joblib stops all its workers if one is killed. Another launch runs the jobs that are left.
            if not isinstance(error, BrokenExecutor):
                return


@contextmanager
def _outliving_dead_jobs() -> Iterator[None]:
    """Hydra's submitit launcher would stop waiting for the others at the first job that is killed."""
    try:
        from submitit import Job
        from submitit.core.utils import UncompletedJobError
    except ImportError:
        yield
        return
    own_results = Job.results

    def results(job: Any) -> list[JobReturn]:
        try:
            return own_results(job)
        except UncompletedJobError:
            to_stderr(f"submitit's job {job.job_id} was killed, or ran out of time. See {job.paths.stderr}")
            return [JobReturn(status=JobStatus.COMPLETED)]

    with patch.object(Job, "results", results):
        yield


def _check_jobs(overrides: Sequence[Override], book: File, market: File) -> list[Plan]:
    choices = [_choices(override) for override in overrides]
    if math.prod(map(len, choices)) > MAX_JOBS:
        raise InputError(f"The sweep has more jobs than the limit of {MAX_JOBS:,}")
    faults: dict[str, None] = {}
    notices: dict[str, None] = {}
    plans = []
    for job in product(*choices):
        try:
            plans.append(prepare(job, book, market, notices.setdefault))
        except InputError as error:
            faults |= dict.fromkeys(error.faults)
    if faults:
        raise InputError(*faults)
    for notice in notices:
        to_stderr(notice)
    from osmhedge.workflow.stages import solver_of

    for plan in plans:
        solver_of(plan.config)
    return plans


def _choices(override: Override) -> list[str]:
    if not override.is_sweep_override():
        return [str(override.input_line)]
    if not (override.is_choice_sweep() or override.is_range_sweep()) or "glob(" in str(override.input_line):
        raise InputError(
            f"The override {show(override.input_line)} cannot be swept; expected a,b,c or range(a,b)"
        )
    values = islice(override.sweep_string_iterator(), MAX_JOBS + 1)
    choices = [f"{override.get_key_element()}={value}" for value in values]
    if not choices:
        raise InputError(f"The override {show(override.input_line)} has no values; expected at least one")
    return choices


def _check_launcher(hydra: Any, arguments: list[str]) -> None:
    try:
        hydra.compose_config("config", arguments, RunMode.MULTIRUN)
    except (HydraException, OmegaConfBaseException) as error:
        hint = ""
        if "Could not find 'hydra/launcher/submitit" in str(error):
            hint = ". Install osmhedge with its `slurm` extra."
        elif "Could not override" in str(error) and "hydra." not in str(error):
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
        name: pd.concat([labelled(o, name) for o in done], ignore_index=True) for name in SUMMARIES if done
    }
    with replace(summaries, names=SUMMARIES.values()).draft() as draft:
        if (out / _MULTIRUN).is_file():  # Hydra wrote it. This puts it on the record.
            (out / _MULTIRUN).replace(draft / _MULTIRUN)
        for name, table in tables.items():
            write_table(table, draft / SUMMARIES[name])
    if done:
        shown = [
            *tables["risk"].columns[: 1 + len(swept)],
            "strategy",
            "rebalances",
            "variance",
            "var95",
            "es99",
        ]
        print(f"Hedged PnL, as a share of the gross premium\n{table_text(tables['risk'][shown], 3)}\n")
        if warned := [f"{o.warnings} in {o.folder / 'report.html'}" for o in done if o.warnings]:
            print(f"Warnings\n{lines_text(warned)}\n")
        print(f"Each job's results are in its folder of {out}. Compare them in {out / SUMMARIES['risk']}")
    return tables
