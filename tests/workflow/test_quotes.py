"""Chains are priced here by QuantLib, from a known market, and written as their vendors write them."""

import math
import re
import shlex
from datetime import date

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from support.smile_markets import ssvi_vol

from osmhedge.files.markets.market import market_dependencies, read_market
from osmhedge.files.markets.market_writer import write_market
from osmhedge.inputs.curves import Curve
from osmhedge.workflow.settings.bundle import BUNDLE

TODAY, SPOT, RATE, YIELD = date(2027, 1, 4), 200.0, 0.045, 0.015
EXPIRIES = (date(2027, 4, 16), date(2027, 9, 17), date(2028, 1, 21))


def true_vol(years, strike):
    return float(ssvi_vol(0.24, -0.55, 0.7, strike / SPOT * math.exp((YIELD - RATE) * years), years))


def priced(expiry, strike, kind, style):
    now, end = (ql.Date(x.day, x.month, x.year) for x in (TODAY, expiry))
    ql.Settings.instance().evaluationDate, days = now, ql.Actual365Fixed()
    rate, dividend = (ql.YieldTermStructureHandle(ql.FlatForward(now, x, days)) for x in (RATE, YIELD))
    spot, vol = ql.QuoteHandle(ql.SimpleQuote(SPOT)), true_vol((expiry - TODAY).days / 365, strike)
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(now, ql.NullCalendar(), vol, days))
    process = ql.BlackScholesMertonProcess(spot, dividend, rate, surface)
    exercise = ql.AmericanExercise(now, end) if style == "american" else ql.EuropeanExercise(end)
    contract = ql.VanillaOption(ql.PlainVanillaPayoff(1 if kind == "C" else -1, strike), exercise)
    if style == "heston":
        model = ql.HestonModel(ql.HestonProcess(rate, dividend, spot, 0.04, 1.5, 0.07, 0.6, -0.65))
        contract.setPricingEngine(ql.AnalyticHestonEngine(model))
    else:
        contract.setPricingEngine(
            (ql.QdFpAmericanEngine if style == "american" else ql.AnalyticEuropeanEngine)(process)
        )
    return contract.NPV()


def chain(style="european"):
    rows = [
        (e, x, kind, priced(e, x, kind, style))
        for e in EXPIRIES
        for x in range(140, 261, 10)
        for kind in "CP"
    ]
    rows = pd.DataFrame(rows, columns=["expiry", "strike", "type", "mid"])
    return rows.assign(bid=(rows["mid"] - 0.03).clip(0).round(3), ask=(rows["mid"] + 0.03).round(3)).drop(
        columns="mid"
    )


def symbol(root, row):
    return f"{root}{row.expiry:%y%m%d}{row.type}{1000 * row.strike:08d}"


def as_cboe(folder):
    paths = []
    for expiry, own in chain().groupby("expiry"):
        lines = [
            "",
            "AN INDEX,Last: 200.0000,Change:  1.5",
            '"Date: January 4, 2027 at 4:15 PM EST",Bid: 199,Ask: 201',
        ]
        lines.append("Expiration Date,Calls,{0},Strike,Puts,{0}".format("Last Sale,Net,Bid,Ask,Volume,IV"))
        for strike, pair in own.groupby("strike"):
            call, put = (f"{symbol('SPXW', x)},1,0,{x.bid},{x.ask},0,0.2" for x in pair.itertuples())
            lines.append(f"{expiry:%a %b %d %Y},{call},{strike:.2f},{put}")
        paths.append(folder / f"{expiry}.csv")
        paths[-1].write_text("\r\n".join(lines))
    return paths


