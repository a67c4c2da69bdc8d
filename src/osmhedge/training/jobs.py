"""Training a book: independent jobs, each looked up in the cache, resumed or run."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, islice
from pathlib import Path

from tqdm import tqdm

from osmhedge.expectation.problem import Problem
from osmhedge.inputs.book import Book, Trade
from osmhedge.inputs.trade import is_stock
from osmhedge.pricing.record import Tensors, TradeRecord
from osmhedge.runtime.devices import one_thread
from osmhedge.runtime.jobs import Mapper, repeatedly
from osmhedge.training.cache import Cache, key_of
from osmhedge.training.divergence import require_convergence
from osmhedge.training.failure import TrainingFailed
from osmhedge.training.journal import Entry, Journal, Logger, Relay, relaying
from osmhedge.training.recipe import Recipe
from osmhedge.training.solver import Scheme

BATCH = (1024, 50)
"""The most trades in a batch: on a GPU, and on the CPU. It does not depend on the number of workers."""


@dataclass(frozen=True)
class Job:
    recipe: Recipe
    groups: Mapping[str, tuple[Trade, ...]]
    """The trades of each entry in the cache, by its key."""
    cache: Cache
    journals: Path | None = None
    """The folder for its losses, if somebody wants them."""

    @property
    def trades(self) -> list[Trade]:
        return [trade for group in self.groups.values() for trade in group]

    @cached_property
    def key(self) -> str:
        """The key under which the cache keeps the job's finished dates."""
        return next(iter(self.groups)) if len(self.groups) == 1 else key_of(*self.groups)

    @property
    def is_complete(self) -> bool:
        return all(map(self.cache.is_complete, reversed(list(self.groups))))

    def keep_date(self, first: int, index: int, result: Tensors) -> None:
        self.cache.keep_date(self.key, first + index, result)

    def keep(self, records: Sequence[bytes]) -> None:
        left = iter(records)
        for key, group in self.groups.items():
            self.cache.describe(key, _described(group))
            self.cache.keep_records(key, list(islice(left, len(group))))
        if len(self.groups) > 1:
            self.cache.forget(self.key)


def train_book(
    book: Book,
    recipe: Recipe,
    cache: Cache,
    scratch: Cache,
    mapper: Mapper,
    progress: bool,
    logger: Logger | None = None,
) -> list[bytes]:
    """Each trade's record. Work that the cache's keys cannot cover goes to `scratch`."""
    stocks = (trade for trade in book.trades if is_stock(trade.payoff, recipe.payoffs))
    records = {recipe.terms(trade): recipe.stock(trade) for trade in stocks}
    alike: dict[tuple[Cache, Hashable], list[tuple[str, tuple[Trade, ...], list[Problem]]]] = {}
    for group in recipe.groups(book):
        key, store = recipe.key(group), cache if recipe.is_hashable(group) else scratch
        if (kept := store.records(key)) is not None:
            records.update(zip(map(recipe.terms, group), kept, strict=True))
        else:
            problems = recipe.problems(group)
            alike.setdefault((store, recipe.solver.batch_key(problems[0]) or key), []).append(
                (key, group, problems)
            )

    waiting: list[tuple[Job, list[float]]] = []
    journals = None if logger is None else scratch.folder
    for (store, _), entries in alike.items():
        count = math.ceil(len(entries) / BATCH[recipe.device.type == "cpu"])
        for batch in (entries[n::count] for n in range(count)):
            costs = recipe.solver.costs([problem for *_, problems in batch for problem in problems])
            groups = {key: group for key, group, _ in batch}
            waiting.append((Job(recipe.only_for(chain(*groups.values())), groups, store, journals), costs))
    alike.clear()
    waiting.sort(key=lambda item: -sum(item[1]))
    jobs = [job for job, _ in waiting]
    relays = {job.key: Relay(scratch.folder / job.key, _label(job), logger) for job in jobs} if logger else {}
    with _progress_bar(waiting, progress and bool(jobs)), relaying(relays) as finish:
        for job, (trained, losses) in zip(jobs, mapper(run, jobs) if jobs else (), strict=True):
            finish(job.key, losses)
            if not job.is_complete:  # The worker has a disk of its own.
                job.keep(trained)
            records.update(zip(map(recipe.terms, job.trades), trained, strict=True))
    return [records[recipe.terms(trade)] for trade in book.trades]


def run(job: Job) -> tuple[list[bytes], list[Entry]]:
    """Train one group or batch, from the last date that the cache holds. Returns its records and losses."""
    if all(kept := [job.cache.records(key) for key in job.groups]):
        return [record for group in kept for record in group or ()], []
    recipe, trades = job.recipe, job.trades
    journal = None if job.journals is None else Journal(job.journals / job.key)
    job.cache.describe(job.key, _described(trades))
    with one_thread():
        problems = [problem for group in job.groups.values() for problem in recipe.problems(group)]
        names, done = [trade.id for trade in trades], job.cache.dates(job.key)
        finished: Scheme | list[TradeRecord] = recipe.solver.scheme(problems, recipe.device)
        try:
            while isinstance(scheme := finished, Scheme):
                own = slice(scheme.first, scheme.first + len(scheme.times))
                results, keep = done[own], partial(job.keep_date, scheme.first)
                if len(results) < len(scheme.times):
                    from osmhedge.training.trainer import induce  # Lightning takes seconds to import.

                    induce(scheme, names, results, keep, recipe.device, recipe.trainer, journal)
                done[own], finished = results, scheme.finish(results, recipe.bounds)
            assert isinstance(finished, list)
            for name, problem, record in zip(names, problems, finished, strict=True):
                require_convergence(name, problem, record.evidence)
        except TrainingFailed:
            job.cache.forget(job.key)
            raise
    records = [record.to_bytes() for record in finished]
    job.keep(records)
    return records, journal.entries if journal else []


def _label(job: Job) -> str:
    first, *others = job.trades
    return f"{first.id} and {len(others)} more" if others else first.id


def _described(trades: Sequence[Trade]) -> str:
    first, more = trades[0], len(trades) - 1
    text = f"{first.id}: {first.payoff} {first.type or ''}".strip() + f", {first.maturity:g} years"
    return text + (f", and {more} more" if more else "")


@contextmanager
def _progress_bar(jobs: Sequence[tuple[Job, list[float]]], shown: bool) -> Iterator[None]:
    """Follows the checkpoints, which is the one thing that every kind of worker reports."""
    if not shown:
        yield
        return

    def effort_spent() -> float:
        return sum(
            sum(costs if job.is_complete else costs[: job.cache.dates_done(job.key)]) for job, costs in jobs
        )

    count = sum(len(job.trades) for job, _ in jobs)
    place = "CPU" if jobs[0][0].recipe.device.type == "cpu" else "GPU"
    bar = tqdm(
        desc=f"Training {count} trade{'s' if count > 1 else ''} on the {place}",
        total=sum(sum(costs) for _, costs in jobs) * (1 + 1e-9),
        initial=effort_spent(),
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed} spent, {remaining} left",
        smoothing=0,
    )

    def update() -> None:
        bar.update(max(effort_spent() - bar.n, 0))

    with bar, repeatedly(update, 1 if bar.fp.isatty() else 10):
        yield
