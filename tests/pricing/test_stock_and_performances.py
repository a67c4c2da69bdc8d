"""Shares in the book, and trades on performances."""

import numpy as np
import pytest
import torch
from samples import MARKET, NOT_FELLER, TINY, heston, option, start, today, train

import osmhedge
from osmhedge import Book, InputError, Market, Trade
from osmhedge.contracts.payoffs import payoff_of
from osmhedge.reference.exact import exact_pricer
from osmhedge.training.recipe import Recipe

SHARES = Trade(id="shares", payoff="stock", underlyings="B", quantity=250)
INITIAL = (125.0, 80.0)


@pytest.mark.filterwarnings("ignore::osmhedge.OutsideTrainedRegion")
def test_shares_are_worth_their_spot_for_the_books_whole_life(tmp_path):
    train([SHARES, option(maturity=2)], steps=2, solver=TINY).save(tmp_path / "model")
    states = start(MARKET).numpy() * [[1], [0.1], [7]]
    for pricer in (
        osmhedge.load(tmp_path / "model"),
        exact_pricer(Book([SHARES, option(maturity=2)]), MARKET),
    ):
        for t in (0, 1.3, 2):
            greeks, charm = pricer.greeks(t, states), pricer.charm(t, states)
            assert np.array_equal(greeks.price[:, 0], states[:, 1])
            assert np.array_equal(greeks.delta[:, 0], [[0, 1, 0, 0]] * 3)
            assert not (greeks.gamma[:, 0].any() or greeks.exercise[:, 0].any() or charm[:, 0].any())


@pytest.mark.parametrize("solver", ["fast", "paper"])
def test_shares_alone_need_no_training(solver):
    shares = Trade(id="shares", payoff="stock")
    greeks = today(train(shares, heston(NOT_FELLER), solver=solver))
    assert (greeks.price.tolist(), greeks.delta.tolist()) == ([[100]], [[[1, 0]]])


@pytest.mark.parametrize("terms", [{"underlyings": "all"}, {"strike": 1}, {"exercise": "american"}])
def test_shares_have_no_other_terms(terms):
    with pytest.raises(InputError, match="for a stock"):
        train(Trade(**{**dict(SHARES), **terms}))


def test_a_function_of_the_users_may_be_named_stock():
    trade = Trade(id="own", payoff="stock", underlyings="B", maturity=1)
    price = today(train(trade, steps=2, solver=TINY, payoffs={"stock": lambda spots: spots[:, 0]})).price
    assert price == pytest.approx(90 * np.exp(-0.05), rel=0.01)


def in_performances():
    """The market of A and B, with 100 · S / initial for spots."""
    pairs = zip(MARKET.assets, INITIAL, strict=False)
    assets = [asset.model_copy(update={"spot": 100 * asset.spot / fixing}) for asset, fixing in pairs]
    return Market(rate=MARKET.rate, assets=assets, correlation=0.6)


@pytest.mark.parametrize(
    "terms",
    [
        {"payoff": "arithmetic", "type": "call", "strike": -20, "weights": (1, -1)},
        {"payoff": "geometric", "type": "put", "strike": 100, "weights": (0.3, 0.7)},
        {"payoff": "min", "type": "put", "strike": 85},
        {"payoff": "max", "type": "call", "strike": 110},
        {"payoff": "corridor", "lower": 70, "upper": 130},
        {"payoff": "own"},
    ],
    ids=lambda terms: terms["payoff"],
)
def test_a_payoff_on_performances(terms):
    terms = {"id": "trade", "underlyings": "A|B", "maturity": 1, **terms}
    own = {"own": lambda spots: (spots.mean(1) - 90).relu()}
    spots = 50 + 100 * torch.rand(50, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    scales = 100 / spots.new_tensor(INITIAL)
    found = payoff_of(Trade(**terms, initial=INITIAL), 2, own).greeks(spots, 2)
    expected = payoff_of(Trade(**terms), 2, own).greeks(spots * scales, 2)
    assert 0 < found.price.count_nonzero() < 50
    torch.testing.assert_close(found.price, expected.price)
    torch.testing.assert_close(found.gamma, expected.gamma * scales * scales[:, None])


def test_a_trade_on_performances_is_priced_as_in_a_market_of_performances():
    terms = {"payoff": "geometric", "underlyings": "A|B", "weights": (0.3, 0.7), "exercise": 2}
    found = today(train(option(**terms, initial=INITIAL), steps=2, bounds=False))
    expected = today(exact_pricer(Book([option(**terms)]), in_performances()))
    assert found.price == pytest.approx(expected.price, rel=0.01)
    assert found.delta[0, 0, :2] == pytest.approx(expected.delta[0, 0] * 100 / np.array(INITIAL), rel=0.02)


@pytest.mark.parametrize(
    "terms",
    [
        {"payoff": "geometric", "weights": (0.3, 0.7), "exercise": 4},
        {"payoff": "arithmetic", "weights": (1, -1), "strike": 0},
    ],
)
def test_exact_prices_on_performances(terms):
    found = today(exact_pricer(Book([option(underlyings="A|B", initial=INITIAL, **terms)]), MARKET))
    expected = today(exact_pricer(Book([option(underlyings="A|B", **terms)]), in_performances()))
    scales = 100 / np.array(INITIAL)
    np.testing.assert_allclose(found.price, expected.price)
    np.testing.assert_allclose(found.gamma[0, 0, :2, :2], expected.gamma[0, 0] * np.outer(scales, scales))


def test_a_field_that_is_not_used_leaves_a_trades_seed_alone():
    terms = Recipe(MARKET, TINY, 2, 0, torch.device("cpu"), False, None, None).terms
    assert terms(option(initial=80)) == (
        "{'payoff': 'vanilla', 'type': 'put', 'underlyings': ('A',), 'weights': None, 'strike': 100.0, "
        "'lower': None, 'upper': None, 'maturity': 1.0, 'exercise': 'european'}"
    )
    assert terms(option("min", underlyings="A|B", initial=INITIAL)) != terms(option("min", underlyings="A|B"))
