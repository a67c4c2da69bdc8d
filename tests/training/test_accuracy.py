"""Small versions of benchmarks/accuracy.py, held to the same targets."""

import numpy as np
import pytest
import torch
from samples import ASSETS, FELLER, MARKET, NOT_FELLER, TINY, heston, option, start, today, train
from support.one_factor import CorridorValuation
from support.quantlib_oracles import AmericanValuation, HestonPde, heston_errors
from support.references.accuracy import relative_errors
from support.references.pde import TwoAssetValuation
from support.references.sobol import SobolValuation

from osmhedge import Asset, FastSolver, Market, Trade
from osmhedge.hedging.backtest import backtest
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.reference.exact import exact_pricer, exact_valuation


def example_2(size, vol=0.25):
    assets = [Asset(name=f"S{i}", spot=100, vol=vol, dividend=0.02, drift=0.04) for i in range(size)]
    return Market(rate=0, assets=assets, correlation=0.75)


def assert_errors(pricer, truth, limits, dates=10, paths=200):
    times = [truth.terms.maturity * k / dates for k in range(dates)]
    errors = relative_errors(pricer.valuations[0], truth, pricer.market, times, paths)
    assert (np.array(errors) < limits).all(), errors


REDUCIBLE = {
    "d=100": (option("geometric", "call", "all", maturity=2, exercise=20), example_2(100)),
    "vol 0.75": (option("geometric", "call", "all", maturity=2), example_2(50, 0.75)),
    "unequal": (
        option("geometric", "put", "all", weights=(0.6, -0.2, 0.5, 0.1), exercise=(0.13, 0.5)),
        MARKET,
    ),
    "negative rate": (option(type="call", exercise="american"), MARKET.model_copy(update={"rate": -0.02})),
    "one day": (option(maturity=1 / 365, exercise=2), MARKET),
    "long and volatile": (option(underlyings="B", maturity=15, exercise=5), MARKET),
    "digital": (Trade(id="d", payoff="corridor", underlyings="B", lower=95, maturity=0.5), MARKET),
}


@pytest.mark.parametrize("case", REDUCIBLE)
def test_trades_with_an_exact_reduction(case):
    trade, market = REDUCIBLE[case]
    truth = (AmericanValuation if trade.exercise == "american" else exact_valuation)(trade, market)
    assert_errors(train(trade, market, steps=20), truth, (0.0005, 0.002, 0.015))


@pytest.mark.parametrize(
    ("trade", "limits"),
    [
        (option("arithmetic", "put", "all"), (0.003, 0.008, 0.04)),
        (option("arithmetic", "call", "A|B|C", weights=(1, -2, 1), strike=25), (0.003, 0.008, 0.04)),
        (option("max", "call", "all"), (0.003, 0.015, 0.06)),
        (option("min", "put", "all", weights=(1, 1.1, 0.9, 1)), (0.003, 0.015, 0.06)),
    ],
)
def test_full_rank_europeans_against_sobol(trade, limits):
    pricer = train(trade, steps=5, solver=FastSolver(evaluations=2**21))
    truth = SobolValuation(trade, MARKET, draws=2**16)
    assert_errors(pricer, truth, limits, dates=5, paths=24)
    exact = truth.continuation(0, start(MARKET)[:, truth.terms.factors])
    ours = pricer.valuations[0].continuation(0, start(MARKET)[:, truth.terms.factors])
    assert ours.price.item() == pytest.approx(exact.price.item(), rel=1e-3)
    assert (ours.delta - exact.delta).norm() < 0.004 * exact.delta.norm()


def test_early_exercise_on_two_assets_against_the_pde():
    trade = option("max", "call", "A|B", exercise=2)
    assert_errors(train(trade), TwoAssetValuation(trade, MARKET, nodes=601), (0.001, 0.005, 0.05))


def test_a_corridor_on_several_assets_has_greeks():
    market = Market(rate=0.04, assets=ASSETS, correlation=0.3)
    trade = Trade(id="c", payoff="corridor", lower=65, upper=150, maturity=1)
    assert_errors(train(trade, market), CorridorValuation(trade, market), (0.003, 0.015, 0.06), dates=5)


