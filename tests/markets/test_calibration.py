import numpy as np
import pandas as pd
import pytest

from osmhedge.calibration.chains.smile import calibrated
from osmhedge.calibration.history import calibrate
from osmhedge.files.histories.history import read_history
from osmhedge.files.markets.market import read_market
from osmhedge.files.markets.market_writer import write_market
from osmhedge.inputs.assets import Dividend
from osmhedge.inputs.chains import Chain
from osmhedge.inputs.errors import InputError

VOLS = np.array([0.15, 0.3, 0.6])
CORRELATION = np.array([[1, 0.8, -0.4], [0.8, 1, -0.2], [-0.4, -0.2, 1]])


def simulated(days, seed=0, holes=0.0):
    """Weekday closes. Each weekday carries the same share of a calendar year's variance."""
    random = np.random.default_rng(seed)
    step = 7 / 5 / 365
    shocks = random.multivariate_normal(np.zeros(3), CORRELATION, days)
    prices = [100, 25, 2500] * np.exp(np.cumsum(0.02 * step + VOLS * np.sqrt(step) * shocks, 0))
    prices[1:-1][random.random((days - 2, 3)) < holes] = np.nan
    return pd.DataFrame(prices, pd.bdate_range(end="2027-01-04", periods=days), ["A", "007", "NO"])


def vols(market):
    return np.array([asset.vol for asset in market.assets])


@pytest.mark.parametrize("holes", [0, 0.3])
def test_known_parameters_are_recovered_within_sampling_error(holes):
    # Filling these holes would take 0.8 down to about 0.55, and ignoring their length would add 20% to vols.
    history = simulated(5000, holes=holes)
    notices = []
    market = calibrate(history, 0.03, notify=notices.append)
    independent = 5000 * (1 - holes) ** 2 / (1 + holes)
    assert (np.abs(vols(market) / VOLS - 1) < 3 / np.sqrt(2 * independent)).all()
    assert (np.abs(market.correlation - CORRELATION) <= 3 * (1 - CORRELATION**2) / np.sqrt(independent)).all()
    assert [asset.spot for asset in market.assets] == history.iloc[-1].tolist()
    assert (str(market.valuation_date), market.rate, notices) == ("2027-01-04", 0.03, [])


def test_equal_periods_give_the_textbook_estimates():
    history = simulated(100).set_axis(pd.date_range("2026-01-01", periods=100, freq="7D"))
    returns = np.log(history).diff().iloc[-70:]
    market = calibrate(history.iloc[::-1], 0, window=70)
    np.testing.assert_allclose(vols(market), returns.std() * np.sqrt(365 / 7), rtol=1e-5)
    np.testing.assert_allclose(market.correlation, returns.corr(), atol=1e-6)


def test_pairs_that_do_not_fit_together_are_repaired():
    walk = simulated(300)["A"]
    history = pd.DataFrame({"A": walk, "B": walk, "C": walk})
    history.iloc[:100, 2] = history.iloc[100:200, 0] = history.iloc[200:, 1] = np.nan
    history.iloc[200:, 2] = walk.iloc[199] ** 2 / walk.iloc[200:]
    history.iloc[-2, 1] = walk.iloc[199]
    notices = []
    market = calibrate(history, 0, notify=notices.append)
    assert np.linalg.eigvalsh(market.correlation)[0] > -1e-12
    assert "its spot is that of" in notices[0]
    assert "repaired" in notices[1]


def test_more_assets_than_returns_give_a_valid_singular_matrix():
    prices = np.exp(np.random.default_rng(0).normal(0, 0.01, (8, 20)).cumsum(0))
    market = calibrate(pd.DataFrame(prices, pd.bdate_range("2027-01-04", periods=8)), 0)
    assert abs(np.linalg.eigvalsh(market.correlation)[0]) < 1e-10


@pytest.mark.parametrize(
    ("change", "window", "message"),
    [
        (lambda history: history.assign(A=5.0), None, "always 5"),
        (lambda history: history.assign(A=-history["A"]), None, "above 0"),
        (lambda history: history.iloc[:2], None, "has 2 prices"),
        (lambda history: history.iloc[:0], None, "has 0 prices"),
        (lambda history: history.reset_index(drop=True), None, "indexed by date"),
        (
            lambda history: history.assign(A=history["A"][::2], NO=history["NO"][1::2]),
            None,
            "share 0 returns",
        ),
        (lambda history: history.assign(A=history["A"][:10]), None, "The last price of 'A' is of"),
        (lambda history: history, 0, "window is 0"),
    ],
)
def test_a_history_that_cannot_be_used(change, window, message):
    with pytest.raises(InputError, match=message):
        calibrate(change(simulated(20)), 0, window)


@pytest.mark.parametrize("columns", [["A"], ["A", "007", "NO"]])
def test_from_a_history_file_to_a_market_file(columns, tmp_path):
    history = simulated(100, holes=0.05)[columns]
    history.to_csv(tmp_path / "history.csv", sep=";", decimal=",", date_format="%d/%m/%Y")
    write_market(calibrate(read_history(tmp_path / "history.csv"), 0.03), tmp_path / "market.yaml")
    assert read_market(tmp_path / "market.yaml") == calibrate(history, 0.03)


def test_a_chain_is_refused_if_its_dividends_together_take_the_spot():
    calls = {
        "expiry": [0.1, 0.5],
        "strike": 100.0,
        "sign": 1,
        "bid": [3.0, 8],
        "ask": [3.1, 8.1],
        "reason": "",
    }
    dividends = tuple(Dividend(ex_date=t, amount=60) for t in (0.2, 0.3))
    with pytest.raises(InputError, match="dividends of 120 by its last expiry"):
        calibrated(Chain("A", pd.DataFrame(calls), 100.0), 0.04, dividends, None)
