import pickle

import numpy as np
import pandas as pd
import pytest
from pydantic import field_validator

from osmhedge.inputs.assets import Asset, HestonAsset
from osmhedge.inputs.book import Book, Trade
from osmhedge.inputs.checks import check_book
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.limits import check_memory
from osmhedge.inputs.market import Market

ASSETS = [Asset(name=name, spot=100, vol=0.2) for name in "ABC"]
HESTON = {"name": "A", "spot": 10, "v0": 0, "kappa": 5, "theta": 0.16, "eta": 0.9, "rho": 1}
CORRIDOR = {"payoff": "corridor", "type": None, "strike": None}


def trade(**changes):
    return Trade(**{"id": "a", "payoff": "arithmetic", "type": "put", "strike": 100, "maturity": 1} | changes)


@pytest.mark.parametrize(
    "record",
    [
        Market(rate=-0.01, assets=ASSETS, correlation=np.ones((3, 3)), valuation_date="2027-01-04"),
        Market(rate=np.float32(0.5), assets=ASSETS, correlation=-0.5),
        Market(rate=0, assets=[HestonAsset(**HESTON)]),
        Book([trade(weights=np.array([1, -1]), underlyings=["A", "B"], strike=0, quantity=0)]),
        Book(trades=[trade(id=str(e), exercise=e) for e in (np.int64(3), 20.0, [1], 0.5, "american")]),
    ],
)
def test_python_objects_are_accepted_and_round_trip(record):
    again = type(record).model_validate_json(record.model_dump_json())
    assert again == record == pickle.loads(pickle.dumps(record))
    assert hash(again) == hash(record)


def test_a_whole_number_counts_dates_and_a_list_holds_times():
    assert [trade(exercise=e).exercise for e in (1.0, [1], 0.5)] == [1, (1.0,), (0.5,)]


def test_a_data_frame_is_matched_by_name():
    frame = pd.DataFrame([[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]], index=list("BCA"), columns=list("BCA"))
    assert Market(rate=0, assets=ASSETS, correlation=frame).correlation[0] == (1, 0.5, 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"payoff": "vanilla", "underlyings": ["A", "B"]}, "exactly one"),
        ({"underlyings": ["A", "A"]}, "repeats"),
        ({"underlyings": []}, "is empty"),
        ({"underlyings": "A|B", "weights": [1]}, "expected 2"),
        ({"weights": [0, 0]}, "not 0"),
        ({"payoff": "max", "weights": [1, 0]}, "above 0"),
        ({"strike": 0}, "Only a spread"),
        ({"strike": float("nan")}, "strike is nan"),
        ({"type": None}, "type is missing"),
        ({"lower": 5}, "only a corridor"),
        (CORRIDOR, "both missing"),
        (CORRIDOR | {"lower": 2, "upper": 1}, "less than upper"),
        (CORRIDOR | {"lower": 2, "strike": 1}, "strike is 1"),
        (CORRIDOR | {"lower": 2, "weights": [1]}, "none for a corridor"),
        ({"maturity": 0}, "after today"),
        ({"exercise": [0.5, 1.1]}, "1.1 is after the maturity"),
        ({"exercise": 0}, "1 to 10,000"),
        ({"exercise": True}, "exercise is True"),
        ({"id": " "}, "one line of text"),
        ({"quantiy": 1}, "Did you mean 'quantity'"),
    ],
)
def test_a_bad_trade(changes, message):
    with pytest.raises(InputError, match=message) as caught:
        trade(**changes)
    assert len(caught.value.faults) == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"assets": []}, "1 to 500"),
        ({"assets": ASSETS * 2}, "repeated"),
        ({"assets": [{"name": "A", "spot": 1, "vol": 25}]}, "0.25 for 25%"),
        ({"assets": [{"name": "all", "spot": 1, "vol": 1}]}, "reserve"),
        ({"model": "heston"}, "expected HestonAsset"),
        *(({"model": "heston", "assets": [HESTON | {key: 0}]}, f"{key} is 0") for key in ("kappa", "theta")),
        ({"model": "heston", "assets": [HESTON | {"rho": -1.1}]}, "rho is -1.1"),
        ({"borrow_rate": 0.01}, "at least the rate"),
        ({"correlation": 2 * np.eye(3)}, "with itself is 2"),
        ({"correlation": np.full((3, 3), np.nan)}, "matrix of numbers"),
        ({"correlation": 1.9 * np.eye(3) - 0.9}, "smallest eigenvalue is -0.8"),
    ],
)
def test_a_bad_market(changes, message):
    values = {"rate": 0.02, "assets": ASSETS} | changes
    for build in (lambda: Market(**values), lambda: Market.model_validate(values)):
        with pytest.raises(InputError, match=message):
            build()


@pytest.mark.parametrize(
    ("trades", "message"), [([], "empty"), ([trade(), trade()], "repeated"), ([1], "list")]
)
def test_a_bad_book(trades, message):
    with pytest.raises(InputError, match=message):
        Book(trades)


def test_a_book_is_checked_against_its_market():
    market = Market(rate=0, assets=ASSETS, correlation=0)
    custom = Trade(id="mine", payoff="mine", maturity=1)
    check_book(Book([trade(), custom]), market, ["mine"])
    wrong = [trade(underlyings="Z"), trade(id="b", weights=[1]), trade(id="c", payoff="vanilla"), custom]
    with pytest.raises(InputError) as caught:
        check_book(Book(wrong), market, ["max"])
    causes = ["built in", "unknown asset 'Z'", "expected 3", "exactly one", "payoff is 'mine'"]
    assert all(cause in fault for cause, fault in zip(causes, caught.value.faults, strict=True))


def test_work_past_the_machines_memory_is_refused():
    check_memory(2**20, "The backtest", "Lower hedge.paths.")
    with pytest.raises(InputError, match=r"The backtest needs about 1,048,576\.0 GB.*Lower hedge\.paths"):
        check_memory(2**50, "The backtest", "Lower hedge.paths.")


def test_a_users_own_validator_is_reported_with_the_other_faults(registries):
    with registries():

        class Terms(Trade):
            kind = "even"
            count: int

            @field_validator("count")
            @classmethod
            def is_even(cls, count):
                assert count % 2 == 0, "expected an even count"
                return count

        with pytest.raises(InputError) as caught:
            Trade(id="a", payoff="even", count=3, strike=5, maturity=0, underlyings=["A", "A"])
    causes = ["empty for a even", "after today", "an even count", "repeats"]
    assert all(cause in fault for cause, fault in zip(causes, caught.value.faults, strict=True))
