"""The tables, the report and the MLflow run."""

from osmhedge.hedging.result import BacktestResult
from osmhedge.inputs.atomic import atomic_folder
from osmhedge.pricing.storage import load
from osmhedge.workflow import stages
from osmhedge.workflow.dvc_project import BACKTEST, MODEL, RESULTS, run_stage
from osmhedge.workflow.plan import Plan
from osmhedge.workflow.summary import run_summary
from osmhedge.workflow.tracking import track


def main(plan: Plan) -> None:
    with atomic_folder(RESULTS, replaces=stages.EVALUATED) as draft:
        evaluation = stages.evaluate(plan, load(MODEL), BacktestResult.load(BACKTEST), draft)
    track(plan, evaluation, RESULTS, {})
    print(run_summary(evaluation, RESULTS, {}))


if __name__ == "__main__":
    run_stage(main)
