import numpy as np
import pandas as pd
import pytest
import torch

from osmhedge import Book, InputError, Pricer, Trade
from osmhedge.hedging.replay import replay
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.reference.exact import exact_pricer

TODAY = pd.Timestamp("2027-01-04")
SETTINGS = HedgeSettings(strategies=["delta", "delta_gamma"])


@pytest.fixture(scope="module")
def short(market):
    """It matures on a Sunday, 41.5 days from today."""
    trade = Trade(id="x", payoff="geometric", type="put", underlyings="A|B", strike=60, maturity=41.5 / 365)
    return exact_pricer(Book([trade]), market)


@pytest.fixture
def history():
    days = pd.bdate_range("2026-10-01", "2027-03-31")
    walk = pd.DataFrame(
        np.random.default_rng(0).normal(0, 0.012, (len(days), 3)).cumsum(0), days, list("ABC")
    )
    return np.exp(walk - walk.loc[TODAY]) * [100, 25, 60]


def notes(result):
    return " ".join(result.notes)


@pytest.mark.parametrize("rule", ["any_date", "rebalance_dates"])
def test_a_replay_of_a_simulated_path_equals_the_backtest(book, market, hedge, rule):
    pair = Trade(**dict(book.trades[3]) | {"exercise": 4})
    pricer = exact_pricer(Book([*book.trades[:3], pair]), market, steps=5)
    result = hedge(pricer, paths=3, rebalances=[5], exercise=rule, option_cost=0.01, max_instruments=2)
    scenarios = Scenarios.of(pricer.book, market, result.settings, steps=5)
    days = TODAY + pd.to_timedelta(np.round(365 * np.array(scenarios.times)), "D")
    for p, path in enumerate(torch.stack(list(scenarios.walk(0, 3)), 1).numpy()):
        replayed = replay(pricer, result.settings, pd.DataFrame(path, days, list("ABC")))
        np.testing.assert_allclose(replayed.pnl["pnl"][-4:], result.pnl[:, 0, p], atol=1e-8)
        np.testing.assert_allclose(replayed.summary["cost"], result.costs[:, 0, p], atol=1e-8)
        assert replayed.finished and replayed.gross_premium == pytest.approx(result.gross_premium)
    assert result.exercises["early"].any()


def test_only_the_books_life_is_used_and_a_sunday_settles_on_friday(short, history):
    result = replay(short, SETTINGS, history)
    friday = pd.Timestamp("2027-02-12")
    assert list(result.pnl.columns) == ["date", "strategy", "pnl"]
    assert list(result.pnl["date"].unique()) == list(history.loc[TODAY:friday].index)
    assert result.pnl["pnl"][:2].tolist() == pytest.approx([0, 0], abs=1e-12)
    payoff = 60 - history.loc[friday, ["A", "B"]].prod() ** 0.5
    assert result.exercises.iloc[0].tolist() == ["x", friday, False, pytest.approx(-payoff)]
    assert result.finished and abs(result.summary["relative_pnl"]).max() < 0.01
    assert len(result.notes) == 1 and "model prices" in notes(result)


def test_order_extra_columns_and_idle_assets_do_not_matter(short, history):
    shuffled = history[["B", "A"]].assign(other="text").iloc[::-1].tz_localize("Asia/Tokyo")
    pd.testing.assert_frame_equal(replay(short, SETTINGS, shuffled).pnl, replay(short, SETTINGS, history).pnl)


def test_holes_take_the_previous_close(short, history):
    history.loc[["2027-01-04", "2027-01-20"], "B"] = np.nan
    result = replay(short, SETTINGS, history)
    pd.testing.assert_frame_equal(result.pnl, replay(short, SETTINGS, history.ffill()).pnl)
    assert "Missing closes (2)" in notes(result)


def test_a_history_that_ends_early_is_marked_at_model_prices(short, history):
    result, whole = replay(short, SETTINGS, history[:"2027-01-29"]), replay(short, SETTINGS, history)
    pd.testing.assert_frame_equal(result.pnl, whole.pnl[: len(result.pnl)])
    assert not result.finished and "ends on 2027-01-29" in notes(result) and result.exercises.empty


def test_a_history_that_starts_late_opens_then(pricer, history):
    late = history.set_axis(history.index + pd.Timedelta(days=320)).iloc[:10]
    result = replay(pricer, SETTINGS, late)
    prices = pricer.greeks((late.index[0] - TODAY).days / 365, late.iloc[0]).price[0]
    assert prices[2] == 0
    assert result.gross_premium == pytest.approx(prices @ [30, 20, 7, 12], rel=0.05)
    assert result.pnl["pnl"][0] == pytest.approx(0, abs=1e-10) and "The hedge opens" in notes(result)


def test_without_a_valuation_date_the_first_close_is_today(short, history):
    undated = Pricer(short.book, short.market.model_copy(update={"valuation_date": None}), short.valuations)
    result = replay(undated, SETTINGS, history[TODAY:] * 1.1)
    assert "no valuation_date" in notes(result) and "not the model's spots" in notes(result)
    assert result.gross_premium == pytest.approx(short.greeks(0, [110, 27.5, 66]).price.item())


def test_a_history_that_ends_today_has_its_last_stretch_replayed(short, history):
    result = replay(short, SETTINGS, history[:TODAY])
    assert result.finished and "as if 2026-11-23 were today" in notes(result)
    assert result.states.iloc[0].tolist() == pytest.approx([100, 25, 60])
    chosen = replay(short, HedgeSettings(**dict(SETTINGS) | {"replay_start": "2026-11-23"}), history * 3)
    pd.testing.assert_frame_equal(chosen.pnl, result.pnl)


def test_rebalancing_less_often_trades_less(short, history):
    daily, weekly = (replay(short, HedgeSettings(replay_every=n), history) for n in (1, 5))
    assert len(weekly.pnl) == len(daily.pnl)
    assert (weekly.summary["turnover"] < daily.summary["turnover"]).all()


def test_dates_outside_the_trained_region_are_flagged(short, history, monkeypatch):
    monkeypatch.setattr(short.valuations[0], "outside", lambda t, states: states[:, 0] < 50)
    history.loc["2027-01-20", "A"] = 40
    result = replay(short, SETTINGS, history)
    assert list(result.outside.query("x").index) == [pd.Timestamp("2027-01-20")]
    assert "On 1 of 30 dates" in notes(result)


def test_hestons_variance_comes_from_the_history_or_is_held(heston_pricer, history):
    closes = history[["A"]].loc[TODAY:].iloc[:4] / 10
    held, given = (
        replay(heston_pricer, HedgeSettings(), h) for h in (closes, closes.assign(**{"A.variance": 0.09}))
    )
    assert "no A.variance column" in notes(held) and (held.states["A.variance"] == 0.0625).all()
    assert "variance" not in notes(given) and given.gross_premium > held.gross_premium


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda h: h.drop(columns="B"), "no prices for 'B'"),
        (lambda h: h.iloc[:0], "no prices for 'A', 'B'"),
        (lambda h: h["2027-03-01":], "runs from 2027-03-01"),
        (lambda h: h.loc[[TODAY]], "and a later one"),
        (lambda h: h.assign(A=-h["A"]), "expected a number above 0"),
        (lambda h: h.reset_index(drop=True), "indexed by date"),
        (lambda h: pd.concat([h, h]), "repeats a date"),
    ],
)
def test_unusable_histories_are_refused(short, history, spoil, message):
    with pytest.raises(InputError, match=message):
        replay(short, SETTINGS, spoil(history))
