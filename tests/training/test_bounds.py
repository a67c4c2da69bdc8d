from dataclasses import replace

import pytest
import torch
from samples import MARKET, SMALL, TINY, option, start, today, train

from osmhedge import Asset, FastSolver, Market
from osmhedge.evidence.bounds import price_bounds
from osmhedge.evidence.residual import fresh_points, residual
from osmhedge.evidence.verdict import Findings, verdict
from osmhedge.expectation.continuation import Continuation
from osmhedge.expectation.rules import rule_for
from osmhedge.reference.exact import exact_valuation
from osmhedge.training.recipe import Recipe

PUT = option(underlyings="C", strike=115, exercise=5)
EXACT = exact_valuation(PUT, MARKET).continuation(0, start(MARKET)[:, 2:3], 0).price.item()


def test_the_interval_holds_the_exact_price_which_the_network_itself_gives():
    pricer = train(PUT)
    (evidence,) = pricer.evidence
    bounds = evidence.bounds
    assert bounds.lower - 3 * bounds.lower_se <= EXACT <= bounds.upper + 3 * bounds.upper_se
    assert [today(pricer).price[0, 0], evidence.network_price] == pytest.approx([EXACT, EXACT], rel=1e-4)
    assert bounds.interval[1] - bounds.interval[0] < 1e-3 * EXACT
    assert evidence.warnings == ()
    assert [fit.time for fit in evidence.fits] == pytest.approx([k / 10 for k in range(10)])
    assert all(0 < fit.residual < 1e-3 * EXACT for fit in evidence.fits)


@pytest.mark.parametrize("strike", [60, 95.3, 105, 140.7])
def test_a_standard_error_is_no_smaller_than_the_rounding_error(strike):
    call = option(type="call", underlyings="A", strike=strike, maturity=0.5)
    (problem,) = Recipe(MARKET, SMALL, 1, 0, torch.device("cpu"), True, None, None).problems([call])
    held = Continuation(lambda _: lambda points: 0 * points[:, 0])
    bounds = price_bounds(problem, lambda time: None if time else held, 2**22, torch.empty(0))
    exact = exact_valuation(call, MARKET).continuation(0, start(MARKET)[:, :1], 0).price.item()
    assert abs(bounds.lower - exact) < 3 * bounds.lower_se < 1e-4


def test_the_bounds_hold_for_bad_networks_and_the_user_is_warned():
    (problem,) = Recipe(MARKET, SMALL, 5, 0, torch.device("cpu"), True, None, None).problems([PUT])

    def continuation(time):
        return None if time == PUT.maturity else Continuation(lambda _: lambda points: 3 + 0 * points[:, 0])

    bounds = price_bounds(problem, continuation, 2**18, torch.empty(0))
    assert bounds.lower + 3 * bounds.lower_se < EXACT < bounds.upper - 3 * bounds.upper_se
    evidence = verdict(problem, [], Findings(3.0, float(problem.floors[0]), bounds), "Raise this.")
    wide, disagrees = evidence.warnings
    assert "is wide" in wide
    assert wide.endswith("Raise this.")
    assert "disagrees" in disagrees
    last, points = problem.grid[-2:], fresh_points(problem, problem.grid[-2], torch.empty(0))
    assert residual(rule_for(problem, last, None, [0]), continuation(last[0]), [0], points) > 1


def test_the_max_call_overlaps_the_published_interval_with_equal_deltas():
    assets = [Asset(name=f"S{i}", spot=100, vol=0.2, dividend=0.1) for i in range(5)]
    trade = option("max", "call", "all", maturity=3, exercise=9)
    solver = FastSolver(points=1024, iterations=1, evaluations=2**20)
    pricer = train(trade, Market(rate=0.05, assets=assets, correlation=0.0), steps=9, solver=solver)
    (low, high), deltas = pricer.evidence[0].bounds.interval, today(pricer).delta
    assert low < 26.174
    assert high > 26.138
    assert high - low < 0.003 * low
    assert deltas.max() < 1.01 * deltas.min()


@pytest.mark.parametrize(
    ("idle", "width"),
    [(0, 0.003), (6, 0.005)],
    ids=["few assets", "many assets"],
)
def test_the_max_call_on_unequal_vols_is_as_well_bounded(idle, width):
    vols = [0.08, 0.16, 0.24, 0.32, 0.4]
    assets = [Asset(name=f"S{i}", spot=100, vol=vol, dividend=0.1) for i, vol in enumerate(vols)]
    # These are too far out of the money to change the price.
    assets += [Asset(name=f"T{i}", spot=5, vol=0.08, dividend=0.1) for i in range(idle)]
    trade = option("max", "call", "all", maturity=3, exercise=9)
    solver = FastSolver(points=1024, iterations=1, evaluations=2**20)
    pricer = train(trade, Market(rate=0.05, assets=assets, correlation=0.0), steps=9, solver=solver)
    low, high = pricer.evidence[0].bounds.interval
    assert low < 38.014
    assert high > 37.940
    assert high - low < width * low


def test_there_are_no_bounds_when_switched_off_or_under_a_borrowing_rate():
    assert train(PUT, steps=2, solver=replace(TINY, theta=1.0), bounds=False).evidence[0].bounds is None
    funded = MARKET.model_copy(update={"borrow_rate": 0.06})
    assert train(PUT, funded, steps=2, solver=TINY).evidence[0].bounds is None
