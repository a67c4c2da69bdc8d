from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest
from scipy.stats import norm

from osmhedge.hedging.risk import risk_table
from osmhedge.report import canvas, hedge_figures, price_figures
from osmhedge.report.today import Today


def test_a_density_is_not_blurred_by_outliers():
    draws = np.random.default_rng(0).normal(size=100_000)
    draws[:10] = -1e6
    points, heights = hedge_figures.density(draws, (-3, 3))
    np.testing.assert_allclose(heights, norm.pdf(points), atol=0.012)


def test_tails_are_marked_and_do_not_flatten_the_density(result):
    pnl = result.pnl.copy()
    pnl[0, -1, 0] = -1e4 * result.scale
    wild = replace(result, pnl=pnl)
    risk = risk_table(wild)
    row = risk[risk["rebalances"] == 4].iloc[0]
    with canvas.style():
        axes = hedge_figures.tails(wild, risk).axes[0]
    low, high = np.quantile(wild.relative_pnl[0, -1], [0.05, 0.95])
    assert np.ptp(axes.get_xlim()) < 6 * (high - low)
    assert [line.get_xdata()[0] for line in axes.lines[1:]] == [row["var95"], row["var99"]]
    assert "ES 95%" in axes.texts[0].get_text() and "ES 99%" in axes.texts[0].get_text()


def test_exercise_curves_end_at_the_share_exercised_early(result):
    early = result.exercises.query("early and rebalances == 4 and paths > 0")
    with canvas.style(result.ids):
        figure = hedge_figures.exercise_times(result, early, [0.5] * 4)
    shares = early.groupby("id")["paths"].sum() / result.paths
    ends = [tuple(line.get_xydata()[-1]) for line in figure.axes[0].lines]
    assert ends == [(0.5, shares[name]) for name in result.ids[1:3]]
    assert [text.get_text() for text in figure.legends[0].texts] == list(result.ids[1:3])


@pytest.mark.filterwarnings("error:Glyph")
def test_names_are_drawn_as_they_are_or_by_number(pricer):
    settings = dict(mpl.rcParams)
    with canvas.style(pricer.factors):
        figure = price_figures.cross_gammas(Today.of(pricer), pricer.factors)
        canvas.png(figure)
        assert canvas.label("Газпром", 0) == "Газпром"
        assert canvas.label("\U0010fffd", 6) == "#7"
        assert canvas.label("x" * 40, 1) != canvas.label("x" * 41, 2)
    first, second, third = (label.get_text() for label in figure.axes[0].get_yticklabels())
    assert (first, second) == pricer.factors[:2]
    assert third in (pricer.factors[2], "#3")
    assert dict(mpl.rcParams) == settings


def test_risks_of_very_different_sizes_keep_their_sign_on_a_log_scale(result):
    spread = replace(result, pnl=-np.abs(result.pnl) * np.array([100, 10, 1])[:, None, None])
    with canvas.style():
        figure = hedge_figures.var_by_frequency(spread, risk_table(spread))
        canvas.png(figure)
    axes = figure.axes[0]
    assert axes.get_yscale() == "log" and axes.yaxis_inverted()
    assert all(label.get_text().startswith("−") for label in axes.get_yticklabels())
