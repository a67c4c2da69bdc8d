import subprocess
import sys

import pytest

from osmhedge import InputError
from osmhedge.hedging.settings import HedgeSettings

PUT = {"type": "put", "asset": "A", "strike": 100, "maturity": 2}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"paths": 1}, "paths is 1"),
        ({"rebalances": [10, 0]}, "rebalances is"),
        ({"rebalances": []}, "rebalances is"),
        ({"rebalance": [10]}, "Did you mean 'rebalances'"),
        ({"asset_cost": -0.1}, "share of the value traded"),
        ({"risk_aversion": 0}, "risk_aversion is 0"),
        ({"option_limit": -1}, "a notional"),
        ({"share_lot": 0}, "a number of units"),
        ({"gamma": "smooth"}, "period or instant"),
        ({"world": "other.yaml"}, "a Market, or a DataFrame"),
        ({"world": {"rate": 0, "assets": [{"name": "A", "spot": 1, "vol": 0.2}]}}, "lacks 'B', 'C'"),
        ({"strategies": ["delta_gama"]}, "Did you mean 'delta_gamma'"),
        ({"strategies": ["delta_vega"]}, "under black_scholes"),
        ({"strategies": ["delta_gamma_sparse"]}, "max_instruments is not set"),
        ({"strategies": ["custom"]}, "conditions is not set; expected a list of pairs"),
        ({"conditions": ["A|D"]}, "unknown factor 'D'"),
        ({"conditions": ["A"]}, "pairs of risk factors"),
        ({"instruments": [PUT | {"asset": "a"}]}, "Did you mean 'A'"),
        ({"instruments": [PUT | {"strike": -1}]}, "strike is -1"),
        ({"instruments": [PUT, PUT]}, "repeats 'A put 100 2029-01-03'"),
        ({"instruments": [PUT | {"name": "B"}]}, "repeats 'B'"),
        ({"instruments": [PUT], "instrument_strike": 90}, "expected them empty"),
    ],
)
def test_bad_settings_are_refused(book, market, values, message):
    with pytest.raises(InputError, match=message):
        HedgeSettings(**values).check(book, market)


def test_frequencies_are_sorted_and_distinct():
    assert HedgeSettings(rebalances=[100, 10, 10]).rebalances == (10, 100)
    assert HedgeSettings(rebalances=["100", 10.0, 10]).rebalances == (10, 100)
    assert HedgeSettings(rebalances=7).rebalances == (7,)


def test_settings_import_no_torch():
    code = "import sys, osmhedge.hedging.settings; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
