"""A new DVC project for a user's book."""

import shutil
import subprocess
from pathlib import Path

import yaml

from osmhedge.files.book import read_book
from osmhedge.files.book_writer import write_book
from osmhedge.files.market import read_market, write_market
from osmhedge.inputs.atomic import atomic_folder
from osmhedge.inputs.errors import InputError, listing
from osmhedge.workflow.dvc_project import write_params
from osmhedge.workflow.plan import File, require_both
from osmhedge.workflow.settings.bundle import BUNDLE

_IGNORED = {
    ".gitignore": ("/results/", "/dvc_plots/", "/mlruns/", "/mlflow.db*", "__pycache__/", ".venv/"),
    ".dvcignore": ("__pycache__",),
    ".dvc/.gitignore": ("/config.local", "/tmp", "/cache"),
}
_ENTRIES = ("conf", "pipeline", "inputs", "dvc.yaml", "params.yaml", ".dvc")
_OWN_SOURCE, _OWN_DEPS = "PYTHONPATH=src:$PYTHONPATH ", ("src/osmhedge", "requirements.lock")
"""What only the checkout's pipeline has. A user's runs the installed package."""


def init(project: Path, book: File = None, market: File = None) -> None:
    """Lay out the pipeline, with these files as its inputs, or else the example's. Nothing is overwritten."""
    require_both(book, market)
    if taken := [name for name in _ENTRIES if (project / name).exists()]:
        raise InputError(f"{project} already has {listing(taken)}; expected a folder without a pipeline")
    inputs = None
    if book is not None and market is not None:
        read = read_market(market)
        inputs = read, read_book(book, read)
    with atomic_folder(project) as draft:
        (draft / "inputs").mkdir()
        if inputs is None:
            for name in ("book.csv", "market.yaml", "correlation.csv"):
                shutil.copyfile(BUNDLE / "examples" / name, draft / "inputs" / name)
        else:
            write_market(inputs[0], draft / "inputs/market.yaml")
            write_book(inputs[1], draft / "inputs/book.csv", inputs[0].valuation_date)
        _lay_out(draft)
        for name, patterns in _IGNORED.items():
            before = (project / name).read_bytes().rstrip() + b"\n" if (project / name).is_file() else b""
            (draft / name).write_bytes(before + "".join(f"{line}\n" for line in patterns).encode())
    _put_under_git(project)


def _lay_out(project: Path) -> None:
    for name in ("conf", "pipeline"):
        shutil.copytree(BUNDLE / name, project / name, ignore=shutil.ignore_patterns("__pycache__"))
    config = project / "conf/config.yaml"
    text = config.read_text(encoding="utf-8")
    config.write_text(text.replace("inputs: examples", "inputs: inputs"), encoding="utf-8")
    write_params(project)
    # `dvc init` would report to DVC's makers before analytics could be switched off.
    (project / ".dvc").mkdir()
    shutil.copyfile(BUNDLE / ".dvc/config", project / ".dvc/config")
    pipeline = yaml.safe_load((BUNDLE / "dvc.yaml").read_text(encoding="utf-8"))
    for stage in pipeline["stages"].values():
        stage["cmd"] = stage["cmd"].removeprefix(_OWN_SOURCE)
        stage["deps"] = [dep for dep in stage["deps"] if dep not in _OWN_DEPS]
    (project / "dvc.yaml").write_text(yaml.safe_dump(pipeline, sort_keys=False), encoding="utf-8")


def _put_under_git(project: Path) -> None:
    """DVC wants a git repository, unless it is told that there is none."""

    def git(*arguments: str) -> int:
        return subprocess.run(["git", *arguments], cwd=project, capture_output=True, check=False).returncode

    # The status is 1 only inside a repository that does not ignore the project.
    if shutil.which("git") is None or (git("check-ignore", "dvc.yaml") != 1 and git("init") != 0):
        (project / ".dvc/config.local").write_text("[core]\n    no_scm = true\n", encoding="utf-8")
