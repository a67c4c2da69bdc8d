import json
import os
import shutil
import subprocess
from contextlib import chdir
from itertools import pairwise
from pathlib import Path

import dvc.cli
import mlflow
import pytest
import yaml

from osmhedge.files.tables.output import read_output
from osmhedge.hedging.result import BacktestResult
from osmhedge.inputs.errors import InputError
from osmhedge.kernels.__main__ import compile_all
from osmhedge.workflow.dvc_checks import write_params
from osmhedge.workflow.dvc_project import _require_watched, project_plan
from osmhedge.workflow.plan import prepare
from osmhedge.workflow.settings.bundle import BUNDLE
from osmhedge.workflow.settings.composition import compose, to_yaml
from osmhedge.workflow.settings.project import Project
from osmhedge.workflow.settings.schema import Config

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:dvc.*")

STAGES = yaml.safe_load((BUNDLE / "dvc.yaml").read_text())["stages"]
CHECK = STAGES.pop("check")


def composed(overrides=(), root=BUNDLE):
    return compose(overrides, Project(root)).values


@pytest.fixture
def project(tmp_path):
    return tmp_path / "my project"


@pytest.fixture
def run(project, environment, tmp_path, monkeypatch, capfd):
    """Run a command, which must succeed. DVC runs in this process, and each of its stages in another."""
    for role in ("AUTHOR", "COMMITTER"):
        monkeypatch.setenv(f"GIT_{role}_NAME", "test")
        monkeypatch.setenv(f"GIT_{role}_EMAIL", "test")
    monkeypatch.setenv("PATH", environment["PATH"])
    monkeypatch.setenv("DVC_SITE_CACHE_DIR", str(tmp_path / "site"))
    monkeypatch.setenv("DVC_TEST", "true")  # Or else DVC would put back the stdout that it was imported with.

    def run(*command, cwd=project):
        capfd.readouterr()
        # Experiments change the environment of the process that runs them.
        is_here = command[0] == "dvc" and command[1] != "exp"
        with chdir(cwd):
            status = dvc.cli.main(list(command[1:])) if is_here else subprocess.call(command)
        out, err = capfd.readouterr()
        assert status == 0, out + err
        return out

    return run


@pytest.fixture
def stale_after_editing(project, run):
    def stale_after_editing(name, old, new):
        file = project / name
        text = file.read_text()
        assert old in text
        file.write_text(text.replace(old, new))
        stale = set(json.loads(run("dvc", "status", "--json"))) - {"check"}
        file.write_text(text)
        return stale

    return stale_after_editing


