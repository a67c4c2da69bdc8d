"""The controller, which raises a trade's effort until its errors meet the tolerance."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from samples import MARKET, option, start, train
from support.references.accuracy import relative_errors
from support.references.sobol import SobolValuation

from osmhedge import FastSolver
from osmhedge.evidence.errors import ORDINARY_TOLERANCES
from osmhedge.training.cache import Cache
from osmhedge.training.effort import Effort, Shortfall

WEAK = FastSolver(width=4, features=3, points=256, pairs=1, iterations=1, evaluations=2**20)
WORST = option("min", "call", "A|B|C", 100)


def errors(pricer):
    truth = SobolValuation(WORST, MARKET, 2**16)
    return np.array(relative_errors(pricer.valuations[0], truth, MARKET, [k / 10 for k in range(10)], 16))


@pytest.mark.parametrize(
    ("shortfall", "raised"),
    [
        (Shortfall(of_fits=True, noise=0.9), Effort(draws=4, trainings=2)),
        (Shortfall(of_fits=True, noise=0.01), Effort(units=2, trainings=2)),
        (Shortfall(of_fits=True), Effort(draws=4, units=2, trainings=2)),
        (Shortfall(of_dates=True), Effort(dates=2, trainings=2)),
        (Shortfall(of_checks=True), Effort(checks=4)),
        (Shortfall(), None),
    ],
)
def test_it_raises_only_what_failed(shortfall, raised):
    assert Effort().raised(shortfall, 10, 3) == raised


def test_it_tries_the_other_cure_next_and_then_stops():
    noisy = Shortfall(of_fits=True, noise=0.9)
    third = Effort().raised(noisy, 10, 3).raised(noisy, 10, 3)
    assert third == Effort(draws=4, units=2, trainings=3)
    assert third.raised(noisy, 10, 3) is None
    assert Effort().raised(noisy, 100, 3) is None
    assert Effort().raised(noisy, 25, 3).raised(noisy, 25, 3) is None


def test_where_time_is_short_it_raises_a_part_of_what_failed():
    everything = Shortfall(of_dates=True, of_fits=True)
    assert Effort().raised(everything, 10, 3) == Effort(draws=4, units=2, dates=2, trainings=2)
    assert Effort().raised(everything, 25, 3) == Effort(draws=4, units=2, trainings=2)
    assert Effort().raised(everything, 50, 3) == Effort(units=2, trainings=2)


def test_a_trade_that_falls_short_is_trained_again_and_can_resume_in_that(tmp_path, monkeypatch):
    once, again = train(WORST, solver=replace(WEAK, trainings=1)), train(WORST, solver=WEAK)
    assert once.evidence[0].warnings
    assert not again.evidence[0].warnings
    assert (errors(once) > ORDINARY_TOLERANCES).any()
    assert (errors(again) < ORDINARY_TOLERANCES).all()

    def keep_date(cache, key, index, result, keep=Cache.keep_date):
        keep(cache, key, index, result)
        if index == len(once.valuations[0].times) + 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Cache, "keep_date", keep_date)
        train(WORST, solver=WEAK, cache=tmp_path)
    resumed = train(WORST, solver=WEAK, cache=tmp_path)
    gammas = (x.valuations[0].continuation(0.4, start(MARKET)[:, :3]).gamma for x in (again, resumed))
    assert torch.equal(*gammas)


def test_a_lower_tolerance_gives_smaller_errors_on_more_dates():
    solver = FastSolver(points=1024, evaluations=2**17, trainings=1)
    tight, loose = (train(WORST, solver=replace(solver, tolerance=x)) for x in (0.25, 2))
    assert (errors(tight) < 0.7 * errors(loose)).all()
    assert len(loose.valuations[0].times) < len(tight.valuations[0].times)
