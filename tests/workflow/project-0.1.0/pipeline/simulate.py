"""The backtest's market paths."""

from osmhedge.workflow import stages
from osmhedge.workflow.dvc_project import SCENARIOS, run_stage
from osmhedge.workflow.parallel import one_thread
from osmhedge.workflow.plan import Plan


def main(plan: Plan) -> None:
    with one_thread():
        stages.simulate(plan).save(SCENARIOS)


if __name__ == "__main__":
    run_stage(main)