def test_a_new_project_runs_only_what_changed_and_shares_its_results(
    finished, write_inputs, quick, cli, project, run, stale_after_editing, monkeypatch, tmp_path, execute
):
    assert cli("init", project).status == 0
    assert "analytics = false" in (project / ".dvc/config").read_text()
    write_inputs(project / "inputs")
    run("python", "pipeline/params.py", *quick, "tracking.enabled=true", "tracking.experiment=stages")
    run("git", "add", ".")
    run("git", "commit", "-m", "Set up")
    assert "Results are in results" in run("dvc", "repro")
    client = mlflow.MlflowClient(uri := os.environ["MLFLOW_TRACKING_URI"])
    (logged,) = client.search_runs([client.get_experiment_by_name("stages").experiment_id])
    assert {f"seconds/{stage}" for stage in STAGES} <= logged.data.metrics.keys()
    assert logged.data.tags["mlflow.source.git.commit"] == run("git", "rev-parse", "HEAD").strip()
    assert (logged.info.status, logged.data.params["hedge.paths"]) == ("FINISHED", "256")
    assert len(list((project / "results/states").iterdir())) == 2
    assert run("python", "-m", "dvc", "repro").count("Running stage") == 1
    for name in ("prices.csv", "gammas.csv", "risk.csv"):
        assert (project / "results" / name).read_bytes() == (finished / name).read_bytes()

    assert stale_after_editing("params.yaml", "asset_cost: 0.0", "asset_cost: 1e-3") == {*STAGES} - {"train"}
    assert "train" in stale_after_editing("inputs/book.csv", "105", "106")
    assert "train" in stale_after_editing("inputs/correlation.csv", "0.3", "0.4")

    run("dvc", "remote", "add", "--default", "store", str(tmp_path / "remote"))
    run("dvc", "push")
    run("git", "add", ".")
    run("git", "commit", "-m", "Price the book")
    run("git", "clone", str(project), str(tmp_path / "clone"))
    run("dvc", "pull", cwd=tmp_path / "clone")
    assert (tmp_path / "clone/results/risk.csv").read_bytes() == (finished / "risk.csv").read_bytes()
    written, pulled = (
        {file.name for file in (x / "results").glob("[!.]*")} for x in (project, tmp_path / "clone")
    )
    assert pulled == written >= {"notes.csv", "note_calls.csv", "smiles.csv"}

    best = read_output(finished / "risk.csv").sort_values("variance", kind="stable").iloc[0]
    shown = run("dvc", "metrics", "show")
    assert f"{best['strategy']}.N{best['rebalances']}" in shown
    assert max(map(len, shown.splitlines())) <= 80
    run("dvc", "plots", "show")
    assert "delta_gamma_diagonal" in (project / "dvc_plots/index.html").read_text()

    log = run("dvc", "exp", "run", "hedge", *(f"-S{text}" for text in [*quick, "hedge.asset_cost=0.01"]))
    assert "Running stage 'hedge'" in log
    assert "Running stage 'train'" not in log
    assert (BacktestResult.load(project / "results/backtest").costs > 0).all()

    # A queued experiment, like one with --temp, runs in a copy of the project that is then deleted.
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    shutil.copyfile(uri.removeprefix("sqlite:///"), project / "mlflow.db")
    tracked = [*quick, "hedge.asset_cost=0.01", "tracking.enabled=true", "tracking.experiment=queue"]
    run("dvc", "exp", "run", "--queue", "--name", "queued", *(f"-S{text}" for text in tracked))
    run("dvc", "exp", "run", "--run-all")
    client = mlflow.MlflowClient(f"sqlite:///{project / 'mlflow.db'}")
    (logged,) = client.search_runs([client.get_experiment_by_name("queue").experiment_id])
    assert (logged.info.run_name, logged.info.status) == ("queued (book)", "FINISHED")
    assert list((project / "mlruns").rglob("report.html"))
    found = execute(
        "compare_runs.ipynb",
        uri=client.tracking_uri,
        experiment="queue",
        setting="hedge.asset_cost",
        values=None,
    )
    assert list(found["best"]["hedge.asset_cost"]) == [0.01]


def test_an_edit_of_conf_stops_dvc_repro_until_params_has_it(cli, project, run):
    cli("init", project)
    for name, old, new in (
        ("params.yaml", "steps: 100", "steps: 7"),
        ("conf/config.yaml", "seed: 0", "seed: 5"),
    ):
        run("dvc", "repro", "check")  # A hand edit of params.yaml stops nothing.
        (project / name).write_text((project / name).read_text().replace(old, new))
    with pytest.raises(AssertionError, match="conf/ has a new value of 'seed'"):
        run("dvc", "repro")
    shown = yaml.safe_load(run("python", "pipeline/train.py", "--cfg", "job", "bounds=false"))
    assert (shown["grid"]["steps"], shown["seed"], shown["bounds"]) == (7, 0, False)
    assert (
        yaml.safe_load(run("python", "pipeline/train.py", "-c", "job", "solver=accurate"))["solver"]["width"]
        == 32
    )
    run("python", "pipeline/params.py")
    run("dvc", "repro", "check")


