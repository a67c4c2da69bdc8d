"""What the scripts in pipeline/ share: the settings in params.yaml, and the places in results/."""

import os
import sys
from collections.abc import Callable
from pathlib import Path

from osmhedge.files.market import market_dependencies
from osmhedge.inputs.atomic import atomic_file
from osmhedge.inputs.errors import InputError
from osmhedge.workflow.composition import compose, read_params, to_yaml
from osmhedge.workflow.errors import exit_status
from osmhedge.workflow.plan import Plan

RESULTS = Path("results")
SCENARIOS, MODEL, BACKTEST = (RESULTS / name for name in ("scenarios", "model", "backtest"))


def run_stage(stage: Callable[[Plan], object]) -> None:
    """Run a stage on the project in the working directory, and exit."""
    sys.exit(exit_status(lambda: stage(project_plan())))


def project_plan() -> Plan:
    experiment = os.environ.get("DVC_EXP_NAME")
    plan = Plan.of(read_params(Path("params.yaml")), [experiment] if experiment else [], lambda notice: None)
    config = plan.config
    tables = [] if "_target_" in config.market else market_dependencies(config.market["file"])[1:]
    if isinstance(instruments := config.hedge.get("instruments"), str):
        tables.append(Path(instruments))
    for table in tables:
        if not table.resolve().is_relative_to(Path(config.inputs).resolve()):
            raise InputError(
                f"{table} is outside the folder inputs={config.inputs}, so DVC would miss an edit of it. "
                "Move it there, or set `inputs` to its folder."
            )
    return plan


def write_params(project: Path) -> None:
    """Compose the project's conf/ into its params.yaml."""
    with atomic_file(project / "params.yaml") as draft:
        draft.write_text(to_yaml(compose(conf=(project / "conf").resolve())), encoding="utf-8")
