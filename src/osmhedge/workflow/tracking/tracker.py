"""The command's end of an MLflow run. A process of its own, the scribe, does the logging.

MLflow takes seconds to start, which the work need not wait for. The scribe also outlives a command that is
killed, and so can end its run as KILLED.
"""

import os
import pickle
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from osmhedge import __version__
from osmhedge.inputs.errors import to_stderr
from osmhedge.workflow.plan import Plan
from osmhedge.workflow.settings.schema import TrackingSettings, flattened

if TYPE_CHECKING:
    from osmhedge.workflow.evaluation import Evaluation

SQLITE = "sqlite:///"


def tracking_uri(settings: TrackingSettings) -> str:
    """Where runs are logged. A database's path is made absolute, since MLflow caches its stores by URI."""
    uri = settings.uri or os.environ.get("MLFLOW_TRACKING_URI") or f"{SQLITE}mlflow.db"
    if uri.startswith(SQLITE) and ":memory:" not in uri:
        return f"{SQLITE}{Path(uri.removeprefix(SQLITE)).resolve()}"
    return uri


@dataclass(frozen=True)
class Opening:
    """All that is known of a run before its work."""

    settings: TrackingSettings
    name: str
    params: Mapping[str, Any] = field(default_factory=dict)
    tags: Mapping[str, str] = field(default_factory=dict)
    stage: tuple[str, str] | None = None
    """A DVC stage's name, and a key that it has in common with the other stages of its run."""
    start: float = field(default_factory=time.time)

    @classmethod
    def of(cls, plan: Plan, parent: str | None = None, stage: tuple[str, str] | None = None) -> "Opening":
        config, sizes = plan.config, {"trades": len(plan.book.trades), "assets": len(plan.market.assets)}
        lightning = {"trainer": config.trainer.model_dump(), "callbacks": config.callbacks}
        params = {**flattened(config.shareable() | lightning | config.user_keys), **plan.choices}
        tags = {name: str(size) for name, size in sizes.items()} | {"model": plan.market.model}
        tags |= {"mlflow.parentRunId": parent} if parent else {}
        return cls(config.tracking, config.tracking.run_name or plan.name, params, tags, stage)


class Tracker:
    """Passes a run's results to the scribe, and is the logger of its fits. Without a scribe it is idle."""

    def __init__(self, scribe: "subprocess.Popen[bytes] | None" = None) -> None:
        self._scribe = scribe
        self._losses: list[tuple[dict[str, float], int, float]] = []

    def __bool__(self) -> bool:
        return self._scribe is not None

    def run_id(self) -> str | None:
        """Wait until the run is open, and return its id, or None if it could not be opened."""
        if self._scribe is None or self._scribe.stdout is None:
            return None
        return self._scribe.stdout.readline().decode().strip() or None

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        self._losses.append((metrics, step or 0, time.time()))

    def save(self) -> None:
        losses, self._losses = self._losses, []
        self.send("log_losses", losses)

    def finalize(self, status: str) -> None:
        """Do nothing when the training ends, since the run goes on to the backtest."""

    def log_seconds(self, stage: str, seconds: float) -> None:
        self.send("log_values", {f"seconds/{stage}": seconds})

    def log_results(self, plan: Plan, evaluation: "Evaluation", folder: Path) -> None:
        """Log the figures, and the files and the model in `folder`, which must stay until the run ends."""
        self.send("log_results", plan.book, plan.market, evaluation, folder.resolve())

    def send(self, *message: Any) -> None:
        if self._scribe is not None and self._scribe.stdin is not None:
            with suppress(OSError):  # A scribe that has stopped has said why.
                self._scribe.stdin.write(pickle.dumps(message))
                self._scribe.stdin.flush()


@contextmanager
def tracking(opening: Opening) -> Iterator[Tracker]:
    """An MLflow run that lasts as long as the block, unless tracking is off. A failure costs a warning."""
    if not opening.settings.enabled:
        yield Tracker()
        return
    scribe = subprocess.Popen(
        [sys.executable, "-P", "-m", "osmhedge.workflow.tracking.scribe"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
        # Ctrl-C must not reach it: a database that is half made would be ruined.
        start_new_session=True,
    )
    tracker, status = Tracker(scribe), "KILLED"
    try:
        tracker.send(opening, {"osmhedge": __version__, **_commit()})
        tracker.send("log_params")
        yield tracker
        status = "FINISHED"
    except Exception:
        status = "FAILED"
        raise
    finally:
        tracker.send("end", status)
        scribe.communicate()
        if scribe.returncode < 0:
            to_stderr("Warning: the process that was to tell MLflow was killed. The results are kept.")


def _commit() -> dict[str, str]:
    """The tag for the commit of the working directory's repository, if it is in one."""
    if shutil.which("git") is None:
        return {}
    git = subprocess.run(["git", "rev-parse", "HEAD"], capture_output=True, text=True, check=False)
    return {} if git.returncode else {"mlflow.source.git.commit": git.stdout.strip()}
