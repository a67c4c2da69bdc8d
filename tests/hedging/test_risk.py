import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from osmhedge.hedging.risk import MEASURES, risk_measures, risk_table


def test_measures_of_a_normal():
    measures = risk_measures(np.random.default_rng(0).normal(1, 2, 400_000))
    expected = {"mean": 1, "variance": 4, "semivariance": 4}
    for level in (95, 99):
        z = stats.norm.ppf(1 - level / 100)
        expected |= {f"var{level}": 1 + 2 * z, f"es{level}": 1 - 2 * stats.norm.pdf(z) / (1 - level / 100)}
    for name, value in expected.items():
        assert abs(measures[name] - value) < 3 * measures[f"{name}_se"]


def test_definitions_on_a_small_sample():
    measures = risk_measures(np.arange(100.0)[::-1])
    assert [measures[name] for name in ("var95", "es95", "var99", "es99")] == [5, 2, 1, 0]
    assert measures["semivariance"] == pytest.approx(np.mean((np.arange(50) - 49.5) ** 2))


def test_standard_errors_match_the_spread_between_samples():
    samples = 3 - np.random.default_rng(1).chisquare(3, (400, 4096))
    table = pd.DataFrame(map(risk_measures, samples))
    for name in MEASURES:
        assert table[f"{name}_se"].mean() == pytest.approx(table[name].std(), rel=0.12), name


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=300))
def test_any_sample_gives_finite_ordered_measures(sample):
    measures = risk_measures(np.array(sample))
    assert np.isfinite(list(measures.values())).all()
    assert measures["es99"] - 1e-6 <= measures["var99"] <= measures["var95"]


def test_the_table_is_relative_to_the_gross_premium(pricer, hedge):
    result = hedge(pricer, paths=64, rebalances=[1, 2])
    table, money = risk_table(result), risk_table(result, money=True)
    assert list(table.columns) == ["strategy", "rebalances", *MEASURES, *(f"{name}_se" for name in MEASURES)]
    assert table.iloc[3, :2].tolist() == ["delta_gamma_diagonal", 2]
    np.testing.assert_allclose(money["es95"], table["es95"] * result.gross_premium)
