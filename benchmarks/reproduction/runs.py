"""Sweeps and exact-Greeks backtests, each kept in a folder named by all the settings that determine it."""

import hashlib
import json
import shlex
import shutil
import time
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from osmhedge import __version__
from osmhedge.hedging.result import BacktestResult
from osmhedge.reference.exact import exact_pricer
from osmhedge.workflow import stages
from osmhedge.workflow.plan import Plan, prepare
from osmhedge.workflow.sweep import sweep
from reproduction.studies import Case, Study

_NOT_IN_RESULTS = ("tracking", "cache", "parallel", "hydra")


@dataclass(frozen=True)
class Outcome:
    case: Case
    ours: BacktestResult
    exact: BacktestResult | None
    """At the rebalancings of the paper's table only, on the same paths."""


@dataclass(frozen=True)
class Runs:
    work: Path
    overrides: tuple[str, ...] = ()
    """Added to every run's."""

    def complete(self, study: Study) -> None:
        """Run what is missing: one sweep for the cases that share their rebalancings, then exact Greeks."""
        start = time.perf_counter()
        self.work.mkdir(parents=True, exist_ok=True)
        distinct = {self.folder(study, case): case for case in study.cases}
        missing = [case for folder, case in distinct.items() if not folder.is_dir()]
        for rebalances in dict.fromkeys(case.rebalances for case in missing):
            self._sweep(study, [case for case in missing if case.rebalances == rebalances])
        for case in study.cases:
            if (folder := self._exact_folder(study, case)) and not (folder / "backtest.json").is_file():
                print(f"Exact Greeks: {study.name}, {case.label}", flush=True)
                self._exact(study, case).save(folder)
        print(f"{study.title}: complete after {time.perf_counter() - start:.0f} s", flush=True)

    def outcome(self, study: Study, case: Case) -> Outcome:
        exact = self._exact_folder(study, case)
        ours = BacktestResult.load(self.folder(study, case) / "backtest")
        return Outcome(case, ours, exact and BacktestResult.load(exact))

    def _sweep(self, study: Study, cases: list[Case]) -> None:
        arguments = self._arguments(study, *cases)
        print(f"osmhedge sweep {shlex.join(arguments)}", flush=True)
        with TemporaryDirectory(prefix="sweep-", dir=self.work) as out:
            try:
                sweep(arguments, Path(out))
            finally:
                # A job's results appear all at once, so those that finished outlast a failure or Ctrl-C.
                for number, case in enumerate(cases):
                    if (job := Path(out, str(number))).joinpath("risk.csv").is_file():
                        shutil.move(job, self.folder(study, case))
                        print(f"Moved job {number} to {self.folder(study, case)}")

    def _exact(self, study: Study, case: Case) -> BacktestResult:
        arguments = self._arguments(study, case)
        # Paths depend on their dates, so these keep the dates of all the run's rebalancings.
        scenarios = stages.simulate(_plan(arguments))
        plan = _plan((*arguments, *study.exact))
        plan = replace(plan, hedge=plan.hedge.model_copy(update={"rebalances": (study.rebalances,)}))
        return stages.hedge(plan, exact_pricer(plan.book, plan.market, plan.config.grid.steps), scenarios)

    def _arguments(self, study: Study, *cases: Case) -> tuple[str, ...]:
        return (
            *study.overrides,
            f"{study.key}={','.join(str(case.value) for case in cases)}",
            f"hedge.rebalances=[{','.join(map(str, cases[0].rebalances))}]",
            *self.overrides,
        )

    def folder(self, study: Study, case: Case) -> Path:
        config = _plan(self._arguments(study, case)).config.shareable()
        settings = {key: value for key, value in config.items() if key not in _NOT_IN_RESULTS}
        digest = hashlib.sha256(json.dumps([__version__, settings], sort_keys=True).encode()).hexdigest()
        return self.work / f"{Path(config['book']['file']).stem}-{digest[:12]}"

    def _exact_folder(self, study: Study, case: Case) -> Path | None:
        if study.exact is None or not case.tabled:
            return None
        return self.folder(study, case) / f"exact-N{study.rebalances}"


@cache
def _plan(arguments: tuple[str, ...]) -> Plan:
    return prepare(arguments)
