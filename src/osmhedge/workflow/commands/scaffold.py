"""A new DVC project for a user's book."""

import shutil
import subprocess
from collections.abc import Collection
from pathlib import Path

import yaml

from osmhedge.files.books.book import read_book
from osmhedge.files.books.book_writer import write_book
from osmhedge.files.markets.market import market_dependencies, read_market
from osmhedge.files.markets.market_copy import copy_market
from osmhedge.workflow.dvc_checks import write_params
from osmhedge.workflow.outputs import kinds
from osmhedge.workflow.outputs.destination import RECORD, Destination
from osmhedge.workflow.plan import File, require_both
from osmhedge.workflow.settings.bundle import BUNDLE
from osmhedge.workflow.settings.project import Project

_IGNORED = {
    ".gitignore": (
        "/results/",
        "/outputs/",
        "/multirun/",
        "/dvc_plots/",
        "/mlruns/",
        "/mlflow.db*",
        "__pycache__/",
        ".venv/",
        RECORD,
    ),
    ".dvcignore": ("__pycache__",),
    ".dvc/.gitignore": ("/config.local", "/tmp", "/cache"),
}
# Only the checkout's pipeline has these. A user's pipeline runs the installed package.
_CHECKOUT_PREFIX = "PYTHONPATH=src:$PYTHONPATH "
_CHECKOUT_DEPS = ("src/osmhedge", "requirements.lock")


def init(
    project: Path,
    book: File = None,
    market: File = None,
    ignore_columns: Collection[str] = (),
    force: bool = False,
) -> None:
    """Lay out the pipeline, with these files as its inputs, or else the example's."""
    require_both(book, market)
    given, inputs = None, []
    if book is not None and market is not None:
        read = read_market(market)
        given = Path(market), read.valuation_date, read_book(book, read, ignore_columns=ignore_columns)
        inputs = [Path(book), *market_dependencies(market)]
    # Laying out takes no time, so the files are checked once their names are known, at the end.
    with Destination(project, kinds.PROJECT, (), inputs, force).draft() as draft:
        (draft / "inputs").mkdir()
        if given is None:
            for name in ("book.csv", "market.yaml", "correlation.csv"):
                shutil.copyfile(BUNDLE / "examples" / name, draft / "inputs" / name)
        else:
            source, today, trades = given
            write_book(trades, draft / "inputs/book.csv", today)
            copy_market(source, draft / "inputs/market.yaml")
        _lay_out(draft)
    for name, patterns in _IGNORED.items():
        _add_lines(project / name, patterns)
    _put_under_git(project)


def _add_lines(path: Path, lines: Collection[str]) -> None:
    """Append the lines that the file lacks."""
    before = path.read_bytes() if path.is_file() else b""
    if missing := [line.encode() for line in lines if line.encode() not in before.splitlines()]:
        with path.open("ab") as file:
            file.write(b"\n" * (before[-1:] not in b"\n") + b"\n".join(missing) + b"\n")


def _lay_out(project: Path) -> None:
    for name in ("conf", "pipeline"):
        shutil.copytree(BUNDLE / name, project / name, ignore=shutil.ignore_patterns("__pycache__"))
    config = project / "conf/config.yaml"
    text = config.read_text(encoding="utf-8")
    config.write_text(text.replace("inputs: examples", "inputs: inputs"), encoding="utf-8")
    write_params(Project(project), [])
    # `dvc init` would report to DVC's makers before analytics could be switched off.
    (project / ".dvc").mkdir()
    shutil.copyfile(BUNDLE / ".dvc/config", project / ".dvc/config")
    pipeline = yaml.safe_load((BUNDLE / "dvc.yaml").read_text(encoding="utf-8"))
    for stage in pipeline["stages"].values():
        stage["cmd"] = stage["cmd"].removeprefix(_CHECKOUT_PREFIX)
        if "deps" in stage:
            stage["deps"] = [dep for dep in stage["deps"] if dep not in _CHECKOUT_DEPS]
    (project / "dvc.yaml").write_text(yaml.safe_dump(pipeline, sort_keys=False), encoding="utf-8")


def _put_under_git(project: Path) -> None:
    """Make the project a git repository if it is in none. Without git, tell DVC to do without one."""

    def git(*arguments: str) -> int:
        return subprocess.run(["git", *arguments], cwd=project, capture_output=True, check=False).returncode

    # The status is 1 only inside a repository that does not ignore the project.
    if shutil.which("git") is None or (git("check-ignore", "dvc.yaml") != 1 and git("init") != 0):
        _add_lines(project / ".dvc/config.local", ["[core]", "    no_scm = true"])
