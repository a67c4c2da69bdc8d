import math
from datetime import date
from itertools import pairwise

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from osmhedge import Asset, Dividend, InputError, Market
from osmhedge.inputs.curves import Curve

PILLARS = st.dictionaries(
    st.integers(1, 3650).map(lambda days: days / 365), st.floats(-0.05, 0.2), min_size=1, max_size=8
)
TIMES = st.floats(0, 12)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(PILLARS, TIMES, TIMES)
def test_totals_are_linear_between_pillars_and_the_last_forward_goes_on(pillars, start, end):
    points = sorted(pillars.items())
    curve, nodes = Curve.of(tuple(points)), [(0, 0), *((t, t * rate) for t, rate in points)]

    def total(t):
        (a, low), (b, high) = next(((x, y) for x, y in pairwise(nodes) if t <= y[0]), nodes[-2:])
        return low + (high - low) * (t - a) / (b - a)

    assert curve.integral(start, end) == pytest.approx(total(end) - total(start), abs=1e-7)


def test_vols_are_linear_in_total_variance():
    curve = Curve.of(Asset(name="A", spot=1, vol={"1Y": 0.2, "6M": 0.25}).vol, power=2)
    assert curve.integral(0, 0.75) == pytest.approx((0.25**2 / 2 + 0.2**2) / 2)
    assert curve.reaches(0.04) == pytest.approx(1)
    assert math.sqrt(curve.at(5)) == pytest.approx(math.sqrt(0.0175))


def test_times_may_be_years_tenors_or_dates():
    asset = {
        "name": "A",
        "spot": 9,
        "vol": {date(2027, 3, 18): 0.3},
        "discrete_dividends": [{"ex_date": "2028-01-04", "amount": 1}],
    }
    market = Market(rate=pd.Series([0.01, 0.02], ["1Y", 0.25]), valuation_date="2027-01-04", assets=[asset])
    assert market.rate == ((0.25, 0.02), (1, 0.01))
    assert market.assets[0].vol == ((0.2, 0.3),)
    assert market.assets[0].discrete_dividends == (Dividend(ex_date="1Y", amount=1),)
    assert Market.model_validate_json(market.model_dump_json()) == market


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (
            {"vol": {"3M": 0.5, "1Y": 0.2}},
            r"total variance falls from 0.0625 at 0.25 years to 0.04.*at least 0.25",
        ),
        ({"vol": {"3M": 0.2, "1Y": -0.2}}, r"at 1 years, vol is -0.2; expected above 0"),
        ({"vol": {1: 0.2, 1.0001: 0.9}}, "implies a forward vol of"),
        ({"vol": {"12M": 0.2, "1Y": 0.2}}, "both '12M' and '1Y', which are one time"),
        ({"vol": {0: 0.2}}, "expected one after today"),
        ({"vol": {}}, "0 points"),
        ({"vol": {n / 20 + 0.01: 0.2 for n in range(1001)}}, "1,001 points; expected a curve of 1 to 1,000"),
        ({"vol": {"soon": 0.2}}, "has the time 'soon'"),
        ({"vol": {"2027-06-01": 0.2}}, "needs a Market that has a valuation_date"),
        ({"dividend": {1: 0.0, 1.01: 0.05}}, "dividend implies a forward of 505%"),
        ({"dividend": {1: math.nan}}, "at 1 years, dividend is nan"),
        ({"discrete_dividends": [{"ex_date": 1}]}, "neither of amount and fraction"),
        (
            {"discrete_dividends": [{"ex_date": 1, "amount": 1, "fraction": 0.1}]},
            "both of amount and fraction",
        ),
        ({"discrete_dividends": [{"ex_date": 0, "amount": 1}]}, "ex_date is 0; expected a time after today"),
        ({"discrete_dividends": [{"ex_date": 1, "amount": -1}]}, "amount is -1"),
        ({"discrete_dividends": [{"ex_date": 1, "amount": 120}]}, "is 120; expected less than the spot, 100"),
        (
            {"discrete_dividends": [{"ex_date": 1, "fraction": 1}]},
            "fraction is 1; expected from 0 to below 1",
        ),
        ({"discrete_dividends": [{"ex_date": 1, "amount": 1}] * 2}, "at 1 years is repeated"),
    ],
)
def test_bad_curves_and_dividends_are_refused_by_cause(values, message):
    with pytest.raises(InputError, match=message):
        Asset(**{"name": "A", "spot": 100, "vol": 0.2} | values)


def test_borrowing_must_cost_more_at_all_times():
    with pytest.raises(
        InputError, match=r"as a forward after 1 years, borrow_rate is 0.05; .* the rate, 0.07"
    ):
        Market(rate={1: 0.01, 2: 0.04}, borrow_rate=0.05, assets=[Asset(name="A", spot=1, vol=0.2)])
