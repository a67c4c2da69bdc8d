import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import MARKET, differences, option, start, train

from osmhedge import FastSolver, InputError, OutsideTrainedRegion
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.seeds import stream
from osmhedge.reference.exact import exact_pricer

BOOK = [
    option(id="european", type="call", underlyings="B", strike=90, maturity=0.5),
    option(id="bermudan", underlyings="C", strike=120, exercise=(0.313,)),
    option(id="american", exercise="american"),
]
SPOT = start(MARKET).numpy()
LOW = SPOT * 0.6


@pytest.fixture(scope="module")
def pricer():
    return train(BOOK, steps=40)


@pytest.fixture(scope="module")
def exact(pricer):
    return exact_pricer(pricer.book, MARKET, 40)


@pytest.mark.parametrize("t", [0.0, 0.0111, 0.29, 0.313, 0.32, 0.4951, 0.77])
def test_greeks_between_grid_dates_and_beside_exercise_dates(pricer, exact, t):
    states = model_of(MARKET).simulate([0, 0.3], 300, stream(1))[1]
    ours, theirs = pricer.greeks(t, states), exact.greeks(t, states)
    # The reference's American has dates, so test_americans.py checks that trade.
    assert (ours.exercise != theirs.exercise)[:, :2].mean() < 0.005
    for name, limit in (("price", 0.001), ("delta", 0.005), ("gamma", 0.05)):
        found, expected = getattr(ours, name)[:, :2], getattr(theirs, name)[:, :2]
        assert np.linalg.norm(found - expected) < limit * np.linalg.norm(expected)


def test_exercise_is_on_contract_dates_only_and_gives_the_payoffs_greeks(pricer):
    assert pricer.greeks(0, LOW).exercise.tolist() == [[False, False, True]]
    assert pricer.greeks(0.3, LOW).exercise.tolist() == [[False, False, True]]
    greeks = pricer.greeks(0.313, LOW)
    assert greeks.exercise.tolist() == [[False, True, True]]
    assert greeks.price[0, 1:] == pytest.approx([54, 40])
    assert greeks.delta[0, 1:].tolist() == [[0, 0, -1, 0], [-1, 0, 0, 0]]
    assert not greeks.gamma[0, 1:].any()


def test_at_the_money_at_expiry_and_after_it(pricer):
    at, after = pricer.greeks(0.5, SPOT), pricer.greeks(0.5001, SPOT * 1.1)
    assert (at.price[0, 0], at.exercise[0, 0]) == (0, False)
    assert np.isfinite(at.gamma).all()
    assert not any(values[0, 0].any() for values in (after.price, after.delta, after.gamma, after.exercise))


@pytest.mark.parametrize("t", [0.0, 0.21, 0.313])
def test_charm_is_the_change_of_delta_with_time(pricer, exact, t):
    states = SPOT * np.array([[0.97], [1.0], [1.1]])
    expected = (exact.greeks(t + 2e-4, states).delta - exact.greeks(t + 1e-4, states).delta)[:, 0] / 1e-4
    assert np.linalg.norm(pricer.charm(t, states)[:, 0] - expected) < 0.05 * np.linalg.norm(expected)
    assert not pricer.charm(0.313, LOW)[0, 1:].any()


def test_greeks_are_the_derivatives_of_the_price_even_beside_todays_correction():
    solver = FastSolver(width=6, points=256, iterations=1, evaluations=2**16)
    (valuation,) = train(option("min", "put", "all"), steps=2, solver=solver).valuations
    states = start(MARKET) * (1 + 0.3 * torch.rand(6, 4, generator=stream(2), dtype=torch.float64) - 0.15)
    for t in (0.0, 0.2):
        greeks = valuation.continuation(t, states)
        for order, (lower, higher) in enumerate((("price", "delta"), ("delta", "gamma"))):
            found = differences(
                lambda x, t=t, n=lower: getattr(valuation.continuation(t, x), n), states, 1e-3
            )
            torch.testing.assert_close(getattr(greeks, higher), found, atol=1e-6, rtol=1e-4)
            cheaper = getattr(valuation.continuation(t, states, order), lower)
            torch.testing.assert_close(cheaper, getattr(greeks, lower), atol=1e-4, rtol=1e-4)


def test_only_states_outside_the_trained_region_get_a_warning(pricer):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pricer.greeks(0, np.vstack([SPOT * 0.85, SPOT * 1.15]))
    with pytest.warns(OutsideTrainedRegion, match=r"european \(1\)\. "):
        pricer.greeks(0.1, SPOT * [[1, 1, 1, 1], [1, 50, 1, 1]])


@pytest.mark.filterwarnings("ignore::osmhedge.pricing.pricer.OutsideTrainedRegion")
@settings(derandomize=True, max_examples=60, deadline=None)
@given(t=st.floats(0, 1), logs=st.lists(st.floats(-20, 20), min_size=4, max_size=4))
def test_any_state_has_finite_greeks_and_a_price_that_is_not_negative(pricer, t, logs):
    greeks = pricer.greeks(t, SPOT * np.exp(logs))
    assert all(np.isfinite(values).all() for values in (greeks.price, greeks.delta, greeks.gamma))
    assert (greeks.price >= 0).all()


@pytest.mark.parametrize(
    ("t", "states", "message"),
    [
        (1.5, SPOT, "between 0 and the last maturity"),
        (float("nan"), SPOT, "t is nan"),
        ("soon", SPOT, "one number"),
        (0, SPOT[:, :3], r"must be \(P, 4\)"),
        (0, SPOT * [1, -1, 1, 1], r"states\[0, 1\] \(B\) is -90"),
        (0, SPOT * [1, 1, np.nan, 1], r"\(C\) is nan"),
        (0, [["a"] * 4], "must be numbers"),
    ],
)
def test_bad_queries_are_refused(pricer, t, states, message):
    with pytest.raises(InputError, match=message):
        pricer.greeks(t, states)


def test_no_states_give_empty_arrays(pricer):
    assert pricer.greeks(0.5, np.empty((0, 4))).gamma.shape == (0, 3, 4, 4)
