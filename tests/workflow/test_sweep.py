import os
import signal
import subprocess

import mlflow
import pytest
from hydra.core.plugins import Plugins
from submitit import Job

from osmhedge.files.tables.output import read_output
from osmhedge.training.failure import TrainingFailed
from osmhedge.workflow import stages


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("grid.steps=4,0", "grid.steps is 0"),
        ("solver.width=8,0", "solver.width is 0"),
        ("sead=1,2", "did you mean 'seed'"),
        ("seed=range(0,1000000000)", "limit of 1,000"),
        ("seed=range(3,3)", "no values"),
        ("seed=interval(0,1)", "cannot be swept"),
        ("hydra/launcher=jobib", "Did you mean 'joblib'"),
        ("experiment=geometric,max_call market.assets=2", "++KEY=VALUE"),
    ],
)
def test_one_bad_job_stops_the_sweep_before_it_starts(override, message, cli, tmp_path):
    done = cli("sweep", "--out", tmp_path / "out", *override.split())
    assert done.status == 2
    assert message in done.err
    assert not (tmp_path / "out").exists()


@pytest.mark.usefixtures("no_report")
def test_a_failed_job_spares_the_others(finished, files, quick, cli, tmp_path, monkeypatch):
    errors = {1: TrainingFailed("The loss is not finite"), 2: ZeroDivisionError("A fault in the code")}

    def train(plan, *rest, train=stages.train):
        if plan.config.seed in errors:
            raise errors[plan.config.seed]
        return train(plan, *rest)

    monkeypatch.setattr(stages, "train", train)
    out = tmp_path / "it's a sweep, here"
    done = cli("sweep", *files, "--out", out, *quick, "seed=1,2,0")
    assert done.status == 1
    assert "2 of 3 jobs failed: 0, 1" in done.err
    for job, error in enumerate(errors.values()):
        assert str(error) in done.err
        assert str(error) in (out / f"{job}/osmhedge.log").read_text()
    summary, alone = read_output(out / "summary.csv"), read_output(finished / "risk.csv")
    assert summary[["job", "seed"]].drop_duplicates().to_numpy().tolist() == [[2, 0]]
    assert summary[alone.columns].equals(alone)


MORTAL = """
import os, signal
from osmhedge.training.fast import FastSolver

def solver(**settings):
    if os.getpid() != {parent}:
        if settings["width"] == 9:
            os.kill(os.getpid(), signal.SIGKILL)
        import osmhedge.report.run
        osmhedge.report.run.write_run_report = lambda *_: []
    return FastSolver(**settings)
"""


@pytest.fixture
def mortal(tmp_path, monkeypatch, environment):
    """Overrides a sweep's solver, so that its jobs write no report, and are killed at a width of 9."""
    (tmp_path / "mortal.py").write_text(MORTAL.format(parent=os.getpid()))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    environment["PYTHONPATH"] = os.environ["PYTHONPATH"]
    return "solver._target_=mortal.solver"


def test_joblib_jobs_share_a_new_database_and_have_workers_of_their_own(
    finished, files, quick, mortal, start, tmp_path
):
    uri = f"sqlite:///{tmp_path / 'new.db'}"
    overrides = [
        *quick,
        "tracking.enabled=true",
        f"tracking.uri={uri}",
        "cache.enabled=false",
        "parallel.workers=2",
        "hedge.stress_paths=16",
        mortal,
    ]
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    process = start(
        "osmhedge",
        "sweep",
        *files,
        "--out",
        "out",
        *launcher,
        *overrides,
        "seed=0,1",
        stderr=subprocess.PIPE,
        text=True,
    )
    errors = process.communicate(timeout=300)[1]
    assert process.returncode == 0, errors
    assert (tmp_path / "out/0/risk.csv").read_bytes() == (finished / "risk.csv").read_bytes()
    prices = read_output(tmp_path / "out/summary_prices.csv")
    assert list(prices["seed"]) == [0, 0, 1, 1]
    assert prices["price_error"].is_unique
    client = mlflow.MlflowClient(uri)
    runs = client.search_runs([client.get_experiment_by_name("osmhedge").experiment_id])
    assert sorted((run.info.run_name, run.info.status) for run in runs) == [
        ("seed=0 (book)", "FINISHED"),
        ("seed=1 (book)", "FINISHED"),
        ("sweep of seed", "FINISHED"),
    ]
    *jobs, parent = sorted(runs, key=lambda run: run.info.run_name)
    assert {job.data.tags["mlflow.parentRunId"] for job in jobs} == {parent.info.run_id}
    assert parent.data.params == {"seed": "0,1"}
    assert "log10 gamma/call and 1 more" in jobs[0].data.metrics


def test_a_killed_submitit_job_spares_the_others(finished, files, quick, mortal, cli, tmp_path, monkeypatch):
    # How long submitit waits for a dead job's result. The other job must outlast it.
    monkeypatch.setattr(Job, "_results_timeout_s", property(lambda job: 0, lambda *_: None), raising=False)
    out, jobs = tmp_path / "out", [mortal, "solver.width=9,8"]
    others = [text for text in quick if not text.startswith("solver.width")]
    done = cli("sweep", *files, "--out", out, "hydra/launcher=submitit_local", *others, *jobs)
    assert done.status == 1
    assert "1 of 2 jobs failed: 0" in done.err
    assert "Traceback" not in done.err
    assert set(read_output(out / "summary.csv")["job"]) == {1}
    assert (out / "1/risk.csv").read_bytes() == (finished / "risk.csv").read_bytes()


@pytest.mark.usefixtures("no_report")
def test_a_launcher_that_stops_leaves_a_summary_of_what_finished(files, quick, cli, tmp_path, monkeypatch):
    launchers, out = Plugins.instance().class_name_to_class, tmp_path / "out"
    basic = launchers["hydra._internal.core_plugins.basic_launcher.BasicLauncher"]

    def launch(launcher, jobs, initial_job_idx, launch=basic.launch):
        launch(launcher, jobs[:1], initial_job_idx)
        raise RuntimeError("A worker was terminated")

    monkeypatch.setattr(basic, "launch", launch)
    done = cli("sweep", *files, "--out", out, *quick, "seed=0,1")
    assert done.status == 1
    assert "A worker was terminated" in done.err
    assert set(read_output(out / "summary.csv")["job"]) == {0}
    assert [path.name for path in out.glob(".*")] == [".osmhedge.json"]


@pytest.mark.usefixtures("no_report")
def test_a_killed_job_costs_only_itself_and_leaves_nothing_of_the_last_sweep(
    files, quick, cli, tmp_path, monkeypatch
):
    def train(plan, *rest, train=stages.train):
        if plan.config.seed == 5:
            os.kill(os.getpid(), signal.SIGKILL)
        return train(plan, *rest)

    monkeypatch.setattr(stages, "train", train)
    out = tmp_path / "out"
    assert cli("sweep", *files, "--out", out, *quick, "seed=0,1,2").status == 0
    (out / "2/mine.txt").write_text("mine")
    done = cli("sweep", *files, "--out", out, *quick, "seed=5,0")
    assert (done.status, "1 of 2 jobs failed: 0" in done.err) == (1, True)
    summary = read_output(out / "summary.csv")
    assert summary[["job", "seed"]].drop_duplicates().to_numpy().tolist() == [[1, 0]]
    assert [path.parent.name for path in out.glob("*/prices.csv")] == ["1"]
    assert {path.name for path in (out / "2").iterdir()} == {"mine.txt", "osmhedge.log"}
