"""A DVC project: the settings in params.yaml, and the places in results/."""

import os
import sys
from collections.abc import Callable
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

from osmhedge.inputs.atomic import atomic_file
from osmhedge.inputs.errors import InputError
from osmhedge.workflow.errors import exit_status
from osmhedge.workflow.plan import Plan, input_files
from osmhedge.workflow.settings.composition import compose, read_params, to_yaml
from osmhedge.workflow.settings.schema import Config
from osmhedge.workflow.tracking.run import tracking_uri

RESULTS = Path("results")
SCENARIOS, MODEL, BACKTEST = (RESULTS / name for name in ("scenarios", "model", "backtest"))


def run_stage(stage: Callable[[Plan], object]) -> None:
    """Run a stage on the project in the working directory, and exit."""
    sys.exit(exit_status(lambda: stage(project_plan())))


def project_plan() -> Plan:
    experiment = os.environ.get("DVC_EXP_NAME")
    plan = Plan.of(read_params(Path("params.yaml")), [experiment] if experiment else [], lambda notice: None)
    here = Path.cwd()
    root = next((folder for folder in (here, *here.parents) if (folder / ".dvc").is_dir()), here)
    _require_watched(plan.config, root)
    # `dvc exp run --temp` and `--queue` run in a copy of the project, which they then delete.
    lasting = Path(os.environ.get("DVC_ROOT", root), here.relative_to(root))
    return replace(plan, config=_with_stores_in(lasting, plan.config))


def _require_watched(config: Config, root: Path) -> None:
    """Refuse an input whose edit would leave the results looking up to date."""
    from dvc.fs import localfs
    from dvc.ignore import DvcIgnoreFilter

    ignores, folder = DvcIgnoreFilter(localfs, str(root)), Path(config.inputs).absolute()
    own_deps = [Path(group["file"]) for group in (config.book, config.market) if "file" in group]
    watched = {
        Path(file).resolve()
        for file in (*ignores.find(localfs, str(folder)), *own_deps)
        if not ignores.is_ignored_file(str(file))
    }
    for file in input_files(config):
        if file.resolve() in watched:
            continue
        if file in own_deps or file.resolve().is_relative_to(folder.resolve()):
            raise InputError(
                f"{file} is hidden by .dvcignore, so DVC would miss an edit of it. "
                f"Remove the pattern that `dvc check-ignore --details {file}` shows."
            )
        raise InputError(
            f"{file} is outside the folder inputs={config.inputs}, so DVC would miss an edit of it. "
            "Move it there, or set `inputs` to its folder."
        )


def _with_stores_in(project: Path, config: Config) -> Config:
    """The config with relative paths of the cache and of MLflow's database starting at `project`."""
    with chdir(project):
        cache = config.cache.model_copy(update={"dir": str(config.cache.folder)})
        tracking = config.tracking.model_copy(update={"uri": tracking_uri(config.tracking)})
    return replace(config, cache=cache, tracking=tracking)


def write_params(project: Path) -> None:
    """Compose the project's conf/ into its params.yaml."""
    with atomic_file(project / "params.yaml") as draft:
        draft.write_text(to_yaml(compose(conf=(project / "conf").resolve())), encoding="utf-8")
