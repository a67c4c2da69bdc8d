"""Hydra's multirun over the stages, and the tables that compare its jobs."""

import math
import os
import pickle
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice, product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any
from unittest.mock import patch

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.core.utils import JobReturn, JobStatus
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from osmhedge.files.output import write_table
from osmhedge.inputs.atomic import atomic_file, atomic_folder
from osmhedge.inputs.errors import InputError, show, to_stderr
from osmhedge.workflow.errors import INTERRUPTED, RunFailed, exit_status
from osmhedge.workflow.plan import File, Plan, labels, prepare, with_files
from osmhedge.workflow.settings.composition import hydra_session, parse, reason, resolved
from osmhedge.workflow.settings.schema import ParallelSettings
from osmhedge.workflow.summary import lines_text, table_text

if TYPE_CHECKING:
    import pandas as pd

MAX_JOBS = 1000

_QUIET = ("hydra/job_logging=none", "hydra/hydra_logging=none", "hydra.output_subdir=null")
_SHARING_LAUNCHERS = ("JoblibLauncher", "LocalLauncher")
"""Those whose jobs run side by side on this machine."""
_SUMMARIES = {"risk": "summary.csv", "prices": "summary_prices.csv"}


@dataclass(frozen=True)
class _Outcome:
    folder: Path
    overrides: tuple[str, ...]
    tables: dict[str, "pd.DataFrame"]
    warnings: int


@dataclass(frozen=True)
class _Task:
    """One job, wherever the launcher runs it."""

    book: File
    market: File
    swept: tuple[str, ...]
    parent: int
    outcomes: Path
    """A job that succeeds leaves its outcome here. A launcher that loses one job returns nothing of any."""

    def __call__(self, config: DictConfig) -> None:
        from osmhedge.workflow.commands.runs import run
        from osmhedge.workflow.parallel import follow_parent

        hydra = HydraConfig.get()
        overrides, folder = tuple(hydra.overrides.task), Path(hydra.runtime.output_dir)
        shares = str(hydra.launcher._target_).endswith(_SHARING_LAUNCHERS)
        if os.getppid() == self.parent:
            follow_parent(self.parent)
        own = [text for text in overrides if text.partition("=")[0] in self.swept]

        def work() -> None:
            values = with_files(resolved(config), overrides, self.book, self.market)
            plan = Plan.of(values, labels(own), notify=lambda notice: None)
            if shares and plan.config.parallel == ParallelSettings():
                plan = replace(plan, config=replace(plan.config, parallel=ParallelSettings(workers=1)))
            found = run(plan, folder, progress=not shares).evaluation
            tables = {name: found.tables[name] for name in _SUMMARIES}
            with atomic_file(self.outcomes / str(hydra.job.num)) as draft:
                draft.write_bytes(pickle.dumps(_Outcome(folder, overrides, tables, len(found.warnings))))

        to_stderr(f"Job {hydra.job.num}: {' '.join(own)}")
        try:
            if exit_status(work) == INTERRUPTED:
                raise SystemExit(INTERRUPTED)
        except Exception:
            traceback.print_exc()


def sweep(overrides: Sequence[str], out: Path, book: File = None, market: File = None) -> "pd.DataFrame":
    """Check every job, run each into a numbered folder of `out`, and return the rows of summary.csv."""
    parsed = [override for override in parse(overrides) if not override.is_hydra_override()]
    swept = tuple(dict.fromkeys(o.get_key_element() for o in parsed if o.is_sweep_override()))
    if "${" in str(out.resolve()):
        raise InputError(f"--out is {out.resolve()}; expected a path without '${{', which Hydra would expand")
    folder = QuotedString(str(out.resolve()), Quote.single).with_quotes()
    arguments = [*_QUIET, "hydra.sweep.subdir=${hydra.job.num}", *overrides, f"hydra.sweep.dir={folder}"]
    with hydra_session() as hydra:
        count = _check_jobs(parsed, book, market)
        _check_launcher(hydra, arguments)
        with atomic_folder(out):
            pass  # Refuses a place that cannot be written.
        with TemporaryDirectory(prefix=".outcomes-", dir=out.resolve()) as home:
            _launch(hydra, _Task(book, market, swept, os.getpid(), Path(home)), arguments)
            done = {int(file.name): pickle.loads(file.read_bytes()) for file in Path(home).glob("[0-9]*")}
    tables = _summarise([done[job] for job in sorted(done)], swept, out)
    if failed := [str(job) for job in range(count) if job not in done]:
        raise RunFailed(f"{len(failed)} of {count} jobs failed: {', '.join(failed)}. Their logs say why.")
    return tables["risk"]


def _launch(hydra: Any, task: _Task, arguments: list[str]) -> None:
    """Return once no job is running, however they ended."""
    try:
        with _outliving_dead_jobs():
            hydra.multirun("config", task, arguments, False)
    except Exception as error:
        to_stderr(f"The launcher stopped: {reason(error)}")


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


def _check_jobs(overrides: Sequence[Override], book: File, market: File) -> int:
    """Returns how many there are."""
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
    return len(plans)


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


def _summarise(done: Sequence[_Outcome], swept: Sequence[str], out: Path) -> dict[str, "pd.DataFrame"]:
    import pandas as pd

    def labelled(outcome: _Outcome, name: str) -> "pd.DataFrame":
        values = dict(text.partition("=")[::2] for text in outcome.overrides)
        columns = {"job": outcome.folder.name, **{key.lstrip("+"): values[key] for key in swept}}
        table = outcome.tables[name]
        return pd.concat([pd.DataFrame(columns, index=table.index), table], axis=1)

    tables = {
        name: pd.concat([labelled(o, name) for o in done], ignore_index=True) for name in _SUMMARIES if done
    }
    with atomic_folder(out, replaces=tuple(_SUMMARIES.values())) as draft:
        for name, table in tables.items():
            write_table(table, draft / _SUMMARIES[name])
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
        print(f"Each job's results are in its folder of {out}. Compare them in {out / _SUMMARIES['risk']}")
    return tables
