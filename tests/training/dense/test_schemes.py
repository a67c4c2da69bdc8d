"""The paper's recipe and its baselines against exact solutions, at small budgets."""

import math

import numpy as np
import pytest
import torch
from support.references.accuracy import relative_errors

import osmhedge
from osmhedge import Asset, Book, HestonAsset, Market, Trade
from osmhedge.api import SOLVERS
from osmhedge.reference.exact import exact_pricer, exact_valuation

SCHEMES = ("paper", "rdbdp", "chen_wan")
STEPS = 4
# The rate, the dividends and the risk premia are large enough that a wrong sign on any moves a price by 10%.
MARKET = Market(
    rate=0.15,
    assets=[
        Asset(name="A", spot=100, vol=0.2, dividend=0.08, drift=0.16),
        Asset(name="B", spot=40, vol=0.3, dividend=0.02, drift=0.07),
    ],
    correlation=0.4,
)
GEOMETRIC = Trade(
    id="geo",
    payoff="geometric",
    type="call",
    underlyings=["B", "A"],
    weights=[0.3, 0.7],
    strike=74,
    maturity=0.4,
)
PUT = Trade(
    id="put", payoff="vanilla", type="put", underlyings="B", strike=42, maturity=0.4, exercise="american"
)
DIGITAL = Trade(id="digital", payoff="corridor", underlyings="A", lower=100, maturity=0.3)
WORTHLESS = Trade(
    id="nothing", payoff="vanilla", type="put", underlyings="A", strike=1, maturity=0.4, as_written=True
)
BOOK = Book([GEOMETRIC, PUT, DIGITAL, WORTHLESS])