def as_yfinance(folder):
    rows = chain("american")
    rows = rows.assign(
        contractSymbol=[symbol("AAA", x) for x in rows.itertuples()],
        lastTradeDate="2027-01-04 20:59:02+00:00",
    )
    rows.loc[4, ["lastTradeDate", "bid", "ask"]] = "2026-10-01 15:00:00+00:00", 1.0, 1.2
    for kind, own in rows.groupby("type"):
        own[["contractSymbol", "lastTradeDate", "strike", "bid", "ask"]].assign(currency="USD").to_csv(
            folder / f"{kind}.csv"
        )
    return [folder / "C.csv", folder / "P.csv"]


def as_plain(folder, rows=None, **options):
    (chain() if rows is None else rows).to_csv(folder / "AAA.csv", index=False, **options)
    return [folder / "AAA.csv", "--until", TODAY]


def assert_true(market, spot=1e-4, rate=2e-4, vol=1e-3):
    (asset,) = market.assets
    assert market.valuation_date == TODAY
    assert asset.spot == pytest.approx(SPOT, rel=spot)
    assert Curve.of(market.rate).mean(0, 1) == pytest.approx(RATE, abs=rate)
    assert Curve.of(asset.dividend).mean(0, 20) == pytest.approx(YIELD, abs=rate + 2 * spot)
    assert len(asset.smile) > 30
    assert max(abs(x - true_vol(t, strike)) for t, strike, x in asset.smile) < vol


def test_cboes_tables_give_the_date_spot_rate_forwards_and_vols(cli, tmp_path):
    done = cli("calibrate", "--quotes", *as_cboe(tmp_path), "--out", tmp_path / "new/m.yaml")
    market = read_market(tmp_path / "new/m.yaml")
    assert_true(market)
    assert market.names == ("SPX",) and "Warning" not in done.err
    assert market_dependencies(tmp_path / "new/m.yaml")[1].name == "m_vols.csv"
    fit = pd.read_csv(tmp_path / "new/m_fit.csv")
    assert fit["surface"].between(fit["bid"], fit["ask"]).mean() > 0.9
    assert "data:image/png" in (tmp_path / "new/m_smiles.html").read_text()
    write_market(market, tmp_path / "inline.yaml")
    assert read_market(tmp_path / "inline.yaml") == market


@pytest.mark.parametrize("rate", [["--rate", "4.5%"], []])
def test_american_quotes_lose_their_premium(rate, cli, tmp_path):
    files = as_yfinance(tmp_path)
    done = cli("calibrate", "--quotes", *files, *rate, "--out", tmp_path / "m.yaml")
    assert "taken as American" in done.err and "1 stale" in done.err and "no spot is given" in done.err
    assert_true(read_market(tmp_path / "m.yaml"), 1e-3, 2e-4 if rate else 2e-3, 1.5e-3)
    cli(
        "calibrate",
        "--quotes",
        *files,
        "--rate",
        "4.5%",
        "--exercise",
        "european",
        "--out",
        tmp_path / "e.yaml",
    )
    with pytest.raises(AssertionError):
        assert_true(read_market(tmp_path / "e.yaml"), 1e-3, 2e-3, 1.5e-3)


def test_bad_quotes_are_dropped_and_counted(cli, tmp_path):
    rows = chain()
    rows.loc[3, "bid"], rows.loc[31, "bid"] = np.nan, 50
    rows.loc[61, ["bid", "ask"]] += 4
    rows = pd.concat([rows, rows.iloc[[10]], rows.iloc[[12]].assign(expiry=date(2027, 1, 5))])
    done = cli(
        "calibrate", "--quotes", *as_plain(tmp_path, rows, sep=";", decimal=","), "--out", tmp_path / "m.yaml"
    )
    for count in ("1 crossed", "1 repeated", "1 expiring", "1 out of line", "empty", "taken as European"):
        assert count in done.err
    assert_true(read_market(tmp_path / "m.yaml"), 3e-4, 5e-4)


