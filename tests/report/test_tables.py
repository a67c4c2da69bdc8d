import numpy as np
import pytest
import torch

from osmhedge import Book, HestonAsset, Market, Pricer, Trade
from osmhedge.contracts.terms import terms_of
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.valuation import Valuation
from osmhedge.reference.exact import exact_pricer
from osmhedge.report.tables import price_tables
from osmhedge.report.today import Today


class Squares(Valuation):
    """The sum of the squared factors."""

    def continuation(self, t, states, order=2):
        return PathGreeks(states.square().sum(1), 2 * states, torch.diag_embed(torch.full_like(states, 2)))


def test_the_tables_hold_the_pricers_greeks_in_the_markets_order(pricer):
    tables, greeks = price_tables(pricer), pricer.greeks(0, [100, 25, 60])
    trade, factor = pricer.ids.index, pricer.factors.index
    assert list(tables["prices"]) == [
        *("id", "price", "lower", "lower_se", "upper", "upper_se", "discretisation"),
        *("network_price", "price_error", "delta_error", "gamma_error"),
    ]
    assert list(tables["prices"]["price"]) == list(greeks.price[0])
    deltas, gammas = np.zeros_like(greeks.delta[0]), np.zeros_like(greeks.gamma[0])
    for name, first, value in tables["deltas"][["id", "factor", "delta"]].to_numpy():
        deltas[trade(name), factor(first)] = value
    for name, first, second, value in tables["gammas"][["id", "factor_1", "factor_2", "gamma"]].to_numpy():
        gammas[trade(name), factor(first), factor(second)] = value
    np.testing.assert_array_equal(deltas, greeks.delta[0])
    np.testing.assert_array_equal(gammas, np.triu(greeks.gamma[0]))
    assert (len(tables["deltas"]), len(tables["gammas"])) == (1 + 1 + 3 + 2, 1 + 1 + 6 + 3)


def test_factors_that_a_trade_does_not_depend_on_are_left_out(pricer):
    market, (first, _, third) = pricer.market, pricer.factors
    terms = {"type": "call", "strike": 50, "maturity": 1}
    trades = [
        Trade(id="one", payoff="vanilla", underlyings=third, **terms),
        Trade(id="two", payoff="arithmetic", weights=(1, 0, 2), **terms),
    ]
    valuations = [Squares(terms_of(trade, market, 4, whole_market=True)) for trade in trades]
    tables = price_tables(Pricer(Book(trades), market, valuations))
    assert list(tables["prices"]) == ["id", "price"]
    assert tables["deltas"].to_numpy().tolist() == [
        ["one", third, 120],
        ["two", first, 200],
        ["two", third, 120],
    ]
    assert list(tables["gammas"]["gamma"]) == [2, 2, 0, 2]


def test_the_money_greeks_predict_a_standard_move():
    asset = HestonAsset(name="A", spot=10, v0=0.0625, kappa=5, theta=0.16, eta=0.9, rho=-0.5, dividend=0.02)
    put = Trade(id="put", payoff="vanilla", type="put", strike=10, maturity=0.25, quantity=-300)
    pricer = exact_pricer(Book([put]), Market(rate=0.1, assets=[asset]))
    today = Today.of(pricer)
    moved = -300 * pricer.greeks(0, [10.1, 0.26**2]).price[0, 0]
    assert today.delta @ today.moves + today.cash_gamma.sum() / 2 == pytest.approx(
        moved - today.value, rel=2e-3
    )
    assert list(price_tables(pricer)["deltas"]["factor"]) == ["A", "A.variance"]
