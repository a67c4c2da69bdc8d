"""A DVC project: the settings in params.yaml, and the places in results/."""

import os
import shutil
from collections.abc import Sequence
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

from osmhedge.inputs.errors import InputError
from osmhedge.runtime.source import PACKAGE
from osmhedge.workflow.plan import Plan, input_files, labels
from osmhedge.workflow.settings.composition import Composition, compose
from osmhedge.workflow.settings.project import Project
from osmhedge.workflow.settings.schema import Config
from osmhedge.workflow.tracking.tracker import tracking_uri

RESULTS = Path("results")
STATES, SCENARIOS, MODEL, BACKTEST = (RESULTS / name for name in ("states", "scenarios", "model", "backtest"))
CODE = RESULTS / "code.json"
PARAMS = Path("params.yaml")


def project_config(overrides: Sequence[str] = ()) -> Composition:
    """The settings of the project in the working directory."""
    return compose(overrides, Project.here(), RESULTS, PARAMS)


def project_plan(overrides: Sequence[str] = ()) -> Plan:
    names = [*os.environ.get("DVC_EXP_NAME", "").split(), *labels(overrides)]
    plan = Plan.of(project_config(overrides).values, names, lambda notice: None)
    here = Path.cwd()
    root = next((folder for folder in (here, *here.parents) if (folder / ".dvc").is_dir()), here)
    _require_watched(plan.config, root)
    # `dvc exp run --temp` and `--queue` run in a copy of the project, which they then delete.
    lasting_root = Path(os.environ.get("DVC_ROOT", root))
    if lasting_root != root and PACKAGE.is_relative_to(root):
        _borrow_kernels(lasting_root / PACKAGE.relative_to(root))
    return replace(plan, config=_with_stores_in(lasting_root / here.relative_to(root), plan.config))


def _borrow_kernels(package: Path) -> None:
    """Copy the compiled kernels of `package` to this copy of it. Numba compiles any edited ones again."""
    for file in package.rglob("__pycache__/*.nb[ic]"):
        if not (copy := PACKAGE / file.relative_to(package)).exists():
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)


def _require_watched(config: Config, root: Path) -> None:
    """Refuse an input whose edit would leave the results looking up to date."""
    from dvc.fs import localfs
    from dvc.ignore import DvcIgnoreFilter

    ignores, folder = DvcIgnoreFilter(localfs, str(root)), Path(config.inputs).absolute()
    named_deps = [Path(group["file"]) for group in (config.book, config.market) if "file" in group]
    watched = {
        Path(file).resolve()
        for file in (*ignores.find(localfs, str(folder)), *named_deps)
        if not ignores.is_ignored_file(str(file))
    }
    for file in input_files(config):
        if file.resolve() in watched:
            continue
        if file in named_deps or file.resolve().is_relative_to(folder.resolve()):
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
