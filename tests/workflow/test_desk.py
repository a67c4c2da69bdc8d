import re
import shlex
import shutil
from pathlib import Path

import pytest

from osmhedge import InputError, load
from osmhedge.files.markets.market import read_market
from osmhedge.files.tables.output import read_output
from osmhedge.hedging.result import BacktestResult
from osmhedge.workflow.plan import prepare
from osmhedge.workflow.settings.bundle import BUNDLE
from osmhedge.workflow.settings.hedge import read_settings, remembered

OAK = "rate: 0.016\nassets:\n  - {name: OAK, spot: 100, vol: 0.18}\n"


@pytest.mark.usefixtures("no_report")
def test_the_walk_through_runs_as_written(cli, quick, tmp_path, monkeypatch):
    shutil.copytree(BUNDLE / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```sh\n(.*?)```", (BUNDLE / "docs/desk.md").read_text(), re.DOTALL)
    commands = [shlex.split(block.replace("\\\n", " "))[1:] for block in blocks]
    opening, april = ["calibrate", "run", "ticket", "ticket"], ["calibrate", "price", "ticket"]
    assert [command[0] for command in commands] == [*opening, *april, "replay"]
    small = [*quick, "hedge.rebalances=[4]", "hedge.stress_paths=16"]
    shown = []
    for command in commands:
        done = cli(*command, *(small if command[0] in ("run", "price") else ()))
        assert done.status == 0, done.err
        shown.append(done.out)

    # The history was simulated with these vols; a year of closes gives each to about 5%.
    assert [asset.vol for asset in read_market("out/market.yaml").assets] == pytest.approx(
        [0.25, 0.35, 0.2], rel=0.15
    )
    assert {"delta_gamma_sparse", "cost_aware"} <= set(read_output("out/run/risk.csv")["strategy"])
    assert len(BacktestResult.load("out/run/backtest").stresses) == 3 * 5
    prices = read_output("out/run/prices.csv")["price"]
    assert list(read_output("out/first/trades.csv")["price"]) == pytest.approx(list(prices), rel=0.02)

    days = ("first", "second", "third")
    first, second, third = (read_output(f"out/{day}/ticket.csv").set_index("instrument") for day in days)
    assert list(first.columns) == ["target", "held", "trade"]
    assert all("Hedge by cost_aware" in shown[n] for n in (2, 3, 6))
    assert first["target"]["BIRCH-P40"] > 0 and not (first["target"][3:] % 10).any()
    for before, after in ((first, second), (second, third)):
        assert after["held"].to_dict() == before["target"].reindex(after.index, fill_value=0).to_dict()
    costs = [read_output(f"out/{day}/ticket_costs.csv")["cost"].sum() for day in days]
    assert 0 < costs[1] < costs[0] / 2
    statuses = read_output("out/third/trades.csv").set_index("id")["status"]
    assert statuses.to_dict() == {"birch-put": "live", "best-of": "exercised"}
    assert third["target"]["BIRCH-P40"] > 0
    # Nothing on ALDER is left in the book.
    assert abs(third["target"]["ALDER-P100"]) < third["held"]["ALDER-P100"] / 10

    assert list(read_output("out/replay/pnl.csv").columns) == ["date", "strategy", "pnl"]
    explained = read_output("out/replay/explanation.csv").groupby("strategy", sort=False)["pnl"].sum()
    assert list(explained) == pytest.approx(list(read_output("out/replay/replay_summary.csv")["pnl"]))


@pytest.fixture
def priced(cli, quick, no_report, tmp_path):
    """Prices one sold put, and gives the model's folder."""

    def price(market, *overrides, verb="price"):
        (tmp_path / "book.csv").write_text(
            "id,payoff,type,underlyings,strike,maturity,quantity\nx,vanilla,put,OAK,95,1Y,-1000\n"
        )
        (tmp_path / "market.yaml").write_text(market)
        files = [
            "--book",
            tmp_path / "book.csv",
            "--market",
            tmp_path / "market.yaml",
            "--out",
            tmp_path / "run",
        ]
        done = cli(verb, *files, *quick, "parallel.workers=1", *overrides)
        assert done.status == 0, done.err
        return tmp_path / "run/model"

    return price


def test_a_ticket_takes_the_settings_of_its_models_run(priced, cli, tmp_path):
    def options(model, *overrides):
        done = cli(
            "ticket", "--model", model, "--at", "0", "--spots", spots, "--out", tmp_path / "t", *overrides
        )
        assert done.status == 0, done.err
        assert done.out.startswith("Warnings\n  x: ") == bool(load(model).evidence[0].warnings)
        return re.search(r"Hedge by (\w+)", done.out)[1], list(
            read_output(tmp_path / "t/ticket.csv")["instrument"][1:]
        )

    (spots := tmp_path / "spots.csv").write_text("asset,spot\nOAK,100\n")
    (listed := tmp_path / "listed.csv").write_text("name,type,asset,strike,maturity\nP90,put,OAK,90,18M\n")
    model = priced(OAK, f"hedge.instruments={listed}", "hedge.option_cost=0.002", verb="run")
    listed.unlink()
    moved = shutil.copytree(model, tmp_path / "moved")
    assert options(moved) == ("cost_aware", ["P90"])
    assert options(moved, "hedge.option_cost=0", "hedge.instrument_strike=80") == (
        "delta_gamma",
        ["OAK put 80 2Y"],
    )
    assert options(moved, "hedge=default") == ("delta_gamma", ["OAK put 100 2Y"])
    (model / "hedge.json").unlink()
    assert options(model) == ("cost_aware", ["P90"])
    (moved / "hedge.json").write_text("[")
    with pytest.raises(InputError, match="no usable hedge settings"):
        remembered(moved)


def test_a_column_of_the_holdings_can_be_ignored_on_purpose(priced, cli, tmp_path):
    (tmp_path / "spots.csv").write_text("asset,spot\nOAK,100\n")
    (tmp_path / "held.csv").write_text("instrument,held,notional\nOAK,5,500\n")
    files = ["--model", priced(OAK), "--spots", tmp_path / "spots.csv", "--holdings", tmp_path / "held.csv"]
    command = ["ticket", *files, "--at", "0", "--out", tmp_path / "t"]
    assert "--ignore-columns notional" in cli(*command).err
    assert cli(*command, "--ignore-columns", "notional").status == 0
    assert read_output(tmp_path / "t/ticket.csv")["held"][0] == 5


def test_a_world_is_read_from_a_market_file_or_a_history(tmp_path):
    market = read_market(BUNDLE / "examples/market.yaml")
    assert read_settings({"world": str(BUNDLE / "examples/market.yaml")}, market).world == market
    history = read_settings({"world": str(BUNDLE / "examples/desk/history.csv")}, market).world
    assert (history.names, len(history.prices)) == (("ALDER", "BIRCH", "CEDAR"), 260)
    with pytest.raises(InputError, match=r"hedge\.world lacks 'ELM', 'HAZEL'"):
        prepare([f"hedge.world={BUNDLE / 'examples/desk/history.csv'}"])
    with pytest.raises(InputError, match=r"nowhere\.csv"):
        prepare([f"hedge.world={tmp_path / 'nowhere.csv'}"])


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


def test_a_replay_takes_out_a_split_and_says_so(priced, cli, tmp_path):
    model, exports = priced(f"valuation_date: 2026-11-02\n{OAK}"), Path(__file__).parents[1] / "files/exports"
    pnl = {}
    for name in ("replay_split", "replay_no_split_reference"):
        files = ["--model", model, "--history", exports / f"{name}.csv", "--out", tmp_path / name]
        done = cli("replay", *files, "hedge.strategies=[delta]")
        assert ("3-for-2 split" in done.out) == (name == "replay_split")
        pnl[name] = read_output(tmp_path / name / "replay_summary.csv")["pnl"][0]
    assert pnl["replay_split"] == pytest.approx(pnl["replay_no_split_reference"], abs=5)
