"""From a config to checked inputs. Importing it does not import torch."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from inspect import signature
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate
from omegaconf import OmegaConf

from osmhedge.calibration.smiles.reach import beyond_the_quotes
from osmhedge.files.books.book import book_table, read_book
from osmhedge.files.markets.market import market_dependencies, read_market
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.inputs.book import Book, Trade
from osmhedge.inputs.checks import check_book
from osmhedge.inputs.errors import InputError, Notify, listing, show, to_stderr
from osmhedge.inputs.limits import check_memory
from osmhedge.inputs.market import Market
from osmhedge.workflow.settings.bundle import BUNDLE
from osmhedge.workflow.settings.composition import Composition, compose, escaped, key_of, reason
from osmhedge.workflow.settings.hedge import MARKET_SUFFIXES, read_settings
from osmhedge.workflow.settings.project import Project
from osmhedge.workflow.settings.schema import BookFile, Config, MarketFile, flattened, section

_NOT_IN_NAMES = (
    "tracking",
    "trainer",
    "callbacks",
    "hparams_search",
    "cache",
    "parallel",
    "hydra",
    "experiment",
    "inputs",
    "book.file",
    "market.file",
)

File = str | Path | None


@dataclass(frozen=True)
class Plan:
    """All that one run needs, checked."""

    config: Config
    book: Book
    market: Market
    hedge: HedgeSettings
    name: str
    """The run's name. The overrides come before the book's name, as MLflow's list shows only the start."""
    notes: tuple[str, ...]
    """The notices that were given while the files were read."""
    choices: Mapping[str, str] = field(default_factory=dict)
    """The option that each config group took, where that is known."""
    for_today: bool = False
    """Whether it is a mark, which gives only today's tables and a model for today."""
    start: Path | None = None
    """The results of an earlier day, to start from."""

    @property
    def inputs(self) -> list[Path]:
        return list(input_files(self.config))

    @classmethod
    def of(cls, values: Mapping[str, Any], labels: Sequence[str] = (), notify: Notify = to_stderr) -> "Plan":
        """Check a composed config, and read its files. The `labels` become part of the run's name."""
        notes: list[str] = []

        def note(text: str) -> None:
            notes.append(text)
            notify(text)

        config = Config.of(values)
        # An oversized book is refused before the market is read, since its smiles take time to fit.
        file = None if "_target_" in config.book else section(BookFile, "book", config.book)
        table = None if file is None else book_table(file.file, note)
        market = _market(config.market, note)
        faults: list[str] = []
        try:
            if file is None or table is None:
                book = check_book(build("book", config.book, market), market)
            else:
                book = read_book(table, market, ignore_columns=file.ignore_columns)
        except InputError as error:
            faults += error.faults
        try:
            hedge = read_settings(config.hedge, market, note)
        except InputError as error:
            faults += error.faults
        if faults:
            raise InputError(*faults)
        book = _for_the_solver(book, config, note)
        hedge.check(book, market)
        for notice in beyond_the_quotes(book, market):
            note(notice)
        _check_size(book, market, config.grid.steps)
        title = Path(str(config.book.get("file", "book"))).stem
        name = f"{' '.join(labels)} ({title})" if labels else title
        return cls(config, book, market, hedge, name, tuple(notes))


def input_files(config: Config, groups: Sequence[str] = ("book", "market", "hedge")) -> Iterator[Path]:
    """Every file that a setting names, and those that a market file among them names in turn."""
    for name in groups:
        for key, value in flattened(group := getattr(config, name)).items():
            is_placeholder = key == "file" and "_target_" in group
            # Unlike Path's own, this test takes text that is too long for a file's name.
            if isinstance(value, str) and os.path.isfile(value) and not is_placeholder:  # noqa: PTH113
                is_market = (name, key) == ("market", "file") or value.lower().endswith(MARKET_SUFFIXES)
                yield from market_dependencies(value) if is_market else [Path(value)]


def prepare(
    overrides: Sequence[str] = (),
    book: File = None,
    market: File = None,
    notify: Notify = to_stderr,
    project: Project = Project(),
) -> Plan:
    """The plan of `osmhedge run` with these overrides and files."""
    composition = compose(overrides, project)
    choose_files(composition, project, book, market)
    return plan_of(composition, overrides, notify)


def plan_of(composition: Composition, named: Sequence[str], notify: Notify = to_stderr) -> Plan:
    """The plan of a composed job, whose run is named after the overrides in `named`."""
    chosen = composition.hydra.runtime.choices.items()
    choices = {group: name for group, name in chosen if name and not group.startswith("hydra/")}
    return replace(Plan.of(composition.values, labels(named), notify), choices=choices)


