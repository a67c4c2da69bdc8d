from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as lightning
import safetensors.torch
import torch
from pytorch_lightning.loggers import CSVLogger

from osmhedge import Asset, Book, InputError, Market, Trade, train
from osmhedge.training.dense.paper import PaperSolver
from osmhedge.training.failure import TrainingStopped
from osmhedge.training.fast import FastSolver
from osmhedge.training.journal import Journal, Relay
from osmhedge.training.recipe import Recipe, simulate_book
from osmhedge.workflow.parallel import LocalProcesses

MARKET = Market(
    rate=0.04,
    assets=[Asset(name="A", spot=100, vol=0.25, dividend=0.02), Asset(name="B", spot=90, vol=0.4)],
    correlation=0.3,
)
PUT = Trade(id="put", payoff="vanilla", type="put", underlyings=["A"], strike=100, maturity=1, exercise=3)
BEST = Trade(id="best", payoff="max", type="call", underlyings=["A", "B"], strike=100, maturity=1, exercise=3)
TINY = FastSolver(width=8, points=256, iterations=1, evaluations=4096)
TINY_PAPER = PaperSolver(layers=1, width=4, batch=16, first_iterations=8, iterations=8)
TERMS = ["loss_price", "loss_delta", "loss_gamma"]


def quick(trades, **options):
    return train(trades, MARKET, **{"steps": 3, "solver": TINY, "progress": False, **options})


def gammas(pricer):
    return pricer.greeks(0.4, [[95.0, 97.0]]).gamma


class Watcher(lightning.Callback):
    def __init__(self, stop_at=None):
        self.seen, self.stop_at = [], stop_at

    def on_train_batch_end(self, trainer, *_):
        self.seen.append({key: float(value) for key, value in trainer.callback_metrics.items()})
        trainer.should_stop = trainer.current_epoch == self.stop_at


@pytest.mark.parametrize("trade", [PUT, BEST], ids=["one index", "general"])
def test_a_callback_sees_the_terms_of_the_loss_that_the_model_records(trade):
    watcher = Watcher()
    pricer = quick([trade], callbacks=[watcher])
    last = {round(step["date"], 5): step for step in watcher.seen}
    recorded = {round(fit.time, 5): fit.loss for fit in pricer.evidence[0].fits}
    assert last.keys() >= recorded.keys()
    for date, loss in recorded.items():
        assert all(last[date][term] > 0 for term in TERMS)
        # The recorded loss has the ridge's penalty too.
        assert 0.5 * loss < sum(last[date][term] for term in TERMS) < 1.001 * loss
    assert np.array_equal(gammas(pricer), gammas(quick([trade])))


@pytest.mark.parametrize(
    ("trade", "solver", "kind"),
    [(PUT, TINY, "GaussNewton"), (BEST, TINY, "DampedGaussNewton"), (PUT, TINY_PAPER, "Adam")],
    ids=["one index", "general", "baseline"],
)
def test_a_callback_sees_the_optimizer_move_the_parameters(trade, solver, kind):
    moved, kinds, logged = [], set(), set()

    class Inspector(lightning.Callback):
        def on_train_batch_start(self, trainer, module, *_):
            self.before = [x.detach().clone() for x in module.parameters()]

        def on_train_batch_end(self, trainer, module, *_):
            (optimizer,) = trainer.optimizers
            assert {*map(id, optimizer.param_groups[0]["params"])} == {*map(id, module.parameters())}
            pairs = zip(self.before, module.parameters(), strict=True)
            moved.append((trainer.current_epoch, any(not torch.equal(*pair) for pair in pairs)))
            kinds.add(type(optimizer).__name__)
            logged.update(trainer.callback_metrics)

    quick([trade], solver=solver, bounds=False, callbacks=[Inspector()])
    assert {epoch for epoch, has_moved in moved if has_moved} == {epoch for epoch, _ in moved}
    assert kinds == {kind} and logged >= {"loss", "loss_price", "loss_delta", "date"}


@pytest.mark.parametrize("trade", [PUT, BEST], ids=["one index", "general"])
def test_the_model_keeps_the_modules_parameters(trade):
    class Doubler(lightning.Callback):
        def on_train_epoch_end(self, trainer, module):
            if trainer.callback_metrics["date"] == 0:
                module.networks.output.data *= 2

    once = {"solver": replace(TINY, trainings=1), "bounds": False}  # A doubled price is trained again.
    plain, doubled = (quick([trade], callbacks=x, **once).evidence[0] for x in ([], [Doubler()]))
    assert doubled.network_price == pytest.approx(2 * plain.network_price)


