"""Chains as they are downloaded: steep, late, with dividends, with bad quotes, and in vendors' layouts."""

import math
import re
from datetime import date
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support.references.one_asset import IndexPde

from osmhedge import train
from osmhedge.calibration.smiles.forwards import Forwards
from osmhedge.files.books.book import read_book
from osmhedge.files.markets.market import read_market
from osmhedge.files.quotes.sessions import read_stamp
from osmhedge.inputs.curves import Curve
from osmhedge.markets.catalogue import model_of
from osmhedge.workflow.plan import prepare
from osmhedge.workflow.settings.bundle import BUNDLE

CHAINS = Path(__file__).parent / "chains"
EUROPEAN = ("--exercise", "european")
DIVIDENDS = "asset,ex_date,amount\nTARN,2027-03-16,0.75\nTARN,2027-06-15,0.75\n"


@pytest.fixture
def calibrate(cli, tmp_path, monkeypatch):
    def run(chain, *more, page=False, rate=("--rate", "4%")):
        with monkeypatch.context() as patch:
            if not page:  # Its figure takes most of the time.
                patch.setattr("osmhedge.report.canvas.png", lambda figure: b"")
            done = cli("calibrate", "--quotes", CHAINS / chain, *rate, *more, "--out", tmp_path / "m.yaml")
        if done.status:
            return done
        fit, market = pd.read_csv(tmp_path / "m_fit.csv"), read_market(tmp_path / "m.yaml")
        return SimpleNamespace(
            **vars(done),
            market=market,
            asset=market.assets[0],
            vols=fit[fit["delta"].between(0.3, 0.7)].groupby("expiry")["vol"].median(),
            dropped=pd.read_csv(tmp_path / "m_dropped.csv"),
            page=(tmp_path / "m_smiles.html").read_text(),
        )

    return run


def edited(tmp_path, chain, old, new, count=0):
    text, changes = re.subn(old, new, (CHAINS / chain).read_text(), count=count)
    assert changes
    (tmp_path / chain).write_text(text)
    return tmp_path / chain


def priced(book, market):
    pricer = train(CHAINS / book, market, progress=False)
    assert not any(own.warnings for own in pricer.evidence)
    return pricer.evidence[0], pricer.valuations[0].continuation(
        0.0, model_of(market).start[None]
    ).price.item()


def by_the_grid(book, market):
    start = model_of(market).start[None]
    trades = read_book(CHAINS / book, market).trades
    return [IndexPde(trade, market, 801, 150).value(0.0, start)[0].price.item() for trade in trades]


def test_steep_wings(calibrate):
    found = calibrate("wings_chain.csv", *EUROPEAN)
    assert "Warning" not in found.err
    assert priced("wings_book.csv", found.market)[1] == pytest.approx(3.617, rel=1.5e-3)


def test_an_indexs_ordinary_skew():
    """Black's price at the table's vol is 350.32. The surface smooths the table's rounding."""
    evidence, price = priced("index_skew.csv", read_market(CHAINS / "index_skew.yaml"))
    assert price == pytest.approx(350.32, rel=3e-3)
    assert evidence.network_price == pytest.approx(price, rel=3e-4)


@pytest.mark.parametrize("chain", ["late_spot_silent.csv", "late_spot_refused.csv"])
def test_a_spot_of_another_moment_is_reconciled_and_gives_no_yield(chain, calibrate):
    found = calibrate(chain)
    assert found.asset.spot == pytest.approx(120, abs=0.02) and "of another moment" in found.err
    assert abs(Curve.of(found.asset.dividend).mean(0, 30)) < 0.005
    assert re.search(r"forward +rate % +yield %", found.out)


