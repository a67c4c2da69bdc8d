import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import option
from scipy.optimize import minimize

from osmhedge import Asset, Book, Market, Trade
from osmhedge.hedging.risk import risk_table
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.ticket import ticket
from osmhedge.hedging.weights.cost_aware import _descend
from osmhedge.hedging.weights.stake import stake
from osmhedge.reference.exact import exact_pricer

COSTS = {"asset_cost": 0.002, "option_cost": 0.015}
ONE = Market(rate=0.03, assets=[Asset(name="A", spot=100, vol=0.3, dividend=0.01)])


@pytest.fixture(scope="module")
def sold_put():
    return exact_pricer(Book([option(quantity=-1000)]), ONE)


def targets(found):
    return dict(zip(found.orders["instrument"], found.orders["target"], strict=True))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), count=st.integers(1, 5))
def test_the_descent_finds_the_minimum_of_risk_and_cost(seed, count):
    random = np.random.default_rng(seed)
    correlation = np.atleast_2d(np.corrcoef(random.normal(size=(count, 12)))) ** 2
    size, fee, penalty = random.uniform([[0.5], [0], [0]], [[2], [1], [0.1]], (3, count))
    held, aim = random.normal(size=(2, count)) * [random.random(count) < 0.7, [2] * count]
    matrix, closing = size[:, None] * correlation * size, fee * random.random(count)

    def smooth(w):
        return ((w - aim) @ matrix @ (w - aim) + penalty @ w**2) / 2

    # With a variable above each absolute value, it is a smooth program.
    above = [lambda x, s=s: x[count:] - s * np.r_[x[:count] - held, x[:count]] for s in (1, -1)]
    expected = minimize(
        lambda x: smooth(x[:count]) + np.r_[fee, closing] @ x[count:],
        np.zeros(3 * count),
        bounds=[(-1.5, 1.5)] * count + [(0, None)] * 2 * count,
        constraints=[{"type": "ineq", "fun": fun} for fun in above],
        tol=1e-12,
    ).x[:count]

    start, curvature, bound = held.clip(-1.5, 1.5), size**2 + penalty, np.full(count, 1.5)
    terms = np.array([size, penalty, curvature, held, fee / curvature, closing / curvature, -bound, bound])
    slope = matrix @ (start - aim) + penalty * start
    tensors = (torch.tensor(x) for x in (start[None], slope[None], terms[:, None], np.array([1e-9])))
    found = _descend(*tensors, lambda picked, _: torch.tensor(correlation)[picked])
    np.testing.assert_allclose(found[0], expected, atol=1e-4)


def test_the_band_is_whalley_and_wilmotts(sold_put):
    hedge, greeks = HedgeSettings(**COSTS), sold_put.greeks(0.2, [95])
    aversion, delta, gamma = hedge.risk_aversion / stake(sold_put), greeks.delta.item(), greeks.gamma.item()
    width = (1.5 * 0.002 * 95 * (1000 * gamma) ** 2 / aversion) ** (1 / 3)
    for held, expected in [(0, width), (-2000, -width), (1000 * delta + width / 2, width / 2)]:
        found = ticket(sold_put, hedge, 0.2, [95], holdings={"A": held}, strategy="whalley_wilmott")
        assert targets(found)["A"] - 1000 * delta == pytest.approx(expected)


def test_the_stake_is_the_risk_that_shares_cannot_offset():
    market = Market(rate=0, assets=[Asset(name="A", spot=100, vol=0.02)])
    put, call = option(id="put"), option(type="call", id="call", quantity=1)
    # For a normal move of deviation 2, what is left of the payoff is half its size.
    assert stake(exact_pricer(Book([put]), market)) == pytest.approx(math.sqrt(1 - 2 / math.pi), rel=0.04)
    shares = Trade(id="shares", payoff="stock", underlyings="A", quantity=50)
    assert stake(exact_pricer(Book([put, call, shares]), market)) < 1e-9


