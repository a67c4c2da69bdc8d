"""Notes and barrier options in the backtest, the replay, the ticket and the report."""

import numpy as np
import pandas as pd
import pytest
from samples import TINY, train
from scipy.stats import norm
from support.references.levels_grid import LevelsGrid
from support.trades import barrier_option, note, phoenix

from osmhedge import Asset, Book, InputError, Market, Pricer
from osmhedge.contracts.terms import terms_of
from osmhedge.hedging.backtest import backtest
from osmhedge.hedging.replay import replay
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.ticket import ticket
from osmhedge.report.run import write_run_report
from osmhedge.risks.note_odds import note_odds

DAY = 1 / 365
MARKET = Market(
    rate=0.04,
    valuation_date="2027-01-04",
    correlation=0.4,
    assets=[
        Asset(name="A", spot=100, vol=0.3, dividend=0.02),
        Asset(name="B", spot=50, vol=0.4, dividend=0.01),
    ],
)
DATES = (56 * DAY, 112 * DAY, 168 * DAY)
PHOENIX = {"coupon": 0.02, "coupon_barrier": 0.9, "memory": True, "autocall": 1.05, "barrier": 0.8}
BOOK = [
    note(DATES[-1], DATES, id="phoenix", underlyings="A", monitoring="daily", quantity=-10, **PHOENIX),
    note(
        DATES[-1],
        DATES,
        id="callable",
        underlyings="B",
        coupon=0.04,
        issuer_call=True,
        barrier=0.75,
        monitoring="continuous",
        pay_lag="1W",
    ),
    barrier_option(
        "call", 50, DATES[-1], 42, "down-out", "continuous", id="out", underlyings="B", rebate=1, quantity=20
    ),
]
SHARES = HedgeSettings(strategies=["delta"], rebalances=[24])


@pytest.fixture(scope="module")
def pricer():
    return Pricer(Book(BOOK), MARKET, [LevelsGrid(trade, MARKET, nodes=1501) for trade in BOOK])


@pytest.fixture(scope="module")
def trained():
    book = phoenix(2, maturity=1, underlyings="B", quantity=-3, first_call=1)
    return train(book, MARKET, 4, TINY, bounds=False)


@pytest.fixture(scope="module")
def after_the_fall(pricer):
    return ticket(pricer, SHARES, 80 * DAY, [85, 45], history=FALL)


def run(pricer, **values):
    settings = HedgeSettings(**{"paths": 2048, "rebalances": [24], "drift": "risk_neutral"} | values)
    return backtest(pricer, settings, Scenarios.of(pricer.book, MARKET, settings), progress=False)


def history(**levels):
    """Weekdays. Each asset stands at a level from each of its days on."""
    days = pd.bdate_range("2027-01-04", periods=125)
    since = (days - days[0]).days
    return pd.DataFrame(
        {
            name: pd.Series(steps, dtype=float).reindex(since, method="ffill").to_numpy()
            for name, steps in levels.items()
        },
        days,
    )


FALL = history(A={0: 100, 30: 79, 31: 85, 100: 95}, B={0: 50, 70: 41, 71: 45})


def test_the_mean_hedged_pnl_is_zero_and_its_deviation_small(pricer):
    result = run(pricer, strategies=["delta", "delta_gamma"])
    pnl = result.pnl[:, 0]
    assert (abs(pnl.mean(1)) < 3 * pnl.std(1) / 2048**0.5).all(), pnl.mean(1)
    assert pnl.std(1).max() < 0.03 * result.gross_premium


def test_options_against_a_note_stay_within_ten_times_the_notional_unless_told_otherwise(trained):
    values = {"rebalances": [20], "strategies": ["delta_gamma"]}
    limited, free = (run(trained, option_limit=x, **values) for x in (None, 1e15))
    assert limited.settings.option_limit == 3000
    # The shares that offset them may add the note's own delta.
    assert limited.largest_position.max() < 4500 < free.largest_position.max()


def test_a_ticket_refines_a_trained_note_in_its_status(trained):
    exact = Pricer(trained.book, MARKET, [LevelsGrid(trained.book.trades[0], MARKET, nodes=1501)])
    prices = [
        [
            ticket(x, SHARES, 0.6, [100, 40], status={"note": {"missed_coupons": n}}).trades["price"][0]
            for n in (0, 1)
        ]
        for x in (trained, exact)
    ]
    np.testing.assert_allclose(*prices, rtol=1e-3)
    assert prices[1][1] > prices[1][0] + 1


def test_a_replay_pays_every_flow_of_the_history(pricer):
    paid = replay(pricer, SHARES, FALL).exercises.groupby("id")["amount"].apply(list)
    assert paid["phoenix"] == pytest.approx([-10 * 4, -10 * (2 + 95)])
    assert paid["out"] == pytest.approx([20])