def test_a_trade_beyond_the_quotes_is_told_what_was_assumed(calibrate, capfd, tmp_path):
    found = calibrate("late_spot_silent.csv")
    assert by_the_grid("late_spot_book.csv", found.market) == pytest.approx([22.08], rel=0.015)
    book = (
        CHAINS / "late_spot_book.csv"
    ).read_text() + "far,put,QUIL,70,11D,european,1\nin,put,QUIL,118,18D,european,1\n"
    (tmp_path / "b.csv").write_text(book)
    prepare([], tmp_path / "b.csv", tmp_path / "m.yaml")
    err = capfd.readouterr().err
    assert re.search(r"end in 18 days, on 2027-03-19, before the maturity of 'c1y'\..*widens.*0.00%", err)
    assert "of 'far' lies beyond its quoted strikes" in err and "'in'" not in err


@pytest.mark.parametrize("spot", [120.0, 123.0])
def test_given_spots_stand_in_for_the_chains(spot, calibrate, tmp_path):
    (tmp_path / "spots.csv").write_text(f"asset,spot\nQUIL,{spot}\nOTHER,5\n")
    found, plain = (
        calibrate("late_spot_refused.csv", "--spots", tmp_path / "spots.csv"),
        calibrate("late_spot_refused.csv"),
    )
    assert found.asset.spot == spot and ("of another moment" in found.err) == (spot != 120)
    assert Curve.of(found.asset.dividend).mean(0, 1) == pytest.approx(
        Curve.of(plain.asset.dividend).mean(0, 1), abs=1e-3
    )
    np.testing.assert_allclose(np.array(found.asset.smile) / [1, spot / 120, 1], plain.asset.smile, rtol=2e-3)


@pytest.mark.parametrize("is_given", [True, False])
def test_american_quotes_come_back_with_their_dividends_given_or_found(is_given, calibrate, tmp_path):
    (tmp_path / "divs.csv").write_text(DIVIDENDS)
    found = calibrate("dividend_chain.csv", *["--dividends", tmp_path / "divs.csv"] * is_given)
    paid = [(365 * x.ex_date, x.amount) for x in found.asset.discrete_dividends]
    assert (np.abs(np.subtract(paid, [(15, 0.75), (106, 0.75)])) < [1.01, 0.02]).all()
    assert ("the quotes imply dividends" in found.err) != is_given
    rows = pd.read_csv(CHAINS / "dividend_chain.csv", skiprows=3)
    quotes = pd.concat(
        [
            rows.set_index(side)[[f"Bid{n}", f"Ask{n}"]].set_axis(["bid", "ask"], axis=1)
            for side, n in (("Calls", ""), ("Puts", ".1"))
        ]
    )
    quotes, prices = (
        quotes.loc[pd.read_csv(CHAINS / "dividend_book.csv")["symbol"]],
        by_the_grid("dividend_book.csv", found.market),
    )
    assert ((quotes["bid"] <= prices) & (prices <= quotes["ask"])).all()


def test_a_dividend_between_weekly_expiries_is_a_drop(calibrate):
    found = calibrate("chain_2pct_dividend_weeklies.csv")
    ((dividend,), forwards) = found.asset.discrete_dividends, Forwards.of(found.asset, 0.04)
    assert 11 < 365 * dividend.ex_date <= 18 and dividend.amount == pytest.approx(2, abs=0.02)
    assert forwards.at(18 / 365) == pytest.approx(98 * math.exp(0.04 * 18 / 365), rel=2e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("asset,ex_date,amount\nOTHER,2027-03-16,1\n", "no row for 'TARN'"),
        ("ex_date,amount\n2027-03-16,x\n", "amount is 'x'"),
        ("ex_date,amount\n2027-03-16,75\n", "75"),
        (None, "no such file"),
    ],
)
def test_a_bad_table_of_dividends_is_refused(text, message, calibrate, tmp_path):
    if text:
        (tmp_path / "divs.csv").write_text(text)
    done = calibrate("dividend_chain.csv", "--dividends", tmp_path / "divs.csv")
    assert done.status == 2 and message in done.err and not (tmp_path / "m.yaml").exists()


