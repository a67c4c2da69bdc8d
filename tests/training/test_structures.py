"""Barrier options and notes, against closed forms, grids and simulation."""

import numpy as np
import pytest
import torch
from samples import CHANGING, MARKET, SMALL, TINY, heston, one_asset, option, start, today, train
from support.errors import errors_by_status, times_of
from support.quantlib_oracles import barrier_price
from support.references.levels_grid import LevelsGrid
from support.references.note_paths import NotePaths
from support.trades import at_par, barrier_option, market_of, note, phoenix

import osmhedge
from osmhedge import HestonAsset, InputError, Market, OutsideTrainedRegion
from osmhedge.reference.exact import exact_valuation

ONE = one_asset(vol=0.27, rate=0.05, dividend=0.015)
LIMITS = [0.003, 0.03, 0.15]


def covers(pricer, exact, slack=0.0):
    bounds = pricer.evidence[0].bounds
    return (
        bounds.lower - 3.5 * bounds.lower_se - slack <= exact <= bounds.upper + 3.5 * bounds.upper_se + slack
    )


def against_the_grid(trade, market, steps=25, nodes=0, statuses=None):
    pricer, times = train(trade, market, steps), times_of(trade, 6)
    grid = LevelsGrid(trade, market, nodes, times)
    errors = errors_by_status(pricer.valuations[0], [grid], market, times, 128, statuses)
    return pricer, grid.continuation(0.0, start(market), 0).price.item(), errors


@pytest.mark.parametrize(("kind", "barrier_type"), [("call", "up-out"), ("put", "down-in")])
def test_a_continuous_barrier_with_a_rebate_matches_the_closed_form(kind, barrier_type):
    trade = barrier_option(
        kind, 100, 1, 130 if kind == "call" else 80, barrier_type, "continuous", rebate=1.5
    )
    pricer, _, errors = against_the_grid(trade, ONE)
    assert today(pricer).price[0, 0] == pytest.approx(barrier_price(trade, ONE), rel=1e-3)
    assert (errors < LIMITS).all(), errors


def test_in_plus_out_is_the_plain_option_under_a_daily_barrier():
    market = Market(**dict(ONE) | {"valuation_date": "2027-01-08"})
    trades = [barrier_option("put", 102, 0.25, 90, f"down-{x}", "daily", id=x) for x in ("in", "out")]
    pricer, plain = train(trades, market, 12), exact_valuation(option(strike=102, maturity=0.25), market)
    # A Saturday, and a Tuesday morning, with one spot beyond the barrier.
    for t in (0.0, 29.3 / 365, 31.6 / 365):
        states = torch.tensor([[89.0], [91], [95], [104]], dtype=torch.float64)[2 * (t == 0) :]
        found, exact = pricer.greeks(t, states), plain.continuation(t, states)
        # With the seed and the processor, the sum's worst error is 0.11% ± 0.06%, and the knock-out's is
        # 0.003 ± 0.002. Each limit is about five of those deviations above its mean.
        np.testing.assert_allclose(found.price.sum(1), exact.price, rtol=4e-3)
        np.testing.assert_allclose(found.delta.sum(1), exact.delta, atol=0.02)
        np.testing.assert_allclose(
            found.price[:, 1], LevelsGrid(trades[1], market).continuation(t, states).price, atol=0.013
        )


@pytest.mark.parametrize("barrier_type", ["down-out", "down-in"])
def test_beyond_a_barrier_the_holder_may_exercise_before_it_is_next_watched(barrier_type):
    trade = barrier_option("put", 104, 0.5, 91, barrier_type, 50, exercise=(0.123, 0.248, 0.375))
    pricer, grid = train(trade, ONE, 25), LevelsGrid(trade, ONE)
    states = torch.tensor([[70.0], [86], [92], [97], [110]], dtype=torch.float64)
    for t in (0.05, 0.121, 0.123, 0.126, 0.243, 0.374):
        found, exact = (x.value(t, states, 0)[0].price for x in (pricer.valuations[0], grid))
        np.testing.assert_allclose(found, exact, atol=0.04, err_msg=f"t={t}")


def test_a_barrier_on_25_dates_is_not_moved_to_the_grid():
    pricer = train(barrier_option("call", 100, 0.5, 95, "down-out", 25), market_of([0.2], 0.1), steps=3)
    assert today(pricer).price[0, 0] == pytest.approx(6.63156, rel=1e-3)
    assert pricer.greeks(0.02, [[94.0]]).price[0, 0] == 0 < pricer.greeks(0.025, [[94.0]]).price[0, 0]


@pytest.mark.parametrize(
    ("terms", "more"),
    [
        (("put", 100, 1, 85, "down-in", "continuous"), {}),
        (("call", 100, 0.5, 120, "up-out", 6), {"rebate": 1}),
    ],
)
def test_an_american_with_a_barrier(terms, more):
    pricer, exact, _ = against_the_grid(barrier_option(*terms, exercise="american", **more), ONE, 50)
    assert today(pricer).price[0, 0] == pytest.approx(exact, rel=3e-3)
    assert covers(pricer, exact, 2e-4 * exact)