def train(name, book, market, first, steps=STEPS, driver=None, **settings):
    sizes = {"layers": 2, "width": 20, "batch": 512, "first_iterations": first, "iterations": first // 2}
    rates = {"first_learning_rate": 0.03, "learning_rate": 0.01, "decay": 30}
    solver = SOLVERS[name](**sizes, **rates | settings, evaluations=2**15)
    return osmhedge.train(book, market, solver=solver, steps=steps, driver=driver, progress=False)


def errors(pricer, index, times, market=None, steps=STEPS):
    truth = exact_valuation(pricer.book.trades[index], market or pricer.market, steps)
    return relative_errors(pricer.valuations[index], truth, pricer.market, times, 512)


@pytest.fixture(scope="module", params=SCHEMES)
def trained(request):
    return request.param, train(request.param, BOOK, MARKET, first=280 if request.param == "paper" else 160)


def test_a_european_basket_has_its_closed_form(trained):
    name, pricer = trained
    found = errors(pricer, 0, [0, 0.1, 0.2, 0.3])
    assert found.price < 0.03
    # Over seeds, Chen and Wan's errors are 0.066 ± 0.008 in delta and 0.59 ± 0.12 in gamma.
    assert found.delta < {"paper": 0.03, "rdbdp": 0.08, "chen_wan": 0.1}[name]
    assert found.gamma < {"paper": 0.2, "rdbdp": 0.6, "chen_wan": 0.95}[name]


def test_early_exercise_is_valued_and_taken(trained):
    name, pricer = trained
    found = errors(pricer, 1, [0, 0.1, 0.2, 0.3])
    assert found.price < 0.045
    assert found.delta < (0.04 if name == "paper" else 0.12)

    today = torch.tensor([[40.0]], dtype=torch.float64)
    american, european = (
        float(exact_valuation(trade, MARKET, STEPS).continuation(0, today, 0).price)
        for trade in (PUT, PUT.model_copy(update={"exercise": "european"}))
    )
    price = pricer.greeks(0, [[100, 40]]).price[0, 1]
    assert abs(price - american) < (american - european) / 2
    low, high = pricer.evidence[1].bounds.interval
    assert european < low < american < high
    assert pricer.greeks(0.2, [[100, 31], [100, 41]]).exercise[:, 1].tolist() == [True, False]


def test_a_digital_of_shorter_maturity_has_its_delta(trained):
    name, pricer = trained
    found = errors(pricer, 2, [0, 0.1, 0.2])
    assert found.price < 0.04
    assert found.delta < (0.08 if name == "paper" else 0.15)
    assert found.gamma < 0.5
    assert [fit.time for fit in pricer.evidence[2].fits] == pytest.approx([0, 0.1, 0.2])


def test_greeks_that_must_vanish_are_exactly_zero(trained):
    greeks = trained[1].greeks(0.15, [[97, 43], [104, 41]])
    for trade, other in ((1, 0), (2, 1)):
        assert (greeks.delta[:, trade, 1 - other] != 0).all()
        assert not greeks.delta[:, trade, other].any()
        assert not greeks.gamma[:, trade, other].any()
        assert not greeks.gamma[:, trade, :, other].any()
    assert not greeks.price[:, 3].any()
    np.testing.assert_allclose(greeks.gamma, greeks.gamma.swapaxes(2, 3), rtol=1e-12)


def test_the_networks_hold_near_todays_state_and_warn_far_from_it(trained, recwarn):
    pricer, states = trained[1], [[98, 39], [102, 41]]
    exact = exact_pricer(Book([GEOMETRIC]), MARKET).greeks(0, states)
    np.testing.assert_allclose(pricer.greeks(0, states).price[:, 0], exact.price[:, 0], rtol=0.06)
    assert not recwarn
    with pytest.warns(osmhedge.OutsideTrainedRegion):
        pricer.greeks(0, [[150, 40]])


def test_a_stored_model_gives_the_same_greeks(trained, tmp_path):
    pricer = trained[1]
    pricer.save(tmp_path / "model")
    before, after = (each.greeks(0.13, [[97, 43]]) for each in (pricer, osmhedge.load(tmp_path / "model")))
    for name in ("price", "delta", "gamma"):
        np.testing.assert_array_equal(getattr(after, name), getattr(before, name))


@pytest.mark.parametrize(("name", "theta"), [("paper", 0.0), ("rdbdp", 0.5), ("chen_wan", 1.0)])
def test_a_call_is_funded_at_the_borrowing_rate(name, theta):
    asset = Asset(name="A", spot=100, vol=0.25, dividend=0.03, drift=0.05)
    call = Trade(id="call", payoff="vanilla", type="call", strike=100, maturity=0.1)
    market = Market(rate=0.02, borrow_rate=0.15, assets=[asset])
    pricer = train(name, [call], market, first=60, steps=1, theta=theta)
    assert errors(pricer, 0, [0], steps=1).price < 0.04
    assert errors(pricer, 0, [0], Market(rate=0.02, assets=[asset]), steps=1).price > 0.1
    assert pricer.evidence[0].bounds is None


def test_a_driver_of_the_users_own_may_bring_in_another_asset():
    # A running payment of A / 40 a year is worth A (1 - exp(-q T)) / 40 q.
    def driver(t, x, y, z):
        return x[:, 0] / 40 - MARKET.rate * y

    on_b = WORTHLESS.model_copy(update={"underlyings": ("B",)})
    rates = {"first_learning_rate": 0.05, "learning_rate": 0.05, "decay": 100}
    found = train("paper", [on_b], MARKET, 140, 2, driver, **rates).greeks(0, [[100, 40]])
    annuity = -math.expm1(-0.08 * 0.4) / (40 * 0.08)
    # Over seeds the price deviates by 2.5% and the deltas by 6%. Without the other asset both would be 0.
    np.testing.assert_allclose(found.price, 100 * annuity, rtol=0.1)
    np.testing.assert_allclose(found.delta[0, 0], [annuity, 0], atol=0.25 * annuity)


@pytest.mark.parametrize(("name", "steps"), [("paper", 2), ("rdbdp", 4)])
def test_heston_has_its_fourier_price_and_vega(name, steps):
    asset = HestonAsset(name="A", spot=10, v0=0.09, kappa=2, theta=0.16, eta=0.5, rho=-0.5, drift=0.2)
    market = Market(model="heston", rate=0.1, assets=[asset])
    book = Book([Trade(id="put", payoff="vanilla", type="put", strike=10, maturity=0.1)])
    found, exact = (
        p.greeks(0, [[10, 0.09]]) for p in (train(name, book, market, 100, steps), exact_pricer(book, market))
    )
    np.testing.assert_allclose(found.price, exact.price, rtol=0.05)
    np.testing.assert_allclose(found.delta[0, 0, 0], exact.delta[0, 0, 0], rtol=0.1)
    # RDBDP's Z is the mean of the next date's, and so its vega leaves out the first step's share.
    share, tolerance = (1, 0.12) if name == "paper" else (1 - 1 / steps, 0.25)
    np.testing.assert_allclose(found.delta[0, 0, 1], share * exact.delta[0, 0, 1], rtol=tolerance)


def test_singular_correlation_gives_the_hedge_and_a_warning():
    twins = [Asset(name=name, spot=100, vol=0.2, drift=0.1) for name in "AB"]
    market = Market(rate=0.05, assets=twins, correlation=1)
    call = Trade(id="call", payoff="geometric", type="call", strike=100, maturity=0.2)
    book = Book([call, Trade(id="digital", payoff="corridor", lower=100, maturity=0.2)])
    pricer = train("paper", book, market, first=240, steps=1)
    alone = Book([call, DIGITAL.model_copy(update={"maturity": 0.2})])
    found, exact = (each.greeks(0, [[100, 100]]) for each in (pricer, exact_pricer(alone, market)))
    np.testing.assert_allclose(found.delta.sum(2), exact.delta.sum(2), rtol=0.08)
    assert all("move as one" in evidence.warnings[-1] for evidence in pricer.evidence)
