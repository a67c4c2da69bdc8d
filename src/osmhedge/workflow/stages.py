"""The four stages, which `dvc repro`, `osmhedge run` and sweeps share."""

import json
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from osmhedge import api
from osmhedge.files.tables.output import write_table
from osmhedge.hedging.backtest import backtest, backtest_device
from osmhedge.hedging.result import BacktestResult
from osmhedge.hedging.risk import risk_table, trading_table
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.simulation.open_trades import gross_premium
from osmhedge.hedging.worlds.stress import stressed
from osmhedge.inputs.book import Book
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.market import Market
from osmhedge.pricing.pricer import Pricer
from osmhedge.pricing.storage import TrainedPricer, load
from osmhedge.report.tables import price_tables
from osmhedge.report.warnings import backtest_warnings
from osmhedge.risks.note_odds import note_odds, note_tables
from osmhedge.risks.table import sensitivities
from osmhedge.runtime.devices import one_thread, resolve_device
from osmhedge.runtime.jobs import Job, Mapper, Result
from osmhedge.training.cache import Cache
from osmhedge.training.placement import training_device
from osmhedge.training.recipe import Recipe, simulate_book
from osmhedge.training.solver import Solver
from osmhedge.workflow.evaluation import Evaluation
from osmhedge.workflow.parallel import DaskCluster, LocalProcesses, can_fork, open_mapper
from osmhedge.workflow.plan import Plan, build, instantiated
from osmhedge.workflow.settings.composition import to_yaml
from osmhedge.workflow.settings.schema import Config

_HEADLINE_MEASURES = ("mean", "variance", "var95", "es99")
_FEW_TRADES = 16


def simulate(plan: Plan) -> Scenarios:
    return Scenarios.of(plan.book, plan.market, plan.hedge, plan.config.grid.steps, plan.config.seed)


def simulate_states(plan: Plan, folder: Path) -> None:
    """Fill `folder` with the states that `train` would otherwise draw."""
    config, cpu = plan.config, resolve_device("cpu")
    settings = (solver_of(config), config.grid.steps, config.seed, cpu, config.bounds)
    simulate_book(plan.book, Recipe(plan.market, *settings, None, None, states=folder))


def train(plan: Plan, progress: bool = True, logger: Any = None, states: Path | None = None) -> TrainedPricer:
    start = None if plan.start is None else load(plan.start / "model")
    options = {"progress": progress, "logger": logger, "states": states, "for_today": plan.for_today}
    return train_book(plan.config, plan.market, plan.book, True, start=start, **options)


def hedge(plan: Plan, pricer: Pricer, scenarios: Scenarios, progress: bool = True) -> BacktestResult:
    config = plan.config
    instruments = lru_cache(partial(train_book, config, plan.market, bounds=False, progress=progress))
    device = backtest_device(config.device, scenarios)
    with open_mapper(config.parallel, device) as mapper:
        run = partial(backtest, pricer, device=_local_device(config, device), train=instruments)
        result = run(plan.hedge.with_cost_aware(plan.market), scenarios, mapper=mapper, progress=progress)
        # A stress has few paths, so each is one local job. A fork inherits any options that were trained.
        if isinstance(mapper, LocalProcesses) and can_fork():
            return stressed(result, scenarios, partial(run, progress=False), mapper)
        return stressed(result, scenarios, partial(run, mapper=mapper, progress=progress and "Stress"))


def evaluate(plan: Plan, pricer: Pricer, result: BacktestResult | None, folder: Path) -> Evaluation:
    """Write the tables, the metrics and any report into `folder`."""
    with one_thread():
        risks = _sensitivities(plan, pricer)
        odds = note_odds(pricer)
        tables = {
            **price_tables(pricer),
            **note_tables(odds),
            "losses": _losses(pricer),
            "sensitivities": risks,
            **_smile_fits(pricer.market),
        }
        if result is not None:
            tables |= {"risk": risk_table(result), "trading": trading_table(result)}
        if not plan.for_today:
            from osmhedge.report.run import write_run_report  # Its libraries take seconds to import.

            write_run_report(pricer, result, folder, plan.notes, odds, risks)
    for name, table in tables.items():
        write_table(table, folder / f"{name}.csv")
    warnings = [
        f"{name}: {text}" for name, e in zip(pricer.ids, pricer.evidence, strict=True) for text in e.warnings
    ]
    warnings += [] if result is None else [f"Backtest: {text}" for text in backtest_warnings(result)]
    evaluation = Evaluation(tables, _book_figures(pricer, tables["prices"]), tuple(warnings))
    (folder / "metrics.json").write_text(json.dumps(_headlines(evaluation), indent=1), encoding="utf-8")
    (folder / "settings.yaml").write_text(to_yaml(plan.config.shareable()), encoding="utf-8")
    return evaluation


