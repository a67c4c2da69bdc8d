"""Steps and hedge options' values, with curves and discrete dividends."""

import math

import pytest
import torch
from samples import CHANGING, PAYING_HESTON, option
from support.quantlib_oracles import HestonPde
from support.references.one_asset import IndexPde
from support.references.pde import TwoAssetValuation

from osmhedge import Asset, Market
from osmhedge.inputs.instruments import Instrument
from osmhedge.markets.catalogue import model_of, own_market
from osmhedge.numerics import draws
from osmhedge.numerics.seeds import stream
from osmhedge.reference.exact import exact_valuation


def forward_of_a():
    """By hand, to two years. The rate's forwards are 5% to 3M, 11/300 to 1Y, and then 2.5%."""
    spot = 100 * math.exp(0.05 * 0.2 - 0.002) - 1.5
    spot = spot * math.exp(0.05 * 0.05 + 11 / 300 * 0.45 - 0.005) - 2
    return spot * math.exp(11 / 300 * 0.3 + 0.025 - 0.013) * 0.98


@pytest.mark.parametrize("times", [[0, 2], [0, 0.2, 0.5, 0.7, 2]])
def test_paths_have_the_forward_however_they_are_observed(times):
    final = model_of(CHANGING).simulate(times, 400_000, stream(1), real_world=False)[-1, :, 0]
    assert abs(final.mean() - forward_of_a()) < 3 * final.std() / 400_000**0.5


def test_a_periods_returns_have_its_covariance():
    market = own_market(CHANGING, [2, 3])
    returns = model_of(market).simulate([0, 1], 400_000, stream(2))[1].log()
    # C's vols are 30% and then √0.035, and D's are 15% and then √0.1025, changing at 6M.
    covariance = 0.5 * (0.3 * 0.15 + math.sqrt(0.035 * 0.1025)) / 2
    assert returns.T.cov().flatten().tolist() == pytest.approx(
        [0.0625, covariance, covariance, 0.0625], rel=0.015
    )


def test_a_spaces_step_past_small_dividends_has_the_law_of_the_exact_one():
    space = model_of(CHANGING).space()
    shock = draws.gaussian(draws.uniforms(1, 2**18, 4, stream(3), space.origin)[0])
    final = space.states(space.step(space.origin, 0.0, 0.5, shock))[:, 0]
    put = model_of(CHANGING).discount(0, 0.5) * (95 - final).relu().mean()
    truth = IndexPde(option(strike=95, maturity=0.5), CHANGING).continuation(
        0, torch.tensor([[100.0]]).double()
    )
    assert put == pytest.approx(float(truth.price), rel=2e-4)


def test_a_drop_leaves_a_spot_above_zero():
    carry = model_of(CHANGING).carry
    before = torch.tensor([[1.0, 50, 50, 50], [1e-9, 50, 50, 50]], dtype=torch.float64)
    after = carry.dropped(0.2, before)
    assert after[:, 0].tolist() == pytest.approx([1e-4, 1e-9])
    assert carry.income(0.2 - 1e-8, 0.2, before, after)[:, 0].tolist() == pytest.approx(
        [1 - 1e-4, 0], abs=1e-9
    )


@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.parametrize(
    ("maturity", "times"), [(2, [0, 0.2 - 1e-8, 0.2, 1.2]), (0.7, [0.6]), (0.71, [0.69])]
)
def test_vanillas_agree_with_finite_differences(kind, maturity, times):
    trade, spots = option(type=kind, maturity=maturity), torch.tensor([[8, 40, 80, 97, 104, 130, 300]]).T
    valuations = exact_valuation(trade, CHANGING), IndexPde(trade, CHANGING, steps=200)
    for t in times:
        ours, truth = (x.continuation(t, spots.double()) for x in valuations)
        assert ours.price == pytest.approx(truth.price, abs=1e-3)
        assert ours.delta == pytest.approx(truth.delta, abs=3e-4)
        assert ours.gamma == pytest.approx(truth.gamma, abs=3e-3 * float(truth.gamma.max()))


def test_seven_large_dividends():
    dividends = [{"ex_date": n + 0.9, "amount": x} for n, x in enumerate([6, 6.5, 7, 7.5, 8, 8, 8])]
    market = Market(rate=0.06, assets=[Asset(name="A", spot=100, vol=0.25, discrete_dividends=dividends)])
    calls = model_of(market).options([Instrument(type="call", asset="A", strike=100, maturity=7)])
    assert float(calls.greeks(0, model_of(market).start[None]).price) == pytest.approx(19.48229, rel=5e-5)


@pytest.mark.parametrize("pair", ["AB", "CA", "CD"])
def test_exchange_options_agree_with_a_grid(pair):
    ratio, model = 1.1, model_of(CHANGING)
    trade = option("arithmetic", "call", "|".join(pair), 0, 1.8, weights=(1, -ratio))
    states = model.simulate([0, 0.6], 12, stream(4))[1]
    spots = states[:, ["ABCD".index(name) for name in pair]]
    grid = TwoAssetValuation(trade, CHANGING, nodes=401)
    exchange = Instrument(type="exchange", asset=pair[0], other=pair[1], strike=ratio, maturity=1.8)
    for t in (0, 0.5):
        ours, truth = model.options([exchange]).greeks(t, states), grid.continuation(t, spots)
        assert ours.price[:, 0] == pytest.approx(truth.price, abs=0.004)
        assert torch.cat([ours.delta, ours.second_delta], 1) / spots == pytest.approx(truth.delta, abs=3e-4)
        assert -ours.gamma[:, 0] / spots.prod(1) == pytest.approx(truth.gamma[:, 0, 1], rel=0.005)


@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.parametrize("t", [0, 0.4])
def test_hestons_vanillas_agree_with_quantlib(kind, t):
    trade = option(type=kind, underlyings="H", maturity=1)
    states = torch.tensor([[100, 0.04], [85, 0.1], [115, 0.01], [100, 0.25]], dtype=torch.float64)
    ours = exact_valuation(trade, PAYING_HESTON).continuation(t, states)
    truth = HestonPde(trade, PAYING_HESTON, (50, 400, 80)).continuation(t, states)
    assert ours.price == pytest.approx(truth.price, abs=0.006)
    assert ours.delta == pytest.approx(truth.delta, rel=0.01, abs=1e-3)
    assert ours.gamma[:, 0] == pytest.approx(
        truth.gamma[:, 0], rel=0.03, abs=0.01 * float(truth.gamma[:, 0, 0].max())
    )
