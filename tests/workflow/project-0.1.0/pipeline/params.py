"""Compose conf/ into params.yaml, as `dvc exp run` does."""

import sys
from pathlib import Path

from osmhedge.workflow.dvc_project import write_params
from osmhedge.workflow.errors import exit_status

if __name__ == "__main__":
    sys.exit(exit_status(lambda: write_params(Path())))