@pytest.mark.parametrize(("steps", "greeks"), [(10, 4), (50, 6)], ids=["to gamma", "to vomma"])
def test_example_1_against_quantlib(steps, greeks):
    """Vanna and vomma need the finer grid."""
    trade, market = option(underlyings="H", strike=10, maturity=0.25, exercise=10), heston(FELLER, rate=0.1)
    pricer = train(trade, market, steps=steps)
    assert today(pricer).price[0, 0] == pytest.approx(0.51718, rel=0.003)
    errors = heston_errors(
        pricer.valuations[0], HestonPde(trade, market, (40, 150, 50)), market, [0, 0.1, 0.2], 200
    )
    assert (np.array(list(errors.values())) < [0.003, 0.02, 0.02, 0.1, 0.1, 0.1])[:greeks].all(), errors


def test_heston_against_quantlib_where_the_feller_condition_fails():
    trade, market = option(underlyings="H", maturity=0.5, exercise=2), heston(NOT_FELLER)
    pricer, truth = train(trade, market, steps=30), HestonPde(trade, market, (60, 200, 60))
    states = start(market) * start(market).new_tensor([[1, 1], [0.9, 2], [1.05, 0.5]])
    ours, theirs = (valuation.continuation(0.0, states) for valuation in (pricer.valuations[0], truth))
    np.testing.assert_allclose(ours.price, theirs.price, rtol=0.005)
    np.testing.assert_allclose(ours.delta, theirs.delta, rtol=0.02)
    assert ((ours.gamma - theirs.gamma).norm(dim=0) < 0.1 * theirs.gamma.norm(dim=0)).all()


def test_the_delta_gamma_hedge_is_nearly_as_good_as_with_exact_greeks():
    market = example_2(5)
    pricer = train(option("geometric", "call", "all", maturity=2, exercise=20), market, steps=20)
    settings = HedgeSettings(
        paths=1024, rebalances=[20], exercise="rebalance_dates", strategies=["delta_gamma"]
    )
    scenarios = Scenarios.of(pricer.book, market, settings, 20, 0)
    ours, exact = (
        backtest(greeks, settings, scenarios, progress=False).relative_pnl.var()
        for greeks in (pricer, exact_pricer(pricer.book, market, 20))
    )
    assert ours < 1.15 * exact


@pytest.mark.parametrize(
    "trade",
    [option("max", "call", "A|twin"), option("geometric", "call", "A|twin", weights=(1, -1), strike=0.9)],
)
def test_assets_that_move_as_one(trade):
    market = Market(
        rate=0.04, assets=[ASSETS[0], ASSETS[0].model_copy(update={"name": "twin"})], correlation=1.0
    )
    single = exact_valuation(option(type="call"), market).continuation(0, start(market)[:, :1])
    greeks = today(train(trade, market, steps=4))
    expected = (
        (single.price.item(), single.delta.item()) if trade.payoff == "max" else (0.1 * np.exp(-0.04), 0)
    )
    assert (greeks.price[0, 0], greeks.delta.sum()) == pytest.approx(expected, rel=2e-3, abs=1e-6)


def test_a_worthless_trade_is_worth_nothing_and_never_exercised():
    pricer = train(option(type="call", strike=1e6, exercise="american"), steps=4)
    greeks = pricer.greeks(0.5, start(MARKET))
    assert not any(np.any(values) for values in (greeks.price, greeks.delta, greeks.gamma, greeks.exercise))
    assert pricer.evidence[0].warnings == ()


@pytest.mark.parametrize("scale", [1e-4, 1e6])
def test_prices_scale_with_the_currency(scale):
    def price(unit):
        assets = [asset.model_copy(update={"spot": asset.spot * unit}) for asset in ASSETS[:2]]
        trade = option("arithmetic", "put", "all", strike=95 * unit, exercise=2)
        solver = FastSolver(points=1024, iterations=1, evaluations=2**16)
        pricer = train(trade, Market(rate=0.04, assets=assets, correlation=0.5), steps=2, solver=solver)
        return pricer.evidence[0].network_price / unit

    assert price(scale) == pytest.approx(price(1), rel=2e-3)


def test_hestons_gamma_just_before_a_date_at_a_variance_near_zero():
    trade, market = option(underlyings="H", maturity=0.1), heston(NOT_FELLER)
    (valuation,) = train(trade, market, steps=2, solver=TINY).valuations
    spots = torch.linspace(99.7, 100.3, 41, dtype=torch.float64)
    states, t = torch.stack([spots, torch.full_like(spots, 0.002)], 1), 0.1 - 0.1 / 500
    ours, theirs = (x.continuation(t, states) for x in (valuation, exact_valuation(trade, market)))
    assert (ours.gamma - theirs.gamma)[:, 0, 0].norm() < 0.15 * theirs.gamma[:, 0, 0].norm()
