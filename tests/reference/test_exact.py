import math

import numpy as np
import pytest
import QuantLib as ql
import torch

from osmhedge import Asset, Book, HestonAsset, InputError, Market, Trade
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.reference.exact import exact_pricer, exact_valuation, has_exact

TODAY = ql.Date(4, 1, 2027)
MARKET = Market(
    rate=0.04,
    assets=[
        Asset(name="A", spot=100, vol=0.25, dividend=0.02),
        Asset(name="B", spot=25, vol=0.4, dividend=0.07),
        Asset(name="C", spot=60, vol=0.15),
    ],
    correlation=[[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]],
)
BASKET = {"payoff": "geometric", "underlyings": "C|A|B", "weights": (0.9, 0.6, -0.3), "strike": 240}
EUROPEANS = [
    Trade(id="call", type="call", maturity=1, **BASKET),
    Trade(id="put", type="put", maturity=1, **BASKET),
    Trade(id="range", payoff="corridor", underlyings="B", lower=20, upper=32, maturity=1),
    Trade(id="below", payoff="corridor", underlyings="C", upper=58, maturity=1),
    Trade(
        id="swap", payoff="arithmetic", type="put", underlyings="B|A", weights=(8, -2), strike=0, maturity=1
    ),
]


def quantlib_bermudan(kind, spot, vol, rate, dividend, days):
    ql.Settings.instance().evaluationDate = TODAY
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, r, ql.Actual365Fixed())) for r in (dividend, rate)
    ]
    vols = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, ql.Actual365Fixed())
    )
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, vols)
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, 100)
    option = ql.VanillaOption(payoff, ql.BermudanExercise([TODAY + day for day in days]))
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, 1500, 1500, 0, ql.FdmSchemeDesc.TrBDF2()))
    return option.NPV(), option.delta(), option.gamma()


@pytest.mark.parametrize(
    ("kind", "vol", "rate", "dividend"),
    [
        ("put", 0.25, 0.06, 0.01),
        ("call", 0.4, 0.02, 0.08),
        ("put", 0.2, -0.01, -0.04),
        ("call", 0.15, -0.03, 0),
    ],
)
@pytest.mark.parametrize(("today", "spot"), [(0, 100), (50, 91), (130, 112)])
def test_bermudans_match_quantlib(kind, vol, rate, dividend, today, spot):
    days = [30, 73, 200, 290, 365]
    market = Market(rate=rate, assets=[Asset(name="A", spot=100, vol=vol, dividend=dividend)])
    trade = Trade(
        id="x", payoff="vanilla", type=kind, strike=100, maturity=1, exercise=[d / 365 for d in days]
    )
    ours = exact_pricer(Book([trade]), market).greeks(today / 365, [[spot]])
    price, delta, gamma = quantlib_bermudan(
        kind, spot, vol, rate, dividend, [d - today for d in days if d > today]
    )
    assert ours.price.item() == pytest.approx(price, rel=1e-5, abs=3e-5)
    assert ours.delta.item() == pytest.approx(delta, rel=1e-4)
    assert ours.gamma.item() == pytest.approx(gamma, rel=1e-3)


@pytest.mark.parametrize(
    ("size", "vol", "exercise", "price"),
    [(100, 0.25, 100, 9.9282), (20, 0.25, "american", 10.0264), (50, 0.75, 1, 25.0310)],
)
def test_geometric_call_prices(size, vol, exercise, price):
    assets = [Asset(name=f"S{i}", spot=100, vol=vol, dividend=0.02) for i in range(size)]
    trade = Trade(id="x", payoff="geometric", type="call", strike=100, maturity=2, exercise=exercise)
    pricer = exact_pricer(Book([trade]), Market(rate=0, assets=assets, correlation=0.75))
    assert pricer.greeks(0, [[100] * size]).price.item() == pytest.approx(price, abs=5e-5)


@pytest.mark.parametrize("trade", EUROPEANS, ids=lambda trade: trade.id)
def test_europeans_match_simulation(trade):
    model, valuation = model_of(MARKET), exact_valuation(trade, MARKET)
    factors = list(valuation.terms.factors)
    final = model.simulate([0, 1], 200_000, torch.Generator().manual_seed(0), real_world=False)[1]
    paid = math.exp(-MARKET.rate) * valuation.terms.payoff(final[:, factors])
    price = valuation.continuation(0, model.start[None, factors], 0).price
    assert abs(price - paid.mean()) < 3 * paid.std() / math.sqrt(len(paid))


@pytest.mark.parametrize(
    "trade",
    [*EUROPEANS, *(Trade(id=k, type=k, maturity=1, exercise=7, **BASKET) for k in ("call", "put"))],
    ids=lambda trade: f"{trade.id}-{trade.exercise}",
)
def test_greeks_are_the_derivatives_of_the_price(trade):
    valuation = exact_valuation(trade, MARKET)
    states = model_of(MARKET).simulate([0, 0.4], 50, torch.Generator().manual_seed(1))[1]
    states = states[:, list(valuation.terms.factors)]
    greeks = valuation.continuation(0.4, states)
    for i, bump in enumerate(1e-4 * torch.eye(states.shape[1]).double()):
        up, down = (valuation.continuation(0.4, states + sign * bump, 1) for sign in (1, -1))
        torch.testing.assert_close(greeks.delta[:, i], (up.price - down.price) / 2e-4, rtol=1e-6, atol=1e-8)
        torch.testing.assert_close(greeks.gamma[:, i], (up.delta - down.delta) / 2e-4, rtol=1e-4, atol=1e-7)


def test_just_before_an_exercise_date_the_value_is_that_on_it():
    trade = Trade(id="x", payoff="vanilla", type="put", underlyings="A", strike=100, maturity=1, exercise=4)
    valuation, spots = exact_valuation(trade, MARKET), torch.linspace(40, 200, 500).double()[:, None]
    on: PathGreeks = valuation.value(0.5, spots)[0]
    torch.testing.assert_close(valuation.continuation(0.5 - 1e-7, spots).price, on.price, rtol=0, atol=1e-4)


@pytest.mark.parametrize("kind", ["call", "put"])
def test_far_from_the_strike_the_value_is_that_of_the_best_forward(kind):
    trade = Trade(id="x", payoff="vanilla", type=kind, underlyings="A", strike=100, maturity=1, exercise=4)
    greeks = exact_pricer(Book([trade]), MARKET).greeks(0, [[1e-2, 25, 60], [1e6, 25, 60]])
    forward = np.array([1e-2, 1e6]) * math.exp(-0.02 / 4) - 100 * math.exp(-0.04 / 4)
    np.testing.assert_allclose(
        greeks.price[:, 0], (forward if kind == "call" else -forward).clip(0), 1e-6, 1e-9
    )


def test_trades_without_a_solution_are_named():
    best = Trade(id="best", payoff="max", type="call", strike=100, maturity=1)
    with pytest.raises(InputError, match="no exact solution for 'best'"):
        exact_pricer(Book([EUROPEANS[0], best]), MARKET)
    assert not has_exact(Trade(id="x", payoff="corridor", lower=1, maturity=1), MARKET)
    assert not has_exact(EUROPEANS[0], MARKET.model_copy(update={"borrow_rate": 0.06}))
    heston = Market(
        rate=0.1, assets=[HestonAsset(name="A", spot=10, v0=0.06, kappa=5, theta=0.16, eta=0.9, rho=0)]
    )
    put = {"id": "x", "payoff": "vanilla", "type": "put", "strike": 10, "maturity": 1}
    assert has_exact(Trade(**put), heston)
    assert not has_exact(Trade(**put, exercise=10), heston)
