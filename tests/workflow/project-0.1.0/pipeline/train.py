"""The networks of every trade."""

from osmhedge.inputs.errors import to_stderr
from osmhedge.workflow import stages
from osmhedge.workflow.dvc_project import MODEL, run_stage
from osmhedge.workflow.plan import Plan


def main(plan: Plan) -> None:
    for note in plan.notes:
        to_stderr(note)
    stages.train(plan).save(MODEL)


if __name__ == "__main__":
    run_stage(main)
