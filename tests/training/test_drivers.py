"""Non-linear drivers, and payoffs of the user's own."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from samples import ASSETS, MARKET, SMALL, TINY, option, start, today, train
from support.funding_bounds import funding_bounds, funding_case
from support.references.accuracy import relative_errors

import osmhedge
from osmhedge import Asset, InputError, Market, Trade, TrainingFailed
from osmhedge.markets.catalogue import model_of
from osmhedge.reference.exact import exact_valuation

TIMES = [0, 0.25, 0.5, 0.75]


def assert_close(pricer, trade, market, limits=(0.002, 0.005, 0.03)):
    errors = relative_errors(pricer.valuations[0], exact_valuation(trade, market), MARKET, TIMES, 200)
    assert (np.array(errors) < limits).all(), errors


@pytest.mark.parametrize(
    ("kind", "rate", "theta"), [("call", 0.09, 0.5), ("call", 0.09, 1.0), ("put", 0.04, 0.0)]
)
def test_a_call_is_priced_at_the_borrowing_rate_and_a_put_at_the_lending_rate(kind, rate, theta):
    trade = option(type=kind)
    funded = MARKET.model_copy(update={"borrow_rate": 0.09})
    pricer = train(trade, funded, steps=20, solver=replace(SMALL, theta=theta))
    assert_close(pricer, trade, MARKET.model_copy(update={"rate": rate}))


@pytest.mark.parametrize(("kind", "rate"), [("call", 0.02), ("put", 0.06)])
def test_a_bought_trade_has_the_buyers_price_beside_the_same_trade_sold(kind, rate):
    trades = [option(id=str(quantity), type=kind, quantity=quantity) for quantity in (1, -1)]
    market = MARKET.model_copy(update={"rate": 0.02, "borrow_rate": 0.06})
    prices = today(train(trades, market, steps=20)).price[0]
    for price, own in zip(prices, (rate, 0.08 - rate), strict=True):
        plain = exact_valuation(trades[1], MARKET.model_copy(update={"rate": own}))
        assert price == pytest.approx(plain.continuation(0, start(MARKET)[:, :1]).price.item(), rel=1e-3)


def test_a_users_driver_sees_the_whole_market_and_its_z():
    market = Market(rate=0.04, assets=ASSETS[:2], correlation=0.0)

    def driver(t, x, y, z):
        # z along B's own shock is vol S delta, so this lowers B's dividend by 0.1 vol. A pays a coupon.
        shock = model_of(market).diffusion(0.0, x)[:, 1]
        return -0.04 * y + 0.1 * (z * shock).sum(1) / shock.norm(dim=1) + 0.01 * x[:, 0]

    trade = option(type="call", underlyings="B", strike=90)
    greeks = today(train(trade, market, steps=12, driver=driver))
    adjusted = market.model_copy(
        update={"assets": (ASSETS[0], ASSETS[1].model_copy(update={"dividend": 0.015}))}
    )
    call = exact_valuation(trade, adjusted).continuation(0, start(market)[:, 1:])
    coupons = 0.01 * (1 - np.exp(-0.02)) / 0.02
    assert greeks.price[0, 0] == pytest.approx(call.price.item() + 100 * coupons, rel=0.003)
    assert greeks.delta[0, 0] == pytest.approx([coupons, call.delta.item()], rel=0.005, abs=0.001)


def test_a_users_call_on_the_maximum_is_priced_at_the_borrowing_rate():
    assets = [Asset(name=f"S{i}", spot=100, vol=0.2) for i in range(5)]
    payoffs = {"best": lambda spots: (spots.amax(1) - 110).relu()}
    market = Market(rate=0.04, borrow_rate=0.06, assets=assets, correlation=0.0)
    ours = today(train(Trade(id="a", payoff="best", maturity=0.5), market, steps=5, payoffs=payoffs))
    # The hedge of a call on the maximum always borrows.
    borrowing = market.model_copy(update={"rate": 0.06})
    built_in = today(
        train(
            option("max", "call", "all", 110, 0.5),
            borrowing,
            steps=1,
            solver=replace(TINY, evaluations=2**18),
        )
    )
    assert ours.price == pytest.approx(built_in.price, rel=0.002)


def test_a_users_call_spread_whose_hedge_both_lends_and_borrows():
    trade, market, payoffs = funding_case(assets=40)
    price = today(train(trade, market, steps=4, payoffs=payoffs)).price[0, 0]
    (lower, _), (upper, _) = funding_bounds(assets=40, paths=2048, steps=10)
    assert lower - 0.02 < price < upper + 0.02


OWN = {
    "mean put": (
        lambda s: (100 - (s[:, 0] * s[:, 1]).sqrt()).relu(),
        option("geometric", "put", "A|B", exercise=4),
    ),
    "digital": (
        lambda s: s[:, 0] > 100,
        Trade(id="d", payoff="corridor", underlyings="A", lower=100, maturity=1),
    ),
}


@pytest.mark.parametrize("name", OWN)
def test_a_users_payoff_trains_stores_and_loads(name, tmp_path):
    function, twin = OWN[name]
    trade = Trade(id="own", payoff=name, underlyings=twin.underlyings, maturity=1, exercise=twin.exercise)
    train(trade, steps=8, payoffs={name: function}).save(tmp_path)
    assert_close(osmhedge.load(tmp_path, payoffs={name: function}), twin, MARKET)
    with pytest.raises(InputError, match=f"payoffs=.*{name}"):
        osmhedge.load(tmp_path)
    with pytest.raises(InputError, match="pays other amounts"):
        osmhedge.load(tmp_path, payoffs={name: lambda s: s[:, 0]})


def test_a_payoff_that_can_be_negative_is_exercised_at_a_loss():
    trade = Trade(id="forward", payoff="short", underlyings="C", maturity=1, exercise=4)
    pricer = train(trade, steps=4, payoffs={"short": lambda s: 100 - s[:, 0]})
    assert today(pricer).price[0, 0] == pytest.approx(100 * np.exp(-0.04 / 4) - 110, rel=1e-4)
    assert pricer.greeks(0.25, start(MARKET)).exercise.all()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda s: s, r"returns shape \(\d+, 1\)"),
        (lambda s: s[:, 3], "fails on spots"),
        (lambda s: (s[:, 0] - 100).log(), "not finite"),
        (lambda s: s[:, 0].detach(), "no gradient"),
    ],
)
def test_an_unusable_payoff_is_refused_before_training(function, message):
    with pytest.raises(InputError, match=f"'own'.*{message}"):
        train(Trade(id="own", payoff="f", underlyings="A", maturity=1), payoffs={"f": function})


def test_a_loss_that_is_not_finite_names_the_trade_and_the_date():
    def driver(t, x, y, z):
        return -0.04 * y + (torch.nan if t < 0.3 else 0.0)

    with pytest.raises(TrainingFailed, match=r"'fragile' is not finite at the date t=0\.25"):
        train(option(id="fragile"), steps=4, solver=TINY, driver=driver)
