"""The continuous contract, against QuantLib's high-precision engine."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import SMALL, one_asset, option, today, train
from scipy.integrate import quad
from scipy.stats import norm
from support.quantlib_oracles import AmericanValuation, american_price

from osmhedge import FastSolver, Trade
from osmhedge.networks.exercise_premium import ExercisePremium
from osmhedge.reference.exact import exact_valuation

CASES = {
    "one year": ("put", 100, 100, 1, 0.05, 0.0, 0.2),
    "thirty years": ("put", 100, 100, 30, 0.08, 0.0, 0.2),
    "negative rate": ("call", 100, 95, 4, -0.02, 0.01, 0.25),
    "exercised today": ("put", 70, 100, 1, 0.05, 0.0, 0.2),
    "exercised today at a negative rate": ("call", 100, 80, 3.044, -0.05, 0.0, 0.03),
}


def american(kind, spot, strike, maturity, rate, dividend, vol):
    trade = option(type=kind, strike=strike, maturity=maturity, exercise="american")
    return trade, one_asset(spot=spot, rate=rate, dividend=dividend, vol=vol)


@pytest.fixture(scope="module")
def put():
    return train(*american(*CASES["one year"]), steps=100)


@pytest.mark.parametrize("case", CASES)
def test_the_price_is_that_of_the_continuous_contract_and_the_interval_covers_it(case, put):
    pricer = put if case == "one year" else train(*american(*CASES[case]), steps=50)
    greeks, (evidence,), exact = today(pricer), pricer.evidence, american_price(*CASES[case])
    assert [greeks.price[0, 0], evidence.network_price] == pytest.approx([exact, exact], rel=5e-4)
    assert evidence.bounds.interval[0] <= exact <= evidence.bounds.interval[1]
    assert greeks.exercise[0, 0] == case.startswith("exercised")
    assert evidence.warnings == ()


def test_gamma_jumps_at_the_boundary(put):
    greeks = put.greeks(0, [[80], [81], [82]])
    assert greeks.gamma.ravel() == pytest.approx([0, 0.038, 0.037], abs=0.0015)
    assert greeks.exercise.ravel().tolist() == [True, False, False]


@pytest.mark.parametrize("t", [0.1234, 0.8, 1 - 3 / 365, 1 - 0.2 / 365])
def test_delta_between_dates_and_at_stressed_spots(put, t):
    spots = torch.cat([100 * 3 ** torch.linspace(-1, 1, 21), torch.linspace(80, 104, 49)]).double()[:, None]
    exact = AmericanValuation(put.book.trades[0], put.market).continuation(t, spots)
    assert np.abs(put.greeks(t, spots).delta[:, 0] - exact.delta.numpy()).max() < 0.005


@settings(derandomize=True, max_examples=50, deadline=None)
@given(t=st.floats(0, 1), spot=st.floats(34, 299))
def test_the_price_is_never_below_the_payoff(put, t, spot):
    greeks = put.greeks(t, [[spot]])
    assert greeks.price[0, 0] >= max(100 - spot, 0)
    assert greeks.exercise[0, 0] == (greeks.price[0, 0] == 100 - spot > 0)


def test_a_put_with_two_boundaries_trained_far_from_its_strike():
    trade, market = american("put", 70, 100, 5, -0.005, -0.01, 0.04)
    greeks = train(trade, market, steps=50).greeks(0, [[100]])
    assert greeks.price[0, 0] == pytest.approx(2.746, abs=0.002)
    assert greeks.delta[0, 0, 0] == pytest.approx(-0.432, abs=0.002)


def test_where_the_premium_is_unknown_the_interval_still_covers_the_continuous_contract():
    twin, market = american(*CASES["one year"])
    trade = Trade(id="own", payoff="put", maturity=1, exercise="american")
    pricer = train(trade, market, steps=25, solver=SMALL, payoffs={"put": lambda s: (100 - s[:, 0]).relu()})
    bounds, exact = pricer.evidence[0].bounds, american_price(*CASES["one year"])
    assert bounds.upper - bounds.discretisation + 3 * bounds.upper_se < exact < bounds.upper
    bermudan = exact_valuation(twin, market, 25).continuation(0, torch.tensor([[100.0]]).double())
    assert bermudan.price.item() < today(pricer).price[0, 0] < exact


@pytest.mark.parametrize("drift", [-0.6, 0.0, 0.3])
@pytest.mark.parametrize("z", [0.05, 0.7, 2.0])
def test_the_premium_is_the_carry_for_the_time_beyond_the_boundary(drift, z):
    share = quad(lambda u: norm.cdf(-(z + drift * u) / u**0.5), 0, 1)[0]
    time_value = z / drift + np.expm1(-2 * drift * z) / (2 * drift**2) if drift else z * z
    waiting, carry = torch.tensor([[3 * (time_value - share)], [3]], dtype=torch.float64)
    found = ExercisePremium(1.0, 0.0, drift, torch.zeros(1)).price(waiting, carry)
    assert found.item() == pytest.approx(3 * share, abs=2e-4)


@pytest.mark.parametrize(
    "terms", [("put", 100, 40, 20, 0.02, 0.05, 0.1), ("call", 100, 102, 0.02, 0.05, 0.03, 0.04)]
)
def test_an_exercise_boundary_far_from_the_strike_leaves_the_values_between_them_right(terms):
    """Shortly before maturity gamma has two narrow peaks, and near the strike the option is a European."""
    (trade, market), (maturity, vol) = american(*terms), terms[3::3]
    left, european = min(0.004, maturity / 2), trade.model_copy(update={"exercise": "european"})
    spots = trade.strike * (torch.linspace(-4, 4, 17).double()[:, None] * vol * left**0.5).exp()
    ours, exact = (
        x.continuation(maturity - left, spots)
        for x in (train(trade, market, 100, FastSolver()).valuations[0], exact_valuation(european, market))
    )
    assert (ours.price - exact.price).abs().max() < 0.001 * exact.price.max()
    assert (ours.gamma - exact.gamma).norm() < 0.03 * exact.gamma.norm()
