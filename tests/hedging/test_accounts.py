"""The accounts, against identities and against a plain path-by-path ledger."""

import math

import numpy as np
import pytest
import torch

from osmhedge import Asset, Book, Market, Trade
from osmhedge.hedging.instruments.choice import menu_for
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.inputs import dates
from osmhedge.inputs.instruments import Instrument
from osmhedge.pricing.pricer import Pricer
from osmhedge.reference.exact import exact_pricer

EXACT = {"damping": 0, "ridge": 0}


def as_trade(option, name="x", quantity=-1):
    terms = {"id": name, "maturity": option.maturity, "quantity": quantity}
    if option.other is None:
        return Trade(
            payoff="vanilla", type=option.type, underlyings=option.asset, strike=option.strike, **terms
        )
    pair = (option.asset, option.other)
    return Trade(
        payoff="arithmetic", type="call", underlyings=pair, weights=(1, -option.strike), strike=0, **terms
    )


def ledger(pricer, instruments, settings, count, times, path):
    """The delta-gamma hedge's PnL, cost, turnover and largest position on one path."""
    market, trades = pricer.market, pricer.book.trades
    rebalancing = (0.0, *dates.evenly(pricer.book.horizon, count))
    dividends, upper = np.array([asset.dividend for asset in market.assets]), np.triu_indices(3)
    shares, options, alive = np.zeros(3), np.zeros(len(instruments.ids)), np.ones(len(trades), bool)
    quantities = np.array([trade.quantity for trade in trades])
    bank, costs, turnover, largest = -quantities @ pricer.greeks(0, path[0]).price[0], 0, 0, 0
    for before, t, spots in zip([0, *times], times, path, strict=False):
        bank *= math.exp((market.rate if bank > 0 else market.borrow_rate) * (t - before))
        bank += shares * spots @ np.expm1(dividends * (t - before))
        due, gamma, delta = dates.contains(rebalancing, t), np.zeros((3, 3)), np.zeros(3)
        for j in np.flatnonzero(alive):
            terms, factors = pricer.valuations[j].terms, list(pricer.valuations[j].terms.factors)
            own = torch.tensor(spots[None, factors])
            payoff = terms.payoff(own).item()
            ends = t > terms.maturity - 1e-9
            if not ends:
                held = pricer.valuations[j].continuation(t, own)
                allowed = dates.contains(terms.events, t)
                if settings.exercise == "rebalance_dates":
                    allowed = dates.contains(rebalancing, t) and terms.has_event(t)
                ends = allowed and payoff > max(held.price.item(), 0)
            if ends:
                bank, alive[j], due = bank + quantities[j] * payoff, False, True
            else:
                delta[factors] += quantities[j] * held.delta[0].numpy()
                gamma[np.ix_(factors, factors)] += quantities[j] * held.gamma[0].numpy()
        if due:
            greeks = instruments.greeks(t, spots)
            weights = np.linalg.solve(greeks.gamma[0][:, *upper].T, -gamma[upper])
            target = -delta - weights @ greeks.delta[0]
            in_shares, in_options = (target - shares) * spots, (weights - options) * greeks.price[0]
            cost = settings.asset_cost * abs(in_shares).sum() + settings.option_cost * abs(in_options).sum()
            bank -= in_shares.sum() + in_options.sum() + cost
            costs += cost * math.exp(-market.rate * t)
            turnover += (abs(in_shares).sum() + abs(in_options).sum()) * math.exp(-market.rate * t)
            underlying = spots[[valuation.terms.factors[0] for valuation in instruments.valuations]]
            largest = max(largest, *abs(target * spots), *abs(weights * underlying))
            shares, options = target, weights
    return bank * math.exp(-market.rate * times[-1]), costs, turnover, largest


