"""Each strategy's PnL on each path."""

from osmhedge.hedging.scenarios import Scenarios
from osmhedge.pricing.storage import load
from osmhedge.workflow import stages
from osmhedge.workflow.dvc_project import BACKTEST, MODEL, SCENARIOS, run_stage
from osmhedge.workflow.plan import Plan


def main(plan: Plan) -> None:
    stages.hedge(plan, load(MODEL, device=plan.config.device), Scenarios.load(SCENARIOS)).save(BACKTEST)


if __name__ == "__main__":
    run_stage(main)
