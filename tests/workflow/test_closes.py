"""A ticket and a calibration take the right day's closes, in the right shares, or refuse."""

import numpy as np
import pandas as pd
import pytest

from osmhedge import train
from osmhedge.files.markets.market import read_market
from osmhedge.files.tables.output import read_output
from osmhedge.workflow.settings.bundle import BUNDLE

BOOK = """\
id,payoff,underlyings,maturity,observations,coupon,coupon_barrier,autocall,barrier,monitoring,quantity,initial
phoenix,note,AAA,1Y,2,4%,70%,100%,60%,maturity,-100,100
"""
MARKET = "valuation_date: 2027-01-04\nrate: 4%\nassets: [{name: AAA, spot: 100, vol: 25%}]\n"
MONTHLY = "date,AAA\n2027-01-04,100\n2027-02-01,100\n2027-03-01,75\n"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    home = tmp_path_factory.mktemp("note")
    (home / "book.csv").write_text(BOOK)
    (home / "market.yaml").write_text(MARKET)
    train(home / "book.csv", home / "market.yaml", steps=12, bounds=False, progress=False).save(
        home / "model"
    )
    return home / "model"


@pytest.fixture
def ticket(model, cli, tmp_path):
    def ticket(at, closes, *options):
        (tmp_path / "closes.csv").write_text(closes)
        files = ["--model", model, "--spots", tmp_path / "closes.csv", "--out", tmp_path / "ticket"]
        done = cli("ticket", *files, "--at", at, *options)
        if not done.status:
            done.value = read_output(tmp_path / "ticket/trades.csv")["value"].sum()
            done.orders = read_output(tmp_path / "ticket/ticket.csv").set_index("instrument")["target"]
        return done

    return ticket


def bars(split):
    days = pd.bdate_range("2027-01-04", "2027-03-01")
    adjusted = (100 + 0.5 * np.sin(np.arange(len(days)))) / split
    close = np.where(days < "2027-02-10", split, 1) * adjusted
    return pd.DataFrame({"Date": days, "Ticker": "AAA", "Close": close, "Adj Close": adjusted}).to_csv(
        index=False
    )


def test_a_split_leaves_the_value_alone_and_doubles_the_orders(ticket):
    plain, split = (ticket("2027-03-01", bars(shares)) for shares in (1, 2))
    assert plain.value == pytest.approx(-10_276, rel=0.003)
    assert split.value == pytest.approx(plain.value)
    assert list(split.orders) == pytest.approx(list(2 * plain.orders))
    strikes = [float(done.orders.index[1].split()[2]) for done in (plain, split)]
    assert strikes[1] == pytest.approx(strikes[0] / 2, rel=1e-4)


def test_holdings_that_may_count_old_shares_are_refused(ticket, tmp_path):
    (tmp_path / "held.csv").write_text("instrument,held\nAAA,20\n")
    assert "old shares or new" in ticket("2027-03-01", bars(2), "--holdings", tmp_path / "held.csv").err


def test_a_ticket_takes_the_close_of_its_own_day(ticket):
    assert ticket("2027-02-01", MONTHLY).value == pytest.approx(-10_225, rel=0.002)
    assert "is of 2027-03-01; expected one of 2027-06-01" in ticket("2027-06-01", MONTHLY).err


def test_a_note_past_its_call_date_needs_its_status(ticket):
    spots = "asset,spot\nAAA,95\n"
    assert "status of 'phoenix' is unknown" in ticket("2027-08-02", spots).err
    assert ticket("2027-08-02", spots, "--status", "phoenix").value < -10_000
    assert "Did you mean 'phoenix'" in ticket("2027-08-02", spots, "--status", "phenix").err


@pytest.fixture
def calibrate(cli, tmp_path):
    def calibrate(history, *options):
        history.to_csv(tmp_path / "history.csv")
        files = ["--history", tmp_path / "history.csv", "--out", tmp_path / "market.yaml"]
        done = cli("calibrate", *files, "--rate", "4%", *options)
        return done.err if done.status else read_market(tmp_path / "market.yaml")

    return calibrate


@pytest.fixture
def history():
    return pd.read_csv(BUNDLE / "examples/desk/history.csv", index_col=0)


def test_a_split_never_becomes_a_vol(calibrate, history):
    clean = calibrate(history)
    history.iloc[:130, 0] *= 4
    assert "4-for-1 split" in calibrate(history)
    assert calibrate(history, "--jumps", "splits") == clean


def test_a_spot_that_is_months_old_is_refused(calibrate, history):
    history.iloc[130:, 1] = np.nan
    assert "BIRCH" in calibrate(history)
    assert calibrate(history, "--assets", "ALDER,CEDAR").names == ("ALDER", "CEDAR")
