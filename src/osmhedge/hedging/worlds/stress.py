"""The same hedges, in a few worlds where the model is wrong."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from osmhedge.hedging.result import BacktestResult, Stress
from osmhedge.hedging.risk import risk_measures
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.market import Market

VOL_FACTOR = 1.5
GAP = -0.1

Backtest = Callable[[HedgeSettings, Scenarios], BacktestResult]


def stressed(result: BacktestResult, scenarios: Scenarios, backtest: Backtest) -> BacktestResult:
    """`result`, with each strategy's ES in each stress of the model, at the highest frequency.

    `backtest` runs the pricer that gave `result` on `scenarios`.
    """
    paths = min(result.settings.stress_paths, result.paths)
    if paths < 2:
        return result
    rows = []
    for name, world, gap in _stresses(scenarios.market):
        changes = {"paths": paths, "rebalances": result.rebalances[-1:], "world": world}
        own = replace(scenarios, paths=paths, file=None, world=world, gap=gap)
        try:
            found = backtest(result.settings.model_copy(update=changes), own)
        except InputError:
            # The run itself was sound, so the pricer has no finite value this far out.
            rows += [Stress(name, strategy, math.nan, math.nan, 1.0) for strategy in result.strategies]
            continue
        for strategy, pnl in zip(found.strategies, found.pnl[:, 0], strict=True):
            risk = risk_measures(pnl)
            rows.append(Stress(name, strategy, risk["es95"], risk["es95_se"], found.outside_share))
    return replace(result, stresses=tuple(rows))


def _stresses(market: Market) -> Iterator[tuple[str, Market | None, float]]:
    assets = tuple(asset.more_volatile(VOL_FACTOR) for asset in market.assets)
    yield "vols", market.model_copy(update={"assets": assets}), 0.0
    if len(market.assets) > 1:
        halfway = tuple(tuple((1 + entry) / 2 for entry in row) for row in market.correlation_matrix)
        yield "correlations", market.model_copy(update={"correlation": halfway}), 0.0
    yield "gap", None, GAP
