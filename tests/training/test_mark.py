"""Today's figures from `mark`, against grids that share no rule with it."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import CHANGING, MARKET, SMALL, one_asset, option, start, today
from support.bumps import differences
from support.references.levels_grid import LevelsGrid
from support.references.pair_grid import PairGrid
from support.references.pde import TwoAssetValuation
from support.references.sobol import SobolValuation
from support.smile_markets import shifted_market
from support.trades import barrier_option, note

import osmhedge
from osmhedge import FastSolver, InputError
from osmhedge.contracts.terms import terms_of
from osmhedge.expectation.whole_paths import WholePaths
from osmhedge.hedging.backtest import backtest
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.ticket import ticket
from osmhedge.markets.catalogue import model_of, own_market
from osmhedge.pricing.simulated import Simulated

PAIR, PAYING = own_market(MARKET, (0, 1)), own_market(CHANGING, (0,))
SMILE = shifted_market([1.5], [0.25])
TERMS = {"coupon": 0.025, "coupon_barrier": 0.75, "memory": True, "autocall": 1.0, "barrier": 0.65}
PHOENIX = note(1, 4, monitoring="maturity", pay_lag=0.02, initial=(104, 88), quantity=-100, **TERMS)
SOLVER = FastSolver()


def mark(trade, market, solver=SOLVER):
    return osmhedge.mark([trade], market, solver=solver, progress=False)


def assert_within_its_bars(pricer, truth, slack=(1e-4, 0.003, 0.02)):
    """`slack` is the reference's own error."""
    (evidence,), ours = pricer.evidence, today(pricer)
    exact = truth.value(0.0, start(pricer.market))[0]
    bars = (evidence.price_error, evidence.delta_error, evidence.gamma_error)
    for name, bar, room in zip(("price", "delta", "gamma"), bars, slack, strict=True):
        found, right = getattr(ours, name)[0, 0], getattr(exact, name)[0].numpy()
        assert np.linalg.norm(found - right) < (2 * bar + room) * np.linalg.norm(right), name
    assert not evidence.warnings


@pytest.fixture(scope="module")
def phoenix():
    return mark(PHOENIX, PAIR)


@pytest.fixture(scope="module")
def grid():
    return LevelsGrid(PHOENIX, PAIR, asked=[0.0])


def test_a_note_without_a_choice_takes_no_network(phoenix, grid):
    assert isinstance(phoenix.valuations[0], Simulated)
    assert not phoenix.evidence[0].fits
    assert_within_its_bars(phoenix, grid)


@pytest.mark.parametrize(
    ("trade", "market", "reference"),
    [
        (barrier_option("put", 100, 1, 80, "down-in", "continuous"), PAYING, LevelsGrid),
        (note(0.5, 2, monitoring=42, **TERMS | {"coupon_barrier": 0.8, "barrier": 0.8}), SMILE, LevelsGrid),
        (note(1, 2, monitoring="continuous", **TERMS), PAIR, partial(PairGrid, nodes=140)),
    ],
    ids=["ex-dates", "equal levels", "continuous pair"],
)
def test_barriers_and_notes_agree_with_a_grid(trade, market, reference):
    pricer = mark(trade, market)
    assert isinstance(pricer.valuations[0], Simulated)
    assert_within_its_bars(pricer, reference(trade, market, asked=[0.0]), (3e-4, 0.004, 0.03))


@pytest.mark.parametrize(
    ("trade", "market"),
    [
        (barrier_option("call", 95, 1, 135, "up-out", 50, rebate=2), PAYING),
        (barrier_option("put", 95, 0.5, 80, "down-out", 42, "arithmetic"), PAIR),
        (note(1, (0.003, 0.5, 1), monitoring=4, initial=(101,), **TERMS), one_asset()),
    ],
    ids=["rebate", "basket", "trigger tomorrow"],
)
def test_blurring_every_date_of_a_barrier_leaves_the_price_as_it_is(trade, market):
    paths = WholePaths.of(terms_of(trade, market, 1), model_of(market))
    prices = paths.prices(start(market), 0, paths.draws(8192, 0, start(market)))
    exact = float(LevelsGrid(trade, market, asked=[0.0]).value(0.0, start(market), 0)[0].price)
    assert abs(prices.mean() - exact) < prices.std() < 0.02 * exact


