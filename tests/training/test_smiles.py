"""Under a shifted log-normal smile with no drift, a trade is a Black-Scholes one on the shifted spot."""

import numpy as np
import pytest
import torch
from samples import SMALL, TINY, option, start, today, train
from support.errors import errors_along_paths
from support.references.levels_grid import LevelsGrid
from support.references.one_asset import IndexPde
from support.smile_markets import SHIFTS, VOLS, ShiftedValuation, jump_table, shifted_market, ssvi_table
from support.trades import barrier_option, market_of, phoenix

from osmhedge import InputError, Market, Trade
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.seeds import stream
from osmhedge.reference.exact import exact_valuation

SMILE, FLAT = shifted_market([0.6], [0.24], 0.04, 0.04), market_of([0.15], 0.04, 0.04, spots=[160])


def errors(valuation, exact, market, shift=0.0):
    times, sums = (
        [0.0, *(valuation.terms.maturity * np.array([0.21, 0.46, 0.7, 0.93, 0.999]))],
        np.zeros((2, 3)),
    )
    barrier = valuation.terms.product.barrier
    for t, states in zip(times, model_of(market).simulate(times, 128, stream(1)), strict=True):
        states = states[~valuation.outside(t, states) & ~exact.outside(t, states + shift)]
        states = states[~barrier.is_reached(states)] if barrier and barrier.times is None else states
        if len(states):
            (ours, ends), (theirs, too) = valuation.value(t, states), exact.value(t, states + shift)
            for n, name in enumerate(("price", "delta", "gamma")):
                x, y = (getattr(greeks, name)[~ends & ~too] for greeks in (ours, theirs))
                sums[:, n] += [float((x - y).square().sum()), float(y.square().sum())]
    return np.sqrt(sums[0] / sums[1])


def test_a_worst_of_on_three_smiles():
    market, trade = shifted_market(SHIFTS, VOLS), option("min", underlyings="all")
    pricer = train(trade, market, steps=100)
    truths = [ShiftedValuation(trade, market, SHIFTS, VOLS, 2**14, seed) for seed in (1, 2)]
    exact = ShiftedValuation(trade, market, SHIFTS, VOLS, 2**18).continuation(0.0, start(market)).price.item()
    low, high = pricer.evidence[0].bounds.interval
    assert today(pricer).price.item() == pytest.approx(exact, rel=1e-3)
    assert low - 2e-3 < exact < high + 2e-3 and high - low < 0.05
    assert (errors_along_paths(pricer.valuations[0], truths, market, 6, 16) < [0.002, 0.01, 0.05]).all()


@pytest.mark.parametrize(
    ("trade", "reference"),
    [
        (lambda a: option(underlyings="S0", strike=100 + a, exercise="american"), IndexPde),
        (lambda a: Trade(id="digital", payoff="corridor", lower=95 + a, maturity=1), exact_valuation),
        (lambda a: barrier_option("put", 100 + a, 0.5, 85 + a, "down-in", 3), LevelsGrid),
    ],
    ids=["american", "digital", "barrier"],
)
def test_one_asset_agrees_with_black_scholes_on_the_shifted_spot(trade, reference):
    pricer, exact = train(trade(0), SMILE, steps=100), reference(trade(60), FLAT)
    assert today(pricer).price.item() == pytest.approx(
        exact.value(0.0, start(FLAT))[0].price.item(), rel=2e-3
    )
    assert (errors(pricer.valuations[0], exact, SMILE, 60) < [0.003, 0.01, 0.05]).all()


def test_a_note_under_a_steep_skew_with_a_cash_dividend():
    paying = market_of([0.22], 0.03, 0.01, discrete_dividends=[{"ex_date": 0.4, "amount": 2}])
    table = ssvi_table(paying, 0.22, -0.7, 0.9, [0.3, 0.8, 1.5])
    market, trade = (
        Market(rate=0.03, assets=[dict(paying.assets[0]) | {"vol": table}]),
        phoenix(2, maturity=1),
    )
    pricer, exact = train(trade, market, steps=100), LevelsGrid(trade, market, 4001)
    low, high = pricer.evidence[0].bounds.interval
    price = exact.continuation(0.0, start(market)).price.item()
    assert low - 5e-3 < price < high + 5e-3
    assert (errors(pricer.valuations[0], exact, market) < [0.002, 0.03, 0.15]).all()
    assert LevelsGrid(trade, paying).continuation(0.0, start(market)).price.item() > price + 0.3


