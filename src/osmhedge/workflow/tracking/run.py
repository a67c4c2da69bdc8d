"""One MLflow run for each pipeline run."""

import logging
import os
import re
import sys
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import partial
from importlib import import_module
from importlib.metadata import version
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from filelock import FileLock

from osmhedge import __version__
from osmhedge.files.book_writer import write_book
from osmhedge.files.market import write_market
from osmhedge.inputs.errors import to_stderr
from osmhedge.workflow.outputs.kinds import EVALUATION
from osmhedge.workflow.plan import Plan
from osmhedge.workflow.settings.bundle import PACKAGE
from osmhedge.workflow.settings.schema import TrackingSettings, flattened

if TYPE_CHECKING:
    from osmhedge.workflow.evaluation import Evaluation

_DEFAULT_URI = "sqlite:///mlflow.db"
_SQLITE = "sqlite:///"
_MOST_CURVES = 50
"""Trades whose losses are logged by date. losses.csv has them all."""
_LONGEST_PARAM = 500
_MODEL_NEEDS = (
    "torch",
    "lets_be_rational",
    "numba",
    "numpy",
    "pandas",
    "scipy",
    "pydantic",
    "safetensors",
    "jaxtyping",
    "psutil",
    "python-dateutil",
)
_ENVIRONMENT = {
    # By default MLflow keeps trying a dead server for minutes.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "15",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_RECORD_ENV_VARS_IN_MODEL_LOGGING": "false",
}


def track(plan: Plan, evaluation: "Evaluation", folder: Path, seconds: Mapping[str, float]) -> None:
    """Log the results in `folder`, unless tracking is off. A failure costs only a warning."""
    settings = plan.config.tracking
    if not settings.enabled:
        return
    uri = tracking_uri(settings)
    try:
        with _mlflow(uri) as mlflow:
            _log_run(mlflow, _experiment(mlflow, uri, settings.experiment), plan, evaluation, folder, seconds)
    except Exception as error:
        reason = " ".join(str(error).split())[:200]
        to_stderr(
            without_password(
                f"Warning: MLflow at {uri} did not take this run. The results are kept. ({reason})"
            )
        )


def get_ready(plan: Plan) -> None:
    """Do the slow part of `track` that needs no results. Any failure is left for it to report."""
    uri = tracking_uri(plan.config.tracking)
    with suppress(Exception), _mlflow(uri) as mlflow:
        for module in ("mlflow.pyfunc", "osmhedge.workflow.tracking.model_schema"):
            import_module(module)
        if uri.startswith(_SQLITE):
            _experiment(mlflow, uri, plan.config.tracking.experiment)


def tracking_uri(settings: TrackingSettings) -> str:
    """A database's path is made absolute: MLflow keeps its stores by URI, whatever the working directory."""
    uri = settings.uri or os.environ.get("MLFLOW_TRACKING_URI") or _DEFAULT_URI
    if uri.startswith(_SQLITE) and ":memory:" not in uri:
        return f"{_SQLITE}{Path(uri.removeprefix(_SQLITE)).resolve()}"
    return uri


def without_password(text: str) -> str:
    return re.sub(r"://[^/\s]*@", "://", text)


@contextmanager
def _mlflow(uri: str) -> Iterator[Any]:
    """MLflow, silent and without telemetry, pointed at `uri` for the block."""
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    mlflow: Any = import_module("mlflow")
    with ExitStack() as stack:
        stack.callback(logging.disable, logging.root.manager.disable)
        stack.callback(
            mlflow.set_tracking_uri, mlflow.get_tracking_uri() if mlflow.is_tracking_uri_set() else None
        )
        stack.callback(setattr, sys, "path", list(sys.path))
        logging.disable(logging.WARNING)
        for quiet in (
            warnings.catch_warnings(action="ignore"),
            redirect_stdout(StringIO()),
            redirect_stderr(StringIO()),
        ):
            stack.enter_context(quiet)
        mlflow.set_tracking_uri(uri)
        yield mlflow


def _experiment(mlflow: Any, uri: str, name: str) -> str:
    """The experiment's id, created if need be."""
    with ExitStack() as stack:
        location = None
        if uri.startswith(_SQLITE):
            # Two processes that create the database at once can ruin it.
            database = Path(uri.removeprefix(_SQLITE)).resolve()
            stack.enter_context(FileLock(f"{database}.lock", timeout=120))
            location = (database.parent / "mlruns").as_uri()
        client = mlflow.MlflowClient()
        if client.get_experiment_by_name(name) is None:
            try:
                client.create_experiment(
                    name, location, {"mlflow.experimentKind": "custom_model_development"}
                )
            except mlflow.MlflowException as error:
                if error.error_code != "RESOURCE_ALREADY_EXISTS":
                    raise
        return client.get_experiment_by_name(name).experiment_id