def test_the_record_of_the_code_changes_with_an_upgrade_and_with_a_users_helper(
    cli, project, run, monkeypatch, tmp_path
):
    cli("init", project)
    (project / "own.py").write_text("from helper import solver")
    write_params(Project(project), ["solver._target_=own.solver"])
    records = []
    for helper, is_upgraded in (
        ("solver = dict", False),
        ("solver = object", False),
        ("solver = object", True),
    ):
        (project / "helper.py").write_text(helper)
        if is_upgraded:
            shutil.copytree(
                BUNDLE / "src", tmp_path / "new/src", ignore=shutil.ignore_patterns("__pycache__")
            )
            (tmp_path / "new/src/osmhedge/new.py").write_text("")
            monkeypatch.setenv("PYTHONPATH", str(tmp_path / "new/src"))
        run("dvc", "repro", "check")
        records.append(json.loads((project / "results/code.json").read_text()))
    assert [{key for key in a if a[key] != b[key]} for a, b in pairwise(records)] == [
        {"helper"},
        {"osmhedge"},
    ]


def test_a_project_of_the_last_release_still_runs(finished, write_inputs, quick, project, run):
    shutil.copytree(Path(__file__).with_name("earlier-project"), project)
    write_inputs(project / "inputs")
    (project / ".dvc").mkdir()
    shutil.copyfile(BUNDLE / ".dvc/config", project / ".dvc/config")
    run("git", "init")
    run("python", "pipeline/params.py", *quick)
    run("dvc", "repro")
    assert (project / "results/risk.csv").read_bytes() == (finished / "risk.csv").read_bytes()


def test_a_temporary_copy_of_the_source_compiles_no_kernel_again(cli, project, run, monkeypatch):
    cli("init", copy := project / ".dvc/tmp/exps/copy")
    (project / "src").symlink_to(BUNDLE / "src")
    # As in git's checkout, the files have new times.
    without_caches = shutil.ignore_patterns("__pycache__")
    shutil.copytree(BUNDLE / "src", copy / "src", ignore=without_caches, copy_function=shutil.copy)
    compile_all()
    for name, value in {"DVC_ROOT": str(project), "PYTHONPATH": "src", "NUMBA_DEBUG_CACHE": "1"}.items():
        monkeypatch.setenv(name, value)
    run("python", "-c", "from osmhedge.workflow.dvc_project import project_plan; project_plan()", cwd=copy)
    log = run("python", "-m", "osmhedge.kernels", cwd=copy)
    assert f"data loaded from '{copy}" in log and "data saved" not in log


def test_init_takes_the_users_files_and_overwrites_nothing(files, cli, tmp_path, monkeypatch):
    project = tmp_path / "project"
    project.mkdir()
    (project / ".gitignore").write_text("secrets")
    assert cli("init", project, *files).status == 0
    assert (project / ".gitignore").read_text().startswith("secrets\n/results/")
    (project / "inputs/book.csv").write_bytes((project / "inputs/book.csv").read_bytes() + b"\n")
    assert cli("init", project).status == 2
    monkeypatch.chdir(project)
    plan, direct = project_plan(), prepare([], files[1], files[3])
    assert (plan.book, plan.market) == (direct.book, direct.market)


def test_the_trades_of_a_project_keep_their_dates_when_its_market_moves_on(cli, tmp_path, monkeypatch):
    examples = BUNDLE / "examples"
    cli("init", tmp_path, "--book", examples / "book.csv", "--market", examples / "market.yaml")
    monkeypatch.chdir(tmp_path)
    before, market = project_plan().book.horizon, Path("inputs/market.yaml")
    market.write_text(market.read_text().replace("2027-01-04", "2027-01-14"))
    assert project_plan().book.horizon == pytest.approx(before - 10 / 365)


@pytest.mark.parametrize(
    ("place", "ignored", "message"),
    [
        ("..", "", "outside the folder"),
        (".", "*ion.csv", "hidden by .dvcignore"),
        ("tables", "/inputs/tables", "hidden by .dvcignore"),
        (".", "book.csv", "hidden by .dvcignore"),
    ],
)
def test_an_input_that_dvc_would_not_watch_is_refused(place, ignored, message, cli, tmp_path, monkeypatch):
    cli("init", tmp_path)
    monkeypatch.chdir(tmp_path)
    Path("inputs", place).mkdir(exist_ok=True)
    Path("inputs/correlation.csv").rename(Path("inputs", place, "correlation.csv"))
    market = Path("inputs/market.yaml")
    market.write_text(market.read_text().replace("correlation.csv", f"{place}/correlation.csv"))
    Path(".dvcignore").write_text(ignored)
    with pytest.raises(InputError, match=f"{message}.*DVC would miss an edit"):
        project_plan()


