import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import mlflow
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mlflow.utils.validation import _validate_metric_name

import osmhedge
from osmhedge.files.tables.output import read_output
from osmhedge.workflow.plan import prepare
from osmhedge.workflow.stages import Evaluation
from osmhedge.workflow.tracking.metrics import live_figures, metric_names
from osmhedge.workflow.tracking.tracker import Opening, tracking


def runs_of(name, uri=None):
    client = mlflow.MlflowClient(uri or os.environ["MLFLOW_TRACKING_URI"])
    return client, client.search_runs([client.get_experiment_by_name(name).experiment_id])


def track(plan, evaluation, folder):
    with tracking(Opening.of(plan)) as tracker:
        tracker.log_results(plan, evaluation, folder)


def track_again(finished, uri, *overrides, folder=None):
    plan = prepare(
        [f"tracking.uri='{uri}'", *overrides], finished.parent / "book.csv", finished.parent / "market.yaml"
    )
    tables = {name: read_output(finished / f"{name}.csv") for name in ("prices", "losses", "risk")}
    track(plan, Evaluation(tables, {}, ()), folder or finished)


def test_a_run_is_logged_whole(finished):
    client, (run,) = runs_of("finished")
    risk, prices, losses = (read_output(finished / f"{name}.csv") for name in ("risk", "prices", "losses"))
    assert run.info.status == "FINISHED"
    assert run.info.run_name.startswith("width=8 points=256")
    assert (run.data.params["grid.steps"], run.data.params["hedge.rebalances"]) == ("4", "[2, 4]")
    assert (run.data.params["solver"], run.data.params["trainer.devices"]) == ("fast", "1")
    assert run.info.end_time - run.info.start_time > 1000 * run.data.metrics["seconds/hedge"]
    assert run.data.metrics["book/warnings"] >= 1
    assert "Backtest: With only 256" in mlflow.artifacts.load_text(f"{run.info.artifact_uri}/warnings.txt")
    assert "call" in client.get_model_version("small-book", "1").description
    assert run.data.metrics["risk/es99/delta_gamma.N4"] == risk["es99"].iloc[-1]
    assert run.data.metrics["today/upper/_1_1__b_.2"] == prices["upper"][1]
    history = sorted(client.get_metric_history(run.info.run_id, "training/loss/call"), key=lambda m: m.step)
    assert [metric.value for metric in history] == list(losses["loss"][losses["id"] == "call"])
    history = client.get_metric_history(run.info.run_id, "by rebalances/variance/delta")
    assert {x.step: x.value for x in history} == dict(
        risk[risk["strategy"] == "delta"][["rebalances", "variance"]].values
    )
    artifacts = {artifact.path for artifact in client.list_artifacts(run.info.run_id)}
    assert {"report.html", "figures", "risk.csv", "inputs"} <= artifacts


ONLY_WHAT_IT_DECLARES = """
import sys
from importlib.metadata import PackageNotFoundError, packages_distributions, requires
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

waiting, allowed = open(f"{folder}/requirements.txt").read().split(), set()
while waiting:
    needed = Requirement(waiting.pop())
    name = canonicalize_name(needed.name)
    if name not in allowed and (needed.marker is None or needed.marker.evaluate({"extra": ""})):
        allowed.add(name)
        try:
            waiting += requires(name) or []
        except PackageNotFoundError:
            pass
for module, owners in packages_distributions().items():
    if module != "osmhedge" and not allowed & set(map(canonicalize_name, owners)):
        sys.modules.setdefault(module, None)
assert sys.modules["pytorch_lightning"] is None
import mlflow, pandas
"""


