import numpy as np
import pytest
import QuantLib as ql
import torch
from samples import CHANGING, FELLER, MARKET, TINY, heston, one_asset, option, start, train
from support.bumps import differences
from support.quantlib_oracles import AmericanValuation
from support.references.levels_grid import LevelsGrid
from support.references.one_asset import IndexPde
from support.smile_markets import ssvi_table
from support.trades import barrier_option, market_of, phoenix

import osmhedge
from osmhedge import Market, Trade
from osmhedge.markets.catalogue import model_of, own_market
from osmhedge.numerics.seeds import stream
from osmhedge.reference.exact import exact_valuation
from osmhedge.risks.integrals import Integrals
from osmhedge.risks.paths import Paths
from osmhedge.risks.vega_map import VegaMap

ONE, PAYING = one_asset(), own_market(CHANGING, [0])
SKEWED = Market(
    rate=0.04, assets=[dict(ONE.assets[0]) | {"vol": ssvi_table(ONE, 0.22, -0.6, 0.8, [0.4, 0.9, 2])}]
)


def table_of(trade, market, steps=100, **options):
    return osmhedge.sensitivities(train(trade, market, steps, **options))


def coarse_pde(trade, market):
    return IndexPde(trade, market, 1001, 150)


def test_a_europeans_are_black_and_scholes():
    table = table_of(option(type="call", strike=105, maturity=1.5), ONE)
    assert list(table) == ["id", "risk", "asset", "other", "tenor", "value", "value_se"]
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 105)
    exact = ql.BlackCalculator(payoff, 100 * np.exp(0.03), 0.25 * 1.5**0.5, np.exp(-0.06))
    whole = table[table["tenor"].isna()].set_index("risk")
    expected = [exact.vega(1.5), exact.rho(1.5), exact.dividendRho(1.5), exact.theta(100, 1.5)]
    np.testing.assert_allclose(whole.loc[["vega", "rho", "dividend", "theta"], "value"], expected, rtol=4e-3)
    assert whole["value_se"].between(1e-6, 0.02 * whole["value"].abs()).all()
    # Its variance is half that of one year, and half that of two.
    buckets = table.dropna(subset="tenor").set_index("tenor")["value"]
    np.testing.assert_allclose(
        buckets, np.array([0, 0, 0, 1 / 3, 2 / 3]) * expected[0], atol=0.01 * expected[0]
    )


@pytest.mark.parametrize(
    ("trade", "market", "reference"),
    [
        (option(exercise=6), ONE, exact_valuation),
        (option(exercise="american", strike=110), ONE, AmericanValuation),
        (option(type="call", exercise="american", maturity=0.9), PAYING, coarse_pde),
        (option("geometric", underlyings="A|B|D", exercise=3), MARKET, exact_valuation),
        (option(type="call"), ONE.model_copy(update={"borrow_rate": 0.09}), exact_valuation),
        (option(exercise=3, strike=95), SKEWED, coarse_pde),
        (barrier_option("call", 100, 1, 85, "down-out", "continuous"), ONE, LevelsGrid),
        (phoenix(2, maturity=1, pay_lag=0.1), market_of([0.3], 0.04, 0.01), LevelsGrid),
        (option(underlyings="H", strike=10, maturity=0.25), heston(FELLER), exact_valuation),
    ],
    ids=["bermudan", "american", "dividends", "basket", "borrowing", "smile", "barrier", "note", "heston"],
)
def test_they_agree_with_bumped_references(trade, market, reference):
    table = table_of(trade, market, 25 if market.other_factors or market.has_spread else 100)
    found = differences(table, trade, market, reference)
    for risk, own in found.groupby("risk"):
        # Heston's price hardly depends on its correlation at the money.
        slack = 3 * own["value_se"].sum() * (market.model == "heston" and risk == "correlation")
        assert np.linalg.norm(own["value"] - own["exact"]) < 0.02 * np.linalg.norm(own["exact"]) + slack, own
    if market.model != "heston":
        vegas = table[table["risk"] == "vega"]
        assert vegas.dropna()["value"].sum() == pytest.approx(
            vegas[vegas["tenor"].isna()]["value"].sum(), rel=1e-3
        )


def test_a_quoted_vanilla_has_blacks_vega_all_in_its_own_expiry():
    years, strike, vol = SKEWED.assets[0].smile[21]
    vegas = table_of(option(strike=strike, maturity=years), SKEWED).query("risk == 'vega'")
    forward, payoff = 100 * np.exp(0.02 * years), ql.PlainVanillaPayoff(ql.Option.Put, strike)
    exact = ql.BlackCalculator(payoff, forward, vol * years**0.5, np.exp(-0.04 * years)).vega(years)
    assert vegas["tenor"].tolist()[1:] == [0.4, 0.9]
    np.testing.assert_allclose(vegas["value"], [exact, 0, exact], atol=0.015 * exact)


def test_shares_and_what_is_exercised_today_have_none_and_a_users_driver_gives_gaps():
    book = [Trade(id="shares", payoff="stock", underlyings="A"), option(strike=200, exercise="american")]
    assert not table_of(book, ONE, 10)["value"].any()
    table = table_of(option(), ONE, 2, solver=TINY, driver=lambda t, x, y, z: -0.04 * y)
    assert table["value"].isna().all()


def test_a_trades_rows_do_not_depend_on_the_workers():
    pricer = train([option(id=str(n), strike=90 + n, maturity=1 + n) for n in range(3)], ONE, 2, TINY)
    assert osmhedge.sensitivities(pricer).equals(osmhedge.sensitivities(pricer, map))


def test_paths_have_the_models_law_at_any_dates():
    model, rows = model_of(MARKET), torch.arange(2**14)
    paths, states, before = Paths(model, 0.1, 1.1, len(rows), stream(0), model.start), start(MARKET), 0.1
    for t in (0.101, 0.37, 0.38, 1.1):
        earlier, states = states, paths.step(states.expand(len(rows), -1), rows, t)
        np.testing.assert_allclose(
            (states / earlier).log().T.cov() / (t - before), model.covariance(0, 1), atol=4e-3
        )
        before = t


@pytest.mark.parametrize(("exercise", "most"), [("european", 0.02), (4, 0.06), ("american", 0.06)])
def test_vegas_along_paths_agree_with_a_bumped_reference(exercise, most):
    trade = option(exercise=exercise)
    pricer = train(trade, ONE, 100)
    vegas, valuation = VegaMap.of(pricer, Integrals(pricer), 0), pricer.valuations[0]
    up, down = (coarse_pde(trade, one_asset(vol=0.25 + x)) for x in (0.002, -0.002))
    for t in (0.1, 0.4, 0.8):
        states = model_of(ONE).simulate([0, t], 256, stream(0))[1]
        exact = (up.value(t, states, 0)[0].price - down.value(t, states, 0)[0].price) / 0.004
        assert (
            vegas(t, states, valuation.continuation(t, states))[:, 0] - exact
        ).norm() < most * exact.norm()


def test_no_sample_falls_after_the_last_network_before_an_event():
    """Each path would take thousands of draws there."""
    trade = option(
        "min", "put", "A|B", exercise=(0.5, 0.502), barrier=70, barrier_type="down-in", monitoring=50
    )
    pricer = train(trade, steps=4, solver=TINY)
    (solution,) = pricer.valuations
    for t in (0.0, (solution.times[-1] + 3) / 4):
        cells = Integrals(pricer).sampler(0, solution, t, start(MARKET)).cells
        assert all(time == t or solution.networks.dates_used(time) for time in cells)
        assert sum((x.end - x.start) * x.share for x in cells.values()) == pytest.approx(1 - t)
