"""Training a book: independent jobs, each looked up in the cache, resumed or run."""

import math
import threading
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice

import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from osmhedge.contracts.payoffs import PayoffFunction
from osmhedge.inputs import dates
from osmhedge.inputs.book import Book, Trade
from osmhedge.inputs.market import Market
from osmhedge.inputs.trade import is_stock
from osmhedge.markets.catalogue import BUILT_IN, model_of, own_market
from osmhedge.markets.drivers import DriverFunction, driver_of
from osmhedge.markets.model import MODELS
from osmhedge.numerics.seeds import derive
from osmhedge.pricing.record import TradeRecord
from osmhedge.pricing.valuation import terms_of
from osmhedge.runtime.jobs import Mapper
from osmhedge.training.cache import Cache, key_of
from osmhedge.training.divergence import require_convergence
from osmhedge.training.failure import TrainingFailed
from osmhedge.training.problem import Problem
from osmhedge.training.solver import Solver

_ALWAYS_IN_TERMS = {"payoff", "type", "weights", "strike", "lower", "upper", "maturity", "exercise"}
"""Other fields count only where they are set, so that a new one leaves the seeds of other trades alone."""
BATCH = (1024, 50)
"""The most trades in one: on a GPU, and on the CPU. It does not depend on the number of workers."""


@dataclass(frozen=True)
class Recipe:
    """How to train, whatever the trade."""

    market: Market
    solver: Solver
    steps: int
    seed: int
    device: torch.device
    bounds: bool
    payoffs: Mapping[str, PayoffFunction] | None
    driver: DriverFunction | None

    def terms(self, trade: Trade) -> str:
        """A trade without its id and quantity, but with its side where that changes the price."""
        underlyings = tuple(self.market.names[i] for i in trade.assets(self.market))
        unused = {"id", "quantity", "as_written", *([] if trade.scales or trade.kind else ["initial"])}
        stated = trade.model_dump(exclude=unused, exclude_defaults=True)
        fields = trade.model_dump(include={*_ALWAYS_IN_TERMS, "underlyings", *stated})
        if driver_of(self.market, self.driver, trade.quantity).side < 0:
            fields["side"] = "buy"
        if fields.get("monitoring") == "daily" and self.market.valuation_date is not None:
            fields["weekday"] = self.market.valuation_date.weekday()
        return repr({**fields, "underlyings": underlyings})

    def stock(self, trade: Trade) -> bytes:
        spot = self.market.assets[trade.assets(self.market)[0]].spot
        return TradeRecord.of_stock(
            spot, self.bounds and driver_of(self.market, self.driver).linear
        ).to_bytes()

    def problems(self, trades: Sequence[Trade]) -> list[Problem]:
        whole_market = self.solver.whole_book or driver_of(self.market, self.driver).reads_all_factors
        all_terms = [terms_of(trade, self.market, self.steps, self.payoffs, whole_market) for trade in trades]
        grid = dates.time_grid(dates.merge(*(terms.events for terms in all_terms)), self.steps)
        return [
            Problem(
                terms,
                model := model_of(own_market(self.market, terms.factors)),
                driver_of(self.market, self.driver, trade.quantity),
                (*(time for time in grid if time < terms.maturity - dates.TOLERANCE), terms.maturity),
                derive(self.seed, "training", self.terms(trade)),
                whole_market,
                model.chart() if self.solver.whole_book else None,
            ).examined(trade.id)
            for trade, terms in zip(trades, all_terms, strict=True)
        ]

    def key(self, trades: Sequence[Trade]) -> str:
        assets = range(len(self.market.assets)) if self.solver.whole_book else trades[0].assets(self.market)
        market = own_market(self.market, assets).model_dump(exclude={"valuation_date"})
        terms = [self.terms(trade) for trade in trades]
        return key_of(terms, market, self.solver, self.steps, self.seed, self.device.type, self.bounds)


@dataclass(frozen=True)
class Job:
    recipe: Recipe
    groups: Mapping[str, tuple[Trade, ...]]
    """The trades of each entry in the cache, by its key."""
    cache: Cache

    @property
    def trades(self) -> list[Trade]:
        return [trade for group in self.groups.values() for trade in group]

    @cached_property
    def key(self) -> str:
        """Of its finished dates."""
        return next(iter(self.groups)) if len(self.groups) == 1 else key_of(*self.groups)

    @property
    def is_complete(self) -> bool:
        return all(map(self.cache.is_complete, reversed(list(self.groups))))

    def keep(self, records: Sequence[bytes]) -> None:
        left = iter(records)
        for key, group in self.groups.items():
            self.cache.describe(key, _described(group))
            self.cache.keep_records(key, list(islice(left, len(group))))
        if len(self.groups) > 1:
            self.cache.forget(self.key)


