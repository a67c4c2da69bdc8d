"""The hedging backtest on simulated paths."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from tqdm.auto import tqdm

from osmhedge.hedging.instruments.choice import expiries
from osmhedge.hedging.instruments.learned import Train
from osmhedge.hedging.limits import with_option_limit
from osmhedge.hedging.result import QUANTILES, Array, BacktestResult
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.simulation.hedger import Hedged, Hedger
from osmhedge.hedging.simulation.open_trades import gross_premium, premiums
from osmhedge.hedging.simulation.schedule import Schedule, missing_date
from osmhedge.hedging.weights.hedges import Hedges
from osmhedge.hedging.worlds.paths import BLOCK
from osmhedge.inputs import dates
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.limits import check_memory
from osmhedge.markets.catalogue import model_of
from osmhedge.pricing.pricer import Pricer
from osmhedge.runtime import jobs
from osmhedge.runtime.devices import device_for, resolve_device

_MOST_JOBS = 16
"""The paths are split among at most this many jobs, as each job carries a copy of the pricer."""
_MOST_MARKS = 25
"""The PnL so far is recorded on at most this many dates after today."""
_QUANTILE_PATHS = 4096
_WATCHED_DATES, _WATCHED_PATHS = 8, 1024
"""The size of the sample of states that are checked against the trades' trained regions."""
_FEWEST_NUMBERS_FOR_A_GPU = 2**23
"""A GPU pays once the gamma matrices of one date hold this many numbers. It is an estimate, not a timing."""
_CHUNK_BYTES = 2**29
_ALLOCATOR_HINT_BYTES = 31 * 2**20


def backtest(
    pricer: Pricer,
    settings: HedgeSettings,
    scenarios: Scenarios,
    *,
    mapper: jobs.Mapper = jobs.serial,
    device: str = "cpu",
    progress: bool | str = True,
    train: Train | None = None,
) -> BacktestResult:
    """Score every strategy at every frequency on the same paths. The result does not depend on `mapper`.

    `progress` may be the bar's label.
    """
    hedger = hedger_for(pricer, settings, scenarios, train)
    place = resolve_device(backtest_device(device, scenarios))
    size = _chunk_size(hedger)
    chunks = [range(start, min(start + size, scenarios.paths)) for start in range(0, scenarios.paths, size)]
    per_job = math.ceil(len(chunks) / _MOST_JOBS)
    batches = [chunks[n : n + per_job] for n in range(0, len(chunks), per_job)]
    style = "{l_bar}{bar}| {elapsed} gone, {remaining} left"
    label = progress if isinstance(progress, str) else "Hedging"
    days, tallies = len(scenarios.times), []
    with tqdm(desc=label, total=scenarios.paths * days, disable=not progress, bar_format=style) as bar:
        # Work done in this process can report each date; other workers report each job.
        tick = bar.update if mapper is jobs.serial else None
        for tally in mapper(partial(_run_batch, hedger, scenarios, place, tick), batches):
            tallies.append(tally)
            bar.update(0 if tick else tally.totals.shape[-1] * days)
    return _result(hedger, _Tally.join(tallies), model_of(pricer.market).start[None].to(place))


def backtest_device(name: str, scenarios: Scenarios) -> str:
    is_large = scenarios.paths * len(scenarios.market.factors) ** 2 >= _FEWEST_NUMBERS_FOR_A_GPU
    return device_for(name, "The backtest", is_large)


def hedger_for(
    pricer: Pricer, settings: HedgeSettings, scenarios: Scenarios, train: Train | None = None
) -> Hedger:
    book, market = pricer.book, pricer.market
    pricer.require_later_times("A backtest")
    settings.check(book, market)
    settings = with_option_limit(settings, pricer)
    wanted = (market, settings.paths, settings.drift == "real_world", settings.world)
    if (scenarios.market, scenarios.paths, scenarios.real_world, scenarios.world) != wanted:
        raise InputError(
            "The scenarios were made for another market, hedge.paths, hedge.drift or hedge.world. "
            "Simulate them again."
        )
    for time in (book.horizon, *expiries(book, market, settings)):
        if not dates.contains(scenarios.times, time):
            raise missing_date(time)
    if scenarios.times[-1] > book.horizon + dates.TOLERANCE:
        raise InputError(
            "The scenarios run past the book's last maturity. Simulate them again for this book."
        )
    rebalancings = [dates.evenly(book.horizon, count) for count in settings.rebalances]
    marked = [0.0, *_thinned(rebalancings[-1], _MOST_MARKS)]
    watched = _thinned(scenarios.times[:-1], _WATCHED_DATES)
    anytime = settings.exercise == "any_date"
    schedule = Schedule.of(pricer, scenarios.times, rebalancings, anytime, marked, watched)
    return Hedger(pricer, settings, Hedges.along_paths(pricer, settings, train), schedule)


@dataclass(frozen=True)
class _Tally:
    """What is kept of a run on P paths, for S strategies, F frequencies, D marked dates and J trades."""

    totals: Array
    """(4, S, F, P) The PnL, costs, turnover and largest position."""
    mark_sums: Array
    """(S, F, D) The PnL so far, summed over the paths."""
    mark_sample: NDArray[np.float32]
    """(S, F, D, paths) The PnL so far on those paths that are among the first `_QUANTILE_PATHS`."""
    payments: Counter[tuple[int, int, float]]
    """By (policy, trade, time), the number of paths on which the trade ended with a payment."""
    watched: NDArray[np.int64]
    """(2, J + 1) In how many sampled states each trade, and last any trade, was open; and outside too."""
    opening: Array
    """(S, options) The units that each strategy buys today."""

    @classmethod
    def join(cls, parts: Sequence["_Tally"]) -> "_Tally":
        return cls(
            np.concatenate([part.totals for part in parts], -1),
            np.sum([part.mark_sums for part in parts], 0),
            np.concatenate([part.mark_sample for part in parts], -1),
            sum((part.payments for part in parts), Counter()),
            np.sum([part.watched for part in parts], 0),
            parts[0].opening,
        )


