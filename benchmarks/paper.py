"""Run the sweeps behind the paper's tables and figures, and write docs/paper.md.

Finished runs are kept in the work folder and skipped. Delete it to measure again after a change of the code.
"""

import argparse
import sys
from pathlib import Path

from reproduction.page import write_page
from reproduction.runs import Runs
from reproduction.studies import STUDIES

from osmhedge.workflow.errors import exit_status

_ROOT = Path(__file__).resolve().parents[1]
_WORK = _ROOT / "benchmarks" / "work"
_SMOKE = (
    "hedge.paths=256",
    "grid.steps=4",
    "solver.width=8",
    "solver.points=256",
    "solver.iterations=1",
    "bounds=false",
    "tracking.enabled=false",
)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", metavar="STUDY|KEY=VALUE", help=f"of {', '.join(STUDIES)}")
    parser.add_argument("--smoke", action="store_true", help="few paths and steps, to try the script")
    parser.add_argument("--work", type=Path, default=_WORK, help="where finished runs are kept")
    parser.add_argument("--page", type=Path, help="docs/paper.md, or with --smoke one in the work folder")
    options = parser.parse_intermixed_args(arguments)
    overrides = [word for word in options.words if "=" in word]
    names = [word for word in options.words if "=" not in word] or list(STUDIES)
    if unknown := [name for name in names if name not in STUDIES]:
        parser.error(f"there is no study {unknown[0]!r}; expected some of {', '.join(STUDIES)}")
    page = options.page or (options.work / "smoke" if options.smoke else _ROOT / "docs") / "paper.md"

    runs = Runs(options.work, (*(_SMOKE if options.smoke else ()), *overrides))
    for study in (STUDIES[name] for name in names):
        runs.complete(study)
        write_page(page, study, [runs.outcome(study, case) for case in study.cases], runs.overrides)
    print(f"Wrote {page}")


if __name__ == "__main__":
    sys.exit(exit_status(main))
