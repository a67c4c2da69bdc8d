"""What DVC cannot watch by itself: the installed code, and conf/, which `dvc repro` never reads."""

import hashlib
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from hydra.utils import get_object

from osmhedge import __version__
from osmhedge.inputs.atomic import atomic_file
from osmhedge.inputs.errors import InputError, listing, to_stderr
from osmhedge.runtime import source
from osmhedge.workflow.settings.composition import compose, read_params, to_yaml
from osmhedge.workflow.settings.project import Project
from osmhedge.workflow.settings.schema import flattened

_LAST_CONF = Path("results/.conf.yaml")
"""This file holds conf/ as it was at the last check, so that a later edit of conf/ can be told."""
_LIBRARIES = ("torch", "numpy", "scipy", "numba", "pandas")


def code_versions(values: Mapping[str, Any]) -> dict[str, str]:
    """Versions and checksums that change with any code that the stages run under the settings `values`."""
    versions = {"osmhedge": f"{__version__} ({source.LOADED[:16]})"}
    versions |= {name: version(name).partition("+")[0] for name in _LIBRARIES}
    return versions | dict(sorted(_user_modules(values)))


def _user_modules(values: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """The checksum of each module that a `_target_` outside osmhedge loads, but for libraries it imports."""
    targets = {str(value) for key, value in flattened(values).items() if key.endswith("_target_")}
    packages = {target.partition(".")[0] for target in targets} - {"osmhedge"}
    before = set(sys.modules)
    for target in sorted(targets):
        if target.partition(".")[0] in packages:
            with suppress(ImportError, ValueError):  # The stage that needs it will say so.
                get_object(target)
    for name in set(sys.modules) - before:
        file, package = Path(getattr(sys.modules[name], "__file__", None) or ""), name.partition(".")[0]
        is_installed = file.is_relative_to(sys.base_prefix) or "site-packages" in file.parts
        if file.is_file() and package != "osmhedge" and (package in packages or not is_installed):
            yield name, hashlib.sha256(file.read_bytes()).hexdigest()[:16]


def write_params(project: Project, overrides: list[str]) -> None:
    """Compose the project's conf/ into its params.yaml."""
    values = compose(overrides, project).values
    _write(values, project.root / "params.yaml")
    _write(compose((), project).values if overrides else values, project.root / _LAST_CONF)


def check_conf(project: Project) -> None:
    """Refuse a params.yaml that has missed an edit of conf/. If they differ otherwise, say in what."""
    values, last = compose((), project).values, project.root / _LAST_CONF
    # `dvc exp run` has just composed params.yaml itself.
    if "DVC_EXP_BASELINE_REV" not in os.environ:
        conf, params = flattened(values), flattened(read_params(project.root / "params.yaml"))
        before = flattened(read_params(last)) if last.is_file() else conf
        differing = [key for key in conf | params if conf.get(key) != params.get(key)]
        if missed := [key for key in differing if params.get(key) == before.get(key)]:
            raise InputError(
                f"conf/ has a new value of {listing(missed)}, but `dvc repro` reads params.yaml, which has "
                "the old one. Run `python pipeline/params.py` first, or use `dvc exp run`."
            )
        if differing:
            to_stderr(
                f"params.yaml differs from conf/ in {listing(differing)}, and `dvc repro` goes by "
                "params.yaml. `python pipeline/params.py` restores the values of conf/."
            )
    _write(values, last)


def _write(values: dict[str, Any], path: Path) -> None:
    with atomic_file(path) as draft:
        draft.write_text(to_yaml(values), encoding="utf-8")
