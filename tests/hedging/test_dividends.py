"""Hedges in a market with curves and discrete dividends."""

import numpy as np
import pandas as pd
import pytest
from samples import CHANGING, PAYING_HESTON, option
from support.references.one_asset import IndexPde
from support.references.pde import TwoAssetValuation

from osmhedge import Asset, Book, Market, Pricer, Trade
from osmhedge.hedging.backtest import backtest
from osmhedge.hedging.replay import replay
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.ticket import ticket
from osmhedge.inputs.instruments import Instrument
from osmhedge.markets.catalogue import own_market
from osmhedge.reference.exact import exact_pricer, exact_valuation
from osmhedge.report.run import write_run_report

PAIR = own_market(CHANGING, [0, 1])
SHARES = Trade(id="shares", payoff="stock", underlyings="A", quantity=2, maturity=0.8)
# Monday 15 March is 70 days on.
DATED = Market(
    rate={"3M": 0.05, "1Y": 0.04},
    valuation_date="2027-01-04",
    assets=[Asset(name="A", spot=100, vol=0.25, discrete_dividends=[{"ex_date": 70 / 365, "amount": 4}])],
)
CALL = option(type="call", exercise="american", maturity=100 / 365, quantity=1)


@pytest.fixture(scope="module")
def mixed():
    call = option(type="call", exercise="american", maturity=0.8, id="call", quantity=-3)
    best = option("max", "call", "A|B", maturity=0.8, exercise=2)
    valuations = [
        IndexPde(call, PAIR, 801, 100),
        TwoAssetValuation(best, PAIR, nodes=301),
        exact_valuation(SHARES, PAIR),
    ]
    return Pricer(Book([call, best, SHARES]), PAIR, valuations)


@pytest.fixture(scope="module")
def call():
    return Pricer(Book([CALL]), DATED, [IndexPde(CALL, DATED, 401, 30)])


def run(pricer, **values):
    settings = HedgeSettings(**{"paths": 8192, "rebalances": [8], "drift": "risk_neutral"} | values)
    scenarios = Scenarios.of(pricer.book, pricer.market, settings, steps=1)
    return backtest(pricer, settings, scenarios, progress=False)


def assert_no_mean(result):
    pnl = result.pnl[:, 0]
    assert (np.abs(pnl.mean(1)) < 3 * pnl.std(1) / result.paths**0.5).all(), pnl.mean(1)


def test_every_strategy_has_a_mean_pnl_of_zero(mixed, tmp_path):
    names = ["delta", "delta_gamma_diagonal", "delta_gamma", "cost_aware", "whalley_wilmott"]
    result = run(mixed, strategies=names, max_instruments=2)
    assert_no_mean(result)
    assert result.pnl[2].std() < 0.7 * result.pnl[0].std()
    early = result.exercises.query("early and id == 'call'")
    assert early["time"].tolist() == pytest.approx([0.2 - 1e-8, 0.7 - 1e-8], abs=1e-10)
    write_run_report(mixed, result, tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "3M: 5.00%, 1Y: 4.00%, 3Y: 3.00%" in page
    assert "<td>0.7Y</td><td>2</td>" in page


def test_so_it_has_under_heston():
    pricer = exact_pricer(Book([option(underlyings="H", maturity=0.6)]), PAYING_HESTON)
    put = Instrument(type="put", asset="H", strike=100, maturity=0.7)
    assert_no_mean(run(pricer, paths=2048, instruments=[put]))


def test_a_world_lends_its_returns_and_the_models_dividends_drop(mixed):
    still = Market(rate=0.01, assets=[Asset(name=name, spot=1, vol=1e-6) for name in "AB"])
    settings = HedgeSettings(paths=2, rebalances=[1], world=still, drift="risk_neutral")
    *_, final = Scenarios.of(mixed.book, PAIR, settings, steps=1).walk(0, 2)
    forward = (100 * np.exp(0.008) - 1.5) * np.exp(0.0025 + 0.0165 - 0.005) - 2
    assert float(final[0, 0]) == pytest.approx(forward * np.exp(11 / 3000 - 0.001), rel=1e-5)


def test_shares_in_the_book_and_in_the_hedge_collect_the_same():
    result = run(exact_pricer(Book([SHARES]), PAIR), paths=64, strategies=["delta"], drift="real_world")
    assert np.abs(result.pnl).max() < 1e-9


@pytest.mark.parametrize(
    ("day", "spot", "status"),
    [(66, 120, "live"), (67, 120, "exercise"), (67, 95, "live"), (69, 120, "exercise"), (70, 116, "live")],
)
def test_a_ticket_says_to_exercise_on_the_last_trading_day_before_the_drop(call, day, spot, status):
    advice = ticket(call, HedgeSettings(), day / 365, [spot])
    assert advice.trades["status"].tolist() == [status]
    assert any("last day to exercise" in note for note in advice.notes) == (status == "exercise")
    assert np.isfinite(advice.risk["es95"]).all()


@pytest.mark.parametrize("missing", [[], ["2027-03-15"]])
def test_a_replay_sees_no_return_in_a_drop(missing):
    days = pd.bdate_range("2027-01-04", "2027-04-14").drop(pd.to_datetime(missing))
    history = pd.DataFrame({"A": 100.0 - 4 * (days >= "2027-03-15")}, days)
    pricer = exact_pricer(Book([option(maturity=100 / 365)]), DATED)
    result = replay(pricer, HedgeSettings(strategies=["delta"]), history)
    assert result.pnl["pnl"].diff().abs().max() < 0.3
    assert result.realised["realised"].tolist() == [0]
    assert abs(result.explanation.set_index("source")["pnl"]["delta"]) < 1e-6


def test_a_replay_exercises_at_the_last_close_before_the_drop(call):
    days = pd.bdate_range("2027-01-04", "2027-04-14")
    history = pd.DataFrame({"A": np.linspace(100, 130, len(days)) - 4 * (days >= "2027-03-15")}, days)
    ((_, day, early, amount),) = replay(call, HedgeSettings(), history).exercises.to_numpy()
    assert (str(day.date()), early, amount) == (
        "2027-03-12",
        True,
        pytest.approx(history["A"]["2027-03-12"] - 100),
    )


def test_a_history_from_other_dates_gets_the_models_drops(call):
    history = pd.DataFrame({"A": 50.0}, pd.bdate_range("2020-01-06", "2020-06-01"))
    result = replay(call, HedgeSettings(replay_start="2020-01-06"), history)
    assert result.states["A"].iloc[[0, -1]].tolist() == pytest.approx([100, 96])
    assert "dividends were taken off" in " ".join(result.notes)
