"""Tickets on the days when a hedge is hardest to get right."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import option

from osmhedge import Asset, Book, Market, Pricer, Trade
from osmhedge.files.books.book import read_book
from osmhedge.files.markets.market import read_market
from osmhedge.hedging.replay import replay
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.ticket import ticket
from osmhedge.inputs.instruments import Instrument
from osmhedge.pricing.evidence import Evidence
from osmhedge.reference.exact import exact_pricer, has_exact
from osmhedge.workflow.settings.bundle import BUNDLE

COSTS = {"asset_cost": 0.0005, "option_cost": 0.01}


@pytest.fixture(scope="module")
def example():
    """The example book's trades that have closed forms."""
    market = read_market(BUNDLE / "examples/market.yaml")
    trades = read_book(BUNDLE / "examples/book.csv", market).trades
    return exact_pricer(Book([trade for trade in trades if has_exact(trade, market)]), market, steps=20)


def column(found, name="target"):
    return found.orders.set_index("instrument")[name]


def worst(found, name="hedged_change"):
    return found.ladder[found.ladder["shock"].abs() <= 0.1].groupby("asset")[name].min()


def oak(spot, maturity, valuation_date=None):
    market = Market(
        rate=0.016, valuation_date=valuation_date, assets=[Asset(name="OAK", spot=spot, vol=0.18)]
    )
    return exact_pricer(
        Book([option(underlyings="OAK", strike=95, maturity=maturity, quantity=-1000)]), market
    )


def test_a_digital_about_to_expire_orders_no_mountain_of_puts(example):
    def on_the_day(strategy=None, **values):
        return ticket(
            example, HedgeSettings(**values), 180.5 / 365, [100, 40, 250, 80, 65.5], strategy=strategy
        )

    puts, instant = "HAZEL put 62.5 2029-01-03", on_the_day("delta_gamma", gamma="instant")
    assert column(instant)[puts] < -40_000 and "would lose over a tenth more" in instant.notes[-1]
    assert abs(column(on_the_day("delta_gamma"))[puts]) < 1000
    default, shares = on_the_day(), on_the_day("delta")
    assert (worst(default) >= worst(shares) - 1e-6)[["HAZEL", "all"]].all()
    assert worst(default)["BIRCH"] > worst(shares)["BIRCH"] / 3


def test_the_period_rule_is_the_least_variance_of_options_held_for_the_period():
    """By simulation, for a put that ends half-way through the period."""
    market = Market(rate=0, assets=[Asset(name="A", spot=100, vol=0.2)])
    pricer = exact_pricer(Book([option(maturity=0.005), option(id="far", quantity=0)]), market)
    weight = column(ticket(pricer, HedgeSettings(damping=0), 0, [100], strategy="delta_gamma")).iloc[1]
    first, second = np.random.default_rng(0).normal(0, 0.2 * math.sqrt(0.005), (2, 200_000))
    middle, last = 100 * np.exp(first - 1e-4), 100 * np.exp(first + second - 2e-4)
    hedge = exact_pricer(Book([option(maturity=2)]), market).greeks(0.01, last[:, None]).price[:, 0]
    regressors = np.c_[hedge, last, np.ones_like(last)]
    assert weight == pytest.approx(np.linalg.lstsq(regressors, (100 - middle).clip(0))[0][0], rel=0.05)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), costs=st.booleans(), lots=st.booleans())
def test_the_default_hedge_is_never_much_worse_than_shares_alone(example, seed, costs, lots):
    random = np.random.default_rng(seed)
    trades = [t.model_copy(update={"quantity": random.uniform(-2000, 2000)}) for t in example.book.trades]
    pricer = Pricer(Book(trades), example.market, example.valuations)
    hedge = HedgeSettings(
        **(COSTS if costs else {}), **({"share_lot": 10, "option_lot": 100} if lots else {})
    )
    t = random.choice([0.25, 0.5, 0.75, 1]) - random.choice([0.1, 1, 4, 30]) / 365
    spots = [105, 40, 230, 80, 65] * np.exp(random.normal(0, 0.03, 5))
    holdings = {
        "HAZEL": 100.0 * random.integers(-9, 9),
        "ALDER call 90 2028-06-16": 100.0 * random.integers(-30, 30),
    }
    found, shares = (ticket(pricer, hedge, t, spots, holdings=holdings, strategy=s) for s in (None, "delta"))
    np.testing.assert_allclose(found.ladder["shares_only_change"], shares.ladder["hedged_change"], atol=1e-6)
    assert worst(found).min() >= 1.1 * worst(shares).min() - 1e-6
    assert (worst(found) >= np.minimum(1.1 * worst(shares), 0.1 * worst(shares).min()) - 1e-6).all()
    if lots:
        assert not (found.orders["trade"] % np.where(found.orders.index < 5, 10, 100)).any()