def choose_files(composition: Composition, project: Project, book: File, market: File) -> None:
    """Set `book.file` and `market.file` to the given files, or else to where the project's files are."""
    require_both(book, market)
    keys = set(map(key_of, composition.overrides))
    for name, file in (("book", book), ("market", market)):
        entries = composition.values.get(name)
        if not isinstance(entries, dict):
            continue
        is_overridden = "_target_" in entries or f"{name}.file" in keys
        if file is not None and is_overridden:
            raise InputError(
                f"--{name} is given, and the overrides choose a {name} too; expected one of them"
            )
        if file is None and not is_overridden and "file" in entries and "inputs" not in keys:
            file = project.locate(str(entries["file"]))
        if file is not None:
            entries["file"] = str(file)
            OmegaConf.update(composition.job, f"{name}.file", escaped(file), force_add=True)


def results_in(folder: Path | None) -> Path | None:
    """The folder of results that --from names. The model within it may be named instead."""
    if folder is None or (folder / "model" / "model.json").is_file():
        return folder
    if folder.name == "model" and (folder / "model.json").is_file():
        return folder.parent
    raise InputError(
        f"--from is {folder}, which has no model/model.json; expected the --out of an earlier run"
    )


def require_both(book: File, market: File) -> None:
    if (book is None) != (market is None):
        raise InputError("--book and --market go together; give both, or neither for the example")


def labels(overrides: Sequence[str]) -> list[str]:
    """The overrides that belong in a run's name, without the names of their sections."""
    kept = (override for override in overrides if not key_of(override).startswith(_NOT_IN_NAMES))
    return [re.sub(r"^\+*\w+\.", "", override) for override in kept]


def build(name: str, entries: Mapping[str, Any], *leading: Any) -> Any:
    """Call a section's `_target_` with its other entries. Unlike Hydra's call, it lets an InputError pass."""
    path = entries.get("_target_")
    try:
        accepted = signature(get_object(str(path)))
    except (ImportError, ValueError, TypeError):
        raise InputError(
            f"{name}._target_ is {show(path)}; expected an importable class or function"
        ) from None
    call = instantiated(name, {key: x for key, x in entries.items() if key != "file"} | {"_partial_": True})
    try:
        accepted.bind(*leading, *call.args, **call.keywords)
    except TypeError as error:
        raise InputError(f"{name}: {error}; its settings are {listing(accepted.parameters)}") from None
    return call(*leading)


def instantiated(name: str, entries: Mapping[str, Any]) -> Any:
    """Hydra's own `instantiate`, with its errors in plain words."""
    try:
        return instantiate(entries, _convert_="all")
    except InstantiationException as error:
        raise InputError(f"{name} cannot be built: {reason(error)}") from None


def _market(entries: Mapping[str, Any], notify: Notify) -> Market:
    if "_target_" in entries:
        return build("market", entries)
    source = section(MarketFile, "market", entries)
    return read_market(source.file, repair_correlation=source.repair_correlation, notify=notify)


def _for_the_solver(book: Book, config: Config, notify: Notify) -> Book:
    """The example runs under every solver, though the baselines take only its plain options."""
    is_example = config.book.get("file") == str(BUNDLE / "examples" / "book.csv")
    if not is_example or not _is_baseline(config.solver):
        return book
    others = [trade.id for trade in book.trades if type(trade) is not Trade]
    notify(f"Left {listing(others)} out of the example, as the baselines take no barrier or note.")
    return Book(trade for trade in book.trades if trade.id not in others)


def _is_baseline(solver: Mapping[str, Any]) -> bool:
    """Whether the solver learns the whole book at once. Looking its class up imports torch."""
    with suppress(ImportError, ValueError):  # Building the solver will refuse it.
        return getattr(get_object(str(solver.get("_target_"))), "whole_book", False)
    return False


def _check_size(book: Book, market: Market, steps: int) -> None:
    """Refuse a model too large for memory. Each trade's date takes 8 kB, and 512 bytes an underlying."""
    sizes = (
        (steps + _exercise_count(trade.exercise))
        * (2**13 + 2**9 * len(market.assets if trade.underlyings == "all" else trade.underlyings))
        for trade in book.trades
    )
    work = f"A model of {len(book.trades):,} trades at {steps:,} steps"
    check_memory(sum(sizes), work, "Lower grid.steps, or split the book.")


def _exercise_count(exercise: str | int | tuple[float, ...]) -> int:
    return 0 if isinstance(exercise, str) else exercise if isinstance(exercise, int) else len(exercise)