def test_hestons_parameters_are_recovered(cli, tmp_path):
    files = as_plain(tmp_path, chain("heston").assign(spot=SPOT))
    done = cli("calibrate", "--quotes", *files, "--model", "heston", "--out", tmp_path / "m.yaml")
    found = read_market(tmp_path / "m.yaml").assets[0].parameters
    assert found == pytest.approx(
        {"v0": 0.04, "kappa": 1.5, "theta": 0.07, "eta": 0.6, "rho": -0.65}, rel=0.02
    )
    assert "heston" in done.out and "Miss of Heston" in (tmp_path / "m_smiles.html").read_text()


def test_a_history_gives_correlations_and_the_assets_without_quotes(cli, tmp_path):
    history, files = (
        BUNDLE / "examples/desk/history.csv",
        as_plain(tmp_path, chain().assign(asset="alder", spot=SPOT)),
    )
    done = cli("calibrate", "--quotes", *files, "--history", history, "--out", tmp_path / "m.yaml")
    cli("calibrate", "--history", history, "--rate", "0", "--out", tmp_path / "past.yaml")
    market, past = read_market(tmp_path / "m.yaml"), read_market(tmp_path / "past.yaml")
    assert (market.smiles, market.correlation, market.assets[1:]) == (
        {"ALDER"},
        past.correlation,
        past.assets[1:],
    )
    assert "'BIRCH', 'CEDAR': no quotes" in done.err


def test_a_name_stays_text(cli, tmp_path):
    name = "=<b>../x"
    cli(
        "calibrate", "--quotes", *as_plain(tmp_path, chain().assign(asset=name)), "--out", tmp_path / "m.yaml"
    )
    assert read_market(tmp_path / "m.yaml").smiles == {name}
    assert name not in (tmp_path / "m_smiles.html").read_text()
    assert f"\n'{name}," in (tmp_path / "m_vols.csv").read_text()


@pytest.mark.parametrize(
    ("change", "more", "message"),
    [
        (lambda x: x.drop(columns="ask"), [], "lacks the columns 'ask'"),
        (lambda x: x.replace("P", "X"), [], "row 3: type is 'X'; expected call or put"),
        (lambda x: x.assign(bid=-1), [], "expected a price of 0 or more"),
        (lambda x: x.assign(bid=0), [], "no usable quote: 78 empty"),
        (lambda x: x[x["type"] == "C"], [], "parity gives no rate. Give --rate"),
        (lambda x: x[x["type"] == "C"], ["--rate", "4%"], "Add the column `spot`"),
        (lambda x: x.assign(spot=20), [], "disagree with each other, or with the spot, 20"),
        (
            lambda x: pd.concat([x, x.assign(bid=2 * x["bid"], ask=2 * x["ask"])]),
            [],
            "add the column `asset`",
        ),
        (
            lambda x: pd.concat([x.assign(asset=a) for a in "AB"]),
            ["--model", "heston"],
            "Heston takes one asset",
        ),
        (lambda x: x.assign(asset="A"), ["--assets", "B"], "--assets has 'B'"),
    ],
)
def test_bad_chains_are_refused_by_cause_and_nothing_is_written(change, more, message, cli, tmp_path):
    done = cli(
        "calibrate", "--quotes", *as_plain(tmp_path, change(chain())), *more, "--out", tmp_path / "m.yaml"
    )
    assert done.status == 2 and message in done.err, done.err
    assert [path.name for path in tmp_path.iterdir()] == ["AAA.csv"]


def test_a_missing_date_or_source_and_an_overwrite_are_refused(cli, tmp_path):
    path, *dated = as_plain(tmp_path)
    assert "Give --until DATE" in cli("calibrate", "--quotes", path, "--out", tmp_path / "m.yaml").err
    assert "which this command reads" in cli("calibrate", "--quotes", path, *dated, "--out", path).err
    assert "needs --quotes, or both" in cli("calibrate", "--rate", "1%", "--out", tmp_path / "m.yaml").err


