import json
import shutil
import subprocess
from pathlib import Path

import mlflow
import pytest
import yaml

from osmhedge.files.output import read_output
from osmhedge.hedging.result import BacktestResult
from osmhedge.inputs.errors import InputError
from osmhedge.workflow.dvc_project import _require_watched, project_plan
from osmhedge.workflow.plan import prepare
from osmhedge.workflow.settings.bundle import BUNDLE
from osmhedge.workflow.settings.composition import compose, to_yaml
from osmhedge.workflow.settings.schema import Config

STAGES = yaml.safe_load((BUNDLE / "dvc.yaml").read_text())["stages"]


@pytest.fixture
def project(tmp_path):
    return tmp_path / "my project"


@pytest.fixture
def run(project, environment, tmp_path):
    identity = {f"GIT_{role}_{key}": "test" for role in ("AUTHOR", "COMMITTER") for key in ("NAME", "EMAIL")}
    environment |= {**identity, "DVC_SITE_CACHE_DIR": str(tmp_path / "site")}

    def run(*command, cwd=project):
        done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.fixture
def stale_after_editing(project, run):
    def stale_after_editing(name, old, new):
        file = project / name
        text = file.read_text()
        assert old in text
        file.write_text(text.replace(old, new))
        stale = set(json.loads(run("dvc", "status", "--json")))
        file.write_text(text)
        return stale

    return stale_after_editing


def test_a_new_project_runs_only_what_changed_and_shares_its_results(
    finished, write_inputs, quick, cli, project, run, stale_after_editing, environment, tmp_path
):
    assert cli("init", project).status == 0
    assert "analytics = false" in (project / ".dvc/config").read_text()
    write_inputs(project / "inputs")
    (project / "params.yaml").write_text(to_yaml(compose(quick, project / "conf")))
    assert "Results are in results" in run("dvc", "repro")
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
    shutil.copyfile(environment.pop("MLFLOW_TRACKING_URI").removeprefix("sqlite:///"), project / "mlflow.db")
    tracked = [*quick, "hedge.asset_cost=0.01", "tracking.enabled=true", "tracking.experiment=queue"]
    run("dvc", "exp", "run", "--queue", "--name", "queued", *(f"-S{text}" for text in tracked))
    run("dvc", "exp", "run", "--run-all")
    client = mlflow.MlflowClient(f"sqlite:///{project / 'mlflow.db'}")
    (logged,) = client.search_runs([client.get_experiment_by_name("queue").experiment_id])
    assert (logged.info.run_name, logged.info.status) == ("queued (book)", "FINISHED")
    assert list((project / "mlruns").rglob("report.html"))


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
        _require_watched(Config.of(compose([f"hedge.world={world}"], tmp_path / "conf")), tmp_path)

    check("inputs/market.yaml")
    for world, refused in (("world.yaml", "world.yaml"), ("inputs/world.yaml", "outside.csv")):
        with pytest.raises(InputError, match=f"{refused} is outside"):
            check(world)


def test_a_temporary_copy_keeps_its_stores_in_the_project(cli, tmp_path, monkeypatch):
    copy = tmp_path / "copy"
    cli("init", copy)
    monkeypatch.chdir(copy)
    Path("params.yaml").write_text(to_yaml(compose(["experiment=call", "cache.dir=kept"], copy / "conf")))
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
    for stage in STAGES.values():
        for output in (*stage["outs"], *stage.get("metrics", ())):
            (project / output).write_text("{}")
    run("git", "update-index", "--assume-unchanged", "dvc.lock")
    run("dvc", "commit", "--force")
    assert run("git", "status", "--porcelain") == ""
    assert json.loads(run("dvc", "status", "--json")) == {}
    assert stale_after_editing("src/osmhedge/workflow/plan.py", "import", "import ") == {*STAGES}
    assert stale_after_editing("examples/desk/instruments.csv", ",", ", ") == {*STAGES}


def test_the_stages_watch_all_the_source_and_every_setting_that_could_change_their_results():
    settings = {*Config.of(compose()).shareable()}
    for stage in STAGES.values():
        assert {"src/osmhedge", "pipeline", "${inputs}", "${book.file}", "${market.file}"} <= {*stage["deps"]}
    assert {*STAGES["train"]["params"]} == settings - {"hedge"}
    assert {*STAGES["simulate"]["params"]} >= settings - {"solver", "bounds", "device"}
    assert {*STAGES["hedge"]["params"]} & {*STAGES["evaluate"]["params"]} >= settings