def test_a_ticket_works_the_status_out_and_lists_what_is_due(pricer, after_the_fall):
    trades = after_the_fall.trades.set_index("id")
    assert list(trades["status"]) == ["live", "live", "ended"]
    assert trades.loc["phoenix", "memory"] == "knocked_in=yes, missed_coupons=1"
    status = {"phoenix": {"knocked_in": True, "missed_coupons": 1}}
    assert trades.loc["phoenix", "price"] == pytest.approx(
        pricer.greeks(80 * DAY, [[85, 45]], status).price[0, 0], rel=1e-3
    )
    due = after_the_fall.due.query("id == 'phoenix'")
    assert due[["event", "amount", "level"]].to_numpy().tolist() == [
        ["coupon", -40, 90],
        ["autocall", -1000, 105],
    ]
    assert due["time"].tolist() == pytest.approx([DATES[1]] * 2)


def test_a_ticket_is_refused_until_each_status_is_known(pricer, after_the_fall):
    for past, cause in ((None, "there is no history"), (FALL[:30], "lacks a close")):
        with pytest.raises(InputError, match=f"'phoenix' is unknown.*{cause}"):
            ticket(pricer, SHARES, 80 * DAY, [85, 45], history=past)
    status = {"phoenix": {"knocked_in": True, "missed_coupons": 1}, "callable": {"knocked_in": False}}
    stated = ticket(pricer, SHARES, 80 * DAY, [85, 45], status=status, exercised=["out"])
    assert stated.trades["price"][0] == after_the_fall.trades["price"][0]


def test_a_status_that_cannot_have_changed_needs_no_history(pricer):
    assert list(ticket(pricer, SHARES, DAY, [101, 51]).trades["status"]) == ["live"] * 3
    with pytest.raises(InputError, match="'out' is unknown, as its barrier may have been touched"):
        ticket(pricer, SHARES, 10 * DAY, [101, 42.5])


def test_a_coupon_that_is_fixed_and_not_yet_paid_is_in_the_tickets_value(pricer):
    found = ticket(pricer, SHARES, DATES[0] + 2 * DAY, [100, 50], history=history(A={0: 100}, B={0: 50}))
    (payment,) = found.due[found.due["event"] == "payment"].itertuples()
    assert (payment.id, payment.amount, payment.time) == pytest.approx(("callable", -4, DATES[0] + 7 * DAY))
    held = pricer.greeks(DATES[0] + 2 * DAY, [[100, 50]]).price[0, 1]
    assert found.trades["price"][1] == pytest.approx(held + 4, abs=0.2)


def test_a_replay_that_starts_after_an_observation_is_refused(pricer):
    with pytest.raises(InputError, match="starts too late"):
        replay(pricer, SHARES, FALL[50:])


def test_a_notes_gamma_lasts_through_ex_dates_and_weekends():
    paying = Asset(name="A", spot=100, vol=0.3, discrete_dividends=[{"ex_date": 3 * DAY, "amount": 2}])
    market = Market(rate=0.04, valuation_date="2027-01-04", assets=[paying])
    terms = terms_of(BOOK[0], market, 12, None, False)
    assert {terms.gamma_ends(day * DAY) for day in range(55)} == {DATES[0]}


def test_a_ticket_on_an_observation_settles_it(pricer):
    found = ticket(pricer, SHARES, DATES[0], [106, 70], history=history(A={0: 100}, B={0: 50}))
    assert list(found.trades["status"]) == ["ends", "exercise", "live"]
    assert found.trades["price"][0] == 102
    assert any(text.startswith("Call 'callable' now") for text in found.notes)


def test_a_near_barrier_is_listed_and_its_gap_shows_in_the_ladder(pricer):
    found = ticket(
        pricer, SHARES, 10 * DAY, [100, 42.5], history=history(A={0: 100}, B={0: 50}), exercised=[]
    )
    assert "out" in set(found.due["id"][found.due["event"] == "near the barrier"])
    ladder = found.ladder[found.ladder["asset"] == "B"].set_index("shock")["shares_only_change"]
    assert ladder[-0.05] > 5 * abs(ladder[0.01])


def test_a_notes_odds_are_those_of_its_levels(pricer, tmp_path):
    odds, _ = note_odds(pricer)
    first = norm.sf((np.log(1.05) - (0.02 - 0.045) * DATES[0]) / (0.3 * DATES[0] ** 0.5))
    assert odds.calls[DATES[0]] == pytest.approx(first, abs=0.012)
    assert 0 < odds.loss < odds.knock_in < 1 - first
    assert DATES[0] < odds.life < DATES[-1] - first * (DATES[-1] - DATES[0])
    write_run_report(pricer, None, tmp_path)
    assert 'id="note-odds"' in (tmp_path / "report.html").read_text()
