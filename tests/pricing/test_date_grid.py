"""The weights by which a time between two networks is interpolated."""

import math
from statistics import NormalDist

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from osmhedge.inputs.curves import Curve
from osmhedge.pricing.date_grid import DateGrid

TIMES = (0.0, 0.25, 0.375, 0.38, 0.44, 0.47, 0.5, 0.75, 0.875, 0.94, 0.97)
STRAIGHT, CURVED = (DateGrid(TIMES, (0.5, 1.0), Curve.of(1.0), x) for x in (False, True))


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.floats(0, 0.47) | st.floats(0.5, 0.97))
def test_weights_add_up_stay_on_one_side_of_a_kink_and_magnify_little(t):
    weights = CURVED.weights(t)
    assert sum(weights.values()) == pytest.approx(1)
    assert sum(map(abs, weights.values())) < 1.7
    assert len({CURVED.kink_after(TIMES[n]) for n in weights}) == 1


def test_a_third_date_follows_a_digital_far_more_closely():
    def digital(t):
        return NormalDist().cdf(0.35 / math.sqrt(1 - t))

    def error(grid):
        times = (0.5 + 0.47 * k / 50 for k in range(50))
        return max(
            abs(sum(x * digital(TIMES[n]) for n, x in grid.weights(t).items()) - digital(t)) for t in times
        )

    assert error(CURVED) < error(STRAIGHT) / 2