def test_networks_take_over_where_a_simulation_would_stay_noisy():
    trade, market = barrier_option("call", 95, 0.5, 125, "up-out", 42, rebate=2), one_asset()
    pricer = mark(trade, market, FastSolver(evaluations=2**20))
    assert pricer.evidence[0].fits
    assert_within_its_bars(pricer, LevelsGrid(trade, market))


def test_beside_a_continuous_barrier_it_takes_networks_and_a_simulation_stays_on_its_side():
    market = one_asset(spot=80, vol=0.3)
    beside, clear = (barrier_option("call", 66, 0.5, x, "up-out", "continuous") for x in (80.004, 90))
    assert not isinstance(mark(beside, market, SMALL).valuations[0], Simulated)
    state = torch.tensor([[89.99]], dtype=torch.float64)
    ours = mark(clear, market).valuations[0].continuation(0.0, state)
    exact = LevelsGrid(clear, market).continuation(0.0, state)
    assert float(ours.delta) == pytest.approx(float(exact.delta), rel=0.01)
    assert float(ours.gamma) == pytest.approx(float(exact.gamma), abs=0.002)


def test_other_spots_and_statuses_of_today_are_right_too(phoenix, grid):
    states = start(PAIR) * torch.tensor([[0.6, 0.6], [0.8, 1], [1.02, 0.97], [1.25, 1.2]])
    for status in (0, 2):
        ours, exact = (
            x.in_status(status).continuation(0.0, states, 0) for x in (phoenix.valuations[0], grid)
        )
        np.testing.assert_allclose(ours.price, exact.price, rtol=0.004)
    found = phoenix.greeks(0, states[1:2]).delta[0, 0]
    np.testing.assert_allclose(found, grid.continuation(0.0, states[1:2]).delta[0], atol=0.02)


def test_its_sensitivities_are_those_of_a_grid():
    trade = note(1, 4, monitoring="maturity", pay_lag=0.1, initial=(104,), **TERMS)
    table = osmhedge.sensitivities(mark(trade, SMILE))
    rows = differences(table, trade, SMILE, LevelsGrid)
    assert ((rows["value"] - rows["exact"]).abs() < 4 * rows["value_se"] + 0.01 * rows["exact"].abs()).all()
    assert (rows["value_se"] < 0.1 * rows["exact"].abs().max()).all()
    parallel, *buckets = table[table["risk"] == "vega"].to_dict("records")
    noise = np.linalg.norm([x["value_se"] for x in buckets])
    assert sum(x["value"] for x in buckets) == pytest.approx(parallel["value"], abs=4 * noise)


def test_equal_assets_keep_their_common_draws_when_a_correlation_moves():
    assets = [MARKET.assets[0].model_copy(update={"name": name}) for name in "XYZ"]
    market, trade = osmhedge.Market(rate=0.03, assets=assets, correlation=0.5), option("min", "put", "all")
    rows = osmhedge.sensitivities(mark(trade, market)).query("risk == 'correlation'")
    exact = differences(rows, trade, market, lambda *x: SobolValuation(*x, 2**18), 0.05)["exact"].mean()
    np.testing.assert_allclose(rows["value"], exact, rtol=0.03)


def test_a_bermudan_has_networks_on_its_exercise_dates_alone():
    trade = option("min", "put", "A|B", 95, exercise=4)
    pricer, truth = mark(trade, PAIR, FastSolver()), TwoAssetValuation(trade, PAIR, nodes=401)
    assert list(pricer.valuations[0].times) == [0, 0.25, 0.5, 0.75]
    assert_within_its_bars(pricer, truth, (3e-4, 0.002, 0.01))
    rows = osmhedge.sensitivities(pricer).query("risk == 'vega'")
    rows = differences(rows, trade, PAIR, lambda *x: TwoAssetValuation(*x, nodes=201))
    np.testing.assert_allclose(rows["value"], rows["exact"], rtol=0.015)


