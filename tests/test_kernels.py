"""Each kernel against its twin in torch, or against the standard library."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support.smile_markets import shifted_market

from osmhedge import kernels
from osmhedge.expectation.bridges import Bridges
from osmhedge.markets.catalogue import model_of
from osmhedge.markets.local_vol.splines import Splines
from osmhedge.markets.state_space import square_root
from osmhedge.networks import exercise_premium as premium
from osmhedge.networks.features.blocks import GeometricMean, Linear, Norm, Sum
from osmhedge.networks.features.fused import directional
from osmhedge.networks.features.gates import Beyond, Untouched
from osmhedge.networks.features.soft import Orthant, SoftExtreme, normal
from osmhedge.networks.network import Network
from osmhedge.networks.one_index import IndexNetworks
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.seeds import stream

CLOSE = {torch.float32: 2e-5, torch.float64: 1e-11}


def assert_twins(compute, dtype=torch.float64):
    fused = compute()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "applies", lambda *_: False)
        plain = compute()
    for ours, theirs in zip(fused, plain, strict=True):
        assert ours.shape == theirs.shape
        assert (ours - theirs).norm() <= CLOSE[dtype] * theirs.norm()


def random_network(seed, size):
    generator = stream(seed)

    def uniform(*shape):
        return torch.rand(shape, generator=generator, dtype=torch.float64)

    read = max(1, size - seed % 2)  # A block may read fewer coordinates than there are.
    extremes = (
        SoftExtreme(sign * (2 + 30 * uniform(2, read)), 0.2 * uniform(2, read), 0.1 + uniform(2, read))
        for sign in (1, -1)
    )
    sums = Sum(uniform(2, read) - 0.5), Norm(uniform(1, read)), GeometricMean(uniform(1, read) - 0.5)
    blocks = (
        *extremes,
        *sums,
        Linear(uniform(1, size)),
        Orthant(6 * uniform(2, read) - 3, uniform(2, read) - 0.5),
        Beyond(1 + 3 * uniform(1, read), uniform(1, read) - 1, (0.2 + uniform(1, 1)).expand(1, read)),
        Untouched(
            -1 - uniform(1, read),
            uniform(1, read),
            (0.2 + uniform(1, 1)).expand(1, read),
            0.2 + uniform(1, read),
        ),
    )
    points = 2 * uniform(300 + seed % 200, size) - 1
    return Network(blocks, uniform(13), 4 * uniform(7, 14) - 2, uniform(46) - 0.5), points


@pytest.mark.parametrize("dtype", CLOSE)
@settings(derandomize=True, max_examples=12, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 6))
def test_a_networks_price_and_greeks(dtype, seed, size):
    network, points = random_network(seed, size)
    points = points.to(dtype)
    network = network.to(points)

    def compute():
        quotes = [network.greeks(points, order, 0.9) for order in range(3)]
        quotes.append(PathGreeks.by_autograd(lambda x: 3 * network.price(x), points, 1))
        several = network.prices(points, torch.stack([network.output, network.output.flip(0)]))
        return [several, *(part for greeks in quotes for part in (greeks.price, greeks.delta, greeks.gamma))]

    assert_twins(compute, dtype)


@settings(derandomize=True, max_examples=12, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 6))
def test_features_along_directions_and_in_their_offsets(seed, size):
    network, points = random_network(seed, size)
    blocks = network.blocks
    assert_twins(
        lambda: [*directional(blocks, points, points.flip(0), points.cos()), blocks[1].sensitivities(points)]
    )


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 3e-7), (torch.float64, 4e-15)])
def test_the_normal_distribution_has_exact_tails_and_keeps_what_is_not_a_number(dtype, error):
    z = torch.linspace(-12, 12, 9601, dtype=dtype)
    z[0] = torch.nan
    below, density = (x.double().numpy() for x in normal(z))
    assert np.isnan([below[0], density[0]]).all()
    assert below[1:] == pytest.approx([math.erfc(-x / 2**0.5) / 2 for x in z[1:].tolist()], abs=error)
    bell = [math.exp(-x * x / 2) / math.sqrt(2 * math.pi) for x in z[1:].tolist()]
    assert density[1:] == pytest.approx(bell, abs=error)
    assert (below[1], below[-1], density[1], density[-1]) == (0, 1, 0, 0)


@pytest.mark.parametrize("shares", [(), (0.2, 0.4, 0.9)])
def test_the_survival_of_bridges(shares):
    bridges = Bridges.of(
        shares, square_root(torch.tensor([[1, 0.7, 0], [0.7, 1, 0.2], [0, 0.2, 1]]).double()), stream(1)
    )
    start, end = 4 * torch.rand(2, 600, 3, generator=stream(2), dtype=torch.float64) ** 2 - 0.1
    assert_twins(lambda: [bridges.survival(start, end, torch.arange(600))], torch.float32)


def test_rows_of_networks_and_of_premiums():
    generator = stream(3)
    table = torch.randn(5, 3 * 8 + 6, generator=generator, dtype=torch.float64)
    table[:, :16] *= 20
    levels = torch.randn(5, 1000, generator=generator, dtype=torch.float64).sort().values
    tables = premium.price_tables(torch.tensor([[-1.0], [-0.1], [0.0], [0.3], [1.0]], dtype=torch.float64))
    carry = torch.randn(5, 1000, generator=generator, dtype=torch.float64)
    assert_twins(
        lambda: [IndexNetworks.unpacked(table).price(levels), premium.looked_up(tables, levels, carry)]
    )


@pytest.mark.parametrize("dtype", CLOSE)
def test_splines_within_and_far_beyond_their_cells(dtype):
    move = model_of(shifted_market((0.5, -0.2), (0.2, 0.3))).transition(0.2, 0.3)
    splines = Splines.of(move.tables, move.scale)
    points, shocks = torch.randn(2, 20, 30, 2, generator=stream(0), dtype=dtype) ** 3

    def ends():
        moves, by_start, by_shock = splines.jet(points, shocks)
        return [moves, 1 + by_start, by_shock, splines(points, shocks[:1])]

    assert_twins(ends, dtype)
    assert (
        splines(points * math.nan, shocks).isnan().all() and splines(points, shocks * math.nan).isnan().all()
    )