@pytest.mark.parametrize("seed", range(8))
def test_rounding_does_not_decide_how_far_a_hedge_is_cut_back(example, seed):
    random = np.random.default_rng(seed)
    quantities = random.uniform(-2000, 2000, len(example.ids))
    t, spots = (
        random.choice([0.25, 0.5, 0.75]) - 1 / 365,
        [105, 40, 230, 80, 65] * random.lognormal(0, 0.03, 5),
    )

    def targets(scale):
        pairs = zip(example.book.trades, scale * quantities, strict=True)
        book = Book([trade.model_copy(update={"quantity": float(x)}) for trade, x in pairs])
        return (
            column(ticket(Pricer(book, example.market, example.valuations), HedgeSettings(), t, spots))
            / scale
        )

    pd.testing.assert_series_equal(targets(1), targets(1.7), rtol=1e-4, atol=1e-3)


def test_lots_are_whole_and_the_shares_offset_the_rounded_options():
    pricer, put = oak(100, 1), "OAK put 100 2Y"
    found = ticket(pricer, HedgeSettings(option_lot=500), 0.1, [100], holdings={put: 30})
    assert column(found, "trade")[put] == 1500
    delta = (
        exact_pricer(Book([option(underlyings="OAK", maturity=2)]), pricer.market).greeks(0.1, [100]).delta
    )
    assert column(found)["OAK"] == pytest.approx(-found.deltas["delta"][0] - 1530 * delta.item())
    limited = ticket(pricer, HedgeSettings(option_lot=500, option_limit=90_000), 0.1, [100])
    assert column(limited)[put] == 500 and "hedge.option_limit" in limited.notes[0]
    closed = ticket(pricer, HedgeSettings(share_lot=100), 1, [120], holdings={"OAK": 37})
    assert column(closed, "trade")["OAK"] == -37


def test_a_sold_option_stays_in_the_hedge_until_it_is_named(example):
    def birch(spot, **arguments):
        return ticket(
            example, HedgeSettings(), 0.8, [100, spot, 250, 80, 62.5], strategy="delta", **arguments
        )

    above, below, named = birch(33), birch(29), birch(29, exercised=["birch-put"])
    assert "birch-put" in below.exercise and "stays in the hedge" in " ".join(below.notes)
    assert column(below)["BIRCH"] == pytest.approx(column(named)["BIRCH"] - 600)
    assert column(below)["BIRCH"] < column(above)["BIRCH"] < -500
    assert abs(below.ladder.query("asset == 'BIRCH' and shock == -0.05")["hedged_change"].item()) < 100


@pytest.mark.parametrize("costs", [{}, COSTS])
def test_a_put_from_before_a_crash_is_valued_and_kept_or_sold(costs):
    holdings = {"OAK": 203.1, "OAK put 100 2Y": 1310.7}
    found = ticket(oak(48, 0.78), HedgeSettings(**costs), 0, [48], holdings=holdings)
    put = exact_pricer(Book([option(underlyings="OAK", maturity=2)]), oak(48, 1).market).greeks(0, [48])
    assert found.costs.set_index("instrument")["price"]["OAK put 100 2Y"] == pytest.approx(put.price.item())
    kept = column(found)["OAK put 100 2Y"]
    assert 0 <= kept <= 1310.7 and (kept > 0) == bool(costs)
    assert column(found)["OAK"] == pytest.approx(-1000 - kept * put.delta.item(), abs=5)
    assert "has no expiry date" in found.notes[0]


def test_a_held_option_keeps_its_expiry_through_a_recalibration():
    hedge = HedgeSettings(**COSTS)
    first = ticket(oak(100, 1, "2027-01-04"), hedge, 0, [100])
    stale = ticket(oak(100, 1, "2027-01-04"), hedge, 31 / 365, [97], holdings=dict(column(first)))
    fresh = ticket(oak(97, 334 / 365, "2027-02-04"), hedge, 0, [97], holdings=dict(column(first)))
    put = "OAK put 100 2029-01-03"
    assert column(fresh)[put] == column(first)[put] > 0 and not fresh.notes
    prices = (found.costs.set_index("instrument")["price"][put] for found in (stale, fresh))
    assert next(prices) == pytest.approx(next(prices))
    assert fresh.cost < first.cost / 10


