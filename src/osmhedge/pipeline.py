"""The one entry of the scripts in pipeline/. Users' projects keep copies of those, so `main` never moves."""

import json
import sys
from pathlib import Path

from osmhedge.inputs.errors import to_stderr
from osmhedge.runtime.startup import prepare_process
from osmhedge.workflow.dvc_project import BACKTEST, MODEL, RESULTS, SCENARIOS, run_stage, write_params
from osmhedge.workflow.errors import exit_status
from osmhedge.workflow.outputs.runs import of_stage
from osmhedge.workflow.plan import Plan
from osmhedge.workflow.tracking.beside import Tracker, tracker


def main(step: str) -> None:
    """Run a stage, or `params`, on the project in the working directory, and exit."""
    prepare_process()
    if step == "params":
        sys.exit(exit_status(lambda: write_params(Path())))
    run_stage({"simulate": _simulate, "train": _train, "hedge": _hedge, "evaluate": _evaluate}[step])


# Each stage imports torch only once its input is accepted.
def _simulate(plan: Plan) -> None:
    from osmhedge.workflow import stages
    from osmhedge.workflow.parallel import one_thread

    with one_thread():
        stages.simulate(plan).save(SCENARIOS)


def _train(plan: Plan) -> None:
    from osmhedge.workflow import stages

    for note in plan.notes:
        to_stderr(note)
    stages.train(plan).save(MODEL)


def _hedge(plan: Plan) -> None:
    from osmhedge.hedging.scenarios import Scenarios
    from osmhedge.pricing.storage import load
    from osmhedge.workflow import stages

    stages.hedge(plan, load(MODEL), Scenarios.load(SCENARIOS)).save(BACKTEST)


def _evaluate(plan: Plan) -> None:
    with tracker(plan) as track:
        _evaluate_and(track, plan)


def _evaluate_and(track: Tracker, plan: Plan) -> None:
    from osmhedge.hedging.result import BacktestResult
    from osmhedge.pricing.storage import load
    from osmhedge.workflow import stages
    from osmhedge.workflow.summary import run_summary

    with of_stage(plan, RESULTS).draft() as draft:
        evaluation = stages.evaluate(plan, load(MODEL), BacktestResult.load(BACKTEST), draft)
        (draft / "best.json").write_text(
            json.dumps(stages.best_hedge(evaluation), indent=1), encoding="utf-8"
        )
    track(evaluation, RESULTS, {})
    print(run_summary(evaluation, RESULTS, {}))
