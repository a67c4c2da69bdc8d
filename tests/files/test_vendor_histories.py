"""Histories as data vendors export them, and the splits in them."""

from datetime import date
from functools import partial

import numpy as np
import pandas as pd
import pytest

from osmhedge.calibration.history import calibrate
from osmhedge.cli import main
from osmhedge.files.histories.history import Reading, read_history, read_settlements
from osmhedge.files.histories.spots import read_spots
from osmhedge.files.markets.market import read_market
from osmhedge.hedging.replay import replay
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.inputs.book import Book, Trade
from osmhedge.inputs.market import Market
from osmhedge.reference.exact import exact_pricer


@pytest.fixture(scope="module")
def oak(exports):
    return read_history(exports / "replay_no_split_reference.csv")["OAK"]


@pytest.mark.parametrize(
    ("name", "assets"),
    [
        ("nasdaq", ["hist_nasdaq"]),
        ("stooq_pl", ["hist_stooq_pl"]),
        ("split54_adj", ["hist_split54_adj"]),
        ("bdh_one", ["OAK US Equity"]),
        ("bdh_builder", ["OAK US Equity", "ASH US Equity"]),
        ("bdh_pairs", ["OAK US Equity", "ASH LN Equity"]),
        ("yfinance_one", ["OAK"]),
        ("yfinance_multi", ["ASH", "OAK"]),
    ],
)
def test_an_exported_history(name, assets, exports, oak):
    path = exports / f"hist_{name}.csv"
    assert list(read_history(path)) == assets
    closes = read_history(path, ["OAK"])["OAK"].dropna()
    assert len(closes) >= 38
    pd.testing.assert_series_equal(closes, oak[closes.index])


def test_each_asset_has_its_own_dates(exports):
    market = calibrate(read_history(exports / "hist_bdh_pairs_named.csv"), 0)
    assert market.correlation[0][1] == 1


def test_returns_come_from_adjusted_closes_and_spots_from_closes(exports):
    path, notices = exports / "hist_split54_adj.csv", []
    (asset,) = calibrate(read_history(path, notify=notices.append), 0).assets
    assert (asset.spot, round(asset.vol, 2)) == (90.08, 0.2)
    assert "adjusted closes" in notices[1]
    assert "5-for-4 split on 2026-11-30" in notices[2]
    assert read_history(path, until=date(2026, 11, 10)).iloc[-1, 0] == 129.25


def test_a_replay_is_in_the_shares_of_its_start(exports, oak):
    path, notices = exports / "replay_split.csv", []
    for start, shares in ((date(2026, 11, 2), 1), (None, 1), (date(2026, 12, 1), 1.5)):
        closes = read_settlements(path, ["OAK"], start, notify=notices.append).closes["OAK"]
        np.testing.assert_allclose(closes * shares, oak, atol=0.008)
        assert "3-for-2 split" in notices[-1]


def test_a_split_leaves_a_replays_pnl_alone(exports):
    market = Market(
        rate=0.04, valuation_date="2026-11-02", assets=[{"name": "OAK", "spot": 100.11, "vol": 0.2}]
    )
    put = Trade(id="put", payoff="vanilla", type="put", strike=100, maturity=0.5, quantity=-500)
    pricer, settings = exact_pricer(Book([put]), market), HedgeSettings(strategies=["delta"])
    split, plain = (
        replay(
            pricer, settings, read_settlements(exports / name, ["OAK"], market.valuation_date).closes
        ).summary
        for name in ("replay_split.csv", "replay_no_split_reference.csv")
    )
    # The closes after the split are rounded to cents.
    assert split["pnl"].item() == pytest.approx(plain["pnl"].item(), abs=1)


def test_a_replay_keeps_the_drop_of_a_dividend(save):
    path = save("Date,Close,Adj Close\n2027-01-04,100,97\n2027-01-05,97,97\n2027-01-06,98,98")
    assert read_settlements(path, ["A"], None).closes["A"].tolist() == [100, 97, 98]
    assert read_history(path, ["A"])["A"].tolist() == [97, 97, 98]


@pytest.mark.parametrize("first", [100, 50])
def test_a_listed_split_is_applied_only_if_the_closes_show_it(first, save):
    path = save(f"Date,Close,Stock Splits\n2027-01-04,{first},0\n2027-01-05,51,2.0")
    assert read_history(path, ["A"])["A"].tolist() == [50, 51]


@pytest.mark.parametrize(("new", "old"), [(5, 4), (6, 5), (4, 3), (3, 2), (2, 1), (1, 10)])
def test_a_split_in_closes_alone_is_refused_until_the_user_says_what_it_is(new, old, oak, save, refusal):
    history = oak.to_frame().copy()
    history.iloc[20:] *= old / new
    path = save(history.to_csv())
    for read in (read_history, partial(read_settlements, start=None)):
        assert f"{new}-for-{old}" in refusal(read, path, ["OAK"])
    closes = read_settlements(path, ["OAK"], None, Reading(jumps="splits")).closes["OAK"]
    np.testing.assert_allclose(closes, oak)
    np.testing.assert_allclose(read_history(path, ["OAK"], Reading(jumps="splits"))["OAK"], oak * old / new)
    np.testing.assert_allclose(read_history(path, ["OAK"], Reading(jumps="real")), history)


