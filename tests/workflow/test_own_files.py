"""No command changes a file that is not its own."""

import os
import shutil
import tempfile
from fnmatch import fnmatch
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from osmhedge.files.books.book import read_book
from osmhedge.files.markets.market import read_market
from osmhedge.files.tables.output import read_output
from osmhedge.workflow.outputs import kinds
from osmhedge.workflow.outputs.destination import RECORD

RELEASED = Path(__file__).with_name("earlier-results")
"""What `price` and `ticket` wrote before they kept a record. The page and the figure are cut short."""
HISTORY = "date,AAA,BBB\n" + "".join(
    f"2027-01-{day:02},{100 + day % 3},{25 + day % 4 / 4}\n" for day in (4, 5, 6, 7, 8, 11, 12, 13, 14, 15)
)
NAMES = sorted(
    {name.replace("*", "mine") for kind in (kinds.RUN, kinds.TICKET, kinds.SWEEP) for name in kind.files}
    | {*kinds.replay("report.html").files, "0/prices.csv", "1/risk.csv", "figures/my_chart.png", RECORD}
    | {"market.yaml", "market_vols.csv", "dvc.yaml", "params.yaml", "inputs/book.csv", "conf/config.yaml"}
)


def contents(folder):
    return {x.relative_to(folder).as_posix(): x.read_bytes() for x in folder.rglob("*") if x.is_file()}


@pytest.fixture
def commands(finished, files, quick, tmp_path, no_report, monkeypatch):
    """Each command's arguments, up to the folder that it writes to."""
    monkeypatch.setattr("osmhedge.report.replay.write_replay_report", lambda *_: None)
    (history := tmp_path / "history.csv").write_text(HISTORY)
    model, one = ["--model", finished / "model"], "parallel.workers=1"
    return {
        "price": lambda out: ["price", *files, *quick, one, "--out", out],
        "run": lambda out: ["run", *files, *quick, one, "--out", out],
        "sweep": lambda out: ["sweep", *files, *quick, one, "seed=0", "--out", out],
        "ticket": lambda out: ["ticket", *model, "--at", "0", "--spots", history, "--out", out],
        "replay": lambda out: ["replay", *model, "--history", history, "--out", out],
        "calibrate": lambda out: [
            "calibrate",
            "--history",
            history,
            "--rate",
            "1%",
            "--out",
            out / "market.yaml",
        ],
        "init": lambda out: ["init", *files, out],
    }


@pytest.fixture(scope="module")
def written():
    return {}


@pytest.fixture
def results_of(commands, written, cli, tmp_path_factory):
    """Put a command's results in a folder. It runs once, and its results are then copied."""

    def results_of(name, out):
        if name not in written:
            folder = tmp_path_factory.mktemp(name)
            assert cli(*commands[name](folder)).status == 0
            written[name] = folder
        return shutil.copytree(written[name], out, dirs_exist_ok=True)

    return results_of


@pytest.mark.parametrize("name", ["price", "run", "sweep", "ticket", "replay", "calibrate", "init"])
@settings(
    derandomize=True, deadline=None, database=None, max_examples=6, suppress_health_check=list(HealthCheck)
)
@given(data=st.data())
def test_whatever_stands_in_the_folder_no_file_of_the_users_changes(
    name, commands, results_of, cli, tmp_path, data
):
    """The user's files take names that commands write, or are earlier results with a line added."""
    out = Path(tempfile.mkdtemp(dir=tmp_path))
    if data.draw(st.booleans()):
        results_of(data.draw(st.sampled_from([name, "price", "ticket"])), out)
    there = [x for x in contents(out) if not x.startswith((".git", ".dvc"))]
    mine = data.draw(
        st.sets(st.sampled_from(NAMES) | st.sampled_from(there or NAMES), min_size=1, max_size=3)
    )
    for own in mine:
        (out / own).parent.mkdir(exist_ok=True, parents=True)
        with (out / own).open("a") as file:
            file.write("mine,1\n")
    before = contents(out)
    done = cli(*commands[name](out))
    after = contents(out)
    assert {own: after.get(own) for own in mine} == {own: before[own] for own in mine}
    if done.status:
        assert (done.status, after) == (2, before)
        assert "--force" in done.err
        assert any(own in done.err for own in mine)


@pytest.mark.parametrize("name", ["run", "sweep", "ticket", "replay", "calibrate", "init"])
def test_a_rerun_just_works_and_force_replaces_an_edited_file(name, commands, results_of, cli, tmp_path):
    command = commands[name](out := results_of(name, tmp_path / "out"))
    assert cli(*command).status == 0
    edited = min(x for x in out.rglob("[a-z]*.*") if x.suffix in (".csv", ".yaml"))
    edited.write_text("mine")
    assert str(edited) in cli(*command).err
    assert cli(*command, "--force").status == 0
    assert edited.read_text() != "mine"