def test_on_a_sold_put_it_beats_every_hedge_on_a_clock(sold_put, hedge):
    names = ["delta", "delta_gamma", "whalley_wilmott", "cost_aware"]
    risk = risk_table(hedge(sold_put, paths=2048, strategies=names, **COSTS)).set_index("strategy")["es95"]
    assert risk["cost_aware"].max() > 0.8 * risk.drop("cost_aware").max()


def test_it_is_self_financing_and_ends_in_cash(pricer, hedge):
    """Positions left open would be missing from the last PnL, and their mean with them."""
    values = {"paths": 2048, "rebalances": [5], "drift": "risk_neutral", "instrument_maturity": 0.9}
    result = hedge(pricer, strategies=["cost_aware"], asset_cost=0.001, option_cost=0.002, **values)
    before_costs = (result.pnl + result.costs)[0, 0]
    assert abs(before_costs.mean()) < 3 * before_costs.std() / math.sqrt(2048) < 0.01 * result.gross_premium
    assert result.costs.mean() > 0.001 * result.turnover.mean()


@pytest.mark.parametrize("name", ["pricer", "heston_pricer"])
def test_more_aversion_buys_less_variance_at_more_cost(request, hedge, name):
    values = {"paths": 128, "rebalances": [10], "strategies": ["cost_aware"], **COSTS}
    loose, tight = (hedge(request.getfixturevalue(name), risk_aversion=a, **values) for a in (1, 100))
    assert tight.costs.mean() > 1.3 * loose.costs.mean() and tight.pnl.var() < loose.pnl.var() / 2


def test_free_it_is_the_gamma_hedge_and_with_dear_options_it_holds_none(sold_put):
    free = (ticket(sold_put, HedgeSettings(), 0.2, [95], strategy=s) for s in ("cost_aware", "delta_gamma"))
    assert targets(next(free)) == pytest.approx(targets(next(free)), rel=1e-3)
    assert list(targets(ticket(sold_put, HedgeSettings(option_cost=0.5), 0.2, [95]))) == ["A"]


def test_it_is_the_tickets_default_and_leaves_a_good_hedge_alone(sold_put):
    hedge = HedgeSettings(**COSTS)
    first = ticket(sold_put, hedge, 0.1, [100])
    assert first.strategy == "cost_aware" and first.orders["target"][1] > 500
    assert ticket(sold_put, hedge, 0.1, [100], holdings=targets(first)).cost == 0
    nearby, far = (ticket(sold_put, hedge, 0.11, [s], holdings=targets(first)) for s in (100.3, 250))
    assert abs(nearby.orders["trade"][1]) < 10 and far.cost > 0


@pytest.mark.parametrize("name", ["cost_aware", "delta_gamma", "delta_gamma_sparse"])
def test_limits_hold_on_every_path(pricer, hedge, name):
    values = {"paths": 32, "rebalances": [5], "strategies": [name], "max_instruments": 2, "option_cost": 1e-3}
    assert hedge(pricer, **values).largest_position[0].min() > 1000
    limited = hedge(pricer, share_limit=900, option_limit=700, **values)
    assert limited.largest_position.max() == pytest.approx(900)
    limited = hedge(pricer, share_limit=600, option_limit=700, **values)
    assert limited.largest_position.max() == pytest.approx(700)


def test_it_keeps_to_max_instruments(pricer):
    hedge = HedgeSettings(option_cost=0.0005)
    assert len(ticket(pricer, hedge, 0.3, [104, 27, 58]).orders) > 3 + 2
    assert (
        len(ticket(pricer, HedgeSettings(**dict(hedge) | {"max_instruments": 2}), 0.3, [104, 27, 58]).orders)
        == 3 + 2
    )


def test_commands_add_it_to_the_default_strategies_where_there_are_costs(market):
    assert HedgeSettings(**COSTS).with_cost_aware(market).strategy_names(market)[-2:] == (
        "delta_gamma",
        "cost_aware",
    )
    many = Market(rate=0, assets=[Asset(name=str(i), spot=1, vol=0.2) for i in range(32)])
    assert HedgeSettings(**COSTS).with_cost_aware(many).strategies is None
    for unchanged in (HedgeSettings(), HedgeSettings(strategies=["delta"], **COSTS)):
        assert unchanged.with_cost_aware(market) == unchanged