def _log_run(
    mlflow: Any,
    experiment: str,
    plan: Plan,
    evaluation: "Evaluation",
    folder: Path,
    seconds: Mapping[str, float],
) -> None:
    from mlflow.entities import Metric, Param

    settings, now = plan.config.tracking, int(time.time() * 1000)
    tags = {"osmhedge": __version__, "warnings": str(len(evaluation.warnings))}
    name = settings.run_name or plan.name[:250]
    nested = mlflow.active_run() is not None
    with mlflow.start_run(experiment_id=experiment, run_name=name, tags=tags, nested=nested) as run:
        log = partial(mlflow.MlflowClient().log_batch, run.info.run_id)
        log(params=[Param(key, str(value)[:_LONGEST_PARAM]) for key, value in _params(plan).items()])
        try:
            # Before the metrics: it would read back those already in the run, one request for each.
            _log_model(mlflow, plan, folder / "model")
        finally:
            metrics = _metrics(evaluation, seconds)
            log(metrics=[Metric(key, float(value), now, step) for key, value, step in metrics])
            _log_files(mlflow, plan, evaluation, folder)


def _log_files(mlflow: Any, plan: Plan, evaluation: "Evaluation", folder: Path) -> None:
    for file in (file for pattern in EVALUATION.files for file in folder.glob(pattern)):
        mlflow.log_artifact(str(file), None if file.parent == folder else file.parent.name)
    if evaluation.warnings:
        mlflow.log_text("".join(f"{line}\n" for line in evaluation.warnings), "warnings.txt")
    with TemporaryDirectory(prefix="osmhedge-") as inputs:
        write_book(plan.book, Path(inputs, "book.csv"))
        write_market(plan.market, Path(inputs, "market.yaml"))
        mlflow.log_artifacts(inputs, "inputs")


def _log_model(mlflow: Any, plan: Plan, model: Path) -> None:
    from osmhedge.workflow.tracking import model_schema

    mlflow.pyfunc.log_model(
        name="pricer",
        python_model=str(Path(__file__).with_name("pyfunc_model.py")),
        artifacts={"model": str(model)},
        signature=model_schema.signature(plan.book, plan.market),
        # The source travels with the model, which then needs no installation of osmhedge.
        code_paths=[str(PACKAGE)],
        pip_requirements=[f"{name}=={version(name).partition('+')[0]}" for name in _MODEL_NEEDS],
        registered_model_name=plan.config.tracking.register_as,
    )


def _params(plan: Plan) -> dict[str, Any]:
    params = flattened(plan.config.shareable())
    params["solver"] = str(params["solver._target_"]).rpartition(".")[2]
    params |= {"trades": len(plan.book.trades), "assets": len(plan.market.assets)}
    params |= {"model": plan.market.model, "rate": plan.market.rate, "ex_dates": len(plan.market.ex_dates())}
    return {key: value for key, value in params.items() if not key.endswith("._target_")}


def _metrics(evaluation: "Evaluation", seconds: Mapping[str, float]) -> Iterator[tuple[str, float, int]]:
    """Key, value and step. MLflow's charts are grouped by the key up to its last slash."""
    tables = evaluation.tables
    yield from ((f"book/{name}", value, 0) for name, value in evaluation.book.items())
    yield from ((f"seconds/{stage}", value, 0) for stage, value in seconds.items())
    yield "book/warnings", len(evaluation.warnings), 0
    for table in ("risk", "trading"):
        for row in tables[table].to_dict("records") if table in tables else ():
            account = f"{row.pop('strategy')}.N{row.pop('rebalances')}"
            for measure, value in row.items():
                group = f"uncertainty/{measure}" if measure.endswith("_se") else f"{table}/{measure}"
                yield f"{group}/{account}", value, 0
    keys = metric_names(list(tables["prices"]["id"]))
    for name, row in tables["prices"].set_index("id").select_dtypes("number").to_dict("index").items():
        key = keys[name]
        yield from ((f"today/{column}/{key}", value, 0) for column, value in row.items() if value == value)
    for name, fits in list(tables["losses"].groupby("id", sort=False))[:_MOST_CURVES]:
        for column in ("loss", "residual"):
            yield from ((f"training/{column}/{keys[name]}", v, step) for step, v in enumerate(fits[column]))


def metric_names(ids: Sequence[str]) -> dict[str, str]:
    """Each id as MLflow accepts it. One that had to change gets its row number too, to stay distinct."""
    safe = {name: re.sub(r"[^A-Za-z0-9_-]", "_", name)[:100] for name in ids}
    return {name: name if key == name else f"{key}.{row}" for row, (name, key) in enumerate(safe.items(), 1)}
