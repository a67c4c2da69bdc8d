"""Barriers and notes where they are hardest: beside a level, after a crash, and on a day of earnings."""

import warnings

import numpy as np
import pytest
import torch
from samples import start, today, train
from support.errors import errors_at, states_beside_the_barrier
from support.references.levels_grid import LevelsGrid
from support.references.note_steps import note_prices
from support.references.one_asset import IndexPde
from support.references.pair_grid import PairGrid
from support.smile_markets import shifted_market
from support.trades import barrier_option, market_of, note

from osmhedge import Asset, FastSolver, Market, Trade
from osmhedge.evidence.refinement import refined
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.seeds import stream
from osmhedge.risks.table import sensitivities

PAIR = Market(
    rate=0.03,
    assets=[
        Asset(name="A", spot=100, vol=0.3, dividend=0.02),
        Asset(name="B", spot=80, vol=0.38, dividend=0.01),
    ],
    correlation=0.6,
)
TERMS = {"coupon": 0.025, "coupon_barrier": 0.8, "autocall": 1.0, "barrier": 0.72}
TIMES = [days / 252 for days in (0, 1, 20, 45, 60, 80, 105, 115, 122)]
"""One lies three days before the first observation, and one four days before the second."""


def by_default(trade, market):
    pricer = train(trade, market, 100, FastSolver())
    assert not pricer.evidence[0].warnings
    return pricer


def theta_of(pricer):
    return sensitivities(pricer).set_index("risk").loc["theta"]


@pytest.mark.parametrize(
    ("monitoring", "market"),
    [
        ("continuous", PAIR),
        (126, shifted_market((0.5, 1.0), (0.28, 0.33), correlation=0.6, expiries=(0.25, 1))),
    ],
)
def test_a_phoenix_on_two_assets_along_paths_beside_its_barrier_and_after_a_crash(monitoring, market):
    trade = note(0.5, 2, monitoring=monitoring, **TERMS)
    pricer, truth = by_default(trade, market), PairGrid(trade, market, 160, TIMES)
    (ours,), (evidence,) = pricer.valuations, pricer.evidence
    paths = model_of(market).simulate(TIMES, 400, stream(1))
    beside = [states_beside_the_barrier(ours, x, stream(2)) for x in (paths[3], paths[3], *paths[2:])]
    on_paths, near = (errors_at(ours, truth, TIMES, states) for states in (paths, beside))
    assert (on_paths < [0.001, 0.015, 0.1]).all(), on_paths
    assert (on_paths < 2 * np.array([evidence.price_error, evidence.delta_error, evidence.gamma_error])).all()
    assert (near < [0.003, 0.03, 0.15]).all(), near
    crash = errors_at(ours, truth, TIMES[:2], beside[:2])
    assert (crash < [0.003, 0.03, 0.15]).all(), crash


def test_a_knocked_in_note_is_smooth_across_its_barrier_and_a_tickets_bar_covers_its_error():
    dividends = [[{"ex_date": t + n / 4, "amount": 0.8} for n in range(2)] for t in (0.03, 0.12)]
    assets = [
        Asset(**dict(x) | {"discrete_dividends": own}) for x, own in zip(PAIR.assets, dividends, strict=True)
    ]
    market = Market(**dict(PAIR) | {"assets": assets})
    pricer = by_default(note(0.5, 2, monitoring="daily", knocked_in=True, **TERMS), market)
    same = note(0.5, 2, monitoring="maturity", **TERMS | {"barrier": 1.0})
    truth = LevelsGrid(same, market, 401, asked=[0.1])
    states = torch.stack([torch.full((21,), 85.0), 80 * torch.linspace(0.66, 0.78, 21)], 1).double()
    for t in (0.0, 0.1):
        ours, exact = (x.continuation(t, states) for x in (pricer.valuations[0], truth))
        assert ((ours.delta - exact.delta).norm(dim=1) < 0.04 * exact.delta.norm(dim=1)).all()
        assert (ours.gamma - exact.gamma).abs().max() < 0.01

    ticket = refined(pricer, 0.1, states[8:9], [0])
    miss = (ticket.valuations[0].continuation(0.1, states[8:9]).delta - exact.delta[8]).norm() / exact.delta[
        8
    ].norm()
    assert miss < 2 * ticket.evidence[0].delta_error < 0.03


