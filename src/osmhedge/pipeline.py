"""The one entry of the scripts in pipeline/. Users' projects keep copies of those, so `main` never moves."""

import hashlib
import json
import sys
import time
from argparse import ArgumentParser, Namespace
from pathlib import Path

from osmhedge.inputs.atomic import atomic_file, atomic_folder
from osmhedge.inputs.errors import to_stderr
from osmhedge.runtime.startup import prepare_process
from osmhedge.workflow import dvc_checks
from osmhedge.workflow.dvc_project import (
    BACKTEST,
    CODE,
    MODEL,
    PARAMS,
    RESULTS,
    SCENARIOS,
    STATES,
    project_config,
    project_plan,
)
from osmhedge.workflow.errors import exit_status
from osmhedge.workflow.outputs import kinds
from osmhedge.workflow.outputs.runs import of_stage
from osmhedge.workflow.plan import Plan
from osmhedge.workflow.settings.composition import read_params
from osmhedge.workflow.settings.project import Project
from osmhedge.workflow.tracking.tracker import Opening, Tracker, tracking


def main(step: str) -> None:
    """Run a stage, or `params`, on the project in the working directory, and exit."""
    parser = ArgumentParser(description="One step of the pipeline. For several jobs, use `osmhedge run -m`.")
    parser.add_argument("overrides", nargs="*", metavar="OVERRIDE", help="KEY=VALUE, as for `osmhedge run`")
    parser.add_argument(
        "-c", "--cfg", choices=("job", "hydra", "all"), help="show the config, and do not run"
    )
    parser.add_argument("--resolve", action="store_true", help="with --cfg, resolve the interpolations")
    options = parser.parse_intermixed_args()
    prepare_process()
    sys.exit(exit_status(lambda: _step(step, options)))


def _step(step: str, options: Namespace) -> None:
    overrides = options.overrides
    if options.cfg:
        print(project_config(overrides).shown(options.cfg, options.resolve), end="")
    elif step == "params":
        dvc_checks.write_params(Project.here(), overrides)
    elif step == "check":
        dvc_checks.check_conf(Project.here())
        values = project_config(overrides).values if overrides else read_params(PARAMS)
        with atomic_file(CODE) as draft:
            draft.write_text(json.dumps(dvc_checks.code_versions(values), indent=1), encoding="utf-8")
    else:
        plan, start = project_plan(overrides), time.perf_counter()
        key = hashlib.sha256(repr((Path.cwd(), plan.name, plan.config)).encode()).hexdigest()[:32]
        with tracking(Opening.of(plan, stage=(step, key))) as tracker:
            _STAGES[step](plan, tracker)
            tracker.log_seconds(step, time.perf_counter() - start)


# Each stage imports torch only once its input is accepted.
def _simulate(plan: Plan, tracker: Tracker) -> None:
    from osmhedge.runtime.devices import one_thread
    from osmhedge.workflow import stages

    def earlier_states(draft: Path) -> list[str]:
        return [file.name for file in STATES.glob("[0-9a-f]" * 32 + ".safetensors")]

    with one_thread():
        stages.simulate(plan).save(SCENARIOS)
        with atomic_folder(STATES, earlier_states) as draft:
            stages.simulate_states(plan, draft)


def _train(plan: Plan, tracker: Tracker) -> None:
    from osmhedge.workflow import stages

    for note in plan.notes:
        to_stderr(note)
    stages.train(plan, logger=tracker, states=STATES.resolve()).save(MODEL)


def _hedge(plan: Plan, tracker: Tracker) -> None:
    from osmhedge.hedging.scenarios import Scenarios
    from osmhedge.pricing.storage import load
    from osmhedge.workflow import stages

    stages.hedge(plan, load(MODEL), Scenarios.load(SCENARIOS)).save(BACKTEST)


def _evaluate(plan: Plan, tracker: Tracker) -> None:
    from osmhedge.hedging.result import BacktestResult
    from osmhedge.pricing.storage import load
    from osmhedge.workflow import stages
    from osmhedge.workflow.summary import run_summary

    with of_stage(plan, RESULTS).draft() as draft:
        evaluation = stages.evaluate(plan, load(MODEL), BacktestResult.load(BACKTEST), draft)
        best = evaluation.best_hedge
        # So few figures fit on one line of `dvc metrics show`.
        headline = {
            "value": round(evaluation.book["value"], 2),
            "hedge": f"{best['strategy']}.N{best['rebalances']}",
            "variance": best["variance"],
            "es99": best["es99"],
        }
        (draft / "best.json").write_text(json.dumps(headline, indent=1), encoding="utf-8")
        # DVC wants each of a stage's outputs, also where the book has no note or the market no smile.
        for name, header in kinds.OPTIONAL_TABLES.items():
            if not (draft / name).exists():
                (draft / name).write_text(f"{header}\n", encoding="utf-8")
    tracker.log_results(plan, evaluation, RESULTS)
    print(run_summary(evaluation, RESULTS, {}))


_STAGES = {"simulate": _simulate, "train": _train, "hedge": _hedge, "evaluate": _evaluate}
