"""Install from a wheel and from a local git URL, each into a new venv outside the checkout, and use it.

    python benchmarks/install.py [wheel] [git]

The git URL gives the last commit. Libraries come from the package index, at the locked versions.
"""

import argparse
import os
import subprocess
import sys
import time
import venv
from pathlib import Path
from tempfile import TemporaryDirectory

CHECKOUT = Path(__file__).resolve().parents[1]


def check(source: str, home: Path) -> None:
    scripts = home / "venv/bin"
    environment = {
        **{
            key: value
            for key, value in os.environ.items()
            if key not in ("PYTHONPATH", "MLFLOW_TRACKING_URI")
        },
        "PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}",
        "OSMHEDGE_CACHE": str(home / "cache"),
    }

    def step(name: str, *command: object, cwd: Path = home) -> None:
        start = time.perf_counter()
        done = subprocess.run(
            list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True
        )
        if done.returncode or "did not take this run" in done.stderr:
            sys.exit(f"{source}: {name} failed\n{done.stdout}{done.stderr}")
        print(f"{source}: {name} in {time.perf_counter() - start:.0f} s", flush=True)

    venv.create(home / "venv", with_pip=True, symlinks=True)
    package = f"git+{CHECKOUT.as_uri()}"
    if source == "wheel":
        step("build", "pip", "wheel", "--no-deps", CHECKOUT)
        package = str(next(home.glob("*.whl")))
    step("install", "pip", "install", "--constraint", CHECKOUT / "requirements.lock", package)
    step("osmhedge run", "osmhedge", "run", "--out", "out")
    step("osmhedge init", "osmhedge", "init", "project")
    step("dvc repro, from the cache", "dvc", "repro", cwd=home / "project")
    if (home / "out/risk.csv").read_bytes() != (home / "project/results/risk.csv").read_bytes():
        sys.exit(f"{source}: osmhedge run and dvc repro disagree")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sources", nargs="*", help="wheel, git, or both (the default)")
    sources = parser.parse_args().sources or ["wheel", "git"]
    if set(sources) - {"wheel", "git"}:
        parser.error("a source is wheel or git")
    for source in sources:
        with TemporaryDirectory(prefix="osmhedge-install-") as folder:
            check(source, Path(folder))