def test_the_registered_model_predicts_from_its_own_source_with_only_its_requirements(finished, tmp_path):
    states = {"t": [0.7, 0.1, 0.7], "BBB": [22.0, 25.0, 27.0], "AAA": [95.0, 100.0, 108.0]}
    folder = mlflow.artifacts.download_artifacts("models:/small-book/1", dst_path=str(tmp_path))
    script = f"""
folder = {folder!r}
{ONLY_WHAT_IT_DECLARES}
model = mlflow.pyfunc.load_model(folder)
assert len(model.predict(model.input_example)) == 2
assert model.metadata.get_input_schema().input_names() == ["t", "AAA", "BBB"]
assert "code" in sys.modules["osmhedge"].__file__
print(model.predict(pandas.DataFrame({states})).to_json(orient="records", double_precision=15))
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    rows, pricer = json.loads(done.stdout), osmhedge.load(finished / "model")
    assert [(row["row"], row["id"]) for row in rows] == [(n, name) for n in range(3) for name in pricer.ids]
    for row in rows:
        n, j = row["row"], pricer.ids.index(row["id"])
        greeks = pricer.greeks(states["t"][n], [[states["AAA"][n], states["BBB"][n]]])
        for name in ("price", "delta", "gamma"):
            np.testing.assert_allclose(row[name], getattr(greeks, name)[0, j], rtol=1e-5, atol=1e-9)


def test_a_large_book_is_logged_with_its_errors_and_warnings(finished):
    inputs = finished.parent / "book.csv", finished.parent / "market.yaml"
    plan, ids = prepare(["tracking.experiment=large"], *inputs), [f"t{n}" for n in range(150)]
    prices = pd.DataFrame({"id": ids, "price": 1.0, "delta_error": 0.01, "gamma_error": [0.2, np.nan] * 75})
    tables = {"prices": prices.assign(note="text"), "losses": pd.DataFrame(columns=["id"])}
    track(plan, Evaluation(tables, {}, ("t0: gamma is off", "t2: so is this one")), finished)
    _, (run,) = runs_of("large")
    assert run.info.status == "FINISHED"
    metrics = run.data.metrics
    assert (metrics["today/delta_error/t149"], metrics["today/gamma_error/t148"]) == (0.01, 0.2)
    assert sum(key.startswith("today/") for key in metrics) == 150 + 150 + 75
    assert (metrics["book/warnings"], run.data.tags["warnings"]) == (2, "2")
    text = mlflow.artifacts.load_text(f"{run.info.artifact_uri}/warnings.txt")
    assert text.splitlines() == ["t0: gamma is off", "t2: so is this one"]


def test_a_residual_is_logged_at_a_step_that_has_its_losses_already(finished, capfd):
    inputs = finished.parent / "book.csv", finished.parent / "market.yaml"
    with tracking(Opening.of(prepare(["tracking.experiment=residual"], *inputs))) as tracker:
        for logged in ({"call/loss": 0.1}, {"call/residual": 0.01}):
            tracker.log_metrics(logged | {"call/date": 0.5}, 3)
        tracker.save()
    _, (run,) = runs_of("residual")
    assert run.data.metrics == {"log10 loss/call": -1, "log10 residual/call": -2, "date/call": 0.5}
    assert (run.info.status, capfd.readouterr().err) == ("FINISHED", "")


def test_a_model_that_is_refused_costs_the_run_nothing_else(finished, capfd, tmp_path):
    shutil.copytree(finished, tmp_path / "out", ignore=shutil.ignore_patterns("model"))
    track_again(
        finished, os.environ["MLFLOW_TRACKING_URI"], "tracking.experiment=refused", folder=tmp_path / "out"
    )
    client, (run,) = runs_of("refused")
    assert "did not take this run whole" in capfd.readouterr().err
    assert "today/price/call" in run.data.metrics
    assert "report.html" in {artifact.path for artifact in client.list_artifacts(run.info.run_id)}


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.text("a_./1é=[ ", min_size=1, max_size=4), unique=True))
def test_any_ids_give_distinct_valid_keys(ids):
    keys = metric_names(ids).values()
    assert len(set(keys)) == len(ids)
    for key in keys:
        _validate_metric_name(f"today/price/{key}")
    for key, _ in live_figures({f"{name}/{term}": 0.0 for name in ids for term in ("loss_gamma", "date")}):
        _validate_metric_name(key)


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGKILL], ids=["Ctrl-C", "SIGKILL"])
def test_a_run_shows_its_losses_while_it_trains_and_ends_as_killed(
    sent, finished, files, start_forked, wait_until, tmp_path
):
    name, client = f"killed by {sent.name}", mlflow.MlflowClient(os.environ["MLFLOW_TRACKING_URI"])
    endless = ["solver=paper", "solver.batch=16", "grid.steps=4", "trainer.log_every_n_steps=20"]
    process = start_forked(
        "price", *files, "--out", tmp_path / "out", *endless, f"tracking.experiment={name}"
    )

    def run():
        time.sleep(0.3)
        return next(iter(runs_of(name)[1]), None) if client.get_experiment_by_name(name) else None

    wait_until(lambda: (found := run()) and any(key.startswith("log10 delta/") for key in found.data.metrics))
    assert run().info.status == "RUNNING"
    os.killpg(process.pid, sent)
    wait_until(lambda: run().info.status != "RUNNING")
    assert run().info.status == "KILLED"


def test_a_run_that_fails_ends_as_failed(finished, files, quick, cli, tmp_path):
    tracked = ["tracking.enabled=true", "tracking.experiment=failed", "cache.enabled=false"]
    done = cli("price", *files, "--out", tmp_path / "out", *quick, *tracked, "trainer.max_time='00:00:00:00'")
    assert (done.status, runs_of("failed")[1][0].info.status) == (1, "FAILED")


@pytest.mark.parametrize("listens", [False, True], ids=["refuses", "hangs"])
def test_a_dead_server_costs_seconds_and_a_warning(listens, finished, capfd, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "1")
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if listens:
            server.listen()
        start = time.monotonic()
        track_again(finished, f"http://someone:secret@127.0.0.1:{server.getsockname()[1]}")
    assert time.monotonic() - start < 30
    warning = capfd.readouterr().err
    assert "did not take this run" in warning
    assert "secret" not in warning


def test_a_shared_server_takes_the_run_and_its_files(
    finished, start, free_port, wait_until, tmp_path, environment
):
    uri = f"http://127.0.0.1:{free_port}"
    environment["MLFLOW_SERVER_ENABLE_JOB_EXECUTION"] = "false"
    # A copy of a database that exists saves the seconds of making one.
    shutil.copyfile(os.environ["MLFLOW_TRACKING_URI"].removeprefix("sqlite:///"), tmp_path / "server.db")
    stores = ["--backend-store-uri", "sqlite:///server.db", "--artifacts-destination", "artifacts"]
    start("mlflow", "server", "--host", "127.0.0.1", "--port", free_port, "--workers", 1, *stores)

    def is_up():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", free_port)) == 0

    wait_until(is_up)
    track_again(finished, uri, "tracking.experiment=shared")
    _, (run,) = runs_of("shared", uri)
    assert run.info.status == "FINISHED"
    (report,) = (tmp_path / "artifacts").rglob("report.html")
    assert report.read_bytes() == (finished / "report.html").read_bytes()
    assert list((tmp_path / "artifacts").rglob("MLmodel"))