def steep():
    """A vol of 9% at the money, whose first days price a crash, as an index's do."""
    flat = market_of([0.09], 0.05, 0.015)
    table = jump_table(flat, np.array([4, 5, 11, 30]) / 365, 0.09, 2.0, -0.04, 0.035)
    return Market(rate=0.05, assets=[dict(flat.assets[0]) | {"vol": table}], extrapolation="widening")


@pytest.mark.parametrize(
    "terms",
    [{"strike": 96}, {"strike": 104, "type": "call"}, {"strike": 101, "exercise": "american"}],
    ids=str,
)
def test_steep_wings_give_right_greeks_and_no_warning(terms):
    market, trade = steep(), option(underlyings="S0", maturity=25 / 365, **terms)
    wing, middle = (model_of(market).volatility(0.0, k * start(market)) / k for k in (0.95, 1))
    pricer, exact = train(trade, market, steps=100), IndexPde(trade, market, 2001, 300)
    assert wing > 7 * middle and not pricer.evidence[0].warnings
    assert today(pricer).price.item() == pytest.approx(
        exact.value(0.0, start(market))[0].price.item(), rel=3e-3
    )
    assert (errors(pricer.valuations[0], exact, market) < [0.002, 0.01, 0.05]).all()


def test_a_stressed_spot_is_priced_where_a_far_higher_vol_carries_it_further():
    flat = market_of([0.65], 0.04, 0.01)
    table = jump_table(flat, np.array([7, 21, 40]) / 365, 0.65, 1.0, 0.0, 0.25)
    market = Market(rate=0.04, assets=[dict(flat.assets[0]) | {"vol": table}], extrapolation="widening")
    trade, states = option(underlyings="S0", maturity=0.4), start(market) * torch.tensor([[1.8], [2.4], [3]])
    valuations = (
        train(trade, market, steps=100, bounds=False).valuations[0],
        IndexPde(trade, market, 1001, 200),
    )
    found, exact = (x.value(0.0, states)[0].price.tolist() for x in valuations)
    assert (model_of(market).volatility(0.0, states) > 1.8 * states).all()
    assert found == pytest.approx(exact, abs=0.004)


def test_the_bounds_count_the_bias_of_long_joint_moves(monkeypatch):
    flat = market_of([0.22, 0.22], 0.03, 0.01, correlation=0.9)
    tables = (ssvi_table(flat, 0.22, skew, 1.0, [1.0]) for skew in (-0.8, 0.6))
    assets = [dict(asset) | {"vol": table} for asset, table in zip(flat.assets, tables, strict=True)]
    market = Market(rate=0.03, assets=assets, correlation=0.9)
    trade = option("arithmetic", underlyings="all", type="call", weights=(1, -1), strike=5)
    fine = train(trade, market, steps=2, solver=SMALL).evidence[0].bounds
    monkeypatch.setattr("osmhedge.markets.local_vol.model._MOVES_A_YEAR", (1, 1))
    coarse = train(trade, market, steps=2, solver=SMALL).evidence[0].bounds
    price = (fine.lower + fine.upper) / 2
    assert abs((coarse.lower + coarse.upper) / 2 - price) > 5 * coarse.lower_se
    assert coarse.lower < price < coarse.upper


def test_a_geometric_basket_no_longer_reduces_and_the_baselines_refuse():
    market, trade = shifted_market(SHIFTS[:2], VOLS[:2]), option("geometric", underlyings="all")
    (valuation,) = train(trade, market, steps=2, solver=TINY).valuations
    assert valuation.directions is None
    assert torch.isfinite(valuation.continuation(0.3, start(market)).gamma).all()
    with pytest.raises(InputError, match="smile"):
        train(trade, market, steps=2, solver="paper")