@pytest.mark.parametrize(
    ("trade", "steps", "validates_all"),
    [(PUT.model_copy(update={"exercise": "american"}), 100, False), (BEST, 4, True)],
    ids=["one index", "general"],
)
def test_the_model_keeps_the_validation_steps_residuals(trade, steps, validates_all):
    validated = {}

    class Reader(lightning.Callback):
        def on_validation_end(self, trainer, module):
            date, residual = (float(trainer.callback_metrics[key]) for key in ("date", "residual"))
            validated[round(date, 5)] = residual

    fits = quick([trade], steps=steps, bounds=False, callbacks=[Reader()]).evidence[0].fits
    kept = {round(fit.time, 5): fit.residual for fit in fits}
    shared = sorted(validated.keys() & kept.keys())
    assert len(shared) >= 4 and (len(shared) == len(kept)) == validates_all
    assert all(residual > 0 for residual in kept.values())
    assert [validated[date] for date in shared] == pytest.approx([kept[date] for date in shared], rel=1e-4)


def test_a_model_checkpoint_holds_a_dates_parameters(tmp_path):
    quick([BEST], bounds=False, callbacks=[lightning.callbacks.ModelCheckpoint(tmp_path)])
    (saved,) = (torch.load(path, weights_only=False) for path in tmp_path.glob("*.ckpt"))
    assert len(saved["state_dict"]["networks.hidden"]) == 13


def test_a_logger_gets_each_step_once_from_worker_processes(tmp_path):
    tables = []
    for name, mapper in (("alone", map), ("workers", LocalProcesses(2))):
        quick([PUT, BEST], logger=(logger := CSVLogger(tmp_path, name)), mapper=mapper)
        table = pd.read_csv(f"{logger.log_dir}/metrics.csv").melt("step").dropna()
        tables.append(table.sort_values(["variable", "step"], ignore_index=True))
    assert {*tables[1]["variable"]} == {
        f"{x}/{key}" for x in ("put", "best") for key in [*TERMS, "loss", "residual", "date"]
    }
    assert not tables[1][~tables[1]["variable"].str.endswith("date")].duplicated(["variable", "step"]).any()
    pd.testing.assert_frame_equal(*tables)


def test_a_relay_passes_on_whole_lines_and_then_the_rest(tmp_path):
    class Logger(list):
        def log_metrics(self, metrics, step):
            self.append((step, metrics))

        def save(self):
            pass

    journal, logger = Journal(tmp_path / "job"), Logger()
    relay = Relay(journal.path, "a", logger)
    relay.catch_up()
    journal.add(0, {"loss": 1.0})
    with journal.path.open("a") as file:
        file.write('[1, {"lo')
    relay.catch_up()
    assert logger == [(0, {"a/loss": 1.0})]
    relay.finish([*journal.entries, (1, {"loss": 0.5})])
    assert logger == [(0, {"a/loss": 1.0}), (1, {"a/loss": 0.5})]


def test_a_baseline_logs_its_two_losses_at_the_interval_asked_for():
    steps = defaultdict(list)

    class Logger(CSVLogger):
        def log_metrics(self, metrics, step=None):
            for key in metrics:
                steps[key].append(step)

        def save(self):
            pass

    quick(
        [PUT], solver=TINY_PAPER, steps=3, bounds=False, logger=Logger("."), trainer={"log_every_n_steps": 4}
    )
    assert (steps["put/loss_delta"][:3], steps["put/loss_price"][:3]) == ([3, 7, 11], [11, 15, 27])


def test_a_fit_that_is_stopped_within_a_date_keeps_only_whole_dates(tmp_path):
    with pytest.raises(TrainingStopped, match="stopped the training of 'best' after"):
        quick([BEST], callbacks=[Watcher(stop_at=1)], cache=tmp_path)
    assert list(tmp_path.rglob("date-0"))
    assert np.array_equal(gammas(quick([BEST], cache=tmp_path)), gammas(quick([BEST])))


def test_an_option_of_the_trainer_that_the_solver_sets_is_refused():
    with pytest.raises(InputError, match="trainer has 'max_epochs'"):
        quick([PUT], trainer={"max_epochs": 3})


@pytest.mark.parametrize("trade", [PUT, BEST], ids=["one index", "general"])
def test_training_uses_the_simulated_states_whatever_else_was_simulated(trade, tmp_path):
    (folder := tmp_path / "states").mkdir()
    recipe = Recipe(MARKET, TINY, 3, 0, torch.device("cpu"), True, None, None, states=folder)
    simulate_book(Book(trades=[PUT, BEST]), recipe)
    drawn, stored = quick([trade]), quick([trade], states=folder, cache=tmp_path / "cache")
    assert np.array_equal(gammas(drawn), gammas(stored))
    file = recipe.states_file(trade)
    safetensors.torch.save_file({t: 0.9 * x for t, x in safetensors.torch.load_file(file).items()}, file)
    assert not np.array_equal(gammas(drawn), gammas(quick([trade], states=folder, cache=tmp_path / "cache")))
