import math

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import CHANGING, one_asset, option, start
from support.references.one_asset import IndexPde
from support.smile_markets import ShiftedValuation, shifted_market, ssvi_table

from osmhedge import Asset, InputError, Market
from osmhedge.calibration.smiles import black
from osmhedge.calibration.smiles.forwards import Forwards
from osmhedge.calibration.smiles.review import Review
from osmhedge.inputs.instruments import Instrument
from osmhedge.markets.black_scholes import BlackScholes
from osmhedge.markets.catalogue import model_of, own_market
from osmhedge.numerics.draws import antithetic
from osmhedge.numerics.seeds import stream

SHIFTS, VOLS = (0.8, -0.2), (0.25, 0.3)
SHIFTED = shifted_market(SHIFTS, VOLS, spots=[100, 40])


def with_table(market, rows):
    return Market(**dict(market) | {"assets": [dict(market.assets[0]) | {"vol": rows}], "correlation": 0})


def skewed(market=None, expiries=(0.25, 0.6, 1.1, 2)):
    market = market or one_asset()
    return with_table(market, ssvi_table(market, 0.22, -0.6, 0.8, expiries))


def review(market):
    return Review.of(market.assets[0], market.rate)


@pytest.mark.parametrize("t", [0.3, 0.9, 1.7, 2.5])
def test_the_local_vol_of_a_shifted_log_normal_is_recovered(t):
    spots = start(SHIFTED) * torch.linspace(0.7, 1.4, 9).double()[:, None]
    shifts = torch.tensor(SHIFTS).double()
    exact = (spots + shifts * start(SHIFTED) * math.exp(0.02 * t)) * torch.tensor(VOLS) / (1 + shifts)
    torch.testing.assert_close(model_of(SHIFTED).volatility(t, spots), exact, rtol=3e-3, atol=0)


@pytest.mark.parametrize("market", [one_asset(), CHANGING], ids=["flat", "curves and dividends"])
def test_an_independent_solver_gives_the_quotes_back(market):
    market = skewed(own_market(market, [0]))
    forwards, rows = Forwards.of(market.assets[0], market.rate), market.assets[0].smile
    assert np.abs(review(market).misses).max() < 1e-3
    for years, strike, vol in (rows[6], rows[23], rows[32], rows[52]):
        kind = "put" if strike < forwards.at(years) else "call"
        pde = IndexPde(option(type=kind, strike=strike, maturity=years), market, 801, 100)
        value = pde.continuation(0.0, start(market)).price.numpy() / model_of(market).discount(0, years)
        assert black.implied_vols(forwards.at(years), np.array([strike]), value, years) == pytest.approx(
            vol, abs=6e-4
        )


def test_implied_vols_agree_with_quantlib():
    strikes, deviations = np.array([40, 95, 103, 180.0]), np.array([0.5, 0.02, 0.3, 0.15])
    kinds = [ql.Option.Put, ql.Option.Put, ql.Option.Call, ql.Option.Call]
    values = np.array(
        [ql.blackFormula(*x, 100.0, y) for *x, y in zip(kinds, strikes, deviations, strict=True)]
    )
    np.testing.assert_allclose(black.time_values(100.0, strikes, deviations), values, rtol=1e-9)
    np.testing.assert_allclose(black.implied_vols(100.0, strikes, values, 4.0), deviations / 2, rtol=1e-9)
    assert np.isnan(black.implied_vols(100.0, strikes[:2], np.array([-1.0, 96.0]), 1.0)).all()


def test_even_a_long_move_gives_every_spot_its_forward():
    model, nodes = model_of(skewed()), torch.linspace(-8, 8, 2001, dtype=torch.float64)
    spots = torch.linspace(50, 150, 41, dtype=torch.float64)[:, None, None]
    means = model.move(spots, 0.05, 0.12, nodes[:, None], False)[..., 0] @ torch.softmax(-(nodes**2) / 2, 0)
    torch.testing.assert_close(means, spots.flatten() * math.exp(0.02 * 0.07), rtol=1e-5, atol=0)


def test_a_step_has_the_right_joint_law_and_the_real_worlds_drift():
    model, trade = model_of(SHIFTED), option("min", underlyings="all", weights=(1, 2.5))
    shocks = antithetic(1, 2**15, model.shocks(0, 1), stream(0), model.start).values[0]
    ends = model.step(model.start, 0, 1, shocks)
    exact = ShiftedValuation(trade, SHIFTED, SHIFTS, VOLS, 2**15)
    paid = exact.terms.payoff(ends).mean() * model.discount(0, 1)
    assert paid == pytest.approx(exact.continuation(0.0, start(SHIFTED)).price.item(), rel=2e-3)
    rising = model_of(
        with_table(
            one_asset().model_copy(update={"assets": (Asset(name="A", spot=100, vol=1, drift=0.1),)}),
            SHIFTED.assets[0].vol,
        )
    )
    assert rising.simulate([0, 1], 2**16, stream(0))[1].mean() == pytest.approx(100 * math.exp(0.1), rel=4e-3)


