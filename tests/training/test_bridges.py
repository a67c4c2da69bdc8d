"""The chance that correlated bridges clear a barrier, against paths that are drawn in full."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from osmhedge.expectation.bridges import Bridges
from osmhedge.markets.state_space import square_root
from osmhedge.numerics.seeds import stream

LOTS = torch.arange(256)


def correlated(size, correlation):
    return torch.full((size, size), correlation, dtype=torch.float64).fill_diagonal_(1)


def chance(bridges, start, end):
    gaps = (torch.tensor(x, dtype=torch.float64).expand(len(LOTS), -1) for x in (start, end))
    return float(bridges.survival(*gaps, LOTS).mean())


@settings(derandomize=True, max_examples=10, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 4), st.floats(-0.25, 0.95))
def test_on_uneven_dates_it_is_the_share_of_paths_that_stay_clear(seed, size, correlation):
    generator, matrix = stream(seed), correlated(size, correlation)
    times = (0.05 + torch.rand(2 + seed % 7, generator=generator).double()).cumsum(0)
    times = times / times[-1]
    start, end = 1.5 * torch.rand(2, size, generator=generator).double() - 0.1
    shocks = torch.randn(200_000, len(times), size, generator=generator).double()
    walk = (
        shocks @ torch.linalg.cholesky(matrix).T * times.diff(prepend=times[:1] * 0).sqrt()[:, None]
    ).cumsum(1)
    paths = start + walk + times[:, None] * (end - start - walk[:, -1:])
    expected = float((paths[:, :-1] > 0).flatten(1).all(1).double().mean())
    bridges = Bridges.of(times[:-1].tolist(), square_root(matrix), generator)
    assert chance(bridges, start.tolist(), end.tolist()) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize(
    ("start", "end"), [((0.5, 0.5), (0.6, 0.4)), ((0.3, 0.9), (1.0, 0.4)), ((1, 1), (1, 1))]
)
def test_a_continuous_watch_of_two_assets_is_near_the_sum_over_its_six_images(start, end):
    """At a correlation of -1/2 the safe region is a wedge of 60 degrees, for which reflections are exact."""
    matrix = correlated(2, -0.5)
    inverse, point, goal = matrix.inverse(), *(torch.tensor(x, dtype=torch.float64) for x in (start, end))
    densities = []
    for n in range(6):
        densities.append((-1) ** n * math.exp(-float((goal - point) @ inverse @ (goal - point)) / 2))
        point = point - 2 * point[n % 2] * matrix[n % 2]
    exact, apart = (
        sum(densities) / densities[0],
        math.prod(1 - math.exp(-2 * a * b) for a, b in zip(start, end, strict=True)),
    )
    assert abs(chance(Bridges.of((), square_root(matrix), stream(0)), start, end) - exact) < 0.2 * abs(
        apart - exact
    )
