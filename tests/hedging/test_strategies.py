from unittest import mock

import numpy as np
import pytest

from osmhedge import InputError
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.strategies import STRATEGIES, Strategy
from osmhedge.hedging.ticket import ticket


@mock.patch.dict(STRATEGIES)
def test_one_class_adds_a_strategy_to_the_settings_the_backtest_and_the_ticket(pricer, hedge):
    settings = HedgeSettings(strategies=["first_gamma"])
    with pytest.raises(InputError, match="strategies has 'first_gamma'"):
        settings.check(pricer.book, pricer.market)

    class FirstGamma(Strategy):
        name = "first_gamma"
        holds = "shares, and a put against the first asset's gamma"

        def instruments(self, menu):
            return menu.listed[:1]

        def conditions(self, menu):
            return [(0, 0)]

    result = hedge(pricer, paths=16, rebalances=[2], strategies=["first_gamma", "delta"], conditions=["A|A"])
    ours, delta, custom = result.pnl
    np.testing.assert_allclose(ours, custom)
    assert result.instrument_counts == (1, 0, 1) and not np.allclose(ours, delta)
    orders = ticket(pricer, settings, 0.3, [104, 27, 58], strategy="first_gamma").orders
    assert list(orders["instrument"]) == ["A", "B", "C", "A put 100 2029-01-03"]
