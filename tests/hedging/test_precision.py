import numpy as np
import torch
from samples import MARKET, option

from osmhedge import Book
from osmhedge.hedging.backtest import backtest, hedger_for
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.weights import hedges
from osmhedge.reference.exact import exact_pricer


def test_float32_for_many_options_changes_the_pnl_by_a_negligible_amount(monkeypatch):
    pricer = exact_pricer(Book([option("geometric", "put", "all", exercise=5)]), MARKET)
    settings = HedgeSettings(paths=256, rebalances=[50], option_cost=0.001, instrument_maturity=0.8)
    scenarios = Scenarios.of(pricer.book, MARKET, settings)
    double = backtest(pricer, settings, scenarios, progress=False)
    monkeypatch.setattr(hedges, "_MANY_OPTIONS", 0)
    assert hedger_for(pricer, settings, scenarios).hedges.precision == torch.float32
    single = backtest(pricer, settings, scenarios, progress=False)
    np.testing.assert_allclose(single.relative_pnl, double.relative_pnl, atol=2e-4)
