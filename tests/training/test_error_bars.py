"""Error bars, today's correction, and a ticket's refinement, against errors that are known."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from samples import MARKET, TINY, heston, one_asset, option, start, today, train
from support.references.accuracy import relative_errors
from support.references.pde import TwoAssetValuation
from support.references.sobol import SobolValuation

from osmhedge import Asset, FastSolver, HestonAsset, Market
from osmhedge.evidence.refinement import refined
from osmhedge.reference.exact import exact_valuation

POOR = FastSolver(width=4, features=3, points=256, pairs=1, iterations=1, trainings=1)
WORST = option("min", "call", "A|B|C", 105)


@pytest.fixture(scope="module")
def poor():
    return train(WORST, solver=POOR)


@pytest.fixture(scope="module")
def truth():
    return SobolValuation(WORST, MARKET, 2**17)


def misses(valuation, truth, t, state):
    ours, theirs = (x.continuation(t, state[:, :3]) for x in (valuation, truth))
    return np.array(
        [
            float((a - b).norm() / b.norm())
            for a, b in ((ours.delta, theirs.delta), (ours.gamma, theirs.gamma))
        ]
    )


def test_the_bars_are_about_the_true_errors_and_large_ones_are_warned_of(poor, truth):
    (evidence,) = poor.evidence
    errors = np.array(relative_errors(poor.valuations[0], truth, MARKET, [k / 20 for k in range(20)], 24))
    bars = np.array([evidence.price_error, evidence.delta_error, evidence.gamma_error])
    assert (0.7 * errors < bars).all(), (errors, bars)
    assert (bars < 2.5 * errors).all(), (errors, bars)
    assert any(f"up to {evidence.price_error:.1%} in price" in text for text in evidence.warnings)


def test_the_correction_mends_a_poor_networks_greeks_today(poor, truth):
    (corrected,) = poor.valuations
    network, ours = (
        misses(x, truth, 0.0, start(MARKET)) for x in (replace(corrected, correction=None), corrected)
    )
    assert (ours < [0.005, 0.03]).all(), ours
    assert (ours < network / 2).all(), network


def test_a_ticket_refines_its_state_and_says_what_error_is_left(poor, truth):
    state = start(MARKET) * torch.tensor([1.16, 1.22, 1.05, 1.0])
    better = refined(poor, 0.83, state, [0])
    network, ours = (misses(x.valuations[0], truth, 0.83, state) for x in (poor, better))
    bars = np.array([better.evidence[0].delta_error, better.evidence[0].gamma_error])
    assert (ours < network / 2).all(), (ours, network)
    assert (ours < 1.5 * bars + [0.001, 0.01]).all(), (ours, bars)
    assert (bars < [0.01, 0.1]).all(), bars


def test_todays_gamma_of_a_spread_on_assets_that_nearly_move_as_one():
    assets = [
        Asset(name="A", spot=80, vol=0.35, dividend=0.04),
        Asset(name="B", spot=81, vol=0.34, dividend=0.04),
    ]
    market = Market(rate=0.04, assets=assets, correlation=0.999)
    trade = option("arithmetic", "call", "all", -1, 0.5, weights=(1, -1))
    exact = TwoAssetValuation(trade, market).continuation(0, start(market)).gamma[0]
    assert exact[0, 0].item() == pytest.approx(0.417, abs=0.001)
    np.testing.assert_allclose(today(train(trade, market)).gamma[0, 0], exact, rtol=0.02)


@pytest.mark.parametrize(("kind", "vol"), [("call", 0.5), ("put", 0.547)])
def test_todays_gamma_of_a_long_and_volatile_option(kind, vol):
    trade, market = option(type=kind, maturity=30), one_asset(rate=0.05, dividend=0, vol=vol)
    exact = exact_valuation(trade, market).continuation(0, start(market)).gamma.item()
    assert today(train(trade, market, steps=5)).gamma.item() == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("eta", [0, 1e-4])
def test_heston_without_vol_of_variance_is_black_scholes(eta):
    market = heston(
        HestonAsset(name="A", spot=100, v0=0.04, theta=0.04, kappa=1.5, rho=-0.7, eta=eta), rate=0.05
    )
    trade, twin = option(type="call", maturity=0.2), one_asset(vol=0.2, rate=0.05, dividend=0)
    pricer = train(trade, market, solver=FastSolver(points=1024, evaluations=2**19))
    bounds, exact = (
        pricer.evidence[0].bounds,
        exact_valuation(trade, twin).continuation(0, start(twin)).price.item(),
    )
    assert today(pricer).price[0, 0] == pytest.approx(exact, rel=2e-4)
    assert bounds.lower - 3 * bounds.lower_se < exact < bounds.upper + 3 * bounds.upper_se


def test_the_interval_allows_for_the_bias_of_hestons_steps():
    asset = HestonAsset(name="A", spot=100, v0=0.02, theta=0.04, kappa=2.0, rho=-0.7, eta=0.55)
    trade, market = option(type="call", maturity=0.25), heston(asset, scheme="reflected_euler")
    (evidence,) = train(
        trade, market, steps=6, solver=FastSolver(points=512, evaluations=2**18, trainings=1)
    ).evidence
    bounds, exact = (
        evidence.bounds,
        exact_valuation(trade, market).continuation(0, start(market)).price.item(),
    )
    assert bounds.lower < exact < bounds.lower + bounds.discretisation - 3 * bounds.lower_se
    assert "time steps hide" in evidence.warnings[0]


@pytest.mark.parametrize(("eta", "is_warned"), [(0.85, True), (0.3, False)])
def test_a_vol_that_often_ends_near_zero_is_warned_of(eta, is_warned):
    asset = HestonAsset(name="A", spot=100, v0=0.03, theta=0.035, kappa=0.8, rho=-0.3, eta=eta)
    (evidence,) = train(option(maturity=0.4), heston(asset), steps=2, solver=TINY, bounds=False).evidence
    assert any("a vol ends near zero" in text for text in evidence.warnings) == is_warned
