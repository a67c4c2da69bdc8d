import json
import subprocess
from pathlib import Path

import grimp
import pytest
import yaml

from osmhedge.hedging.result import BacktestResult
from osmhedge.inputs.errors import InputError
from osmhedge.workflow.bundle import BUNDLE
from osmhedge.workflow.composition import compose, to_yaml
from osmhedge.workflow.dvc_project import project_plan
from osmhedge.workflow.plan import prepare


def test_a_new_project_runs_only_what_changed_and_shares_its_results(
    finished, write_inputs, quick, cli, environment, tmp_path
):
    project = tmp_path / "my project"
    identity = {f"GIT_{role}_{key}": "test" for role in ("AUTHOR", "COMMITTER") for key in ("NAME", "EMAIL")}
    environment |= {**identity, "DVC_SITE_CACHE_DIR": str(tmp_path / "site")}

    def run(*command, cwd=project):
        done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def stale_after_editing(name, old, new):
        file = project / name
        text = file.read_text()
        assert old in text
        file.write_text(text.replace(old, new))
        stale = set(json.loads(run("dvc", "status", "--json")))
        file.write_text(text)
        return stale

    assert cli("init", project).status == 0
    assert "analytics = false" in (project / ".dvc/config").read_text()
    write_inputs(project / "inputs")
    (project / "params.yaml").write_text(to_yaml(compose(quick, project / "conf")))
    assert "Results are in results" in run("dvc", "repro")
    for name in ("prices.csv", "gammas.csv", "risk.csv"):
        assert (project / "results" / name).read_bytes() == (finished / name).read_bytes()

    assert stale_after_editing("params.yaml", "asset_cost: 0.0", "asset_cost: 1e-3") == {"hedge"}
    assert stale_after_editing("params.yaml", "paths: 256", "paths: 128") == {"simulate", "hedge"}
    assert "train" in stale_after_editing("inputs/book.csv", "105", "106")
    assert "train" in stale_after_editing("inputs/correlation.csv", "0.3", "0.4")

    run("dvc", "remote", "add", "--default", "store", str(tmp_path / "remote"))
    run("dvc", "push")
    run("git", "add", ".")
    run("git", "commit", "-m", "Price the book")
    run("git", "clone", str(project), str(tmp_path / "clone"))
    run("dvc", "pull", cwd=tmp_path / "clone")
    assert (tmp_path / "clone/results/risk.csv").read_bytes() == (finished / "risk.csv").read_bytes()

    assert "delta.N4.variance" in run("dvc", "metrics", "show")
    run("dvc", "plots", "show")
    assert "delta_gamma_diagonal" in (project / "dvc_plots/index.html").read_text()

    log = run("dvc", "exp", "run", "hedge", *(f"-S{text}" for text in [*quick, "hedge.asset_cost=0.01"]))
    assert "Running stage 'hedge'" in log
    assert "Running stage 'train'" not in log
    assert (BacktestResult.load(project / "results/backtest").costs > 0).all()


def test_init_takes_the_users_files_and_overwrites_nothing(files, cli, tmp_path, monkeypatch):
    project = tmp_path / "project"
    project.mkdir()
    (project / ".gitignore").write_text("secrets")
    assert cli("init", project, *files).status == 0
    assert (project / ".gitignore").read_text().startswith("secrets\n/results/")
    assert cli("init", project).status == 2
    monkeypatch.chdir(project)
    plan, direct = project_plan(), prepare([], files[1], files[3])
    assert (plan.book, plan.market) == (direct.book, direct.market)


def test_a_table_that_dvc_would_not_watch_is_refused(cli, tmp_path, monkeypatch):
    cli("init", tmp_path)
    monkeypatch.chdir(tmp_path)
    Path("inputs/correlation.csv").rename("correlation.csv")
    market = Path("inputs/market.yaml")
    market.write_text(market.read_text().replace("correlation.csv", "../correlation.csv"))
    with pytest.raises(InputError, match="DVC would miss an edit"):
        project_plan()


@pytest.mark.parametrize(
    ("stage", "module"), [("simulate", "hedging.scenarios"), ("train", "api"), ("hedge", "hedging.backtest")]
)
def test_a_stage_depends_on_the_numerical_code_that_it_imports(stage, module):
    deps = yaml.safe_load((BUNDLE / "dvc.yaml").read_text())["stages"][stage]["deps"]
    assert all((BUNDLE / dep).exists() for dep in deps if dep.startswith(("src/", "pipeline/")))
    watched = tuple(dep.removeprefix("src/").removesuffix(".py").replace("/", ".") for dep in deps)
    imported = grimp.build_graph("osmhedge", cache_dir=None).find_upstream_modules(f"osmhedge.{module}")
    inert = {"osmhedge", "osmhedge.jobs", "osmhedge.devices"}
    assert not {name for name in imported - inert if not name.startswith(watched)}
