import math

import pytest
import QuantLib as ql
import torch

from osmhedge import Asset, HestonAsset, Market
from osmhedge.inputs.instruments import Instrument
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.greeks import PathGreeks

TODAY = ql.Date(4, 1, 2027)
MARKET = Market(
    rate=0.04,
    assets=[
        Asset(name="A", spot=100, vol=0.25, dividend=0.02),
        Asset(name="B", spot=25, vol=0.4, dividend=0.05),
    ],
    correlation=0.3,
)
OPTIONS = [
    Instrument(type="put", asset="A", strike=105, maturity=2),
    Instrument(type="call", asset="B", strike=22, maturity=1),
    Instrument(type="exchange", asset="B", other="A", strike=0.27, maturity=3),
]
STATES = torch.tensor([[100, 25], [80, 31], [140, 12]], dtype=torch.float64)
FELLER = {"kappa": 5, "theta": 0.16, "eta": 0.9, "rho": 0.1}
NO_FELLER = {"kappa": 1.5, "theta": 0.04, "eta": 0.8, "rho": -0.7}


def curve(rate):
    ql.Settings.instance().evaluationDate = TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))


def heston(parameters):
    return Market(rate=0.05, assets=[HestonAsset(name="A", spot=10, v0=0.06, dividend=0.02, **parameters)])


def test_prices_match_quantlib():
    def process(asset):
        vol = ql.BlackConstantVol(TODAY, ql.NullCalendar(), asset.vol, ql.Actual365Fixed())
        spot = ql.QuoteHandle(ql.SimpleQuote(asset.spot * (0.27 if asset.name == "A" else 1)))
        return ql.BlackScholesMertonProcess(
            spot, curve(asset.dividend), curve(0.04), ql.BlackVolTermStructureHandle(vol)
        )

    exchange = ql.MargrabeOption(1, 1, ql.EuropeanExercise(TODAY + 3 * 365))
    exchange.setPricingEngine(ql.AnalyticEuropeanMargrabeEngine(*map(process, MARKET.assets[::-1]), 0.3))
    put = ql.blackFormula(ql.Option.Put, 105, 100 * math.exp(0.04), 0.25 * math.sqrt(2), math.exp(-0.08))
    call = ql.blackFormula(ql.Option.Call, 22, 25 * math.exp(-0.01), 0.4, math.exp(-0.04))
    prices = model_of(MARKET).options(OPTIONS).greeks(0, STATES).price[0]
    assert prices.tolist() == pytest.approx([put, call, exchange.NPV()], rel=1e-12)


@pytest.mark.parametrize(("k", "first", "second"), [(0, 0, None), (1, 1, None), (2, 1, 0)])
def test_closed_form_greeks_equal_autograds(k, first, second):
    option, left = OPTIONS[k], OPTIONS[k].maturity - 0.3
    assets, sign = MARKET.assets, -1 if option.type == "put" else 1

    def price(x):
        received = x[:, first] * math.exp(-assets[first].dividend * left)
        if second is None:
            given, vol = option.strike * math.exp(-0.04 * left), assets[first].vol
        else:
            given = option.strike * x[:, second] * math.exp(-assets[second].dividend * left)
            vol = math.sqrt(0.25**2 + 0.4**2 - 2 * 0.3 * 0.25 * 0.4)
        high = (received / given).log() / (vol * left**0.5) + vol * left**0.5 / 2
        normal = torch.special.ndtr
        return sign * (received * normal(sign * high) - given * normal(sign * (high - vol * left**0.5)))

    auto, quotes = (
        PathGreeks.by_autograd(price, STATES, 2),
        model_of(MARKET).options(OPTIONS).greeks(0.3, STATES),
    )
    delta, gamma = auto.delta * STATES, auto.gamma * STATES[:, :, None] * STATES[:, None]
    pairs = [
        (quotes.price, auto.price),
        (quotes.delta, delta[:, first]),
        (quotes.gamma, gamma[:, first, first]),
    ]
    if second is not None:
        _, cross, other = quotes.second_order()
        pairs += [
            (quotes.second_delta, delta[:, second]),
            (cross, gamma[:, 0, 1]),
            (other, gamma[:, second, second]),
        ]
    for ours, expected in pairs:
        torch.testing.assert_close(ours[:, k], expected, rtol=1e-9, atol=1e-11)