def _run_batch(
    hedger: Hedger,
    scenarios: Scenarios,
    device: torch.device,
    tick: Callable[[int], object] | None,
    chunks: Sequence[range],
) -> _Tally:
    def walk(chunk: range) -> Iterator[Tensor]:
        for states in scenarios.walk(chunk.start, chunk.stop, device):
            yield states
            if tick:
                tick(len(chunk))

    # Once glibc has freed a block this large, it keeps freed memory and does not fault it in on each date.
    torch.empty(_ALLOCATOR_HINT_BYTES, dtype=torch.uint8)
    tallies = []
    for chunk in chunks:
        chances = scenarios.chances(chunk.start, chunk.stop, device)
        outcome = hedger.run(walk(chunk), watch=chunk.start < _WATCHED_PATHS, chances=chances)
        tallies.append(_tally(outcome, chunk))
    return _Tally.join(tallies)


def _tally(outcome: Hedged, chunk: range) -> _Tally:
    outcome.require_finite()
    marks, paid_at = outcome.marks.cpu().numpy(), outcome.paid_at.cpu().numpy()
    payments: Counter[tuple[int, int, float]] = Counter()
    for policy, trade in np.ndindex(paid_at.shape[:2]):
        for time, count in zip(*np.unique(paid_at[policy, trade], return_counts=True), strict=True):
            if time >= 0:
                payments[policy, trade, float(time)] = int(count)
    watched = outcome.watched[..., : max(_WATCHED_PATHS - chunk.start, 0)]
    totals = torch.stack([outcome.marks[:, :, -1], outcome.costs, outcome.turnover, outcome.largest])
    return _Tally(
        totals.cpu().numpy(),
        marks.sum(-1),
        marks[..., : max(_QUANTILE_PATHS - chunk.start, 0)].astype(np.float32),
        payments,
        torch.cat([watched, watched.any(2, keepdim=True)], 2).sum((0, 3)).cpu().numpy(),
        outcome.opening.cpu().numpy(),
    )


def _result(hedger: Hedger, tally: _Tally, start: Tensor) -> BacktestResult:
    pricer, settings = hedger.pricer, hedger.settings
    pnl, costs, turnover, largest = tally.totals
    paid = premiums(pricer, 0.0, start)
    events = [
        (count, trade, time, time < pricer.book.trades[trade].maturity - dates.TOLERANCE, paths)
        for count, its_policy in zip(settings.rebalances, hedger.schedule.policy_of, strict=True)
        for (policy, trade, time), paths in sorted(tally.payments.items())
        if policy == its_policy
    ]
    outside = tally.watched[1] / np.maximum(tally.watched[0], 1)
    quantiles = np.quantile(tally.mark_sample, QUANTILES, axis=-1)
    hedges, units = hedger.hedges, start.new_tensor(tally.opening)
    vegas = hedges.vegas.of_holdings(0.0, start, hedges.options.greeks(0.0, start), units)
    return BacktestResult(
        settings=settings,
        strategies=tuple(strategy.name for strategy in hedges.strategies),
        ids=pricer.ids,
        instrument_counts=tuple(strategy.solve.most for strategy in hedges.strategies),
        gross_premium=gross_premium(pricer, paid),
        net_premium=-math.fsum(paid),
        pnl=pnl,
        costs=costs,
        turnover=turnover,
        largest_position=largest,
        dates=np.array([date.time for date in hedger.schedule.dates if date.marked]),
        mean_by_date=tally.mark_sums / settings.paths,
        quantiles_by_date=np.moveaxis(quantiles, 0, -1).astype(float),
        exercise_counts=np.array(events, dtype=float).reshape(-1, 5),
        outside=outside[:-1],
        outside_share=float(outside[-1]),
        hedge_vegas=tuple(vegas.sum(1).tolist()),
    )


def _chunk_size(hedger: Hedger) -> int:
    """The fewest paths at which the fixed cost of a date is about a tenth of its work, memory allowing."""
    trades, options = len(hedger.pricer.valuations), len(hedger.hedges.options)
    matrix = len(hedger.pricer.market.factors) ** hedger.hedges.order
    frequencies, policies = len(hedger.schedule.policy_of), max(hedger.schedule.policy_of) + 1
    held = [
        len(strategy.solve.chosen) + len(hedger.pricer.market.assets) for strategy in hedger.hedges.strategies
    ]
    numbers = (
        frequencies * sum(size + 2 * _MOST_MARKS for size in held)
        + 16 * options
        + (policies + frequencies + 2) * matrix
    )
    numbers += (2 * policies + 4) * trades
    check_memory(
        8 * numbers * BLOCK,
        f"A backtest with {options:,} options",
        "Run fewer hedge.strategies or hedge.rebalances, or list fewer hedge.instruments.",
    )
    # These estimate the microseconds that a date takes in itself, and for each path on it.
    fixed, each = 600 * trades + 300 * frequencies * len(held), 3 * trades + 0.05 * options + 0.005 * matrix
    size = min(10 * fixed / each, _CHUNK_BYTES / (8 * numbers), 4096)
    return max(BLOCK, 2 ** round(math.log2(size)))


def _thinned(times: Sequence[float], most: int) -> Sequence[float]:
    """At most `most` of `times`, evenly spread, with the last."""
    return times[:: -math.ceil(len(times) / most)][::-1]