def test_a_wide_quote_is_listed_in_the_file_and_on_the_page(calibrate):
    found = calibrate("wide_quote.csv", *EUROPEAN, page=True)
    (wide,) = found.dropped.query("reason == 'wide'").itertuples()
    assert (wide.type, wide.bid, wide.ask) == ("put", 0.27, 1.4)
    assert f"{wide.bid},{wide.ask}" in (CHAINS / "wide_quote.csv").read_text().splitlines()[wide.row - 1]
    assert "1 wide: its spread" in found.page and "<td>0.27</td><td>1.4</td>" in found.page


def test_an_adjusted_root_is_left_out(calibrate):
    found = calibrate("adjusted_root.csv")
    assert found.market.names == ("QUIL",) and "18 adjusted root" in found.err
    assert found.vols.to_numpy() == pytest.approx(0.366, abs=0.003)


@pytest.mark.parametrize(
    ("chain", "more", "day"),
    [
        ("sunday.csv", (), 10),
        ("sunday.csv", ("--until", "2025-10-10"), 10),
        ("evening_utc.csv", (), 9),
        ("am_and_pm.csv", (), 10),
    ],
)
def test_the_quotes_own_day_and_hour_give_their_vol(chain, more, day, calibrate):
    found = calibrate(chain, *more)
    assert found.market.valuation_date == date(2025, 10, day)
    assert found.vols.to_numpy() == pytest.approx(0.16, abs=2e-4)
    assert len(found.vols) == (8 if chain == "am_and_pm.csv" else 4) and found.dropped.empty


def test_a_books_morning_option_has_the_expiry_of_its_quotes(calibrate, tmp_path):
    found = calibrate("am_and_pm.csv")
    (tmp_path / "b.csv").write_text("symbol,quantity\nSPX251017C06000000,1\nSPXW251017C06000000,1\n")
    assert [x.maturity for x in read_book(tmp_path / "b.csv", found.market).trades] == pytest.approx(
        found.vols.index[:2]
    )


@pytest.mark.parametrize(
    ("stamp", "day"),
    [
        ("November 10, 2023 at 9:30 PM EST", date(2023, 11, 10)),
        ("10 novembre 2023 à 18:55 UTC−5", date(2023, 11, 10)),
        ("10. November 2023 um 03:10 MEZ", date(2023, 11, 9)),
        ("November 14, 2023 at 7:00 AM GMT+9", date(2023, 11, 13)),
        ("13 de noviembre de 2023, 14:00 GMT+1", date(2023, 11, 10)),
        ("November 23, 2023 at 1:00 PM EST", date(2023, 11, 22)),
        ("Jan 02 2024 @ 08:15 ET", date(2023, 12, 29)),
    ],
)
def test_a_stamp_gives_the_last_session_that_had_opened(stamp, day):
    assert read_stamp(stamp) == day


def test_whole_expiries_are_refused_without_a_unit_and_read_under_the_heading_days(calibrate, tmp_path):
    assert "have no unit" in calibrate("chain_expiry_in_days.csv").err
    found = calibrate(edited(tmp_path, "chain_expiry_in_days.csv", "expiry", "days"))
    assert 365 * found.vols.index.to_numpy() == pytest.approx([30, 60, 90]) and (found.vols > 0.15).all()


@pytest.mark.parametrize(
    ("chain", "more", "name", "spot", "vol"),
    [
        ("cboe_2019.csv", (), "QUIL", 70, 0.37),
        ("side_by_side.csv", ("--assets", "IDXQ"), "IDXQ", 900, 0.22),
        ("ivy.csv", (), "IDXQ", 900, 0.22),
        ("two_snapshots_chain.csv", (), "WREN", 64, 0.26),
        ("nse-IDXQ-29-Apr-2027.csv", ("--until", "2027-03-01"), "IDXQ", 18_000, 0.16),
    ],
)
def test_vendors_layouts(chain, more, name, spot, vol, calibrate):
    found = calibrate(chain, *more)
    assert (found.market.names, found.market.valuation_date) == ((name,), date(2027, 3, 1))
    assert found.asset.spot == pytest.approx(spot, rel=2e-3 if "nse" in chain else 1e-4)
    assert found.vols.to_numpy() == pytest.approx(vol, abs=0.007)