def test_a_name_means_the_terms_that_it_had_when_it_was_bought():
    def listing(strike):
        return HedgeSettings(
            instruments=[Instrument(type="put", asset="OAK", strike=strike, maturity=2, name="ATM")]
        )

    pricer = oak(100, 1, "2027-01-04")
    first = ticket(pricer, listing(100), 0, [100])
    earlier = {
        "holdings": dict(column(first)),
        "terms": dict(first.costs[["instrument", "terms"]].to_numpy()),
    }
    assert not column(ticket(pricer, listing(100), 0, [100], **earlier), "trade").any()
    moved = ticket(pricer, listing(90), 0, [100], **earlier)
    assert column(moved, "held").to_dict() == {
        "OAK": column(first)["OAK"],
        "ATM": 0,
        "OAK put 100 2029-01-03": column(first)["ATM"],
    }
    assert "'ATM' has other terms today" in moved.notes[0]


def test_options_that_have_expired_or_are_on_other_assets_are_dealt_with(example):
    pricer = Pricer(Book(example.book.trades[:1]), example.market, example.valuations[:1])
    holdings = {"ALDER put 90 2026-12-18": 5, "elm/hazel exchange 1.3 2027-12-17": 200}
    found = ticket(pricer, HedgeSettings(), 0.1, [100, 40, 250, 80, 62.5], holdings=holdings)
    assert column(found, "trade")["ELM/HAZEL exchange 1.3 2027-12-17"] == -200
    assert "has expired" in found.notes[0] and "ALDER put 90 2026-12-18" not in column(found)


def test_the_ticket_shows_its_cost_and_the_risk_before_and_after():
    pricer = oak(100, 1)
    found, greeks = ticket(pricer, HedgeSettings(**COSTS), 0.1, [100]), pricer.greeks(0.1, [100])
    shares, puts = found.orders["trade"].abs() * found.costs["price"]
    assert found.cost == pytest.approx(0.0005 * shares + 0.01 * puts)
    risk, move = found.risk.set_index("position"), 100 * 0.18 * math.sqrt(0.01)
    assert risk["deviation"]["before"] == pytest.approx(1000 * abs(greeks.delta.item()) * move, rel=0.05)
    gamma_risk = 1000 * greeks.gamma.item() * move**2 / math.sqrt(2)
    assert risk["deviation"]["shares_only"] == pytest.approx(gamma_risk, rel=0.08)
    assert risk["es95"]["before"] < risk["es95"]["shares_only"] < risk["es95"]["after"] < 0


def test_warnings_and_error_bars_are_those_of_the_trades_in_use(pricer):
    evidence = [Evidence((), 0.0, None, (f"Doubt {j}.",), gamma_error=0.1 * j) for j in range(4)]
    doubted = Pricer(pricer.book, pricer.market, pricer.valuations, evidence)
    found = ticket(doubted, HedgeSettings(), 0.7, [104, 29, 58], exercised=["basket"])
    assert found.warnings == ("american: Doubt 1.", "pair: Doubt 3.")
    np.testing.assert_allclose(found.trades["gamma_error"], [np.nan, 0.1, np.nan, 0.3])
    late = pd.DataFrame([[104, 29, 58]] * 2, pd.to_datetime(["2027-09-20", "2027-09-21"]), list("ABC"))
    assert [text[:4] for text in replay(doubted, HedgeSettings(), late).warnings] == ["bask", "amer", "pair"]


def test_shares_in_the_book_earn_dividends_and_no_premium(market, hedge):
    put, shares = option(quantity=-10), Trade(id="shares", payoff="stock", underlyings="C", quantity=40)
    both, alone = (exact_pricer(Book(trades), market) for trades in ([put, shares], [put]))
    with_shares, without = (hedge(p, paths=16, rebalances=[3]) for p in (both, alone))
    np.testing.assert_allclose(with_shares.pnl, without.pnl, atol=1e-8)
    assert (with_shares.gross_premium, with_shares.instrument_counts) == (without.gross_premium, (0, 1, 1))
    for t in (0.5, 1):
        found = ticket(both, HedgeSettings(), t, [100, 25, 60])
        assert column(found)["C"] == -40 and found.trades["status"][1] == "live"
    history = pd.DataFrame(
        [[100, 60], [90, 50], [95, 70]], pd.date_range("2027-01-04", periods=3, freq="183D"), ["A", "C"]
    )
    pd.testing.assert_frame_equal(
        *(replay(p, HedgeSettings(), history).pnl for p in (both, alone)), atol=1e-8
    )
