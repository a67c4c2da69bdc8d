"""The same hedges, in a few worlds where the model is wrong."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from osmhedge.hedging.result import BacktestResult, Stress
from osmhedge.hedging.risk import risk_measures
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.market import Market
from osmhedge.runtime.jobs import Mapper, serial

VOL_FACTOR = 1.5
GAP = -0.1

Backtest = Callable[[HedgeSettings, Scenarios], BacktestResult]


def stressed(
    result: BacktestResult, scenarios: Scenarios, backtest: Backtest, mapper: Mapper = serial
) -> BacktestResult:
    """`result`, with each strategy's ES in each stress of the model, at the highest frequency.

    `backtest` runs the pricer that gave `result` on `scenarios`. Each stress is one of `mapper`'s jobs.
    """
    paths = min(result.settings.stress_paths, result.paths)
    if paths < 2:
        return result
    jobs = []
    for name, world, gap in _stresses(scenarios.market):
        changes = {"paths": paths, "rebalances": result.rebalances[-1:], "world": world}
        changed = replace(scenarios, paths=paths, file=None, world=world, gap=gap)
        jobs.append((name, result.settings.model_copy(update=changes), changed))
    outcomes = mapper(partial(_stress, backtest, result.strategies), jobs)
    return replace(result, stresses=tuple(row for rows in outcomes for row in rows))


def _stress(
    backtest: Backtest, strategies: Sequence[str], job: tuple[str, HedgeSettings, Scenarios]
) -> list[Stress]:
    name, settings, scenarios = job
    try:
        result = backtest(settings, scenarios)
    except InputError:
        # The run itself was sound, so the pricer has no finite value this far out.
        return [Stress(name, strategy, math.nan, math.nan, 1.0) for strategy in strategies]
    risks = zip(result.strategies, map(risk_measures, result.pnl[:, 0]), strict=True)
    return [Stress(name, strategy, x["es95"], x["es95_se"], result.outside_share) for strategy, x in risks]


def _stresses(market: Market) -> Iterator[tuple[str, Market | None, float]]:
    assets = tuple(asset.more_volatile(VOL_FACTOR) for asset in market.assets)
    yield "vols", market.model_copy(update={"assets": assets}), 0.0
    if len(market.assets) > 1:
        halfway = tuple(tuple((1 + entry) / 2 for entry in row) for row in market.correlation_matrix)
        yield "correlations", market.model_copy(update={"correlation": halfway}), 0.0
    yield "gap", None, GAP