def train_book(
    config: Config, market: Market, book: Book, bounds: bool = True, **options: Any
) -> TrainedPricer:
    """Train any book, the user's or one of hedge instruments, as the config and `api.train`'s options say."""
    solver = solver_of(config)
    device = training_device(config.device, book, market, solver)
    with open_mapper(config.parallel, device) as mapper:
        cache = Cache(config.cache.folder)
        if isinstance(mapper, DaskCluster) and mapper.device != "cpu":
            cache = cache.of_remote_gpus
        return api.train(
            book,
            market,
            solver=solver,
            steps=config.grid.steps,
            seed=config.seed,
            device=_local_device(config, device),
            bounds=bounds and config.bounds,
            cache=cache.folder if config.cache.enabled else None,
            mapper=partial(_with_lightning, mapper),
            callbacks=callbacks_of(config),
            trainer=config.trainer.model_dump(exclude={"accelerator", "devices"}),
            **options,
        )


def solver_of(config: Config) -> Solver:
    solver = build("solver", config.solver)
    if not isinstance(solver, Solver):
        raise InputError(f"solver._target_ is {config.solver['_target_']!r}; expected a subclass of Solver")
    return solver


def callbacks_of(config: Config) -> list[Any]:
    """Build the Lightning callbacks of the config. An entry that is null switches its callback off."""
    entries = {f"callbacks.{name}": entry for name, entry in config.callbacks.items() if entry is not None}
    if faulty := [name for name, x in entries.items() if not (isinstance(x, dict) and "_target_" in x)]:
        raise InputError(
            *(f"{name} has no _target_; expected a Lightning callback's class" for name in faulty)
        )
    return [instantiated(name, entry) for name, entry in entries.items()]


def _local_device(config: Config, device: str) -> str:
    """The device of this process. With a Dask cluster only the workers use `device`, and this the CPU."""
    return device if config.parallel.scheduler is None else "cpu"


def _with_lightning(
    mapper: Mapper, function: Callable[[Job], Result], jobs: Iterable[Job]
) -> Iterator[Result]:
    """Import Lightning once, and only if there is something to train, for forked workers to share."""
    if isinstance(mapper, LocalProcesses) and can_fork():
        import_module("osmhedge.training.induction")
    return mapper(function, jobs)


def _sensitivities(plan: Plan, pricer: Pricer) -> pd.DataFrame:
    """The trades' sensitivities. A few trades are done in this process, sooner than workers would start."""
    if len(pricer.ids) <= _FEW_TRADES or plan.config.parallel.scheduler is not None:
        return sensitivities(pricer)
    with open_mapper(plan.config.parallel, str(pricer.device)) as mapper:
        return sensitivities(pricer, mapper)


def _smile_fits(market: Market) -> dict[str, pd.DataFrame]:
    if not market.smiles:
        return {}
    from osmhedge.calibration.smiles.review import Review

    reviews = Review.all_of(market.assets, market.rate)
    rows = [(x.asset.name, *row, vol) for x in reviews for row, vol in zip(x.rows, x.fit.vols, strict=True)]
    return {"smiles": pd.DataFrame(rows, columns=["asset", "expiry", "strike", "vol", "surface"])}


def _losses(pricer: Pricer) -> pd.DataFrame:
    fits = zip(pricer.ids, pricer.evidence, strict=True)
    rows = [(name, fit.time, fit.loss, fit.residual) for name, evidence in fits for fit in evidence.fits]
    return pd.DataFrame(rows, columns=["id", "time", "loss", "residual"])


def _book_figures(pricer: Pricer, prices: pd.DataFrame) -> dict[str, float]:
    amounts = prices["price"] * [trade.quantity for trade in pricer.book.trades]
    return {"value": float(amounts.sum()), "gross_premium": gross_premium(pricer, amounts.tolist())}


def _headlines(evaluation: Evaluation) -> dict[str, dict]:
    """The contents of metrics.json."""
    metrics: dict[str, dict] = {"book": evaluation.book}
    for row in evaluation.tables.get("risk", pd.DataFrame()).to_dict("records"):
        measures = {measure: row[measure] for measure in _HEADLINE_MEASURES}
        metrics.setdefault(row["strategy"], {})[f"N{row['rebalances']}"] = measures
    return metrics
