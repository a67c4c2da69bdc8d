import re
import shlex
import shutil

import pytest

from osmhedge.files.market import read_market
from osmhedge.files.output import read_output
from osmhedge.workflow.bundle import BUNDLE


@pytest.mark.usefixtures("no_report")
def test_the_walk_through_runs_as_written(cli, quick, tmp_path, monkeypatch):
    shutil.copytree(BUNDLE / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```sh\n(.*?)```", (BUNDLE / "docs/desk.md").read_text(), re.DOTALL)
    commands = [shlex.split(block.replace("\\\n", " "))[1:] for block in blocks]
    assert [command[0] for command in commands] == ["calibrate", "run", "replay", "ticket", "ticket"]
    for command in commands:
        done = cli(*command, *(quick if command[0] == "run" else ()))
        assert done.status == 0, done.err

    # The history was simulated with these vols; a year of closes gives each to about 5%.
    assert [asset.vol for asset in read_market("out/market.yaml").assets] == pytest.approx(
        [0.25, 0.35, 0.2], rel=0.15
    )
    assert "delta_gamma_sparse" in set(read_output("out/run/risk.csv")["strategy"])
    assert list(read_output("out/replay/pnl.csv").columns) == ["date", "strategy", "pnl"]
    first, second = (
        read_output(f"out/{name}/ticket.csv").set_index("instrument") for name in ("first", "second")
    )
    assert list(first.columns) == ["target", "held", "trade"]
    assert second["held"].to_dict() == first["target"].reindex(second.index, fill_value=0).to_dict()
    assert second["target"]["BIRCH"] == pytest.approx(0, abs=1e-6)
    assert read_output("out/second/trades.csv").set_index("id")["status"]["birch-put"] == "exercised"
    prices = read_output("out/run/prices.csv")["price"]
    assert list(read_output("out/first/trades.csv")["price"]) == pytest.approx(list(prices))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--at", "2Y"], "last maturity"),
        (["--at", "soon"], "'soon'"),
        (["--at", "0", "--exercised", "cal"], "Did you mean 'call'"),
        (["--at", "0", "--strategy", "gama"], "'gama'"),
        (["--at", "0", "market.file=other.yaml"], "the stored model's"),
        (["--at", "0", "--model", "nowhere"], "not a model"),
    ],
)
def test_a_bad_ticket_is_refused(arguments, message, finished, cli, tmp_path):
    (tmp_path / "spots.csv").write_text("asset,spot\nAAA,101\nBBB,24\n")
    files = ["--model", finished / "model", "--spots", tmp_path / "spots.csv", "--out", tmp_path / "out"]
    done = cli("ticket", *files, *arguments)
    assert done.status == 2
    assert message in done.err
    assert not (tmp_path / "out").exists()


def test_calibrate_does_not_overwrite_its_history(cli, tmp_path):
    history = shutil.copy(BUNDLE / "examples/desk/history.csv", tmp_path)
    assert cli("calibrate", "--history", history, "--rate", "0", "--out", history).status == 2
    assert (tmp_path / "history.csv").read_text().startswith("date,")
