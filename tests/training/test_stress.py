"""Far from today's spots, and just before a date."""

import warnings

import numpy as np
import pytest
import torch
from samples import MARKET, SMALL, TINY, one_asset, option, start, train
from support.references.pde import TwoAssetValuation

from osmhedge import Asset, FastSolver, Market, OutsideTrainedRegion, Trade
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.seeds import stream
from osmhedge.reference.exact import exact_pricer

DAY = 1 / 365
FACTORS = 3 ** np.linspace(-1, 1, 2001)[:, None]
STRESSED = {
    "a week, far out of the money": (
        option(type="call", strike=150, maturity=7 * DAY),
        one_asset(vol=0.17, dividend=0.04),
    ),
    "a day at a low vol": (option(strike=45, maturity=DAY), one_asset(vol=0.05)),
    "all drift": (option(strike=130, maturity=10, exercise=2), one_asset(vol=0.03, rate=0.1)),
    "a basket": (option("geometric", "put", "all", 90, 0.25, exercise=3), MARKET),
}


@pytest.mark.parametrize("case", STRESSED)
def test_delta_holds_from_a_third_to_three_times_the_spots(case):
    trade, market = STRESSED[case]
    pricer, states = train(trade, market, steps=50), start(market).numpy() * FACTORS
    exact = exact_pricer(pricer.book, market)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for t in trade.maturity * np.array([0, 0.31, 0.88, 0.999]):
            assert np.abs(pricer.greeks(t, states).delta - exact.greeks(t, states).delta).max() < 0.005
    with pytest.warns(OutsideTrainedRegion):
        pricer.greeks(0, start(market) / 4)


@pytest.mark.parametrize("exercise", [5, (0.02, 2.5, 2.51, 4.9)], ids=["yearly", "uneven"])
def test_gamma_spikes_before_every_exercise_date(exercise):
    market = one_asset(rate=0.05, dividend=0, vol=0.2)
    pricer = train(option(maturity=5, exercise=exercise), market, steps=50)
    exact, spots = exact_pricer(pricer.book, market), np.linspace(60, 110, 2001)[:, None]
    for date in pricer.valuations[0].terms.events:
        for left in (3 * DAY, DAY, DAY / 24):
            ours, theirs = (greeks.greeks(date - left, spots) for greeks in (pricer, exact))
            assert np.abs(ours.delta - theirs.delta).max() < 0.01
            assert np.abs(ours.gamma - theirs.gamma).max() < 0.1 * theirs.gamma.max()


def test_gamma_spikes_before_a_date_on_two_assets():
    trade = option("min", "put", "A|B", exercise=2)
    (valuation,), exact = train(trade).valuations, TwoAssetValuation(trade, MARKET, nodes=1201)
    for t in (0.5 - DAY / 2, 1 - DAY):
        states = model_of(MARKET).simulate([0, t], 400, stream(1))[1, :, :2]
        ours, theirs = valuation.continuation(t, states), exact.continuation(t, states)
        assert (ours.delta - theirs.delta).norm() < 0.02 * theirs.delta.norm()
        assert (ours.gamma - theirs.gamma).norm() < 0.12 * theirs.gamma.norm()


def test_a_price_that_is_floored_at_zero_has_no_greeks():
    greeks = train(option(type="call", strike=150, maturity=7 * DAY), one_asset(), solver=TINY).greeks(
        0, 100 * FACTORS
    )
    floored = greeks.price[:, 0] == 0
    assert floored.any()
    assert not greeks.delta[floored].any()
    assert not greeks.gamma[floored].any()


def test_the_region_holds_ordinary_paths_of_a_hundred_assets_and_not_what_a_poor_fit_misses():
    assets = [Asset(name=f"S{i}", spot=50 + i, vol=0.15 + 0.003 * i, drift=0.06) for i in range(100)]
    market = Market(rate=0.04, assets=assets, correlation=0.4)
    (valuation,) = train(
        option("max", "call", "all", 200), market, steps=2, solver=TINY, bounds=False
    ).valuations
    times, paths = [0, 0.01, 0.3, 0.9], 10_000
    # The region is the range of a sample in 100 directions, so about 0.8% of fresh paths leave it. The draws
    # differ between processors, so the limit of 1% allows for three standard errors of the count.
    for t, states in zip(times, model_of(market).simulate(times, paths, stream(2)), strict=True):
        assert valuation.outside(t, states).double().mean() < 0.01 + 3 * (0.01 / paths) ** 0.5
    scattered = start(market) * 3 ** (2 * torch.rand(20, 100, generator=stream(3), dtype=torch.float64) - 1)
    assert valuation.outside(0.01, scattered).all()


def test_a_better_fit_is_trusted_further():
    states = start(MARKET) * 3 ** (2 * torch.rand(500, 4, generator=stream(4), dtype=torch.float64) - 1)
    poor, good = (
        train(option("min", "call", "all", 80), steps=4, solver=solver).valuations[0].outside(0, states).sum()
        for solver in (FastSolver(4, 3, 256, 1, 1, 2**16, trainings=1), SMALL)
    )
    assert poor > good


def test_gamma_of_a_wide_basket_an_hour_before_maturity_lies_along_its_weights():
    assets = [Asset(name=f"S{i}", spot=100, vol=0.15 + 0.01 * i) for i in range(30)]
    market, trade = Market(rate=0.04, assets=assets, correlation=0.3), option("arithmetic", "call", "all")
    gamma = train(trade, market, steps=2, solver=TINY).greeks(1 - DAY / 24, start(market)).gamma[0, 0]
    model = model_of(market)
    deviation = 100 * float(model.covariance(0, 1).sum() * DAY / 24) ** 0.5 / 30
    np.testing.assert_allclose(gamma, 1 / (900 * deviation * np.sqrt(2 * np.pi)), rtol=0.03)


def test_a_corridor_on_several_assets_is_flagged_just_before_it_ends():
    trade = Trade(id="c", payoff="corridor", underlyings="A|B", lower=70, upper=130, maturity=1)
    (valuation,) = train(trade, steps=2, solver=TINY).valuations
    assert [valuation.outside(t, start(MARKET)[:, :2]).item() for t in (0.9, 0.99)] == [False, True]
