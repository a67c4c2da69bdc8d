import numpy as np
import pandas as pd
import pytest
import torch
from samples import option

from osmhedge import Asset, Book, Market, Trade
from osmhedge.hedging.backtest import hedger_for
from osmhedge.hedging.explanation.attribution import Attribution
from osmhedge.hedging.replay import replay
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.markets.catalogue import model_of
from osmhedge.reference.exact import exact_pricer


def explained(pricer, **values):
    """The first strategy's PnL on each path, and its parts."""
    settings = HedgeSettings(**{"strategies": ["delta"]} | values)
    scenarios = Scenarios.of(pricer.book, pricer.market, settings, steps=5)
    hedger = hedger_for(pricer, settings, scenarios)
    outcome = hedger.run(scenarios.walk(0, settings.paths), observe=(attribution := Attribution(hedger)))
    parts = {source: amounts.numpy() for source, amounts in attribution.totals()[0].items()}
    pnl = outcome.marks[0, 0, -1].numpy()
    np.testing.assert_allclose(sum(parts.values()), pnl, atol=1e-8)
    return pnl, parts


def test_rebalanced_often_little_is_left_unexplained(pricer):
    pnl, parts = explained(pricer, paths=128, rebalances=[125])
    assert parts["remainder", ""].var() < 0.05 * pnl.var()
    assert parts["delta", ""].var() < 0.01 * pnl.var()


def test_under_heston_vega_explains_the_delta_hedge(heston_pricer):
    pnl, parts = explained(heston_pricer, paths=64, rebalances=[40])
    assert parts["remainder", ""].var() < 0.05 * pnl.var() < 0.1 * parts["vega", "A.variance"].var()


def test_a_vol_that_is_wrong_shows_in_that_assets_gamma():
    def market(vol):
        assets = [Asset(name="A", spot=100, vol=vol, dividend=0.02), Asset(name="B", spot=90, vol=0.3)]
        return Market(rate=0.05, assets=assets, correlation=0)

    book = Book([option(maturity=0.5, id="a"), option(underlyings="B", strike=90, maturity=0.5, id="b")])
    values = {"paths": 512, "rebalances": [60], "asset_cost": 0.001, "drift": "risk_neutral"}
    _, parts = explained(exact_pricer(book, market(0.2)), world=market(0.3), **values)
    low, high = (exact_pricer(book, market(vol)).greeks(0, [100, 90]).price[0, 0] for vol in (0.2, 0.3))
    assert parts["gamma", "A"].mean() == pytest.approx(low - high, rel=0.07)
    assert abs(parts["gamma", "B"].mean()) < 0.1 and not parts["cross_gamma", ""].round(9).any()
    assert (parts["costs", ""] < 0).all()


def test_a_correlation_that_is_wrong_shows_in_the_cross_gamma(market):
    book = Book([option("geometric", underlyings="A|B", strike=50, maturity=0.5)])
    world = market.model_copy(update={"correlation": 0.95})
    _, parts = explained(
        exact_pricer(book, market), paths=512, rebalances=[50], world=world, drift="risk_neutral"
    )
    ours, theirs = (exact_pricer(book, m).greeks(0, [100, 25, 60]).price.item() for m in (market, world))
    assert parts["cross_gamma", ""].mean() == pytest.approx(ours - theirs, rel=0.15)


def test_carry_is_the_funding_and_the_dividends_that_no_price_allows_for():
    market = Market(rate=0.02, borrow_rate=0.1, assets=[Asset(name="A", spot=100, vol=0.05, dividend=0.07)])
    call = Book([option(type="call", strike=50)])
    values = {"paths": 4, "rebalances": [50]}
    assert abs(explained(exact_pricer(call, market), **values)[1]["carry", ""]).max() < 0.02
    # The cash from hedging the put pays for the call's shares, so the spread in the call's price is kept.
    both = Book([*call.trades, option(strike=200, id="put")])
    pnl, parts = explained(exact_pricer(both, market), **values)
    assert pnl.min() > 3.5
    np.testing.assert_allclose(parts["carry", ""], pnl, rtol=0.01)
    shares = Book([Trade(id="x", payoff="stock", underlyings="A", quantity=1)])
    unhedged = exact_pricer(shares, market.model_copy(update={"borrow_rate": None}))
    _, parts = explained(unhedged, share_limit=1e-9, **values)
    np.testing.assert_allclose(parts["carry", ""], 5, rtol=0.15)
    assert abs(parts["remainder", ""]).max() < 0.02


@pytest.fixture(scope="module")
def crash():
    """A sold book, and a year of twice the model's vols in which all falls together for a month."""
    assets = [Asset(name="A", spot=100, vol=0.18), Asset(name="B", spot=50, vol=0.25)]
    market = Market(rate=0.016, valuation_date="2027-01-04", assets=assets, correlation=0.3)
    book = Book(
        [
            option(strike=95, quantity=-1000, id="put"),
            option("geometric", "call", "all", strike=71, quantity=-500, id="basket"),
        ]
    )
    wild = [Asset(**dict(asset) | {"vol": 2 * asset.vol}) for asset in assets]
    days = pd.bdate_range("2027-01-04", "2028-01-04")
    model = model_of(Market(rate=0, assets=wild, correlation=0.7))
    closes = model.simulate(list((days - days[0]).days / 365), 1, torch.Generator().manual_seed(0))[:, 0]
    fall = np.interp(np.arange(len(days)), [35, 57, 200], [1, 0.65, 1])
    history = pd.DataFrame(closes.numpy() * fall[:, None], days, ["A", "B"])
    settings = HedgeSettings(strategies=["delta", "cost_aware"], asset_cost=0.0005, option_cost=0.01)
    return replay(exact_pricer(book, market), settings, history)


def test_a_replay_through_a_crash_says_why_the_delta_hedge_lost(crash):
    parts = crash.explanation.groupby(["strategy", "source"])["pnl"].sum()["delta"]
    assert parts.sum() == pytest.approx(crash.summary["pnl"][0]) and parts.sum() < -0.5 * crash.gross_premium
    assert parts.idxmin() == "gamma" and abs(parts["remainder"]) < 0.1 * abs(parts.sum())
    np.testing.assert_allclose(crash.realised["model"], [0.18, 0.25, 0.3])
    np.testing.assert_allclose(crash.realised["realised"], [0.36, 0.5, 0.7], rtol=0.15)
    vols, correlations = crash.findings
    assert "above the model's for 2 of 2 assets" in vols and "against the model's 0.30" in correlations


def test_through_a_crash_cost_aware_is_worth_its_cost(crash):
    delta, aware = crash.summary.to_dict("records")
    assert aware["pnl"] > delta["pnl"] + 2 * aware["cost"]
    assert aware["cost"] < 0.2 * crash.gross_premium


def test_a_history_from_the_model_has_no_findings(market):
    days = pd.bdate_range("2027-01-04", periods=40)
    times, book = list((days - days[0]).days / 365), Book([option("geometric", underlyings="all", strike=55)])
    closes = model_of(market).simulate(times, 1, torch.Generator().manual_seed(0))[:, 0].numpy()
    found = replay(
        exact_pricer(book, market),
        HedgeSettings(strategies=["delta"]),
        pd.DataFrame(closes, days, list("ABC")),
    )
    assert found.findings == () and len(found.realised) == 6
