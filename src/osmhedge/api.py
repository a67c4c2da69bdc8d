"""Training from Python."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from osmhedge.calibration.smiles.reach import beyond_the_quotes
from osmhedge.contracts.payoffs import PayoffFunction
from osmhedge.files.books.book import book_table, read_book
from osmhedge.files.markets.market import read_market
from osmhedge.files.tables.table import Table
from osmhedge.inputs.book import Book, Trade
from osmhedge.inputs.checks import check_book
from osmhedge.inputs.errors import InputError, choices, show, to_stderr
from osmhedge.inputs.limits import MAX_DATES
from osmhedge.inputs.market import Market
from osmhedge.markets.drivers import DriverFunction
from osmhedge.pricing.pricer import Pricer
from osmhedge.pricing.storage import TrainedPricer
from osmhedge.runtime.devices import resolve_device
from osmhedge.runtime.jobs import Mapper, serial
from osmhedge.training.cache import Cache
from osmhedge.training.dense.chen_wan import ChenWanSolver
from osmhedge.training.dense.paper import PaperSolver
from osmhedge.training.dense.rdbdp import RdbdpSolver
from osmhedge.training.fast import FastSolver, accurate_solver
from osmhedge.training.jobs import train_book
from osmhedge.training.placement import training_device
from osmhedge.training.recipe import Recipe
from osmhedge.training.solver import Solver
from osmhedge.training.start import starts_in

SOLVERS: dict[str, Callable[[], Solver]] = {
    "fast": FastSolver,
    "accurate": accurate_solver,
    "paper": PaperSolver,
    "rdbdp": RdbdpSolver,
    "chen_wan": ChenWanSolver,
}
_TRAINER_OPTIONS = ("log_every_n_steps", "max_time", "profiler", "detect_anomaly")
"""The solver sets the others: an epoch is a date, and a trade is fitted on one device."""


def train(
    book: Book | Iterable[Trade] | str | Path,
    market: Market | str | Path,
    *,
    solver: str | Solver = "fast",
    steps: int = 100,
    seed: int = 0,
    device: str = "auto",
    payoffs: Mapping[str, PayoffFunction] | None = None,
    driver: DriverFunction | None = None,
    bounds: bool = True,
    cache: str | Path | None = None,
    progress: bool = True,
    mapper: Mapper = serial,
    ignore_columns: Collection[str] = (),
    callbacks: Iterable[Any] = (),
    logger: Any = None,
    trainer: Mapping[str, Any] | None = None,
    states: Path | None = None,
    for_today: bool = False,
    start: Pricer | None = None,
) -> TrainedPricer:
    """Train a Pricer for a book, from files or Python objects.

    Args:
        solver: fast, accurate, paper, rdbdp or chen_wan, or a solver object with settings of its own.
        steps: time steps up to each trade's maturity.
        payoffs: functions of your own, by the name that trades give as their payoff.
        driver: f(t, x, y, z) of your own, in place of the one that the market's rates imply.
        bounds: whether to bound today's prices, where the driver is linear.
        cache: a folder in which trained trades are kept, and from which a broken run resumes.
        mapper: a function like `map`, to train trades in parallel.
        ignore_columns: columns of a book's file to price without, though they could change the risk.
        callbacks: Lightning callbacks. Each trade, or batch of trades, is one fit, and each date an epoch.
        logger: a Lightning logger, which gets the losses of every fit as `ID/loss_price` and so on.
        trainer: `log_every_n_steps`, `max_time`, `profiler` or `detect_anomaly`, for Lightning's Trainer.
        states: the folder in which the pipeline's `simulate` stage left the training states.
        for_today: whether to do only the work that today's figures need, as `mark` does.
        start: an earlier day's pricer. Trades with the same id and underlyings refit its networks.
    """
    names = tuple(payoffs or ())
    given = book_table(book) if isinstance(book, str | Path) else book
    market = market if isinstance(market, Market) else read_market(market)
    book = (
        read_book(given, market, custom_payoffs=names, ignore_columns=ignore_columns)
        if isinstance(given, Table)
        else given
    )
    book = book if isinstance(book, Book) else Book(trades=list(book))
    book = check_book(book, market, names)
    if type(steps) is not int or not 1 <= steps <= MAX_DATES:
        raise InputError(f"steps is {show(steps)}; expected a whole number from 1 to {MAX_DATES:,}")
    if unknown := [key for key in trainer or () if key not in _TRAINER_OPTIONS]:
        raise InputError(*(f"trainer has {show(key)}; {choices(key, _TRAINER_OPTIONS)}" for key in unknown))
    if not isinstance(solver, Solver):
        if solver not in SOLVERS:
            raise InputError(f"solver is {show(solver)}; {choices(solver, SOLVERS)}")
        solver = SOLVERS[solver]()

    for notice in beyond_the_quotes(book, market):
        to_stderr(notice)
    chosen = resolve_device(training_device(device, book, market, solver))
    options = {**(trainer or {}), "callbacks": tuple(callbacks)}
    settings = (solver, steps, int(seed), chosen, bool(bounds))
    recipe = Recipe(
        market, *settings, payoffs, driver, options, states, for_today, starts_in(start, book, market)
    )
    with TemporaryDirectory(prefix="osmhedge-") as folder, _finalised(logger):
        scratch = Cache(Path(folder))
        kept = scratch if cache is None else Cache(Path(cache).resolve())
        records = train_book(book, recipe, kept, scratch, mapper, progress, logger or None)
    return TrainedPricer(book, market, records, payoffs, str(chosen))


def mark(
    book: Book | Iterable[Trade] | str | Path,
    market: Market | str | Path,
    start: Pricer | None = None,
    **options: Any,
) -> TrainedPricer:
    """A Pricer for today alone, which takes far less work than `train`, and all its options.

    It gives prices, Greeks and sensitivities at time 0. Asked for a later time, it raises `InputError`.
    """
    return train(book, market, for_today=True, start=start, **options)


@contextmanager
def _finalised(logger: Any) -> Iterator[None]:
    """End a logger's run once for the whole book. A Trainer would end it after each fit."""
    status = "failed"
    try:
        yield
        status = "success"
    finally:
        if logger:
            logger.finalize(status)