def test_a_split_before_the_window_does_not_matter(oak, save):
    history = oak.to_frame().copy()
    history.iloc[5:] /= 2
    assert read_history(save(history.to_csv()), window="20").iloc[-1, 0] == oak.iloc[-1] / 2


def test_a_fall_of_the_whole_market_is_no_split(oak, save):
    history = pd.DataFrame({"A": oak, "B": oak**0.5})
    history.iloc[20:] *= 0.8
    np.testing.assert_allclose(read_history(save(history.to_csv())), history)


def test_bars_in_an_unknown_language(exports, save, oak, refusal):
    rows = (exports / "hist_stooq_pl.csv").read_text().splitlines()[1:]
    path = save("\n".join(["Pvm,Avaus,Ylin,Alin,Päätös,Vaihto", *rows]))
    assert "Name the closes with --column" in refusal(read_history, path)
    assert read_history(path, None, Reading(column="päätös")).iloc[:, 0].tolist() == oak.tolist()
    assert "there is no column 'Close'" in refusal(read_history, path, None, Reading(column="Close"))
    path = save("\n".join(["Pvm,Kurssi,Vaihto", *(row[:11] + row.split(",", 4)[4] for row in rows)]))
    assert "'Vaihto' looks like a trading volume" in refusal(read_history, path)


@pytest.mark.parametrize(
    "header",
    [
        "AAPL,LOW,OPEN",
        "C,V,SPOT",
        "Gold Price,US Low Vol,Russell Value",
        "BRK.B,X.L,MSCI High Dividend",
        "SPX,SPX Value,PX",
    ],
)
def test_names_that_look_like_fields(header, save):
    assert list(read_history(save(f"date,{header}\n2027-01-04,1,2,3"))) == header.split(",")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<CLOSE>,<VOL>\nA,D,20270104,000000,1,2,300", {"A": [2]}),
        ("date,1. open,4. close,5. adjusted close,6. volume\n2027-01-04,1,2,1.5,300", {"table": [2]}),
        ("Date,Price,Open,High,Low,Vol.,Change %\n01/14/2027,2,1,3,1,1.2M,0.5%", {"table": [2]}),
        ("Date,Open,Close*,Adj Close**\n2027-01-04,1,2,1.5", {"table": [2]}),
        ("Index,A.Open,A.Close,A.Volume,A.Adjusted\n2027-01-04,1,2,300,1.5", {"A": [2]}),
        ("Date,A,Volume,B,B_volume\n2027-01-04,1,300,2,400", {"A": [1], "B": [2]}),
        ("Date,Close,Volume,Close\n,A,A,B\n2027-01-04,1,300,2", {"A": [1], "B": [2]}),
        ("date,security,field,value\n2027-01-04,A,PX_LAST,1\n2027-01-04,A,PX_VOLUME,300", {"A": [1]}),
        ("Date,Last,Shares Traded\n2027-01-04,1,300", {"table": [1]}),
        ("Date,ABClose,ABVolume\n2027-01-04,1,300", {"AB": [1]}),
        ("Date,Close,Close.1\n,A,B\n2027-01-04,1,2", {"A": [1], "B": [2]}),
        ("Date,Close,Close\n,7203,6758\n2027-01-04,1,2", {"7203": [1], "6758": [2]}),
        ("Price,Date,Close,Close\nTicker,,A,B\n0,2027-01-04,1,2", {"A": [1], "B": [2]}),
        ("Name,A,B\nCURRENCY,U$,U$\n2027-01-04,1,2", {"A": [1], "B": [2]}),
        ("A,,,B\n2027-01-04,1,,2027-01-04,2", {"A": [1], "B": [2]}),
        ("date,settled,A\n2027-01-04,2027-01-06,1\n2027-01-05,2027-01-06,2", {"A": [1, 2]}),
    ],
)
def test_other_vendors(text, expected, save):
    assert read_history(save(text)).to_dict("list") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Date,Open,High,Low\n2027-01-04,1,2,1", "Name them with --column"),
        ("Date,A_Open,A_Volume\n2027-01-04,1,300", "Name them with --column"),
        ("Date,Close,Close\n2027-01-04,1,2", "is repeated"),
    ],
)
def test_closes_that_cannot_be_told(text, message, save, refusal):
    assert message in refusal(read_history, save(text))


def test_a_market_made_with_suffixed_names_still_finds_its_columns(save):
    path = save("Date,A_close,B_close\n2027-01-04,1,2")
    assert read_history(path, ["B_close"]).to_dict("list") == {"B_close": [2]}


@pytest.mark.parametrize("name", ["yfinance_multi", "bdh_builder"])
def test_spots_from_a_vendors_history(name, exports, trees):
    market = Market(rate=0, assets=trees.assets[:2], correlation=0)
    assert read_spots(exports / f"hist_{name}.csv", market) == (90.08, 36.31)


def test_calibrates_options(exports, tmp_path):
    options = ["--until", "2026-11-08", "--assets", "OAK", "--column", "High", "--rate", "4%"]
    files = ["--history", str(exports / "hist_yfinance_multi.csv"), "--out", str(tmp_path / "market.yaml")]
    assert main(["calibrate", *files, *options]) == 0
    market = read_market(tmp_path / "market.yaml")
    assert (market.valuation_date, market.names, market.assets[0].spot) == (
        date(2026, 11, 6),
        ("OAK",),
        101.89,
    )
