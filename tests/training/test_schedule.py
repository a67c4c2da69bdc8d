from itertools import pairwise

import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import MARKET, TINY, option

from osmhedge import Asset, Market
from osmhedge.inputs import dates
from osmhedge.training.recipe import Recipe
from osmhedge.training.schedule import regridded, schedule


@settings(derandomize=True, max_examples=80, deadline=None)
@given(
    st.floats(1e-4, 30),
    st.none() | st.lists(st.floats(1e-3, 1), min_size=1, max_size=12),
    st.integers(1, 120),
    st.sampled_from(["A", "A|B|C"]),
)
def test_each_date_is_fitted_after_its_source_and_every_kink_has_a_network_near_it(
    maturity, shares, steps, assets
):
    exercise = "american" if shares is None else tuple(share * maturity for share in shares)
    trade = option("arithmetic", "put", assets, maturity=maturity, exercise=exercise)
    (given,) = Recipe(MARKET, TINY, steps, 0, torch.device("cpu"), True, None, None).problems([trade])
    problem, fitted = regridded(given), {maturity}
    for stop in schedule(problem):
        assert stop.time < stop.source <= stop.kink
        assert {stop.source, stop.parent or maturity, stop.analogue or maturity} <= fitted
        fitted.add(stop.time)
    times = sorted(fitted)
    assert all(later - time > dates.TOLERANCE for time, later in pairwise(times))
    assert all(
        dates.contains(times, date) for date in (0.0, *(given.terms.events if shares else ()), *problem.grid)
    )
    for kink in [maturity] if shares is None else given.terms.events:
        assert kink - max(time for time in times if time < kink) < 0.0112 * maturity


def test_a_vol_that_changes_just_before_maturity_brings_no_network_there():
    assets = [Asset(name="A", spot=100, vol={0.998: 0.2, 2: 0.5}), *MARKET.assets[1:]]
    market = Market(rate=0.03, assets=assets, correlation=0.3)
    trade = option("max", "call", "A|B|C")
    (given,) = Recipe(market, TINY, 100, 0, torch.device("cpu"), True, None, None).problems([trade])
    assert 0.98 < max(date.time for date in schedule(regridded(given))) < 0.99 + 1e-9


def test_a_date_before_an_exercise_starts_from_no_date_before_a_barriers_jump():
    terms = {"barrier": 120, "barrier_type": "up-out", "monitoring": 4, "exercise": (0.1, 0.4, 0.9)}
    trade = option("min", "put", "A|B", **terms)
    (given,) = Recipe(MARKET, TINY, 50, 0, torch.device("cpu"), True, None, None).problems([trade])
    fits = schedule(regridded(given))
    kinks = {date.time: date.kink for date in fits}
    pairs = {(date.kink, kinks[date.analogue]) for date in fits if date.analogue}
    assert pairs == {(0.1, 0.4), (0.4, 0.9), (0.25, 0.5), (0.5, 0.75)}