def test_a_file_that_a_hedge_setting_names_must_be_watched_with_its_own_tables(cli, tmp_path, monkeypatch):
    cli("init", tmp_path)
    monkeypatch.chdir(tmp_path)
    shutil.copyfile("inputs/correlation.csv", "outside.csv")
    market = Path("inputs/market.yaml").read_text()
    Path("inputs/world.yaml").write_text(market.replace("correlation.csv", "../outside.csv"))
    Path("world.yaml").write_text(market.replace("correlation.csv", "inputs/correlation.csv"))

    def check(world):
        _require_watched(Config.of(composed([f"hedge.world={world}"], tmp_path)), tmp_path)

    check("inputs/market.yaml")
    for world, refused in (("world.yaml", "world.yaml"), ("inputs/world.yaml", "outside.csv")):
        with pytest.raises(InputError, match=f"{refused} is outside"):
            check(world)


def test_a_temporary_copy_keeps_its_stores_in_the_project(cli, tmp_path, monkeypatch):
    copy = tmp_path / "copy"
    cli("init", copy)
    monkeypatch.chdir(copy)
    Path("params.yaml").write_text(to_yaml(composed(["experiment=call", "cache.dir=kept"], copy)))
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    monkeypatch.setenv("DVC_ROOT", str(tmp_path))
    config = project_plan().config
    assert config.tracking.uri == f"sqlite:///{tmp_path}/mlflow.db"
    assert config.cache.folder == tmp_path / "kept"


def test_every_stage_of_the_checkout_sees_any_edit_of_code_or_input(project, run, stale_after_editing):
    for name in ("src", "conf", "examples", "pipeline"):
        shutil.copytree(BUNDLE / name, project / name, ignore=shutil.ignore_patterns("__pycache__"))
    (project / ".dvc").mkdir()
    for pattern in ("*.yaml", "*.lock", ".*ignore", ".dvc/config", ".dvc/.gitignore"):
        for file in BUNDLE.glob(pattern):
            shutil.copyfile(file, project / file.relative_to(BUNDLE))
    for arguments in (["init"], ["add", "."], ["commit", "-m", "All"]):
        run("git", *arguments)
    # In place of a run, which would take minutes.
    (project / "results").mkdir()
    for stage in (CHECK, *STAGES.values()):
        for output in (*stage["outs"], *stage.get("metrics", ())):
            (project / output).write_text("{}")
    run("git", "update-index", "--assume-unchanged", "dvc.lock")
    run("dvc", "commit", "--force")
    assert run("git", "status", "--porcelain") == ""
    assert json.loads(run("dvc", "status", "--json")).keys() == {"check"}
    assert stale_after_editing("src/osmhedge/workflow/plan.py", "import", "import ") == {*STAGES}
    assert stale_after_editing("examples/desk/instruments.csv", ",", ", ") == {*STAGES}


def test_the_stages_watch_all_the_source_and_every_setting_that_could_change_their_results():
    settings = {*Config.of(composed()).shareable()}
    for stage in STAGES.values():
        assert {
            "src/osmhedge",
            "pipeline",
            *CHECK["outs"],
            "${inputs}",
            "${book.file}",
            "${market.file}",
        } <= {*stage["deps"]}
    assert {*STAGES["train"]["params"]} == settings - {"hedge"} | {"trainer", "callbacks"}
    assert "results/states" in {*STAGES["simulate"]["outs"]} & {*STAGES["train"]["deps"]}
    assert {*STAGES["simulate"]["params"]} >= settings - {"bounds", "device"}
    assert {*STAGES["hedge"]["params"]} & {*STAGES["evaluate"]["params"]} >= settings
