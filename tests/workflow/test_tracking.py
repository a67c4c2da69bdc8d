import json
import os
import shutil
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
from osmhedge.files.output import read_output
from osmhedge.workflow.plan import prepare
from osmhedge.workflow.stages import Evaluation
from osmhedge.workflow.tracking.run import metric_names, track


def runs_of(name, uri=None):
    client = mlflow.MlflowClient(uri or os.environ["MLFLOW_TRACKING_URI"])
    return client, client.search_runs([client.get_experiment_by_name(name).experiment_id])


def track_again(finished, uri, *overrides):
    plan = prepare(
        [f"tracking.uri='{uri}'", *overrides], finished.parent / "book.csv", finished.parent / "market.yaml"
    )
    tables = {name: read_output(finished / f"{name}.csv") for name in ("prices", "losses", "risk")}
    track(plan, Evaluation(tables, {}, ()), finished, {})


def test_a_run_is_logged_whole(finished):
    client, (run,) = runs_of("finished")
    risk, prices, losses = (read_output(finished / f"{name}.csv") for name in ("risk", "prices", "losses"))
    assert run.info.status == "FINISHED"
    assert run.info.run_name.startswith("width=8 points=256")
    assert (run.data.params["grid.steps"], run.data.params["hedge.rebalances"]) == ("4", "[2, 4]")
    assert run.data.metrics["risk/es99/delta_gamma.N4"] == risk["es99"].iloc[-1]
    assert run.data.metrics["today/upper/_1_1__b_.2"] == prices["upper"][1]
    history = sorted(client.get_metric_history(run.info.run_id, "training/loss/call"), key=lambda m: m.step)
    assert [metric.value for metric in history] == list(losses["loss"][losses["id"] == "call"])
    artifacts = {artifact.path for artifact in client.list_artifacts(run.info.run_id)}
    assert {"report.html", "figures", "risk.csv", "inputs"} <= artifacts


def test_the_registered_model_predicts_in_a_new_process_from_its_own_source(finished, tmp_path):
    states = {"t": [0.7, 0.1, 0.7], "BBB": [22.0, 25.0, 27.0], "AAA": [95.0, 100.0, 108.0]}
    script = f"""
import mlflow, pandas, sys
model = mlflow.pyfunc.load_model("models:/small-book/1")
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


def test_a_large_book_is_logged_with_its_errors_and_warnings_and_not_read_back(finished, monkeypatch):
    inputs = finished.parent / "book.csv", finished.parent / "market.yaml"
    plan, ids = prepare(["tracking.experiment=large"], *inputs), [f"t{n}" for n in range(150)]
    prices = pd.DataFrame({"id": ids, "price": 1.0, "delta_error": 0.01, "gamma_error": [0.2, np.nan] * 75})
    tables = {"prices": prices.assign(note="text"), "losses": pd.DataFrame(columns=["id"])}
    read_back = []
    monkeypatch.setattr(mlflow.MlflowClient, "get_metric_history", lambda *a: read_back.append(a) or [])
    track(plan, Evaluation(tables, {}, ("t0: gamma is off", "t2: so is this one")), finished, {})
    _, (run,) = runs_of("large")
    assert (run.info.status, len(read_back)) == ("FINISHED", 0)
    metrics = run.data.metrics
    assert (metrics["today/delta_error/t149"], metrics["today/gamma_error/t148"]) == (0.01, 0.2)
    assert sum(key.startswith("today/") for key in metrics) == 150 + 150 + 75
    assert (metrics["book/warnings"], run.data.tags["warnings"]) == (2, "2")
    text = mlflow.artifacts.load_text(f"{run.info.artifact_uri}/warnings.txt")
    assert text.splitlines() == ["t0: gamma is off", "t2: so is this one"]


def test_a_model_that_is_refused_costs_the_run_nothing_else(finished, capsys, monkeypatch):
    monkeypatch.setattr(mlflow.pyfunc, "log_model", lambda **_: 1 / 0)
    track_again(finished, os.environ["MLFLOW_TRACKING_URI"], "tracking.experiment=refused")
    client, (run,) = runs_of("refused")
    assert "division by zero" in capsys.readouterr().err
    assert "today/price/call" in run.data.metrics
    assert "report.html" in {artifact.path for artifact in client.list_artifacts(run.info.run_id)}


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.text("a_./1é=[ ", min_size=1, max_size=4), unique=True))
def test_any_ids_give_distinct_valid_keys(ids):
    keys = metric_names(ids).values()
    assert len(set(keys)) == len(ids)
    for key in keys:
        _validate_metric_name(f"today/price/{key}")


@pytest.mark.parametrize("listens", [False, True], ids=["refuses", "hangs"])
def test_a_dead_server_costs_seconds_and_a_warning(listens, finished, capsys, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "1")
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if listens:
            server.listen()
        start = time.monotonic()
        track_again(finished, f"http://someone:secret@127.0.0.1:{server.getsockname()[1]}")
    assert time.monotonic() - start < 10
    warning = capsys.readouterr().err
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
