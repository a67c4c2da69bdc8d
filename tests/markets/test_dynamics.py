import math

import pytest
import torch
from samples import ASSETS, CORRELATION, FELLER, MARKET, NOT_FELLER, differences, heston, option, start

from osmhedge import Market
from osmhedge.markets.catalogue import model_of, own_market
from osmhedge.numerics import draws
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.seeds import stream
from osmhedge.reference.exact import exact_valuation


def within_noise(samples, expected):
    return ((samples.mean(0) - expected).abs() < 3.5 * samples.std(0) / math.sqrt(len(samples))).all()


@pytest.mark.parametrize("real_world", [False, True])
def test_black_scholes_paths_have_their_drifts_and_covariance(real_world):
    final = model_of(MARKET).simulate([0, 0.3, 2], 100_000, stream(1), real_world)[-1]
    growth = MARKET.drifts if real_world else [MARKET.rate - asset.dividend for asset in ASSETS]
    assert within_noise(final, start(MARKET)[0] * (2 * torch.tensor(growth)).exp())
    vols = torch.tensor([asset.vol for asset in ASSETS]).double()
    expected = 2 * vols[:, None] * torch.tensor(CORRELATION) * vols
    torch.testing.assert_close(final.log().T.cov(), expected, atol=3e-3, rtol=0)


def test_perfectly_correlated_assets_move_as_one():
    twins = [ASSETS[0], ASSETS[0].model_copy(update={"name": "twin"})]
    final = model_of(Market(rate=0.04, assets=twins, correlation=1.0)).simulate([0, 1], 100, stream(1))[-1]
    torch.testing.assert_close(final[:, 0], final[:, 1])


def test_a_trades_own_market_keeps_its_assets_correlations():
    own = own_market(MARKET, (3, 0))
    assert (own.names, own.correlation_matrix) == (("D", "A"), ((1, -0.1), (-0.1, 1)))


def simulated_put(market, paths=100_000):
    strike = market.assets[0].spot
    final = model_of(market).simulate([0, 1], paths, stream(2), real_world=False)[-1]
    exact = exact_valuation(option(underlyings="H", strike=strike), market).continuation(0, start(market), 0)
    return (strike - final[:, 0]).relu() * math.exp(-market.rate), exact.price.item()


@pytest.mark.parametrize("asset", [FELLER, NOT_FELLER])
def test_the_default_heston_step_prices_a_put_whether_or_not_feller_holds(asset):
    assert within_noise(*simulated_put(heston(asset)))


def test_the_reflected_euler_step_needs_the_feller_condition():
    paid, exact = simulated_put(heston(FELLER, scheme="reflected_euler"))
    assert paid.mean().item() == pytest.approx(exact, rel=0.02)
    paid, exact = simulated_put(heston(NOT_FELLER, scheme="reflected_euler"), 10_000)
    assert paid.mean() > 1.1 * exact


@pytest.mark.parametrize(
    ("market", "directions"),
    [(MARKET, None), (MARKET, [[0.5, -1, 0.2, 0], [0, 1, 1, 1]]), (heston(NOT_FELLER), None)],
)
def test_a_space_lifts_derivatives_by_the_chain_rule(market, directions):
    model = model_of(market)
    space = model.space(directions and torch.tensor(directions).double())
    states = model.start * (1 + 0.2 * torch.rand(5, len(model.start), generator=stream(3)))

    def function(points):
        return points.prod(1).sin() + points[:, 0] ** 3

    def lifted(states):
        return space.lift(PathGreeks.by_autograd(function, space.points(states), 2), states)

    torch.testing.assert_close(lifted(states).delta, differences(lambda x: lifted(x).price, states, 1e-6))
    torch.testing.assert_close(lifted(states).gamma, differences(lambda x: lifted(x).delta, states, 1e-6))
    torch.testing.assert_close(space.points(space.states(space.points(states))), space.points(states))


@pytest.mark.parametrize(("pairs", "dimension"), [(1, 1), (8, 1), (4, 2), (16, 2), (8, 5)])
def test_antithetic_draws_have_normal_moments(pairs, dimension):
    shocks = draws.antithetic(20_000, pairs, dimension, stream(4), torch.empty(0, dtype=torch.float64))
    x, y = shocks.values[..., 0], shocks.values[..., -1]
    for values, expected in (
        (x**2, 1),
        (y**4, 3),
        (x.relu(), 0.398942),
        ((x + y) ** 2, 4 if dimension == 1 else 2),
    ):
        means = (values * shocks.weights).mean(1)
        assert abs(means.mean() - expected) < 4 * means.std() / math.sqrt(len(means)) + 1e-4