@pytest.mark.parametrize("rule", ["any_date", "rebalance_dates"])
def test_backtest_equals_a_plain_ledger(pricer, hedge, rule):
    market = pricer.market.model_copy(update={"borrow_rate": 0.11})
    funded = Pricer(pricer.book, market, pricer.valuations)
    values = {"paths": 5, "rebalances": [3, 10], "exercise": rule, "asset_cost": 0.001, "option_cost": 0.02}
    result = hedge(funded, **values, **EXACT)
    scenarios = Scenarios.of(pricer.book, market, result.settings, steps=5)
    paths = torch.stack(list(scenarios.walk(0, 5)), 1).numpy()
    listed = menu_for(pricer.book, market, result.settings).listed
    instruments = exact_pricer(Book([as_trade(o, str(k)) for k, o in enumerate(listed)]), pricer.market)
    ours = np.stack([result.pnl, result.costs, result.turnover, result.largest_position], -1)[2]
    assert result.exercises["early"].any()
    for f, count in enumerate(result.rebalances):
        expected = [
            ledger(funded, instruments, result.settings, count, scenarios.times, path) for path in paths
        ]
        np.testing.assert_allclose(ours[f], expected, rtol=1e-8)


def test_mean_pnl_is_zero_under_the_risk_neutral_drift(pricer, hedge):
    result = hedge(pricer, paths=8192, rebalances=[1, 10], drift="risk_neutral", max_instruments=2)
    error = result.pnl.std(2) / math.sqrt(result.paths)
    assert (abs(result.pnl.mean(2)) < 3 * error).all()
    assert error.max() < 0.01 * result.gross_premium
    assert abs(result.mean_by_date).max() < 3.5 * error.max()


def test_a_forward_is_hedged_exactly_in_one_long_period(hedge):
    """A call that is sure to pay is a forward, so any error in dividends or interest shows."""
    market = Market(rate=0.07, assets=[Asset(name="A", spot=100, vol=0.01, dividend=0.15)])
    book = Book([Trade(id="x", payoff="vanilla", type="call", strike=10, maturity=3)])
    result = hedge(exact_pricer(book, market), paths=64, rebalances=[1], strategies=["delta"])
    assert abs(result.pnl).max() < 1e-10


@pytest.mark.parametrize(
    "option",
    [
        Instrument(type="put", asset="B", strike=27, maturity=0.5),
        Instrument(type="call", asset="A", strike=90, maturity=0.5),
        Instrument(type="exchange", asset="C", other="A", strike=0.6, maturity=0.5),
    ],
    ids=lambda option: option.type,
)
def test_an_instrument_hedges_itself_exactly(market, hedge, option):
    pricer = exact_pricer(Book([as_trade(option, quantity=-3)]), market)
    result = hedge(pricer, paths=256, rebalances=[1, 4], instruments=[option], max_instruments=1, **EXACT)
    assert result.strategies[2:] == ("delta_gamma", "delta_gamma_sparse")
    assert abs(result.relative_pnl[2:]).max() < 1e-9
    assert result.relative_pnl[0].std() > 0.05


def test_a_heston_put_hedges_itself(heston_pricer, hedge):
    option = Instrument(type="put", asset="A", strike=10, maturity=0.25)
    result = hedge(heston_pricer, paths=64, rebalances=[2], instruments=[option], max_instruments=1, **EXACT)
    assert abs(result.relative_pnl[1:]).max() < 1e-9


@pytest.mark.parametrize("kind", ["call", "put"])
def test_with_a_borrowing_rate_the_funded_price_breaks_even(hedge, kind):
    market = Market(rate=0.02, borrow_rate=0.12, assets=[Asset(name="A", spot=100, vol=0.2, dividend=0.03)])
    book = Book([Trade(id="x", payoff="vanilla", type=kind, strike=100, maturity=1)])
    result = hedge(exact_pricer(book, market), paths=1024, rebalances=[100], strategies=["delta"])
    assert abs(result.relative_pnl.mean()) < 0.01
    assert result.relative_pnl.std() < 0.1


def test_an_instrument_that_expires_early_pays_and_drops_out(market, hedge):
    """It is one of the book's trades, so the hedge earns what the hedge of the other trade alone does."""
    short = Instrument(type="put", asset="A", strike=100, maturity=0.5)
    other = Trade(id="other", payoff="vanilla", type="call", underlyings="B", strike=25, maturity=1)
    both = exact_pricer(Book([as_trade(short), other]), market)
    values = {"paths": 128, "rebalances": [4], "drift": "risk_neutral"}
    hedged = hedge(both, instruments=[short], strategies=["delta_gamma"], **values, **EXACT)
    alone = hedge(exact_pricer(Book([other]), market), strategies=["delta"], **values)
    np.testing.assert_allclose(hedged.pnl, alone.pnl, atol=1e-8)