def test_an_expired_option_is_its_payoff_without_greeks():
    quotes = model_of(MARKET).options(OPTIONS).greeks(2.0, STATES)
    assert quotes.price[:, :2].tolist() == [[5, 3], [25, 9], [0, 0]]
    assert not quotes.delta[:, :2].any() and not quotes.gamma[:, :2].any()
    assert quotes.gamma[:, 2].min() > 0


def test_an_exchange_of_assets_that_move_as_one_is_a_forward():
    twins = Market(rate=0.04, assets=[Asset(name=n, spot=10, vol=0.2) for n in "AB"], correlation=1)
    option = Instrument(type="exchange", asset="A", other="B", strike=1, maturity=1)
    quotes = (
        model_of(twins).options([option]).greeks(0, torch.tensor([[10.0, 10], [12, 10], [9, 10]]).double())
    )
    assert quotes.price[:, 0].tolist() == pytest.approx([0, 2, 0], abs=1e-7)
    assert not quotes.gamma.any()


@pytest.mark.parametrize(
    "parameters", [FELLER, NO_FELLER, FELLER | {"eta": 1e-3}, NO_FELLER | {"rho": -0.95}]
)
@pytest.mark.parametrize("days", [4, 91, 1825])
def test_heston_prices_match_quantlib(parameters, days):
    terms = [("put", 10), ("put", 8), ("call", 11)]
    options = [Instrument(type=kind, asset="A", strike=strike, maturity=days / 365) for kind, strike in terms]
    states = [(10, 0.06), (9.7, 0.003), (13, 0.6), (4, 0.02), (25, 0.1)]
    ours = (
        model_of(heston(parameters))
        .options(options)
        .greeks(0, torch.tensor(states, dtype=torch.float64))
        .price
    )
    for row, (spot, variance) in zip(ours.tolist(), states, strict=True):
        greeks = ql.QuoteHandle(ql.SimpleQuote(spot))
        model = ql.HestonModel(
            ql.HestonProcess(curve(0.05), curve(0.02), greeks, variance, *parameters.values())
        )
        for price, (kind, strike) in zip(row, terms, strict=True):
            payoff = ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, strike)
            option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + days))
            option.setPricingEngine(ql.AnalyticHestonEngine(model, 1e-9, 10**6))
            assert price == pytest.approx(option.NPV(), abs=3e-6)


@pytest.mark.parametrize("parameters", [FELLER, NO_FELLER])
def test_heston_greeks_are_the_derivatives_of_the_price(parameters):
    options = [Instrument(type=kind, asset="A", strike=10, maturity=0.4) for kind in ("put", "call")]
    formulas = model_of(heston(parameters)).options(options)
    states = torch.tensor([[10, 0.0625], [9, 0.02], [11.5, 0.3]], dtype=torch.float64)
    quotes, spot = formulas.greeks(0.1, states), states[:, :1]

    def slope(name, bump):
        up, down = (formulas.greeks(0.1, states + sign * states.new_tensor(bump)) for sign in (1, -1))
        return (getattr(up, name) - getattr(down, name)) / (2 * sum(bump))

    in_spot, in_variance = (1e-5, 0), (0, 1e-6)
    for ours, expected in [
        (quotes.delta, spot * slope("price", in_spot)),
        (quotes.second_delta, slope("price", in_variance)),
        (quotes.gamma, spot * slope("delta", in_spot) - quotes.delta),
        (quotes.vanna, slope("delta", in_variance)),
        (quotes.vomma, slope("second_delta", in_variance)),
    ]:
        torch.testing.assert_close(ours, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("eta", [0.0, 1e-7, 1e-4])
def test_without_vol_of_variance_heston_is_black_scholes_on_the_mean_variance(eta):
    terms = {"name": "A", "spot": 100, "dividend": 0.02}
    asset = HestonAsset(**terms, v0=0.09, kappa=1.5, theta=0.04, eta=1, rho=-0.7).model_copy(
        update={"eta": eta}
    )
    vol = (0.04 + 0.05 * (1 - math.exp(-1.5)) / 1.5) ** 0.5
    listed = [Instrument(type="call", asset="A", strike=strike, maturity=1) for strike in (80, 100, 130)]
    state = torch.tensor([[100, 0.09]], dtype=torch.float64)
    ours = model_of(Market(rate=0.05, assets=[asset])).options(listed).greeks(0, state)
    flat = (
        model_of(Market(rate=0.05, assets=[Asset(**terms, vol=vol)])).options(listed).greeks(0, state[:, :1])
    )
    for name in ("price", "delta", "gamma"):
        torch.testing.assert_close(getattr(ours, name), getattr(flat, name), rtol=1e-5 + 2 * eta, atol=0)
