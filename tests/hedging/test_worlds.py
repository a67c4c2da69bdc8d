import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from samples import NOT_FELLER, heston, option

from osmhedge import Asset, Book, InputError, Market
from osmhedge.hedging.backtest import backtest
from osmhedge.hedging.result import BacktestResult
from osmhedge.hedging.risk import risk_measures
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.worlds.stress import stressed
from osmhedge.reference.exact import exact_pricer

CALL = Book([option(type="call", underlyings="H", strike=105)])


def flat(vol, **asset):
    return Market(
        rate=0.04, assets=[Asset(**{"name": "H", "spot": 100, "vol": vol, "dividend": 0.01} | asset)]
    )


def price(market):
    return exact_pricer(CALL, market).greeks(0, [100, 0.03][: len(market.factors)]).price.item()


def paths(book, market, count=4096, **values):
    scenarios = Scenarios.of(book, market, HedgeSettings(paths=count, **values), steps=5)
    return scenarios, torch.stack(list(scenarios.walk(0, count))).numpy()


@pytest.fixture(scope="module")
def history():
    """In another order than the market's, with one more asset."""
    days = pd.bdate_range("2020-01-01", periods=1500)
    shocks = np.random.default_rng(1).standard_t(5, (len(days), 4))
    mixed = shocks @ [[0.01, 0.008, 0, 0], [0, 0.006, 0, 0], [0, 0, 0.02, 0], [0, 0, 0, 0.01]]
    return pd.DataFrame(50 * np.exp((mixed + 0.001).cumsum(0)), days, list("CABD"))


@pytest.mark.parametrize(
    ("model", "world"),
    [
        (flat(0.2), flat(0.3)),
        (flat(0.3), flat(0.2)),
        (flat(0.25), heston(NOT_FELLER)),
        (heston(NOT_FELLER), flat(0.3)),
    ],
)
def test_a_call_hedged_in_another_world_loses_the_difference_in_price(hedge, model, world):
    values = {"paths": 2048, "rebalances": [20], "strategies": ["delta"], "drift": "risk_neutral"}
    pnl = hedge(exact_pricer(CALL, model), world=world, **values).pnl
    expected = price(model) - price(world)
    assert abs(pnl.mean() - expected) < 3 * pnl.std() / math.sqrt(2048) < 0.25 * abs(expected)


def test_a_world_lends_its_returns_by_name(book, market):
    vols = {"C": 0.5, "X": 0.9, "A": 0.1, "B": 0.3}
    assets = [Asset(name=name, spot=7, vol=vol, drift=0.2) for name, vol in vols.items()]
    world = Market(
        rate=0, assets=assets, correlation=[[1, 0, 0.7, 0], [0, 1, 0, 0], [0.7, 0, 1, 0], [0, 0, 0, 1]]
    )
    _, states = paths(book, market, world=world, rebalances=[1])
    assert (states[0] == [100, 25, 60]).all()
    growth = states[-1] / states[0]
    np.testing.assert_allclose(np.log(growth).std(0), [0.1, 0.3, 0.5], rtol=0.04)
    np.testing.assert_allclose(growth.mean(0), math.exp(0.2), rtol=0.03)
    assert np.corrcoef(np.log(growth).T)[0, 2] == pytest.approx(0.7, abs=0.03)


def test_the_model_as_its_own_world_changes_nothing(book, market):
    np.testing.assert_allclose(paths(book, market, 64, world=market)[1], paths(book, market, 64)[1])


@pytest.mark.parametrize("rebalances", [20, 1000])
def test_a_resampled_history_keeps_its_covariance_at_any_step(book, market, history, rebalances):
    _, states = paths(book, market, 256, world=history, rebalances=[rebalances])
    steps = np.diff(np.log(states), axis=0).reshape(-1, 3)
    returns = np.diff(np.log(history[list("ABC")].to_numpy()), axis=0)
    years = (history.index[-1] - history.index[0]).days / 365
    expected = np.cov(returns.T) * len(returns) / years
    np.testing.assert_allclose(np.cov(steps.T) * len(steps) / 256, expected, rtol=0.1, atol=0.01)
    np.testing.assert_allclose(steps.sum(0) / 256, returns.sum(0) / years, atol=0.06)


