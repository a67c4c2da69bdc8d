import errno
import json
import shutil
import signal
import subprocess
import sys
from os import killpg
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
import yaml

import osmhedge
from osmhedge.files.tables.output import read_output
from osmhedge.training.cache import Cache
from osmhedge.training.failure import TrainingFailed
from osmhedge.workflow import stages
from osmhedge.workflow.plan import prepare


def contents(folder):
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_help_and_a_refusal_import_nothing_heavy(files, tmp_path):
    Path(files[1]).write_text(
        "id,payoff,type,underlyings,strike,maturity\na,vanila,call,AAA,1,1\nb,vanilla,put,X,1,1\n"
    )
    script = f"""
import contextlib, sys
from osmhedge.cli import main
with contextlib.suppress(SystemExit):
    main(["run", "--help"])
assert not {{"numpy", "hydra"}} & set(sys.modules)
statuses = [main([name, *{files!r}, "--out", "out"]) for name in ("run", "sweep")]
assert not {{"torch", "mlflow", "pandas", "matplotlib"}} & set(sys.modules)
sys.exit(min(statuses))
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2, done.stderr
    assert "hedge.paths" in done.stdout
    assert all(word in done.stderr for word in ("book.csv", "'vanila'", "'X'"))
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("hedge.path=3", "did you mean 'hedge.paths'"),
        ("steps=3", "did you mean 'grid.steps'"),
        ("solver.widht=3", "did you mean 'solver.width'"),
        ("experiment=heston book.strke=1", "did you mean 'book.strike'"),
        ("solver=fats", "Did you mean 'fast'"),
        ("+hedge.pths=3", "Did you mean 'paths'"),
        ("+sead=1", "Did you mean 'seed'"),
        ("+solver.depth=3", "depth"),
        ("solver.width=0", "solver.width is 0"),
        ("solver._target_=nowhere.Solver", "solver._target_"),
        ("hedge.rebalances=10,100", "osmhedge sweep"),
        ("hedge.paths=1e12", "hedge.paths is"),
        ("hedge.exercise=never", "any_date or rebalance_dates"),
        ("hedge.strategies=[delta_vega]", "under black_scholes"),
        ("hedge.instruments=missing.csv", "missing.csv"),
        ("grid.steps=0 bounds=maybe", "grid.steps is 0"),
        ("grid=3", "grid.KEY=VALUE"),
        ("seed=${nothing}", "nothing"),
        ("seed=${seed}", "seed"),
        ("~seed", "seed is missing"),
        ("seed", "expected KEY=VALUE"),
        ("device=tpu", "device is 'tpu'"),
        (f"device=cuda:{torch.cuda.device_count()}", "Use device=cpu"),
        ("parallel.workers=0", "parallel.workers is 0"),
        ("experiment=geometric market.assets=1000000000", "1 to 500"),
        ("experiment=geometric market.vol=[1,2,3]", "repeats to 20"),
        ("experiment=geometric market.vol=-1", "market.vol is -1"),
        ("experiment=portfolio_case1 book.strikes=3", "book.strikes"),
        ("--book book.csv", "--book and --market go together"),
        ("--book b --market m experiment=heston", "expected one of them"),
    ],
)
def test_bad_overrides_are_refused_before_training(overrides, message, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(stages.api, "train", lambda *_, **__: pytest.fail("it trained"))
    done = cli("run", "--out", tmp_path / "out", "tracking.enabled=false", *overrides.split())
    assert done.status == 2
    assert message in done.err
    assert len(done.err.splitlines()) <= 2
    assert not list(tmp_path.iterdir())


def test_a_file_in_the_place_of_out_is_refused_before_training(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(stages.api, "train", lambda *_, **__: pytest.fail("it trained"))
    (tmp_path / "out").write_text("mine")
    assert cli("run", "--out", tmp_path / "out", "tracking.enabled=false").status == 2
    assert (tmp_path / "out").read_text() == "mine"


def test_a_correlation_is_repaired_only_on_request(tmp_path):
    assets = "".join(f"  - {{name: {name}, spot: 1, vol: 0.2}}\n" for name in "ABC")
    matrix = "[[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]"
    (tmp_path / "m.yaml").write_text(f"rate: 0\nassets:\n{assets}correlation: {matrix}\n")
    (tmp_path / "b.csv").write_text("id,payoff,type,underlyings,strike,maturity\na,max,call,all,1,1\n")
    with pytest.raises(osmhedge.InputError, match="smallest eigenvalue"):
        prepare([], tmp_path / "b.csv", tmp_path / "m.yaml")
    plan = prepare(["market.repair_correlation=true"], tmp_path / "b.csv", tmp_path / "m.yaml")
    assert np.linalg.eigvalsh(plan.market.correlation_matrix)[0] > -1e-9
    assert any("m.yaml" in note for note in plan.notes)


def test_a_run_writes_the_documented_results(finished):
    assert {entry.name for entry in finished.iterdir()} == {
        *("prices.csv", "deltas.csv", "gammas.csv", "risk.csv", "trading.csv", "losses.csv"),
        *("sensitivities.csv", ".osmhedge.json", ".hydra", "osmhedge.log"),
        *("report.html", "figures", "model", "backtest", "metrics.json", "settings.yaml"),
    }
    config = yaml.safe_load((finished / ".hydra/config.yaml").read_text())
    assert config["book"]["file"] == str(finished.parent / "book.csv")
    prices, risk = read_output(finished / "prices.csv"), read_output(finished / "risk.csv")
    assert list(prices["id"]) == ["call", "=1+1 <b>"]
    # Black and Scholes give 5.3155 for the call.
    assert prices["price"][0] == pytest.approx(5.3155, rel=0.03)
    np.testing.assert_allclose(
        osmhedge.load(finished / "model").greeks(0, [[100, 25]]).price[0], prices["price"]
    )
    metrics = json.loads((finished / "metrics.json").read_text())
    assert metrics["book"]["value"] == pytest.approx(prices["price"] @ [-100, 40])
    assert (
        metrics["delta"]["N4"]["variance"]
        == risk.set_index(["strategy", "rebalances"])["variance"]["delta", 4]
    )


def test_price_replaces_a_run_and_keeps_the_users_files(finished, files, quick, cli, tmp_path, monkeypatch):
    out = shutil.copytree(finished, tmp_path / "out")
    (out / "notes.txt").write_text("mine")
    Path(files[1]).write_text(Path(files[1]).read_text().replace("call,vanilla", "renamed,vanilla"))
    monkeypatch.setattr(stages, "_with_lightning", lambda *_: pytest.fail("it trained again"))
    done = cli("price", quick[0], *files, "--out", out, *quick[1:])
    assert done.status == 0
    assert "renamed" in done.out
    assert str(out / "report.html") in done.out
    assert not any((out / name).exists() for name in ("risk.csv", "trading.csv", "backtest"))
    assert (out / "notes.txt").read_text() == "mine"
    assert list(read_output(out / "prices.csv")["price"]) == list(
        read_output(finished / "prices.csv")["price"]
    )


@pytest.mark.parametrize(
    "error", [OSError(errno.ENOSPC, "No space left on device"), TrainingFailed("The loss is not finite")]
)
def test_a_failed_run_leaves_the_earlier_results_whole(
    error, finished, files, quick, cli, tmp_path, monkeypatch
):
    def fail(*_):
        raise error

    out = shutil.copytree(finished, tmp_path / "runs" / "out")
    monkeypatch.setattr(stages, "evaluate", fail)
    done = cli("run", *files, "--out", out, *quick, "hedge.paths=64")
    assert done.status == 1
    assert str(error) in done.err
    assert contents(out) == contents(finished)
    assert list(out.parent.iterdir()) == [out]


@pytest.mark.usefixtures("no_report")
def test_of_two_overlapping_runs_the_later_to_finish_wins_whole(
    finished, files, quick, cli, tmp_path, monkeypatch
):
    def hedge_after_another_run(*arguments, hedge=stages.hedge):
        assert cli("price", *files, "--out", tmp_path / "out", *quick, "seed=1").status == 0
        return hedge(*arguments)

    monkeypatch.setattr(stages, "hedge", hedge_after_another_run)
    assert cli("run", *files, "--out", tmp_path / "out", *quick).status == 0
    assert contents(tmp_path / "out/model") == contents(finished / "model")
    assert (tmp_path / "out/risk.csv").read_bytes() == (finished / "risk.csv").read_bytes()


def test_the_cache_is_listed_and_cleared(files, quick, cli, tmp_path):
    where = f"cache.dir={tmp_path / 'cache'}"
    stages.train(prepare([*quick, where], files[1], files[3]), progress=False)
    listed = cli("cache", "list", where).out
    assert "2 entries" in listed
    assert "vanilla put" in listed
    assert "Removed 2 entries" in cli("cache", "clear", where).out
    assert "0 entries" in cli("cache", "list", where).out


@pytest.mark.skipif(sys.platform != "linux", reason="signals a process group")
@pytest.mark.usefixtures("no_report")
def test_ctrl_c_and_a_kill_are_resumed_to_the_same_numbers(
    files, quick, start, start_forked, wait_until, cli, tmp_path
):
    with Path(files[1]).open("a") as book:  # The vanillas are one job.
        book.write("best,max,call,AAA|BBB,100,1,4,1\nworst,min,put,AAA|BBB,25,1,4,1\n")
    cache, settings = Cache(tmp_path / "cache"), [*quick, "grid.steps=16", "parallel.workers=2"]
    command = ["price", *files, "--out", tmp_path / "out", *settings, f"cache.dir={cache.folder}"]

    def saved():
        return sum(entry.dates for entry in cache.entries())

    def has_ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    process = start("osmhedge", *command, stderr=subprocess.PIPE, text=True)
    wait_until(lambda: saved() >= 4)
    killpg(process.pid, signal.SIGINT)
    errors = process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert "Interrupted" in errors
    assert "Traceback" not in errors

    before, process = saved(), start_forked(*command)
    wait_until(lambda: saved() >= before + 4)
    workers = process.children()
    process.kill()
    assert len(workers) >= 2
    wait_until(lambda: all(map(has_ended, workers)), seconds=10)
    assert not all(entry.complete for entry in cache.entries())
    assert not (tmp_path / "out").exists()

    assert cli(*command).status == 0
    assert not list(tmp_path.glob(".out.*"))
    unbroken = prepare([*settings, "cache.enabled=false", "parallel.workers=1"], files[1], files[3])
    stages.train(unbroken, progress=False).save(tmp_path / "unbroken")
    (tmp_path / "out/model/hedge.json").unlink()
    assert contents(tmp_path / "out" / "model") == contents(tmp_path / "unbroken")
