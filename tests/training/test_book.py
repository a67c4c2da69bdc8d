"""Seeds, the cache, and resuming."""

from dataclasses import asdict, replace

import numpy as np
import pytest
from samples import ASSETS, MARKET, TINY, option, today, train

import osmhedge
from osmhedge import FastSolver, InputError
from osmhedge.api import SOLVERS
from osmhedge.training import trainer
from osmhedge.training.cache import Cache
from osmhedge.workflow.plan import build, prepare

PUT = option(id="put", exercise=2)
BEST = option("max", "call", "A|B|C", id="best")


def quick(trades, market=MARKET, **options):
    return train(trades, market, **{"steps": 3, "solver": TINY, **options})


@pytest.fixture
def trained(monkeypatch):
    """The ids of the trades that are trained, as they are."""
    names, induce = [], trainer.induce

    def recording(scheme, ids, *rest):
        names.extend(ids)
        induce(scheme, ids, *rest)

    monkeypatch.setattr(trainer, "induce", recording)
    return names


def test_a_trades_numbers_depend_on_the_seed_and_on_no_other_trade():
    alone, together = today(quick(BEST)), today(quick([PUT, BEST]))
    assert np.array_equal(alone.gamma[:, 0], together.gamma[:, 1])
    assert not np.array_equal(alone.gamma, today(quick(BEST, seed=1)).gamma)


def test_only_what_is_new_is_trained(trained, tmp_path):
    first = today(quick([PUT, BEST], cache=tmp_path))
    renamed = [trade.model_copy(update={"id": trade.id + "2", "quantity": 7.0}) for trade in (BEST, PUT)]
    moved = MARKET.model_copy(update={"assets": (*ASSETS[:3], ASSETS[3].model_copy(update={"spot": 50.0}))})
    trained.clear()
    second = today(quick([*renamed, option(id="new", strike=90)], moved, cache=tmp_path))
    assert trained == ["new"]
    assert np.array_equal(second.price[0, [1, 0]], first.price[0])

    cache = Cache(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    assert sorted(entry.description.split(":")[0] for entry in cache.entries()) == ["best", "new", "put"]
    assert cache.clear() == 3
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"steps": 2},
        {"bounds": False},
        {"solver": replace(TINY, width=9)},
        {"market": MARKET.model_copy(update={"rate": 0.03})},
        {
            "market": MARKET.model_copy(
                update={"assets": (ASSETS[0].model_copy(update={"vol": 0.3}), *ASSETS[1:])}
            )
        },
    ],
)
def test_whatever_changes_the_result_trains_again(change, trained, tmp_path):
    quick(PUT, cache=tmp_path)
    quick(PUT, cache=tmp_path, **change)
    assert trained == ["put", "put"]


def test_two_functions_of_one_name_do_not_share_networks(tmp_path):
    trade = osmhedge.Trade(id="own", payoff="f", underlyings="A", maturity=1)
    one, two = (
        today(quick(trade, cache=tmp_path, payoffs={"f": lambda s, k=k: k * s[:, 0]})) for k in (1, 2)
    )
    assert two.price == pytest.approx(2 * one.price, rel=1e-3)


def test_an_interrupted_run_resumes_to_the_same_bytes_even_past_a_damaged_date(tmp_path, monkeypatch):
    keep, kept = Cache.keep_date, []

    def keep_then_interrupt(self, key, index, result):
        keep(self, key, index, result)
        kept.append(index)
        if len(kept) == 5:
            raise KeyboardInterrupt

    monkeypatch.setattr(Cache, "keep_date", keep_then_interrupt)
    with pytest.raises(KeyboardInterrupt):
        quick(BEST, cache=tmp_path / "cache")
    (entry,) = Cache(tmp_path / "cache").entries()
    assert (entry.complete, entry.dates) == (False, 5)
    (last,) = tmp_path.glob("cache/*/date-4")
    last.write_bytes(last.read_bytes()[:-1])

    quick(BEST, cache=tmp_path / "cache").save(tmp_path / "resumed")
    assert kept[5] == 4
    quick(BEST).save(tmp_path / "unbroken")
    assert (tmp_path / "resumed/model.json").read_text() == (tmp_path / "unbroken/model.json").read_text()


def test_a_cache_that_cannot_be_written_costs_no_result(tmp_path):
    (tmp_path / "file").touch()
    assert np.array_equal(today(quick(PUT, cache=tmp_path / "file")).price, today(quick(PUT)).price)


def test_the_progress_bar_shows_the_time_left(capsys):
    osmhedge.train([PUT], MARKET, steps=2, solver=TINY)
    assert "Training 1 trade on the CPU: 100%" in (shown := capsys.readouterr().err)
    assert "left" in shown


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solvers_name_means_the_same_in_python_and_in_the_config(name):
    assert asdict(build("solver", prepare([f"solver={name}"]).config.solver)) == asdict(SOLVERS[name]())


def test_bad_settings_are_refused():
    with pytest.raises(InputError, match=r"solver\.width is 0.*\n.*solver\.theta is 2"):
        FastSolver(width=0, theta=2)
    with pytest.raises(InputError, match="Did you mean 'fast'"):
        quick(PUT, solver="fats")
    with pytest.raises(InputError, match="steps is 0"):
        quick(PUT, steps=0)