def test_an_expiry_between_rebalancings_rebalances_those_who_held_it(market, hedge):
    pricer = exact_pricer(Book([as_trade(Instrument(type="put", asset="A", strike=100, maturity=1))]), market)
    result = hedge(pricer, paths=8192, rebalances=[1], instrument_maturity=0.3, drift="risk_neutral")
    assert Scenarios.of(pricer.book, market, result.settings).times == (0, 0.3, 1)
    delta, _, gamma = result.pnl[:, 0]
    assert abs(gamma.mean()) < 3 * gamma.std() / math.sqrt(8192)
    assert gamma.var() < 0.8 * delta.var()


def test_costs_are_all_that_trading_costs_change(pricer, hedge):
    free = hedge(pricer, paths=64, rebalances=[5])
    costly = hedge(pricer, paths=64, rebalances=[5], asset_cost=0.003, option_cost=0.003)
    np.testing.assert_allclose(costly.pnl + costly.costs, free.pnl, atol=1e-9)
    np.testing.assert_allclose(costly.costs, 0.003 * free.turnover)
    assert not free.costs.any()


def test_offsetting_trades_need_no_hedge(book, market, hedge):
    mirror = [Trade(**dict(t) | {"id": f"-{t.id}", "quantity": -t.quantity}) for t in book.trades]
    pricer = exact_pricer(Book([*book.trades, *mirror]), market, steps=5)
    result = hedge(pricer, paths=64, rebalances=[2], max_instruments=2)
    assert result.net_premium == pytest.approx(0, abs=1e-9) and result.gross_premium > 100
    assert abs(result.pnl).max() < 1e-8


def test_the_dates_are_the_contracts_and_the_rebalancings(pricer):
    assert Scenarios.of(
        pricer.book, pricer.market, HedgeSettings(rebalances=2), steps=5
    ).times == pytest.approx((0, 50 / 365, 0.2, 0.4, 0.5, 0.6, 0.8, 1))


def test_under_a_borrowing_rate_a_bought_call_breaks_even_at_the_buyers_price(hedge):
    market = Market(rate=0.02, borrow_rate=0.06, assets=[Asset(name="A", spot=100, vol=0.2)])
    book = Book([Trade(id="x", payoff="vanilla", type="call", strike=100, maturity=1, quantity=1)])
    result = hedge(exact_pricer(book, market), paths=1024, rebalances=[50], strategies=["delta"])
    assert result.gross_premium == pytest.approx(8.916, abs=1e-3)
    assert abs(result.relative_pnl.mean()) < 3 * result.relative_pnl.std() / math.sqrt(1024) < 0.015


@pytest.mark.parametrize("rule", ["any_date", "rebalance_dates"])
@pytest.mark.parametrize("quantity", [-3, 3])
def test_an_american_worth_exercising_today_leaves_nothing_to_hedge(hedge, rule, quantity):
    market = Market(rate=0.05, assets=[Asset(name="A", spot=70, vol=0.2)])
    terms = {"payoff": "vanilla", "type": "put", "maturity": 1}
    deep = Trade(id="deep", strike=100, exercise="american", quantity=quantity, **terms)
    other = Trade(id="other", strike=70, **terms)
    values = {"paths": 16, "rebalances": [5], "exercise": rule, "asset_cost": 0.001, "strategies": ["delta"]}
    alone, both, rest = (
        hedge(exact_pricer(Book(b), market, 5), **values) for b in ([deep], [deep, other], [other])
    )
    assert alone.gross_premium == pytest.approx(90) and not alone.pnl.any()
    assert alone.exercises[["time", "paths"]].to_numpy().tolist() == [[0, 16]]
    np.testing.assert_allclose(both.pnl, rest.pnl, atol=1e-9)
