"""The process that logs one MLflow run, as `tracker` tells it on its standard input."""

import logging
import os
import pickle
import sys
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, BinaryIO

from filelock import FileLock

from osmhedge.files.books.book_writer import write_book
from osmhedge.files.markets.market_writer import write_market
from osmhedge.inputs.book import Book
from osmhedge.inputs.errors import to_stderr
from osmhedge.inputs.market import Market
from osmhedge.runtime.startup import prepare_process
from osmhedge.workflow.job_log import without_password
from osmhedge.workflow.outputs.kinds import EVALUATION
from osmhedge.workflow.tracking.metrics import curves, figures, live_figures
from osmhedge.workflow.tracking.tracker import SQLITE, Opening, tracking_uri

if TYPE_CHECKING:
    from mlflow.entities import Run

    from osmhedge.workflow.evaluation import Evaluation

_LONGEST_PARAM = 6000
_ENVIRONMENT = {
    # By default MLflow keeps trying a dead server for minutes.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "15",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}


class Scribe:
    """Opens an MLflow run, and logs to it. Each message of the command names one of the public methods."""

    def __init__(self, opening: Opening, tags: Mapping[str, str]) -> None:
        import mlflow

        self._opening, self._uri = opening, tracking_uri(opening.settings)
        mlflow.set_tracking_uri(self._uri)
        with ExitStack() as stack:
            location = None
            if self._uri.startswith(SQLITE):
                # Two processes that create the database at once can ruin it.
                database = Path(self._uri.removeprefix(SQLITE)).resolve()
                stack.enter_context(FileLock(f"{database}.lock", timeout=120))
                location = (database.parent / "mlruns").as_uri()
            self._client = mlflow.MlflowClient()
            experiment = self._experiment(location)
        if (run := self._run_of_earlier_stages(experiment)) is None:
            start, name = int(1000 * opening.start), opening.name[:250]
            run = self._client.create_run(experiment, start, {**tags, **opening.tags}, name)
        self._run, self.id = run, run.info.run_id
        self._client.update_run(self.id, "RUNNING")
        if opening.stage is not None:
            stage, key = opening.stage
            self._client.set_tag(self.id, "stages", f"{run.data.tags.get('stages', '')} {stage}".strip())
            self._client.set_tag(self.id, "mlflow.osmhedge.pipeline", key)

    def log_params(self) -> None:
        from mlflow.entities import Param

        texts = {key: without_password(str(x)) for key, x in self._opening.params.items()}
        self._client.log_batch(self.id, params=[Param(key, x[:_LONGEST_PARAM]) for key, x in texts.items()])

    def log_losses(self, entries: Sequence[tuple[Mapping[str, float], int, float]]) -> None:
        self._log((key, x, step, when) for logged, step, when in entries for key, x in live_figures(logged))

    def log_values(self, values: Mapping[str, float]) -> None:
        self._log((key, value, 0, time.time()) for key, value in values.items())

    def log_results(self, book: Book, market: Market, evaluation: "Evaluation", folder: Path) -> None:
        from osmhedge.workflow.tracking.logged_model import log_model

        client = self._client
        self.log_values(figures(evaluation))
        self._log((*point, time.time()) for point in curves(evaluation))
        client.set_tag(self.id, "warnings", str(len(evaluation.warnings)))
        for file in (file for pattern in EVALUATION.files for file in folder.glob(pattern)):
            client.log_artifact(self.id, str(file), None if file.parent == folder else file.parent.name)
        if evaluation.warnings:
            client.log_text(self.id, "".join(f"{line}\n" for line in evaluation.warnings), "warnings.txt")
        with TemporaryDirectory(prefix="osmhedge-") as inputs:
            write_book(book, Path(inputs, "book.csv"))
            write_market(market, Path(inputs, "market.yaml"))
            client.log_artifacts(self.id, inputs, "inputs")
        log_model(client, self._run, book, market, folder / "model", self._opening.settings.register_as)

    def end(self, status: str) -> None:
        self._client.set_terminated(self.id, status)

    def _log(self, points: Iterable[tuple[str, float, int, float]]) -> None:
        from mlflow.entities import Metric

        metrics = [Metric(key, float(value), int(1000 * when), step) for key, value, step, when in points]
        self._client.log_batch(self.id, metrics)

    def _experiment(self, location: str | None) -> str:
        """The experiment's id. It is created if need be, with its files at `location`."""
        from mlflow import MlflowException

        name, kind = self._opening.settings.experiment, {"mlflow.experimentKind": "custom_model_development"}
        if self._client.get_experiment_by_name(name) is None:
            try:
                self._client.create_experiment(name, location, kind)
            except MlflowException as error:
                if error.error_code != "RESOURCE_ALREADY_EXISTS":
                    raise
        experiment = self._client.get_experiment_by_name(name)
        assert experiment is not None
        return experiment.experiment_id

    def _run_of_earlier_stages(self, experiment: str) -> "Run | None":
        """The latest run with this stage's key, if it has gone well so far and still lacks this stage."""
        if self._opening.stage is None:
            return None
        stage, key = self._opening.stage
        for run in self._client.search_runs([experiment], f"tags.`mlflow.osmhedge.pipeline` = '{key}'", 1, 1):
            if run.info.status == "FINISHED" and not {stage, "evaluate"} & {*run.data.tags["stages"].split()}:
                return run
        return None


def serve(messages: BinaryIO, replies: BinaryIO) -> None:
    """Log until the command ends the run. If its messages stop before that, it was killed."""
    opening, tags = pickle.load(messages)
    failures: list[Exception] = []
    try:
        scribe = Scribe(opening, tags)
        with suppress(OSError), replies:
            replies.write(f"{scribe.id}\n".encode())
        name = ""
        while name != "end":
            name, *arguments = _next_message(messages)
            # Waiting for a dead server again and again would hold up the work.
            if not failures or name != "log_losses":
                try:
                    getattr(scribe, name)(*arguments)
                except Exception as error:
                    failures.append(error)
    except Exception as error:
        failures.append(error)
    if failures:
        reason, uri = " ".join(str(failures[0]).split())[:200], tracking_uri(opening.settings)
        warning = f"Warning: MLflow at {uri} did not take this run whole. The results are kept. ({reason})"
        to_stderr(without_password(warning))


def _next_message(messages: BinaryIO) -> tuple[Any, ...]:
    try:
        return pickle.load(messages)
    except (EOFError, pickle.UnpicklingError):
        return "end", "KILLED"


if __name__ == "__main__":
    os.environ.update({**_ENVIRONMENT, **os.environ, "MLFLOW_DISABLE_TELEMETRY": "true"})
    prepare_process()
    logging.disable(logging.WARNING)
    warnings.showwarning = lambda *_: None  # MLflow overrules any filter.
    # MLflow prints links and progress, which the command must not take for replies.
    replies, sys.stdout = sys.stdout.buffer, Path(os.devnull).open("w")  # noqa: SIM115
    serve(sys.stdin.buffer, replies)
