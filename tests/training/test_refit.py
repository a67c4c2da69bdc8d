"""Starting from an earlier day's networks."""

import numpy as np
import pytest
import torch
from samples import MARKET, TINY, option, start, train
from support.errors import errors_by_status
from support.references.accuracy import relative_errors
from support.references.levels_grid import LevelsGrid
from support.references.sobol import SobolValuation
from support.trades import note

import osmhedge
from osmhedge import FastSolver, InputError
from osmhedge.markets.catalogue import own_market
from osmhedge.training.effort import Effort, Shortfall
from osmhedge.training.general import regression

SOLVER = FastSolver(evaluations=2**20)


def moved(market, spots, vols):
    changes = zip(market.assets, spots, strict=True)
    assets = (x.model_copy(update={"spot": x.spot * (1 + move), "vol": x.vol + vols}) for x, move in changes)
    return market.model_copy(update={"assets": tuple(assets)})


def phoenix(day):
    times = [t - day / 365 for t in (0.5, 1)]
    terms = {"coupon": 0.04, "coupon_barrier": 0.75, "memory": True, "autocall": 1.0, "barrier": 0.65}
    return note(times[-1], times, initial=(100, 90), monitoring="maturity", **terms)


@pytest.fixture
def steps(monkeypatch):
    """The Gauss-Newton steps, one entry each."""
    taken, linearised = [], regression.linearised
    monkeypatch.setattr(regression, "linearised", lambda *x: taken.append(1) or linearised(*x))
    return taken


def test_a_note_is_refitted_day_after_day_and_its_errors_do_not_pile_up(steps, tmp_path):
    market = own_market(MARKET, (0, 1))
    pricer = train(phoenix(0), market, 12, SOLVER)
    afresh = len(steps)
    for day, (move, vols) in enumerate([(0.05, 0.05), (-0.03, 0), (-0.06, -0.03)], 1):
        market = moved(market, (move, -move / 2), vols)
        pricer = train(phoenix(day), market, 12, SOLVER, start=pricer, cache=tmp_path)
    assert len(steps) - afresh < afresh / 4
    truth = LevelsGrid(phoenix(3), market, asked=(times := [0.0, 0.2, 0.45, 0.7, 0.95]))
    assert (errors_by_status(pricer.valuations[0], [truth], market, times, 200) < (0.001, 0.02, 0.1)).all()
    low, high = pricer.evidence[0].bounds.interval
    assert low - 0.005 < float(truth.continuation(0.0, start(market)).price) < high + 0.005
    assert train(phoenix(3), market, 12, SOLVER, cache=tmp_path).records != pricer.records


def test_networks_that_do_not_suit_are_dropped_and_the_trade_is_trained_afresh():
    trade = option("min", "put", "A|B|C", 100)
    poor = train(trade, solver=FastSolver(width=4, features=3, points=256, evaluations=4096))
    market = moved(MARKET, (0.3, -0.2, 0.1, 0), -0.1)
    again, afresh = (train(trade, market, solver=SOLVER, start=x) for x in (poor, None))
    assert again.records == afresh.records
    assert not again.evidence[0].warnings


def test_a_trade_that_is_struck_afresh_or_changed_is_right_from_any_start(tmp_path):
    first = train(option("max", "call", "A|B|C", 100), solver=SOLVER)
    first.save(tmp_path / "model")
    trade, market = (
        option("max", "call", "A|B|C", 104, 0.9, weights=(1, 1.1, 0.9)),
        moved(MARKET, [0.1] * 4, 0),
    )
    again = train(trade, market, solver=SOLVER, start=osmhedge.load(tmp_path / "model"))
    truth = SobolValuation(trade, market, 2**16)
    errors = relative_errors(again.valuations[0], truth, market, [0, 0.3, 0.6], 16)
    assert (np.array(errors) < (0.005, 0.025, 0.125)).all()


def test_a_changed_function_of_the_users_is_no_start():
    trade = osmhedge.Trade(id="own", payoff="own", underlyings="A|B", maturity=1)
    before, after = ({"own": lambda spots, k=k: (spots.amax(1) - k).relu()} for k in (100, 110))
    first = train(trade, steps=2, solver=TINY, payoffs=before)
    again, afresh = (train(trade, steps=2, solver=TINY, payoffs=after, start=x) for x in (first, None))
    assert torch.equal(
        *(x.valuations[0].continuation(0.5, start(MARKET)[:, :2]).gamma for x in (again, afresh))
    )
    with pytest.raises(InputError, match="start is 'model'"):
        train(trade, payoffs=after, start="model")


def test_a_refit_in_doubt_is_checked_fully_before_it_is_given_up():
    refit = Effort(is_refit=True, is_quick=True)
    assert refit.raised(Shortfall(of_checks=True), 10, 3) == Effort(is_refit=True)
    assert refit.raised(Shortfall(of_fits=True), 10, 1) == Effort()
    assert refit.raised(Shortfall(), 10, 3) is None