def test_hedge_options_follow_the_surface_through_dividends():
    market = Market(
        **dict(CHANGING)
        | {"assets": [skewed(own_market(CHANGING, [0])).assets[0], CHANGING.assets[2]], "correlation": 0.4}
    )
    terms = [("put", "A", 90), ("call", "C", 105), ("call", "A", 104)]
    options = model_of(market).options(
        [Instrument(type=k, asset=a, strike=x, maturity=1.2) for k, a, x in terms]
    )
    states = start(market) * torch.tensor([[0.6], [0.9], [1.04], [1.3]])
    for n, (kind, asset, strike) in enumerate(terms):
        spots = states[:, market.names.index(asset)]
        pde = IndexPde(option(type=kind, underlyings=asset, strike=strike, maturity=1.2), market, 1501, 100)
        for t in (0.0, 0.45, 0.7, 1.19):
            ours, exact = options.greeks(t, states), pde.continuation(t, spots[:, None])
            np.testing.assert_allclose(ours.price[:, n], exact.price, atol=3e-3)
            np.testing.assert_allclose(ours.delta[:, n] / spots, exact.delta[:, 0], atol=1e-3)
            np.testing.assert_allclose(
                ours.gamma[:, n] / spots**2, exact.gamma[:, 0, 0], rtol=0.02, atol=1e-4
            )


def test_a_flat_table_is_black_scholes_and_a_nearly_flat_one_is_close():
    rows = [(t, strike, vol) for t, vol in ((0.5, 0.3), (2, 0.25)) for strike in (80, 100, 120)]
    flat, curved = with_table(one_asset(), rows), with_table(one_asset(), {0.5: 0.3, 2: 0.25})
    assert type(model_of(flat)) is BlackScholes
    assert torch.equal(*(model_of(x).simulate([0, 1], 8, stream(0)) for x in (flat, curved)))
    bent = model_of(with_table(one_asset(), [(0.5, 90, 0.300001), *rows]))
    spots = torch.tensor([[30.0], [100], [300]]).double()
    for t in (0.2, 1, 5):
        torch.testing.assert_close(
            bent.volatility(t, spots), model_of(curved).volatility(t, spots), rtol=5e-3, atol=0
        )


def test_a_trade_on_other_assets_keeps_its_exact_model():
    market = Market(rate=0.04, assets=[skewed().assets[0], CHANGING.assets[3]], correlation=0.3)
    assert (market.smiles, market.title) == ({"A"}, "local vol")
    assert type(model_of(own_market(market, [1]))) is BlackScholes


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.floats(0.08, 0.9), st.floats(-0.85, 0.4), st.floats(0.1, 1.05), st.floats(0.02, 3), st.integers(0, 99)
)
def test_a_noisy_table_gives_a_close_surface_with_sound_wings(vol, skew, bend, years, seed):
    rows = np.array(ssvi_table(one_asset(), vol, skew, bend, [years / 3, years]))
    rows[:, 2] *= 1 + 0.005 * np.random.default_rng(seed).normal(size=len(rows))
    market = with_table(one_asset(), rows)
    assert (np.abs(review(market).misses) / rows[:, 2]).max() < 0.02
    spots = torch.logspace(-6, 8, 200, dtype=torch.float64)[:, None]
    vols = torch.cat([model_of(market).volatility(t, spots) / spots for t in (0.0, years / 2, 50.0)])
    assert vol / 20 < vols.min() and vols.max() < 20 * vol


def test_small_arbitrages_are_repaired_and_counted():
    rows = [[t, x, 0.25 - 0.001 * (x - 100)] for t in (1, 1.02) for x in range(90, 111)]
    rows[10][2] += 0.006
    found = review(with_table(one_asset(), rows))
    assert "It repairs 1 butterfly and 1 calendar arbitrages" in found.summary()
    for quotes, vols in zip(found.fit.quotes, found.fit.vols.reshape(2, -1), strict=True):
        calls = black.time_values(1.0, quotes.strikes, vols * quotes.expiry**0.5) + (1 - quotes.strikes).clip(
            0
        )
        assert (np.diff(calls, 2) > 0).all()


GOOD = [(t, x, 0.25 - 0.001 * (x - 100)) for t in (0.5, 1) for x in (80, 90, 100, 110, 120)]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (
            [(t, x, vol * (0.6 if t == 1 else 1)) for t, x, vol in GOOD],
            r"no smooth surface.*calendar.*at 1 years",
        ),
        ([(t, x, vol + 0.15 * (x == 100)) for t, x, vol in GOOD], "no smooth surface.*the strike 100"),
        ([(t, x / 100, vol) for t, x, vol in GOOD], "all far from the forward.*with %"),
        ([*GOOD, (1, 100, 0.3)], "both 0.25 and 0.3"),
        ([*GOOD, (0, 100, 0.3)], "the expiry 0; expected one after today"),
        ([*GOOD, (2, -5, 0.3)], "the strike -5"),
        ([*GOOD, (2, 100, 25)], "vol is 25"),
        ([*GOOD, (2, 100, math.nan)], "vol is nan"),
        ([(t, 100, 0.2) for t in np.linspace(0.1, 5, 101)], "101 expiries; expected up to 100"),
        (pd.DataFrame({"expiry": [1], "vol": [0.2]}), "lacks the columns 'strike'"),
    ],
)
def test_a_table_that_no_surface_fits_is_refused_by_cause(rows, message):
    with pytest.raises(InputError, match=message):
        with_table(one_asset(), rows)


def test_every_form_of_a_table_gives_the_same_asset():
    nested = {key: {x: vol for t, x, vol in GOOD if t == years} for key, years in (("6M", 0.5), ("1Y", 1))}
    forms = (GOOD[::-1], np.array(GOOD), pd.DataFrame(GOOD, columns=["expiry", "strike", "vol"]), nested)
    assert {Asset(name="A", spot=100, vol=form).vol for form in forms} == {tuple(GOOD)}
