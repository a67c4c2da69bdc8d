from itertools import pairwise

from hypothesis import given, settings
from hypothesis import strategies as st
from samples import option

from osmhedge.inputs import dates


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.floats(1e-4, 30), st.lists(st.floats(1e-3, 1), min_size=1, max_size=12), st.integers(1, 120))
def test_a_grid_keeps_every_exercise_date(maturity, shares, steps):
    times = tuple(share * maturity for share in shares)
    exercise = option(maturity=maturity, exercise=times).exercise_dates(steps)
    grid = dates.time_grid(exercise, steps)
    assert all(dates.contains(exercise, time) for time in times)
    assert set(exercise) <= set(grid)
    assert (grid[0], grid[-1]) == (0, maturity)
    assert all(dates.TOLERANCE < b - a <= 1.61 * maturity / steps for a, b in pairwise(grid))


def test_counts_and_americans_are_evenly_spaced_and_never_today():
    assert option(maturity=2, exercise=4).exercise_dates(7) == (0.5, 1, 1.5, 2)
    assert option(maturity=2, exercise="american").exercise_dates(2) == (1, 2)
    assert option(maturity=2).exercise_dates(7) == (2,)