def test_a_barrier_with_curves_and_cash_dividends():
    trade = barrier_option("call", 95, 1, 82, "down-out", "continuous", underlyings="A")
    pricer = train(trade, CHANGING, 20)
    exact = LevelsGrid(trade, CHANGING).continuation(0.0, start(CHANGING)[:, :1], 0).price.item()
    assert today(pricer).price[0, 0] == pytest.approx(exact, rel=1e-3)


def test_a_geometric_baskets_barrier_is_that_of_its_one_asset():
    trade = barrier_option("put", 100, 1, 80, "down-in", "continuous", "geometric", underlyings="A|B")
    variance = (0.25**2 + 0.35**2 + 2 * 0.6 * 0.25 * 0.35) / 4
    twin = one_asset((100 * 90) ** 0.5, variance**0.5, 0.04, 0.035 + (0.25**2 + 0.35**2) / 4 - variance / 2)
    assert today(train(trade, MARKET, 12)).price[0, 0] == pytest.approx(barrier_price(trade, twin), rel=1e-3)


def test_heston_without_vol_of_variance_gives_black_scholes_barrier():
    market = heston(HestonAsset(name="A", spot=100, v0=0.04, theta=0.04, kappa=1, rho=-0.5, eta=0), 0.05)
    trade = barrier_option("call", 100, 0.25, 92, "down-out", "continuous")
    exact = barrier_price(trade, one_asset(vol=0.2, rate=0.05, dividend=0))
    pricer = train(
        trade, market, 4, osmhedge.FastSolver(points=512, width=12, evaluations=2**16, trainings=1)
    )
    assert covers(pricer, exact, 1e-3 * exact)
    assert today(pricer).price[0, 0] == pytest.approx(exact, rel=0.01)


def test_a_sold_call_with_a_barrier_under_a_borrowing_rate_is_priced_at_that_rate():
    trade = barrier_option("call", 100, 0.5, 85, "down-out", "continuous")
    pricer = train(trade, Market(**dict(ONE) | {"borrow_rate": 0.08}), 20)
    exact = barrier_price(trade, one_asset(vol=0.27, rate=0.08, dividend=0.015))
    assert today(pricer).price[0, 0] == pytest.approx(exact, rel=3e-3)


def test_a_note_with_memory_has_its_published_greeks():
    found = today(train(at_par(2, 4000), market_of([0.3], 0.04, spots=[3500]), 25))
    assert found.price.item() == pytest.approx(83.0624, rel=1e-4)
    assert found.delta.item() == pytest.approx(0.017211, rel=2e-3)
    assert found.gamma.item() == pytest.approx(-8.46e-6, rel=0.03)


@pytest.fixture(scope="module")
def called():
    terms = {"coupon": 0.03, "coupon_barrier": 0.8, "memory": True, "issuer_call": True, "pay_lag": "1W"}
    return against_the_grid(note(1, 3, barrier=0.65, monitoring=6, strike=0.9, **terms), ONE, 30)


def test_an_issuers_call_in_every_status(called):
    pricer, exact, errors = called
    assert today(pricer).price[0, 0] == pytest.approx(exact, rel=2e-4)
    assert covers(pricer, exact, 1e-3)
    assert (errors < LIMITS).all(), errors


def test_a_status_is_named_and_survives_storage(called, tmp_path):
    called[0].save(tmp_path / "model")
    status = {"note": {"knocked_in": True, "missed_coupons": 1}}
    before, after = (x.greeks(0.4, [[75.0]], status) for x in (called[0], osmhedge.load(tmp_path / "model")))
    assert before.price == after.price < called[0].greeks(0.4, [[75.0]]).price - 1
    with pytest.raises(InputError, match="cannot reach the status"):
        called[0].greeks(0.1, [[75.0]], {"note": {"missed_coupons": 5}})


def test_a_phoenix_on_two_assets_in_every_kind_of_status():
    market = market_of([0.22, 0.31], 0.03, 0.02, 0.55, [100, 60])
    pricer, exact, errors = against_the_grid(phoenix(3, maturity=1), market, 36, 401, [0, 2, 7])
    assert today(pricer).price[0, 0] == pytest.approx(exact, rel=1e-3)
    assert (errors < LIMITS).all(), errors
    with pytest.warns(OutsideTrainedRegion):
        pricer.greeks(1 / 3 - 1e-4, [[100.0, 60.0]])


def test_the_bounds_of_a_daily_barrier_on_three_assets_hold_however_poor_the_networks():
    trade = note(0.25, 2, coupon=0.02, autocall=1.02, barrier=0.85, monitoring="daily", underlyings="A|B|C")
    pricer = train(trade, MARKET, 4, osmhedge.FastSolver(**vars(TINY) | {"evaluations": SMALL.evaluations}))
    exact = NotePaths(trade, MARKET, 2**16).continuation(0.0, start(MARKET)[:, :3], 0).price.item()
    assert covers(pricer, exact, 0.05)
    assert pricer.evidence[0].bounds.lower_se < 0.05


def test_a_spread_with_a_barrier():
    market = market_of([0.22, 0.31], 0.03, 0.02, 0.55, [100, 90])
    trade = barrier_option("call", 5, 0.5, -5, "down-out", 3, "arithmetic", weights=(1, -1))
    pricer, exact, errors = against_the_grid(trade, market, 12, 401)
    assert pricer.evidence[0].network_price == pytest.approx(exact, rel=3e-3)
    assert (errors < [0.005, 0.03, 0.25]).all(), errors
