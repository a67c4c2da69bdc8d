"""The paper's Black-Scholes examples, and a timed backtest, for the hedging benchmarks."""

import time

import torch

from osmhedge import Asset, Book, Market, Pricer, Trade
from osmhedge.hedging.backtest import backtest
from osmhedge.hedging.result import BacktestResult
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.workflow.parallel import LocalProcesses

torch.set_num_threads(1)


def example_2(size: int, exercise: int = 100) -> tuple[Book, Market]:
    assets = [Asset(name=f"S{i}", spot=100, vol=0.25, dividend=0.02, drift=0.04) for i in range(size)]
    call = Trade(id="call", payoff="geometric", type="call", strike=100, maturity=2, exercise=exercise)
    return Book([call]), Market(rate=0, assets=assets, correlation=0.75)


def example_3() -> tuple[Book, Market]:
    """Case 1: all European and at the money."""
    vols = [0.4, 0.25, 0.2, 0.15, 0.1] * 4
    assets = [Asset(name=f"S{i}", spot=100, vol=vol, drift=0.2 - 0.01 * i) for i, vol in enumerate(vols)]
    names, terms = [asset.name for asset in assets], {"strike": 100, "maturity": 1}
    trades = [
        Trade(id="geometric", payoff="geometric", type="put", **terms),
        Trade(id="arithmetic", payoff="arithmetic", type="put", underlyings=names[:10], **terms),
        Trade(id="max", payoff="max", type="call", underlyings=names[10:], **terms),
        Trade(id="corridor", payoff="corridor", lower=50, upper=150, maturity=1),
        Trade(id="min", payoff="min", type="put", underlyings=names[10:], **terms),
        *(Trade(id=name, payoff="vanilla", type="call", underlyings=name, **terms) for name in names),
    ]
    return Book(trades), Market(rate=0.04, assets=assets, correlation=0.25)


def timed_backtest(pricer: Pricer, workers: int = 2, **values: object) -> tuple[BacktestResult, float]:
    start, settings = time.perf_counter(), HedgeSettings(**values)
    scenarios = Scenarios.of(pricer.book, pricer.market, settings)
    mapper = LocalProcesses(workers) if workers > 1 else map
    return backtest(pricer, settings, scenarios, mapper=mapper, progress=False), time.perf_counter() - start