def test_it_refuses_what_it_did_not_work_out(phoenix):
    settings, state = HedgeSettings(paths=64, rebalances=[2]), start(PAIR)
    for ask in (
        lambda: phoenix.greeks(0.1, state),
        lambda: phoenix.charm(0, state),
        lambda: ticket(phoenix, settings, 0.01, PAIR.levels),
        lambda: backtest(phoenix, settings, Scenarios.of(phoenix.book, PAIR, settings), progress=False),
    ):
        with pytest.raises(InputError, match=r"from `mark`.*'note'"):
            ask()
    with pytest.raises(InputError, match="up to 32 states"):
        phoenix.greeks(0, state.repeat(33, 1) * 1.01)


def test_an_option_on_one_index_still_answers_at_any_time():
    marked, trained = (x([option()], MARKET, progress=False) for x in (osmhedge.mark, osmhedge.train))
    assert (
        marked.greeks(0.4, start(MARKET)).gamma.tolist() == trained.greeks(0.4, start(MARKET)).gamma.tolist()
    )


def test_its_stored_model_serves_that_days_ticket(phoenix, grid, tmp_path):
    phoenix.save(tmp_path)
    stored, spots = osmhedge.load(tmp_path), start(PAIR) * torch.tensor([0.97, 1.01])
    assert today(stored).gamma.tolist() == today(phoenix).gamma.tolist()
    advice = ticket(stored, HedgeSettings(), 0.0, spots[0].tolist(), strategy="delta")
    exact = 100 * grid.continuation(0.0, spots).delta[0].numpy()
    gap = np.linalg.norm(advice.orders["target"] - exact) / np.linalg.norm(exact)
    assert gap < 2 * advice.trades["delta_error"].item() < 0.06
    rung = advice.ladder.query("asset == 'all' and shock == -0.2")["value"].item()
    assert rung == pytest.approx(-100 * float(grid.continuation(0.0, 0.8 * spots, 0).price), rel=0.004)
    before, after = advice.risk["deviation"][:2]
    assert 0 < after < 0.3 * before
    assert any("today's deltas and gammas" in text for text in advice.notes)


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.floats(0.5, 1.1), st.floats(0.5, 1.1), st.floats(0.5, 0.95), st.sampled_from(["maturity", 3, 100]))
def test_the_weights_of_a_paths_ends_add_up_to_one_whatever_its_levels(coupon, call, barrier, monitoring):
    levels = {"coupon_barrier": coupon, "autocall": call, "barrier": barrier}
    terms = terms_of(note(1, 3, monitoring=monitoring, **TERMS | levels), PAIR, 1)
    paths = WholePaths.of(terms, model_of(PAIR))
    draws, totals = paths.draws(16, 0, start(PAIR)), torch.zeros(256)
    for visit in paths.visits(torch.zeros(1, 2), 0, draws):
        totals.index_add_(0, visit.branches.rows, visit.branches.weights * visit.ends)
    np.testing.assert_allclose(totals, 1, atol=1e-4)


def test_a_flat_vols_tenors_keep_the_common_draws_of_a_daily_barrier():
    trade, market = barrier_option("put", 100, 0.7, 80, "down-in", "daily"), one_asset()
    parallel, *tenors = osmhedge.sensitivities(mark(trade, market)).query("risk == 'vega'").to_dict("records")
    assert sum(x["value"] for x in tenors) == pytest.approx(parallel["value"], rel=0.05)
    assert max(x["value_se"] for x in tenors) < 0.04 * parallel["value"]


def test_a_step_through_very_many_dates_is_taken_in_parts():
    trade = barrier_option("put", 95, 3, 80, "down-out", "daily", "arithmetic")
    steps = WholePaths.of(terms_of(trade, PAIR, 1), model_of(PAIR)).steps
    assert max(len(step.legs) for step in steps) <= 80
    assert sum(len(step.legs) for step in steps) == len(terms_of(trade, PAIR, 1).product.barrier.times)
