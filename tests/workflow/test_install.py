"""Installation with this environment's libraries lent to the new one. benchmarks/install.py borrows none."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

from osmhedge.files.tables.output import read_output
from osmhedge.runtime.source import PACKAGE
from osmhedge.workflow.settings.bundle import BUNDLE

SOURCES = ("src", "conf", "examples", "pipeline", "dvc.yaml", ".dvc/config", "pyproject.toml", "LICENSE")


def test_a_wheel_built_from_a_git_url_runs_the_example_anywhere(quick, tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)

    def run(*command, cwd=tmp_path):
        done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.strip()

    source, home = tmp_path / "source", tmp_path / "venv"
    (source / ".dvc").mkdir(parents=True)
    for name in (*SOURCES, ".gitignore", *(file.name for file in BUNDLE.glob("README.md"))):
        (shutil.copytree if (BUNDLE / name).is_dir() else shutil.copy)(BUNDLE / name, source / name)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test"]
    for arguments in (["init"], ["add", "."], ["commit", "-m", "All"]):
        run(*git, *arguments, cwd=source)
    pip, offline = [sys.executable, "-m", "pip"], ["--no-deps", "--no-index", "--no-cache-dir"]
    run(*pip, "wheel", *offline, "--no-build-isolation", f"git+{source.as_uri()}")
    shutil.rmtree(source)

    venv.create(home, symlinks=True)
    python = home / "bin/python"
    run(*pip, "--python", python, "install", *offline, *tmp_path.glob("*.whl"))
    packages = Path(run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))"))
    (packages / "lent.pth").write_text(sysconfig.get_path("purelib"))
    assert Path(run(python, "-c", "import osmhedge; print(osmhedge.__file__)")).is_relative_to(home)
    # The compiled kernels are lent too.
    for file in (PACKAGE / "kernels").glob("__pycache__/*.nb[ic]"):
        shutil.copy(file, packages / "osmhedge/kernels/__pycache__")

    run(
        home / "bin/osmhedge",
        "run",
        "--out",
        "out",
        *quick,
        "grid.steps=2",
        "bounds=false",
        "hedge.stress_paths=16",
        "hedge.strategies=[delta]",
        "parallel.workers=1",
    )
    assert len(read_output(tmp_path / "out/prices.csv")) == 10
    run(home / "bin/osmhedge", "init", "project")
    assert all(
        (tmp_path / "project" / name).is_file() for name in ("dvc.yaml", ".dvc/config", "pipeline/train.py")
    )
