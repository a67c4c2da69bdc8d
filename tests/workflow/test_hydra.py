"""Hydra's habits, in a project that `init` made."""

import sys
from pathlib import Path

import pytest
import yaml

from osmhedge.files.tables.output import read_output

pytestmark = pytest.mark.usefixtures("no_report")

OWN_SOLVER = """
import logging
from dataclasses import dataclass
from osmhedge.training.fast import FastSolver

@dataclass(frozen=True)
class Own(FastSolver):
    size: object = None

    def scheme(self, problems, device):
        logging.getLogger(__name__).info("The size is %r", self.size)
        return super().scheme(problems, device)
"""


@pytest.fixture
def project(cli, write_inputs, tmp_path, monkeypatch):
    assert cli("init", tmp_path / "project").status == 0
    write_inputs(tmp_path / "project/inputs")
    monkeypatch.chdir(tmp_path / "project")
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "own", raising=False)
    return Path.cwd()


def shown(cli, *arguments):
    done = cli("run", "--cfg", "job", "--resolve", *arguments)
    assert done.status == 0, done.err
    return yaml.safe_load(done.out)


def test_a_command_takes_the_projects_conf_and_inputs_from_any_of_its_folders(
    project, cli, quick, monkeypatch
):
    config = project / "conf/config.yaml"
    config.write_text(config.read_text().replace("seed: 0", "seed: 7"))
    monkeypatch.chdir(project / "inputs")
    assert cli("price", *quick).status == 0
    (out,) = Path("outputs").glob("*/*")
    assert list(read_output(out / "prices.csv")["id"]) == ["call", "=1+1 <b>"]
    assert yaml.safe_load((out / "settings.yaml").read_text())["seed"] == 7


def test_the_config_is_shown_with_own_keys_and_hydras_values_and_nothing_is_written(project, cli):
    before = set(project.rglob("*"))
    own = [
        "+desk.paths=300",
        "hedge.paths=${desk.paths}",
        "tracking.run_name=${hydra:runtime.choices.solver}",
    ]
    config = shown(
        cli, *own, "solver=accurate", "trainer=cpu", "+where=${hydra:runtime.output_dir}", "--out", "o"
    )
    assert (config["hedge"]["paths"], config["tracking"]["run_name"]) == (300, "accurate")
    assert (config["trainer"]["accelerator"], config["where"]) == ("cpu", str(project / "o"))
    assert "paths: ${desk.paths}" in cli("run", "--cfg", "job", *own).out
    log = "filename: ${hydra.runtime.output_dir}/${hydra.job.name}.log"
    assert log in cli("run", "--cfg", "hydra").out
    assert (
        f"filename: {project}/o/osmhedge.log" in cli("run", "--cfg", "hydra", "--resolve", "--out", "o").out
    )
    assert set(project.rglob("*")) == before


@pytest.mark.parametrize(("command", "key", "job"), [("price", "run", ""), ("sweep", "sweep", "0")])
def test_a_job_runs_with_hydras_values_in_its_overrides(command, key, job, project, cli, quick):
    named = "tracking.run_name=${hydra:runtime.choices.solver}"
    done = cli(command, *quick, named, f"hydra.{key}.dir=${{hydra:runtime.choices.solver}}")
    assert done.status == 0, done.err
    config = yaml.safe_load(Path("fast", job, ".hydra/config.yaml").read_text())
    assert f"tracking.run_name={config['tracking']['run_name']}" == named
    assert "runtime.choices.solver" in Path("fast", job, "osmhedge.log").read_text()