def train_book(
    book: Book, recipe: Recipe, cache: Cache, scratch: Cache, mapper: Mapper, progress: bool
) -> list[bytes]:
    """Each trade's record. A user's code cannot be hashed, so work with it goes to `scratch`."""
    distinct = {recipe.terms(trade): trade for trade in reversed(book.trades)}
    records = {
        terms: recipe.stock(trade)
        for terms, trade in distinct.items()
        if is_stock(trade.payoff, recipe.payoffs)
    }
    trades = [distinct[terms] for terms in sorted(distinct.keys() - records.keys())]
    groups = [tuple(trades)] if recipe.solver.whole_book and trades else [(trade,) for trade in trades]
    is_built_in = recipe.driver is None and MODELS.get(recipe.market.model) in BUILT_IN
    alike: dict[tuple[Cache, Hashable], list[tuple[str, tuple[Trade, ...], list[Problem]]]] = {}
    for group in groups:
        is_hashable = is_built_in and all(trade.is_built_in for trade in group)
        key, own = recipe.key(group), cache if is_hashable else scratch
        if (found := own.records(key)) is not None:
            records.update(zip(map(recipe.terms, group), found, strict=True))
        else:
            problems = recipe.problems(group)
            alike.setdefault((own, recipe.solver.batch_key(problems[0]) or key), []).append(
                (key, group, problems)
            )

    waiting: list[tuple[Job, list[float]]] = []
    for (own, _), entries in alike.items():
        count = math.ceil(len(entries) / BATCH[recipe.device.type == "cpu"])
        for batch in (entries[n::count] for n in range(count)):
            costs = recipe.solver.costs([problem for *_, problems in batch for problem in problems])
            waiting.append((Job(recipe, {key: group for key, group, _ in batch}, own), costs))
    alike.clear()
    waiting.sort(key=lambda item: -sum(item[1]))
    jobs = [job for job, _ in waiting]
    with _progress_bar(waiting, progress and bool(jobs)):
        for job, found in zip(jobs, mapper(run, jobs) if jobs else (), strict=True):
            if not job.is_complete:  # The worker has a disk of its own.
                job.keep(found)
            records.update(zip(map(recipe.terms, job.trades), found, strict=True))
    return [records[recipe.terms(trade)] for trade in book.trades]


def run(job: Job) -> list[bytes]:
    """Train one group or batch, from the last date that the cache holds."""
    from osmhedge.training.induction import induce  # Lightning takes seconds to import.

    if all(kept := [job.cache.records(key) for key in job.groups]):
        return [record for own in kept for record in own or ()]
    recipe, trades = job.recipe, job.trades
    job.cache.describe(job.key, _described(trades))
    with _one_thread():
        problems = [problem for group in job.groups.values() for problem in recipe.problems(group)]
        scheme, done = recipe.solver.scheme(problems, recipe.device), job.cache.dates(job.key)
        names = [trade.id for trade in trades]
        try:
            induce(scheme, names, done, partial(job.cache.keep_date, job.key), recipe.device)
            finished = scheme.finish(done, recipe.bounds)
            for name, problem, record in zip(names, problems, finished, strict=True):
                require_convergence(name, problem, record.evidence)
        except TrainingFailed:
            job.cache.forget(job.key)
            raise
    records = [record.to_bytes() for record in finished]
    job.keep(records)
    return records


def _described(trades: Sequence[Trade]) -> str:
    first, more = trades[0], len(trades) - 1
    text = f"{first.id}: {first.payoff} {first.type or ''}".strip() + f", {first.maturity:g} years"
    return text + (f", and {more} more" if more else "")


@contextmanager
def _one_thread() -> Iterator[None]:
    """Sums are rounded differently on several threads, and these matrices are too small to gain from them."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        torch.set_num_threads(threads)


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
    finished = threading.Event()

    def follow() -> None:
        while not finished.wait(1 if bar.fp.isatty() else 10):
            bar.update(max(effort_spent() - bar.n, 0))

    follower = threading.Thread(target=follow, daemon=True)
    follower.start()
    try:
        yield
    finally:
        finished.set()
        follower.join()
        bar.update(max(effort_spent() - bar.n, 0))
        bar.close()