def test_a_rate_that_the_quotes_do_not_show_is_asked_for(calibrate):
    done = calibrate("late_spot_silent.csv", rate=())
    assert done.status == 2 and "Give --rate" in done.err


def test_an_expiry_of_another_moment_is_left_out_whole(calibrate, tmp_path):
    rows = pd.read_csv(CHAINS / "evening_utc.csv")
    is_stale = rows["contractSymbol"].str.contains("251121")
    for change in (
        lambda x: x + 300,
        lambda x: x + 150 * rows["contractSymbol"].str.contains("1C0").to_numpy()[is_stale, None],
    ):
        spoilt = rows.copy()
        spoilt.loc[is_stale, ["bid", "ask"]] = change(rows.loc[is_stale, ["bid", "ask"]])
        spoilt.to_csv(tmp_path / "c.csv", index=False)
        found = calibrate(tmp_path / "c.csv")
        assert set(found.dropped["expiry"]) == {"2025-11-21"} and len(found.vols) == 3
        assert found.vols.to_numpy() == pytest.approx(0.16, abs=2e-4) and "2025-11-21" in found.page


@settings(
    max_examples=25,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    row=st.integers(0, 135),
    spoil=st.sampled_from(
        [
            lambda bid, ask: (ask + 1, bid),
            lambda bid, ask: (bid / 5, 3 * ask),
            lambda bid, ask: (1.3 * bid + 2, 1.3 * ask + 2),
            lambda bid, ask: (bid / 2, ask / 2),
            lambda bid, ask: (100 * bid, 100 * ask),
            lambda bid, ask: (-1, ask),
            lambda bid, ask: ("#VALUE!", "x"),
        ]
    ),
)
def test_one_bad_quote_hardly_changes_the_market(row, spoil, calibrate, tmp_path):
    rows = pd.read_csv(CHAINS / "evening_utc.csv").astype({"bid": object, "ask": object})
    rows.loc[row, ["bid", "ask"]] = spoil(*rows.loc[row, ["bid", "ask"]])
    rows.to_csv(tmp_path / "c.csv", index=False)
    found = calibrate(tmp_path / "c.csv")
    assert found.status == 0, found.err
    assert found.asset.spot == pytest.approx(6000, rel=1e-4) and not found.asset.discrete_dividends
    assert found.vols.to_numpy() == pytest.approx(0.16, abs=5e-4) and len(found.vols) == 4
    assert set(found.dropped["row"]) <= {row + 2}


@pytest.mark.parametrize(("name", "dropped"), [("idxq", []), ("", []), ("IDXQ.", [2])])
def test_a_slip_in_one_rows_asset_costs_that_row_at_most(name, dropped, calibrate, tmp_path):
    found = calibrate(edited(tmp_path, "ivy.csv", "IDXQ", name, 1))
    assert found.market.names == ("IDXQ",) and found.dropped["row"].tolist() == dropped


def test_a_history_takes_given_spots_and_dividends_too(cli, tmp_path):
    (tmp_path / "s.csv").write_text("asset,spot\nBIRCH,50\n")
    (tmp_path / "d.csv").write_text("asset,ex_date,amount\nALDER,0.25,1.5\n")
    given = ["--spots", tmp_path / "s.csv", "--dividends", tmp_path / "d.csv", "--rate", "4%"]
    history = ["--history", BUNDLE / "examples/desk/history.csv"]
    assert cli("calibrate", *history, *given, "--out", tmp_path / "m.yaml").status == 0
    alder, birch, _ = read_market(tmp_path / "m.yaml").assets
    assert (alder.discrete_dividends[0].amount, birch.spot, birch.discrete_dividends) == (1.5, 50, ())
    assert "which this command reads" in cli("calibrate", *history, *given, "--out", tmp_path / "s.csv").err
