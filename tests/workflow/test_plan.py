import math

import pytest

from osmhedge.files.books.book_writer import write_book
from osmhedge.files.markets.market_writer import write_market
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.inputs import limits
from osmhedge.inputs.errors import InputError
from osmhedge.reference.exact import exact_pricer
from osmhedge.workflow import stages
from osmhedge.workflow.plan import prepare
from osmhedge.workflow.settings.bundle import BUNDLE
from osmhedge.workflow.settings.composition import compose, read_params

EXPERIMENTS = sorted(file.stem for file in (BUNDLE / "conf" / "experiment").glob("*.yaml"))
SOLVERS = sorted(file.stem for file in (BUNDLE / "conf" / "solver").glob("*.yaml"))


def test_the_hedge_section_has_every_setting_at_its_default():
    assert list(compose().values["hedge"]) == list(HedgeSettings.model_fields)
    assert prepare().hedge == HedgeSettings()


def test_params_yaml_is_what_make_params_writes():
    assert read_params(BUNDLE / "params.yaml") == compose().values


def test_a_hand_edit_of_params_reads_exponents_as_numbers(tmp_path):
    (tmp_path / "params.yaml").write_text("hedge: {ridge: 1e-3}")
    assert read_params(tmp_path / "params.yaml") == {"hedge": {"ridge": 0.001}}
    (tmp_path / "params.yaml").write_text("hedge: {ridge: ")
    with pytest.raises(InputError, match=r"params\.yaml cannot be read"):
        read_params(tmp_path / "params.yaml")


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_in_conf_is_the_python_solver_of_that_name(name):
    assert stages.solver_of(prepare([f"solver={name}"]).config) == stages.api.SOLVERS[name]()


def test_the_example_is_found_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plan = prepare(["seed=3", "tracking.enabled=false"])
    assert (len(plan.book.trades), len(plan.market.assets), plan.notes) == (10, 5, ())
    assert plan.name == "seed=3 (book)"


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_an_experiment_builds_what_files_do(name, tmp_path):
    plan = prepare([f"experiment={name}"])
    write_book(plan.book, tmp_path / "book.csv")
    write_market(plan.market, tmp_path / "market.yaml")
    again = prepare([], tmp_path / "book.csv", tmp_path / "market.yaml")
    assert (again.book, again.market) == (plan.book, plan.market)
    assert all((BUNDLE / section["file"]).is_file() for section in (plan.config.book, plan.config.market))


@pytest.mark.parametrize(
    "overrides",
    [
        ["experiment=call"],
        ["experiment=heston", "hedge.stress_paths=16"],
        ["experiment=geometric", "market.assets=3", "book.exercise=2"],
        ["experiment=max_call", "market.assets=2", "book.exercise=2"],
        [
            "experiment=portfolio_case2",
            "market.assets=4",
            "market.vol=0.2",
            "market.drift=0.1",
            "book.exercise=2",
        ],
    ],
    ids=lambda overrides: overrides[0],
)
def test_an_experiment_trains_and_hedges(overrides, quick):
    plan = prepare([*quick, *overrides, "parallel.workers=1", "bounds=false"])
    result = stages.hedge(plan, stages.train(plan, False), stages.simulate(plan), False)
    assert result.pnl.shape == (len(plan.hedge.strategy_names(plan.market)), 2, 256)
    assert 0 < result.relative_pnl[0, 1].std() < 2


@pytest.mark.parametrize(
    ("overrides", "price"),
    [(["market.assets=20"], 10.0264), (["market.assets=50", "market.vol=0.75", "book.exercise=1"], 25.0310)],
)
def test_example_2_has_its_known_price(overrides, price):
    plan = prepare(["experiment=geometric", *overrides])
    quote = exact_pricer(plan.book, plan.market).greeks(0, [[100] * len(plan.market.assets)])
    assert math.isclose(quote.price[0, 0], price, rel_tol=2e-4)


def test_example_2_hedges_with_puts_of_its_own_strike():
    assert prepare(["experiment=geometric", "book.strike=90"]).hedge.instrument_strike == 90


def test_example_3_is_the_papers_third_case():
    plan = prepare(["experiment=portfolio_case3"])
    counts = dict(enumerate((trade.exercise for trade in plan.book.trades), 1))
    assert [counts[j] for j in (1, 2, 3, 4, 5, 7, 9, 10, 15, 16, 17, 19, 20, 25)] == [
        *(20, 5, 2, 1, 10),
        *(5, 10, 100, 100, 2, 20, 20, 100, 100),
    ]
    assert [trade.strike for trade in plan.book.trades[:6]] == [100, 120, 80, None, 50, 150]
    assert plan.book.trades[2].underlyings == plan.market.names[10:]
    assert [(a.vol, a.drift) for a in plan.market.assets[::19]] == [(0.4, 0.2), (0.1, 0.01)]


def test_a_model_too_large_for_the_machine_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 2**30)
    with pytest.raises(InputError, match=r"Lower grid\.steps"):
        prepare(["experiment=portfolio_case1", "grid.steps=10000"])


def test_a_baseline_runs_the_example_without_its_barrier_and_note():
    whole, plain = prepare([]), prepare(["solver=rdbdp"])
    assert plain.book.trades == whole.book.trades[:-2]
    assert "phoenix" in plain.notes[-1]
