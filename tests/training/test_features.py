"""Features that the solver learns."""

import numpy as np
import pytest
import torch
from samples import MARKET, SMALL, differences, option, start, train
from support.payoffs import on_performances
from support.references.accuracy import relative_errors
from support.references.sobol import SobolValuation
from support.unequal import unequal_market

from osmhedge import Trade
from osmhedge.contracts.payoffs import Custom
from osmhedge.markets.catalogue import model_of
from osmhedge.networks.features.blocks import feature_derivatives, feature_values
from osmhedge.networks.features.candidates import extreme_of
from osmhedge.networks.features.designed import Diffusion
from osmhedge.networks.features.of_payoffs import payoff_features
from osmhedge.networks.network import BLOCKS
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.seeds import stream
from osmhedge.reference.exact import exact_valuation

SPOTS = start(MARKET) * (0.3 * torch.randn(4000, 4, generator=stream(1), dtype=torch.float64)).exp()
POINTS, FIRST, SECOND = 0.15 * torch.randn(3, 20, 5, generator=stream(2), dtype=torch.float64)


def surveyed(function):
    return Custom(4, function).examined("own", lambda: SPOTS)


@pytest.fixture(scope="module")
def blocks():
    space = model_of(MARKET).space()
    diffusion = Diffusion(start(MARKET)[0], space.over(0, 1).covariance, space.over(0, 1).trend, 0.2, 1.0, 5)
    payoff = surveyed(lambda s: s.clamp(max=110).mean(1) + 5 * (s.amin(1) > 80))
    found = [
        *payoff_features(payoff, diffusion)[1],
        BLOCKS["Product"](torch.tensor([[0.5, -1, 0, 2]]).double()),
    ]
    powers, edges = torch.tensor([[[4, 6, 5, 9]], [[-0.2, -0.3, -0.1, -0.25]]]).double()
    bonds, waits = torch.full_like(edges, 0.8), powers / 20
    found += [BLOCKS["Orthant"](powers, edges), BLOCKS["Beyond"](-powers, -edges, bonds)]
    found += [BLOCKS["Untouched"](powers, edges, bonds, waits)]
    assert {type(block) for block in found} == set(BLOCKS.values())
    return found


def test_every_blocks_derivatives_match_finite_differences(blocks):
    part, close = feature_derivatives(blocks, POINTS), {"atol": 2e-5, "rtol": 1e-4}
    torch.testing.assert_close(part.values, feature_values(blocks, POINTS), **close)
    torch.testing.assert_close(
        part.gradients, differences(lambda x: feature_derivatives(blocks, x).values, POINTS), **close
    )
    bends = differences(lambda x: feature_derivatives(blocks, x).along(FIRST), POINTS)
    torch.testing.assert_close(part.across(FIRST, SECOND), (bends * SECOND[:, None]).sum(2), **close)
    pathwise = PathGreeks.by_autograd(lambda x: feature_values(blocks, x).sum(1), POINTS, 1).delta
    torch.testing.assert_close(pathwise, part.gradients.sum(1), atol=2e-3, rtol=1e-3)


def test_every_blocks_sensitivities_match_finite_differences(blocks):
    for block in (block for block in blocks if block.learned):
        found = block.sensitivities(POINTS)
        offsets = torch.randn(found.shape[:3], generator=stream(3), dtype=torch.float64)
        up, down = (block.moved(sign * 1e-6 * offsets).values(POINTS) for sign in (1, -1))
        expected = (found * offsets[..., None]).sum((0, 2)).T
        torch.testing.assert_close((up - down) / 2e-6, expected, atol=2e-5, rtol=1e-4)


def test_a_survey_finds_each_assets_own_cap_and_floor():
    caps, floors = torch.tensor([[115.0, 100, 130, 105], [90, 70, 95, 80]]).double()
    found = surveyed(lambda s: s.clamp(floors, caps).mean(1)).survey.kinks
    torch.testing.assert_close(found.places.sort(0).values, torch.stack([floors, caps]), atol=1, rtol=0)


@pytest.mark.parametrize(
    ("function", "sign", "by_price"),
    [
        (lambda s: (s.amax(1) - 110).clamp(0, 30), 1, True),
        (lambda s: (s / start(MARKET)).amin(1).clamp(max=1) ** 2, -1, False),
    ],
)
def test_a_survey_sees_a_function_of_the_best_or_the_worst(function, sign, by_price):
    spots = start(MARKET)[0]
    levels, found = extreme_of(surveyed(function).survey, spots)
    assert found == sign
    torch.testing.assert_close(levels, spots / spots.mean() if by_price else torch.ones_like(spots))


@pytest.mark.parametrize("function", [lambda s: s.sort(1).values[:, 1], lambda s: s.amax(1) - s.amin(1)])
def test_a_survey_takes_no_other_rank_for_an_extreme(function):
    assert extreme_of(surveyed(function).survey, start(MARKET)[0]) is None


@pytest.mark.parametrize(("name", "size"), [("capped basket", 20), ("dispersion", 8)])
def test_a_payoff_with_no_features_of_its_own(name, size):
    market = unequal_market(size)
    trade, payoffs = Trade(id="own", payoff=name, maturity=1), {name: on_performances(name, market)}
    pricer = train(trade, market, steps=5, payoffs=payoffs, bounds=False)
    truth = SobolValuation(trade, market, 2**15, payoffs)
    errors = relative_errors(pricer.valuations[0], truth, market, [0, 0.2, 0.5, 0.8, 0.95], 24)
    assert (np.array(errors) < [0.01, 0.04, 0.15]).all(), errors


def test_a_driver_that_only_discounts_leaves_a_geometric_baskets_errors_small():
    trade = option("geometric", "put", "B|C|D", exercise=2)
    pricer = train(trade, steps=20, solver=SMALL, driver=lambda t, x, y, z: -0.04 * y)
    errors = relative_errors(
        pricer.valuations[0], exact_valuation(trade, MARKET), MARKET, [0, 0.25, 0.6, 0.9], 200
    )
    assert (np.array(errors) < [2e-4, 3e-4, 2e-3]).all(), errors