def test_the_readmes_three_commands(cli, quick, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(BUNDLE / "examples")
    monkeypatch.chdir(tmp_path)
    (block,) = (
        x
        for x in re.findall(r"```sh\n(.*?)```", (BUNDLE / "README.md").read_text(), re.DOTALL)
        if "--quotes" in x
    )
    small = [*quick, "hedge.rebalances=[2]", "hedge.stress_paths=16", "parallel.workers=1"]
    for _, *words in map(shlex.split, block.replace("\\\n", " ").splitlines()):
        done = cli(*words, *small * (words[0] == "run"))
        assert done.status == 0, done.err
    risks, page = pd.read_csv("out/sensitivities.csv"), (tmp_path / "out/report.html").read_text()
    assert set(risks["risk"]) == {"vega", "correlation", "rho", "dividend", "theta"}
    assert all(
        text in page
        for text in ("Other risks", "correlation risk", "implied vols rise 5", "delta_gamma_vega")
    )
    assert (pd.read_csv("out/smiles.csv").eval("vol - surface").abs() < 0.01).all()
    assert list(pd.read_csv("out/ticket/vegas.csv")) == ["asset", "book", "book_se", "before", "after"]


def test_a_market_typed_by_hand_is_kept_unless_forced(cli, tmp_path):
    files, market = as_plain(tmp_path), tmp_path / "m.yaml"
    typed = "rate: 4%\nborrow_rate: 5%\nassets: [{name: A, spot: 9, vol: m_vols.csv, drift: 6%}]\n"
    market.write_text(typed)
    (tmp_path / "m_vols.csv").write_text("expiry,strike,vol\n1Y,9,27%\n")
    done = cli("calibrate", "--quotes", *files, "--out", market)
    assert (done.status, market.read_text()) == (2, typed)
    assert all(text in done.err for text in ("m.yaml", "m_vols.csv", "--force"))
    assert cli("calibrate", "--quotes", *files, "--out", market, "--force").status == 0
    assert cli("calibrate", "--quotes", *files, "--out", market).status == 0
    market.write_text(market.read_text() + "borrow_rate: 5%\n")
    assert "m.yaml changed" in cli("calibrate", "--quotes", *files, "--out", market).err


def test_a_copy_of_a_market_keeps_its_vols_when_the_original_is_calibrated_again(cli, tmp_path):
    market, monday = tmp_path / "m.yaml", tmp_path / "monday.yaml"
    assert cli("calibrate", "--quotes", *as_plain(tmp_path), "--out", market).status == 0
    monday.write_bytes(market.read_bytes())
    before, dearer = read_market(monday), chain()
    dearer[["bid", "ask"]] += 1
    for _ in range(2):
        assert cli("calibrate", "--quotes", *as_plain(tmp_path, dearer), "--out", market).status == 0
        assert read_market(monday) == before
        assert read_market(market).assets[0].vol != before.assets[0].vol


def test_quotes_alone_give_no_correlation(cli, tmp_path):
    rows = pd.concat([chain().assign(asset=name, spot=SPOT) for name in "AB"])
    assert cli("calibrate", "--quotes", *as_plain(tmp_path, rows), "--out", tmp_path / "m.yaml").status == 0
    (tmp_path / "book.csv").write_text("id,payoff,type,underlyings,strike,maturity\nx,min,put,A|B,100%,1Y\n")
    files = ["--book", tmp_path / "book.csv", "--market", tmp_path / "m.yaml", "--out", tmp_path / "out"]
    assert "depends on the correlation of 'A', 'B'" in cli("price", *files).err


def test_a_chain_past_the_limit_is_refused_before_any_fitting(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("osmhedge.workflow.commands.quotes.quoted_market", None)
    few = chain()[:26]
    rows = pd.concat([few.assign(asset=f"S{n}", spot=SPOT) for n in range(501)])
    assert "500" in cli("calibrate", "--quotes", *as_plain(tmp_path, rows), "--out", tmp_path / "m.yaml").err