def test_a_config_dir_adds_options_and_comes_first(project, cli, tmp_path):
    (tmp_path / "more/solver").mkdir(parents=True)
    (tmp_path / "more/solver/wide.yaml").write_text("defaults: [accurate]\nwidth: 48")
    fast = (project / "conf/solver/fast.yaml").read_text()
    (tmp_path / "more/solver/fast.yaml").write_text(fast.replace("width: 24", "width: 12"))
    assert shown(cli, "--config-dir", tmp_path / "more", "solver=wide")["solver"]["width"] == 48
    assert shown(cli, "--config-dir", tmp_path / "more")["solver"]["width"] == 12


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("+sead=1", "Did you mean 'seed'"),
        ("+trainer.max_epochs=3", "max_epochs"),
        ("trainer.devices=2", "parallel.scheduler uses several GPUs"),
        ("trainer=gpu device=cpu", "set one of them"),
        ("+callbacks.mine.patience=3", "callbacks.mine has no _target_"),
        ("+callbacks.mine._target_=no.such", "callbacks.mine cannot be built"),
        ("hydra.job.chdir=true", "hydra.job.chdir"),
    ],
)
def test_a_setting_that_cannot_be_honoured_is_refused(override, message, project, cli, quick):
    done = cli("price", "--out", "out", *quick, *override.split())
    assert (done.status, message in done.err, Path("out").exists()) == (2, True, False), done.err


def test_a_job_has_its_configs_and_log_and_builds_nested_targets(project, cli, quick):
    (project / "own.py").write_text(OWN_SOLVER)
    nested = ["+solver.size._target_=fractions.Fraction", "+solver.size._args_=[1,3]"]
    secret = "tracking.uri='http://me:secret@127.0.0.1:1'"
    arguments = [
        "price",
        "--out",
        "out",
        *quick,
        "parallel.workers=1",
        "solver._target_=own.Own",
        *nested,
        secret,
    ]
    assert cli(*arguments).status == 0
    assert "grid.steps=4" in yaml.safe_load(Path("out/.hydra/overrides.yaml").read_text())
    assert yaml.safe_load(Path("out/.hydra/config.yaml").read_text())["solver"]["width"] == 8
    assert not [
        file for file in Path("out").rglob("*.*") if file.is_file() and b"secret" in file.read_bytes()
    ]
    log = Path("out/osmhedge.log").read_text()
    assert "The size is Fraction(1, 3)" in log and "Book value" in log

    # An edit of the user's solver must not get the networks of the earlier code.
    (project / "own.py").write_text(OWN_SOLVER.replace("return super()", "return 1 / 0 or super()"))
    del sys.modules["own"]
    with pytest.raises(ZeroDivisionError):
        cli(*arguments[:1], *arguments[3:], "hydra.run.dir=failed")
    assert "ZeroDivisionError" in Path("failed/osmhedge.log").read_text()


def test_the_trainers_time_limit_stops_a_run(project, cli, quick):
    done = cli("price", "--out", "out", *quick, "cache.enabled=false", "trainer.max_time='00:00:00:00'")
    assert (done.status, "trainer.max_time stopped the training" in done.err) == (1, True)


def test_a_multirun_sweeps_a_glob_of_the_projects_options(project, cli, quick):
    (project / "conf/hedge/dear.yaml").write_text("defaults: [default]\nasset_cost: 0.01")
    done = cli("run", "-m", "hedge=glob(*)", *quick)
    assert done.status == 0, done.err
    (out,) = Path("multirun").glob("*/*")
    assert list(read_output(out / "summary.csv")["hedge"].unique()) == ["dear", "default"]
    for job, cost in enumerate([0.01, 0.0]):
        assert yaml.safe_load((out / f"{job}/.hydra/config.yaml").read_text())["hedge"]["asset_cost"] == cost
        assert (out / f"{job}/osmhedge.log").read_text().count("Book value") == 1


def test_prices_alone_are_swept_too(project, cli, quick):
    assert cli("price", "-m", "--out", "out", *quick, "seed=0,1").status == 0
    assert list(read_output(Path("out/summary_prices.csv"))["seed"]) == [0, 0, 1, 1]
    assert not list(Path("out").rglob("risk.csv"))


def test_optuna_finds_the_job_of_the_least_variance(project, cli, quick):
    search = ["run", "-m", "--out", "out", "hparams_search=hedge_optuna", "hydra.sweeper.n_trials=3", *quick]
    done = cli(*search)
    assert done.status == 0, done.err
    summary, found = read_output(Path("out/summary.csv")), Path("out/optimization_results.yaml").read_text()
    best, found = summary.loc[summary["variance"].idxmin()], yaml.safe_load(found)
    assert summary["hedge.damping"].nunique() == 3
    assert found["best_value"] == pytest.approx(best["variance"])
    assert found["best_params"]["hedge.damping"] == pytest.approx(best["hedge.damping"])
