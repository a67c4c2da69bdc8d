"""The references for barriers and notes, against published values, QuantLib and each other."""

import pytest
import torch
from samples import start
from support.quantlib_oracles import barrier_price
from support.references.levels_grid import LevelsGrid
from support.references.note_paths import NotePaths
from support.trades import THREE, at_par, barrier_option, issuer_callable, market_of, phoenix


def price(reference, market):
    return reference.continuation(0.0, start(market), 0).price.item()


@pytest.mark.parametrize(("dates", "published"), [(25, 6.63156), (125, 6.16864)])
def test_a_discrete_barrier_on_the_grid(dates, published):
    trade, market = barrier_option("call", 100, 0.5, 95, "down-out", dates), market_of([0.2], 0.1)
    assert price(LevelsGrid(trade, market), market) == pytest.approx(published, rel=1e-4)


@pytest.mark.parametrize("kind", ["down-in", "down-out", "up-in", "up-out"])
def test_a_continuous_barrier_with_a_rebate_on_the_grid(kind):
    trade = barrier_option("put", 100, 1.5, 85 if "down" in kind else 115, kind, "continuous", rebate=3)
    market = market_of([0.27], 0.05, 0.015)
    assert price(LevelsGrid(trade, market), market) == pytest.approx(barrier_price(trade, market), rel=3e-4)


def test_notes_on_the_grid():
    market = market_of([0.3], 0.04, spots=[3500])
    greeks = LevelsGrid(at_par(2, 4000), market).continuation(0.0, start(market))
    assert greeks.price.item() == pytest.approx(83.0624, rel=1e-5)
    assert (greeks.delta.item(), greeks.gamma.item()) == pytest.approx((0.017211, -8.46e-6), rel=2e-3)
    trade, market = issuer_callable()
    assert price(LevelsGrid(trade, market), market) == pytest.approx(101.865, abs=1e-3)


def test_a_phoenix_on_paths():
    assert price(NotePaths(phoenix(), THREE, 2**16), THREE) == pytest.approx(93.30, abs=0.08)


def test_paths_and_the_grid_agree_in_another_status():
    trade, market = phoenix(3, 6, 1.5, pay_lag=0.1), market_of([0.2, 0.3], 0.03, 0.02, 0.5)
    states = torch.tensor([[85.0, 75.0]], dtype=torch.float64)
    grid, paths = (
        x.in_status(1).continuation(0.55, states)
        for x in (LevelsGrid(trade, market, 301), NotePaths(trade, market, 2**17))
    )
    for name, tolerance in (("price", 1e-3), ("delta", 0.01), ("gamma", 0.05)):
        assert (getattr(grid, name) - getattr(paths, name)).norm() < tolerance * getattr(grid, name).norm()