def test_a_knock_out_before_a_day_of_earnings():
    market = Market(
        rate=0.03, assets=[Asset(name="A", spot=70, vol={"6D": 0.3, "7D": 0.62, "1Y": 0.31}, dividend=0.01)]
    )
    trade = barrier_option("put", 71, 0.15, 58, "down-out", "continuous")
    pricer, truth = by_default(trade, market), LevelsGrid(trade, market)
    now, later = (truth.continuation(t, start(market)) for t in (0.0, 1e-4))
    assert today(pricer).delta[0, 0, 0] == pytest.approx(now.delta.item(), rel=0.01)
    assert today(pricer).gamma[0, 0, 0, 0] == pytest.approx(now.gamma.item(), rel=0.02)
    assert theta_of(pricer)["value"] == pytest.approx((later.price - now.price).item() / 1e-4, rel=0.02)


@pytest.mark.parametrize("kind", ["up-out", "up-in"])
def test_theta_a_hair_from_a_continuous_barrier(kind):
    market, trade = (
        market_of([0.27], 0.04, 0.01, spots=[90]),
        barrier_option("call", 75, 0.6, 90.01, kind, "continuous"),
    )
    truth, theta = LevelsGrid(trade, market), theta_of(by_default(trade, market))
    now, later = (truth.continuation(t, start(market)).price.item() for t in (0.0, 0.003))
    assert theta["value"] == pytest.approx((later - now) / 0.003, rel=0.3 if kind == "up-out" else 0.02)
    assert abs(theta["value"] - (later - now) / 0.003) < 3 * theta["value_se"]


@pytest.mark.parametrize(
    ("terms", "published"),
    [(("call", 100, 0.5, 105, "up-out"), 3.9216), (("put", 110, 0.5, 95, "down-out"), 11.7493)],
)
def test_an_american_knock_out_has_a_tight_interval(terms, published):
    """The values are those of QuantLib's binomial tree with 6,400 steps."""
    pricer = by_default(
        barrier_option(*terms, "continuous", exercise="american"), market_of([0.25], 0.08, 0.04)
    )
    low, high = pricer.evidence[0].bounds.interval
    assert low - 5e-4 < published < high + 5e-4
    assert high - low < 0.01 * published


def test_todays_spot_is_inside_the_region_however_heavy_the_distant_dividends():
    dividends = [{"ex_date": t, "amount": 11} for t in (0.58, 1.58)]
    asset = Asset(name="A", spot=30, vol=0.4, discrete_dividends=dividends)
    market = Market(rate=0.03, assets=[asset])
    trade = Trade(id="put", payoff="vanilla", type="put", strike=28, maturity=2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ours = today(by_default(trade, market))
    exact = IndexPde(trade, market).continuation(0.0, start(market))
    assert ours.gamma[0, 0, 0, 0] == pytest.approx(exact.gamma.item(), rel=0.01)


def test_an_american_knock_in_that_is_worth_little_holds_far_beyond_its_barrier():
    """Its value there is the small end of the plain option's, whose errors add up over many dates."""
    market = market_of([0.11], 0.05, 0.01)
    trade = barrier_option("call", 120, 2.5, 85, "down-in", 10, exercise="american")
    states = torch.tensor([[70.0], [76], [82]]).double()
    ours, exact = (
        x.continuation(0.0, states)
        for x in (by_default(trade, market).valuations[0], LevelsGrid(trade, market))
    )
    assert ours.price == pytest.approx(exact.price, abs=0.002)


def test_an_option_that_can_no_longer_knock_in_is_worth_its_rebate_on_its_payoffs_ridge():
    trade = barrier_option("call", 95, 0.1, 118, "up-in", "continuous", "max", weights=(1, 1.25), rebate=2)
    (ours,) = train(trade, PAIR, 10, FastSolver(evaluations=4096)).valuations
    ridge = torch.linspace(90, 108, 50).double()[:, None] * torch.tensor([1, 0.8])
    greeks = ours.continuation(0.0996, ridge)
    assert greeks.price == pytest.approx(2 * np.exp(-0.03 * 0.0004), abs=1e-6)
    assert greeks.gamma.abs().max() < 1e-6


def test_a_phoenix_on_closely_correlated_assets_with_a_far_daily_barrier_gets_no_warning():
    """The barrier is seldom reached, so the note's Greeks are small beside those that it has there."""
    assets = [
        Asset(name=x, spot=50, vol=vol, dividend=0.01)
        for x, vol in zip("ABC", (0.24, 0.2, 0.17), strict=True)
    ]
    market = Market(rate=0.02, assets=assets, correlation=[[1, 0.87, 0.5], [0.87, 1, 0.55], [0.5, 0.55, 1]])
    terms = {"coupon": 0.02, "coupon_barrier": 0.7, "autocall": 1.0, "barrier": 0.6, "memory": True}
    trade = note(1, 4, monitoring="daily", **terms)
    price = today(by_default(trade, market)).price.item()
    assert price == pytest.approx(note_prices(trade, market, 0.0, start(market), 2**18)[0], abs=0.06)
