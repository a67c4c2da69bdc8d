"""Settings, the expected duration, resuming and failure."""

from dataclasses import asdict

import numpy as np
import pytest
import torch

import osmhedge
from osmhedge import Asset, InputError, Market, Trade, TrainingFailed
from osmhedge.api import SOLVERS
from osmhedge.training.cache import Cache
from osmhedge.training.dense.duration import Duration, measure_duration
from osmhedge.training.dense.normalised import Normalised, random_network
from osmhedge.training.recipe import Recipe
from osmhedge.workflow.plan import prepare
from osmhedge.workflow.stages import solver_of

SCHEMES = ("paper", "rdbdp", "chen_wan")
TINY = {"layers": 2, "width": 4, "batch": 32, "first_iterations": 4, "iterations": 2, "evaluations": 4096}
MARKET = Market(rate=0.05, assets=[Asset(name=name, spot=100, vol=0.2) for name in "AB"], correlation=0.3)
PUT = Trade(id="put", payoff="max", type="put", strike=100, maturity=1, exercise=2)


def costs(solver, trades, market=MARKET, steps=100):
    return solver.costs(
        Recipe(market, solver, steps, 0, torch.device("cpu"), True, None, None).problems(trades)
    )


def test_the_default_budget_is_the_papers():
    solver = SOLVERS["paper"]()
    assert costs(solver, [PUT]) == [2**16] + 99 * [2**12]
    assert (solver.layers, solver.width, solver.batch, solver.theta) == (4, 50, 1024, 0.5)
    assert (solver.first_learning_rate, solver.learning_rate, solver.decay) == (1e-3, 1e-4, 1000)


def test_every_maturity_gets_the_first_dates_budget():
    shorter = PUT.model_copy(update={"id": "shorter", "maturity": 0.5})
    assert costs(SOLVERS["rdbdp"](**TINY), [PUT, shorter], steps=4) == [4, 2, 4, 2]


@pytest.mark.parametrize("name", SCHEMES)
def test_the_config_has_the_solvers_defaults(name):
    config = prepare([f"solver={name}"]).config
    assert solver_of(config) == SOLVERS[name]()
    assert set(config.solver) == {"_target_", *asdict(SOLVERS[name]())}


def test_bad_settings_are_refused_together():
    bad = {"width": 2.5, "iterations": 0, "layers": True, "theta": float("nan"), "learning_rate": "1e-3"}
    with pytest.raises(InputError) as refusal:
        SOLVERS["paper"](**bad)
    assert {fault.split()[0] for fault in refusal.value.faults} == {f"solver.{name}" for name in bad}


def test_networks_beyond_the_memory_are_refused():
    market = Market(rate=0, assets=[Asset(name=f"S{i}", spot=100, vol=0.2) for i in range(300)])
    with pytest.raises(InputError, match="GB of memory"):
        costs(SOLVERS["paper"](batch=2**20), [PUT], market)


def test_the_duration_is_extrapolated_from_measured_steps(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("osmhedge.training.dense.duration.perf_counter", lambda: clock[0])

    class Task:
        optimizer = None

        def __init__(self, iterations):
            self.left = iterations
            clock[0] += 0.5

        def batch(self):
            return None

        def step(self, batch, optimizer):
            clock[0] += 0.125
            self.left -= 1
            return self.left > 0

    duration = measure_duration(Task, [2**16] + 99 * [2**12])
    assert duration == Duration(0.125, 0.5, 471_040, 100)
    assert "about 16.4 hours" in duration.notice()
    assert clock[0] < 5


@pytest.mark.parametrize("name", SCHEMES)
def test_a_broken_run_resumes_to_the_same_numbers(name, tmp_path, monkeypatch, capsys):
    def train(cache):
        return osmhedge.train(
            [PUT], MARKET, solver=SOLVERS[name](**TINY), steps=4, cache=cache, progress=False
        )

    unbroken = train(None)
    assert "for 10 steps of each loss" in capsys.readouterr().err
    keep = Cache.keep_date

    def keep_then_fail(cache, key, index, result):
        keep(cache, key, index, result)
        if index == 1:
            raise RuntimeError("power cut")

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="power cut"):
        patch.setattr(Cache, "keep_date", keep_then_fail)
        train(tmp_path)
    capsys.readouterr()
    resumed = train(tmp_path)
    assert "for 4 steps of each loss" in capsys.readouterr().err
    assert resumed.evidence == unbroken.evidence
    np.testing.assert_array_equal(*(pricer.greeks(0.1, [[99, 101]]).gamma for pricer in (resumed, unbroken)))


def test_a_loss_that_is_not_finite_names_its_trade_alone():
    def driver(t, x, y, z):
        return torch.where(y > 1e5, torch.nan, 0.0)

    huge = PUT.model_copy(update={"id": "huge", "strike": 1e6})
    with pytest.raises(TrainingFailed, match=r"trade 'huge' is not finite at the date t=0\.5"):
        osmhedge.train([PUT, huge], MARKET, solver=SOLVERS["paper"](**TINY), steps=2, driver=driver)


def test_normalisation_is_torchs_and_survives_folding_and_a_reset():
    generator = torch.Generator().manual_seed(0)
    sample, batch = 3 + 2 * torch.randn(2, 256, 3, generator=generator, dtype=torch.float64)
    units = sample.new_tensor([2.0, 5.0])
    learner = Normalised(random_network(sample, [6, 6, 2], generator), units, sample, affine=True)
    with torch.no_grad():
        for tensor in learner.parameters():
            tensor.normal_(generator=generator)
        pairs = [
            *zip(learner.weights, learner.biases, strict=True),
            *zip(learner.gains, learner.offsets, strict=True),
        ]
        values = batch
        for index, (layer, affine) in enumerate(zip(pairs[:3], pairs[3:], strict=True)):
            values = torch.nn.functional.batch_norm(
                values.tanh() if index else values, None, None, *affine, True, eps=1e-3 if index else 1e-12
            )
            values = torch.nn.functional.linear(values, *layer)
        torch.testing.assert_close(learner.folded(batch)(batch), values * units)
        learner.measure(batch)
        reset = Normalised(learner.folded(), units, sample / 2, affine=False)
        torch.testing.assert_close(reset.folded()(batch), values * units)