def test_a_refusal_comes_before_any_training(commands, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("osmhedge.workflow.stages.train", None)
    (tmp_path / "prices.csv").write_text(HISTORY)
    assert cli(*commands["price"](tmp_path)).status == 2


def test_every_file_of_a_run_is_one_that_was_checked_beforehand(finished):
    written = set(contents(finished)) - {RECORD}
    checked = (*kinds.RUN.files, *kinds.CONFIGS, kinds.LOG)
    assert {name for name in written if not any(fnmatch(name, own) for own in checked)} == set()


def test_files_that_a_run_would_not_write_stay_beside_its_results(commands, cli, tmp_path, monkeypatch):
    mine = dict.fromkeys(("notes.csv", "smiles.csv", "risk.csv", "figures/my_chart.png"), b"mine")
    (out := tmp_path / "desk/figures").mkdir(parents=True)
    monkeypatch.chdir(out.parent)
    for name, data in mine.items():
        Path(name).write_bytes(data)
    for _ in range(2):
        assert cli(*commands["price"](".")).status == 0
    assert contents(out.parent).items() >= mine.items()


def test_a_price_after_a_run_leaves_none_of_the_runs_results(commands, results_of, cli, tmp_path):
    assert cli(*commands["price"](results_of("run", tmp_path / "out"))).status == 0
    assert not {"risk.csv", "backtest"} & {path.name for path in (tmp_path / "out").iterdir()}


def test_not_even_force_replaces_an_input(files, finished, quick, cli, tmp_path):
    book = Path(shutil.copy(files[1], tmp_path / "prices.csv"))
    (spots := tmp_path / "trades.csv").write_text("asset,spot\nAAA,100\nBBB,25\n")
    (tmp_path / "link").symlink_to(tmp_path)
    before = book.read_bytes(), spots.read_bytes()
    for command in (
        ["price", "--book", book, *files[2:], *quick],
        ["ticket", "--model", finished / "model", "--at", "0", "--spots", spots],
    ):
        assert "which this command reads" in cli(*command, "--out", tmp_path / "link", "--force").err
    assert (book.read_bytes(), spots.read_bytes()) == before


@pytest.mark.parametrize(("name", "table"), [("price", "deltas.csv"), ("ticket", "ticket.csv")])
def test_a_folder_of_an_earlier_release_is_written_again_unless_it_was_edited(
    name, table, commands, cli, tmp_path
):
    out, edited = (shutil.copytree(RELEASED / name, tmp_path / x, copy_function=shutil.copy) for x in "ab")
    assert cli(*commands[name](out)).status == 0
    assert (out / table).read_bytes() != (edited / table).read_bytes()
    assert len(list(out.glob("model/trade-*"))) == (2 if name == "price" else 0)
    os.utime(edited / table, (later := (edited / table).stat().st_mtime + 600, later))
    assert table in cli(*commands[name](edited)).err


@pytest.mark.usefixtures("no_report")
def test_init_keeps_dates_as_dates(cli, quick, tmp_path):
    (tmp_path / "book.csv").write_text("id,type,underlyings,strike,maturity\nc,call,AAA,100,2027-06-18\n")
    (tmp_path / "vols.csv").write_text("expiry,vol\n2027-04-16,25%\n2028-01-21,25%\n")
    (tmp_path / "market.yaml").write_text(
        "valuation_date: 2027-01-04\nrate: 4%\nassets:\n"
        "- {name: AAA, spot: 100, vol: vols.csv, discrete_dividends: [{ex_date: 2027-02-10, amount: 5}]}\n"
    )
    given = ["--book", tmp_path / "book.csv", "--market", tmp_path / "market.yaml"]
    assert cli("init", tmp_path / "desk", *given).status == 0
    book, market = (tmp_path / "desk/inputs" / name for name in ("book.csv", "market.yaml"))
    market.write_text(market.read_text().replace("2027-01-04", "2027-03-01"))
    later = read_market(market)
    assert [round(365 * time) for time, _ in later.assets[0].vol] == [46, 326]
    assert read_book(book, later).horizon == 109 / 365
    assert cli("price", "--book", book, "--market", market, "--out", tmp_path / "out", *quick).status == 0
    assert read_output(tmp_path / "out/prices.csv")["price"][0] == pytest.approx(6.028, abs=0.01)