def test_a_history_comes_in_runs_and_may_take_the_risk_neutral_drift(market):
    days = pd.date_range("2020-01-01", periods=401)
    swings = pd.DataFrame({"A": 100 * np.exp(np.r_[0, np.tile([0.05, -0.03], 200)].cumsum())}, days)
    book = Book([option(maturity=1)])
    _, states = paths(book, market, 512, world=swings, rebalances=[365], drift="risk_neutral")
    signs = np.sign(np.diff(states[:, :, 0], axis=0))
    # The sign turns every day, but for half of the joints between runs of 20.
    assert (signs[1:] == signs[:-1]).mean() == pytest.approx(1 / 40, rel=0.1)
    assert (states[:, :, 1:] == [25, 60]).all()
    _, states = paths(book, market, 512, world=swings, rebalances=[1])
    assert np.log(states[-1, :, 0] / 100).mean() == pytest.approx(3.65, abs=0.02)


def test_risk_neutral_blocks_earn_the_models_carry(book, market, history):
    _, states = paths(book, market, world=history, rebalances=[1], drift="risk_neutral")
    np.testing.assert_allclose(states[-1].mean(0) / states[0, 0], np.exp([-0.01, 0.03, -0.04]), rtol=0.025)


def test_a_world_is_stored_with_the_scenarios_and_the_result(pricer, hedge, history, tmp_path):
    for world in (history, pricer.market.model_copy(update={"rate": 0.2})):
        scenarios, states = paths(pricer.book, pricer.market, 150, world=world, rebalances=[2])
        scenarios.save(tmp_path)
        assert replace(Scenarios.load(tmp_path), file=None) == scenarios
        np.testing.assert_allclose(torch.stack(list(scenarios.walk(70, 140))), states[:, 70:140])
        result = hedge(pricer, paths=4, rebalances=[2], world=world)
        result.save(tmp_path)
        assert BacktestResult.load(tmp_path).settings == result.settings
        with pytest.raises(InputError, match=r"hedge\.world"):
            backtest(pricer, HedgeSettings(paths=150, rebalances=[2]), scenarios)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda h: h[:30], "30 dates with a close of every asset; expected at least 60"),
        (lambda h: h.drop(columns="B"), "lacks 'B'"),
        (lambda h: -h, "prices above 0"),
        (lambda h: h.reset_index(drop=True), "indexed by date"),
        (lambda h: h[:70].set_axis(pd.date_range("1900", periods=70, freq="400D")), "a close every 400 days"),
    ],
)
def test_a_history_that_cannot_be_resampled_is_refused(book, market, history, spoil, message):
    with pytest.raises(InputError, match=message):
        HedgeSettings(world=spoil(history)).check(book, market)


def test_a_gap_hits_each_path_once_at_a_uniform_time(book, market):
    scenarios, states = paths(book, market, 1024, rebalances=[10])
    ratios = torch.stack(list(replace(scenarios, gap=-0.1).walk(0, 1024))).numpy() / states
    assert set(ratios.round(9).flat) == {0.9, 1} and (np.diff(ratios, axis=0) < 1e-9).all()
    np.testing.assert_allclose((ratios < 0.95).mean((1, 2)), scenarios.times, atol=0.04)


def test_each_stress_is_the_backtest_in_its_world(pricer, hedge, tmp_path):
    values = {"rebalances": [5], "strategies": ["delta", "delta_gamma"]}
    result = hedge(pricer, paths=256, stress_paths=128, **values)
    scenarios = Scenarios.of(pricer.book, pricer.market, result.settings, steps=5)
    found = stressed(result, scenarios, lambda *own: backtest(pricer, *own, progress=False))
    shortfalls = {(row.stress, row.strategy): row.es95 for row in found.stresses}
    assert len(shortfalls) == 6 and shortfalls["gap", "delta"] < 0
    wild = [Asset(**dict(asset) | {"vol": 1.5 * asset.vol}) for asset in pricer.market.assets]
    close = [[1, 0.75, 0.4], [0.75, 1, 0.55], [0.4, 0.55, 1]]
    for name, change in {"vols": {"assets": wild}, "correlations": {"correlation": close}}.items():
        pnl = hedge(pricer, paths=128, world=Market(**dict(pricer.market) | change), **values).pnl
        assert shortfalls[name, "delta_gamma"] == pytest.approx(risk_measures(pnl[1, 0])["es95"])
    found.save(tmp_path)
    assert BacktestResult.load(tmp_path).stresses == found.stresses
