"""Figures of a backtest."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from osmhedge.hedging.result import QUANTILES, Array, BacktestResult
from osmhedge.report import canvas
from osmhedge.report.words import count, number, percent

_TAILS: dict[str, tuple[str, dict]] = {
    "var95": ("VaR 95%", {"color": "#202124", "linestyle": "--", "linewidth": 1.1}),
    "es95": ("ES 95%", {"color": "#202124", "linestyle": "-", "linewidth": 1.1}),
    "var99": ("VaR 99%", {"color": "#c5221f", "linestyle": "--", "linewidth": 1.1}),
    "es99": ("ES 99%", {"color": "#c5221f", "linestyle": "-", "linewidth": 1.1}),
}
_BINS = 400


def is_relative(result: BacktestResult) -> bool:
    """Whether scaled amounts are shares of the gross premium. If that is zero, they are in money."""
    return result.scale == result.gross_premium


def densities(result: BacktestResult) -> Figure:
    """The PnL's density for all strategies on one scale, at the lowest, a middle and the top frequency."""
    shown = sorted({0, len(result.rebalances) // 2, len(result.rebalances) - 1})
    figure, panels = canvas.panels(len(shown), 3.4)
    for axes, f in zip(panels, shown, strict=True):
        pnl = result.pnl[:, f] / result.scale
        low, high = np.quantile(pnl, [0.025, 0.975], axis=1)
        window = _padded(low.min(), high.max())
        for s, draws in enumerate(pnl):
            _draw_density(axes, draws, window, canvas.series(s)["color"])
        _finish_density(axes, result, count(result.rebalances[f], "rebalancing"))
    canvas.legend(
        figure, [(name, canvas.series(s) | {"marker": ""}) for s, name in enumerate(result.strategies)]
    )
    return figure


def tails(result: BacktestResult, risk: pd.DataFrame) -> Figure:
    """Each strategy's density of PnL on its own scale, at the highest frequency, with VaR and ES marked."""
    figure, panels = canvas.panels(len(result.strategies), 3.1)
    rows = risk[risk["rebalances"] == result.rebalances[-1]].to_dict("records")
    write = percent if is_relative(result) else number
    for s, (axes, row) in enumerate(zip(panels, rows, strict=True)):
        pnl = result.pnl[s, -1] / result.scale
        low, high = np.quantile(pnl, [0.05, 0.95])
        # A few extreme paths can put ES so far out that the rest would shrink to a spike.
        reach = 2.5 * (high - low)
        window = _padded(max(row["es99"], low - reach), min(np.quantile(pnl, 0.99), high + reach / 2))
        _draw_density(axes, pnl, window, canvas.series(s)["color"])
        beyond = []
        for measure, (name, line) in _TAILS.items():
            if row[measure] >= window[0]:
                axes.axvline(row[measure], **line)
            else:
                beyond.append(f"← {name}: {write(row[measure])}")
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        axes.text(0.02, 0.97, "\n".join(beyond), transform=axes.transAxes, va="top", size=8.5, bbox=box)
        _finish_density(axes, result, row["strategy"])
    canvas.legend(figure, list(_TAILS.values()))
    return figure


def var_by_frequency(result: BacktestResult, risk: pd.DataFrame) -> Figure:
    measures = ["var95", "var99", "es99"]
    figure, panels = canvas.panels(len(measures), 3.6, share_y=True)
    sign = _risk_scale(panels[0], risk[measures].to_numpy())
    for axes, measure in zip(panels, measures, strict=True):
        for s, (_, rows) in enumerate(risk.groupby("strategy", sort=False)):
            axes.errorbar(
                rows["rebalances"], sign * rows[measure], 1.96 * rows[f"{measure}_se"], **canvas.series(s)
            )
        axes.set(xscale="log", title=_TAILS[measure][0], xlabel="Rebalancings")
        shown = result.rebalances[:: -(-len(result.rebalances) // 7)]
        axes.set_xticks(shown, [f"{n:,}" for n in shown])
        axes.xaxis.set_minor_locator(NullLocator())
    panels[0].set_ylabel(_unit("PnL", result))
    canvas.ticks(panels[0].yaxis, is_relative(result), sign)
    _name_strategies(figure, result)
    return figure


def risk_against_cost(result: BacktestResult, risk: pd.DataFrame, trading: pd.DataFrame) -> Figure:
    """Each hedge's risk against its mean cost, or against its turnover where trading is free."""
    across = "cost" if trading["cost"].any() else "turnover"
    table = risk.assign(deviation=np.sqrt(risk["variance"]), across=trading[across])
    titles = {
        "deviation": "Standard deviation: lower is better",
        "es95": "ES 95%, after costs: higher is better",
    }
    figure, panels = canvas.panels(2, 4.0)
    for axes, (measure, title) in zip(panels, titles.items(), strict=True):
        sign = _risk_scale(axes, table[measure].to_numpy())
        for s, (_, rows) in enumerate(table.groupby("strategy", sort=False)):
            axes.plot(rows["across"], sign * rows[measure], **canvas.series(s))
            named = rows if len(rows) <= 4 else rows.iloc[[0, -1]]
            for n, x, y in zip(named["rebalances"], named["across"], sign * named[measure], strict=True):
                colour = canvas.series(s)["color"]
                axes.annotate(f"{n:,}", (x, y), (5, 4), textcoords="offset points", size=8, color=colour)
        if table["across"].max() > 20 * table["across"].min() > 0:
            axes.set_xscale("log")
        axes.margins(0.08)
        unit = "Mean turnover, in gross premiums" if is_relative(result) else "Mean turnover, in money"
        axes.set(title=title, xlabel=_unit("Mean cost", result) if across == "cost" else unit)
        canvas.ticks(axes.xaxis, is_relative(result) and across == "cost")
        canvas.ticks(axes.yaxis, is_relative(result), sign)
    panels[0].set_ylabel(_unit("PnL", result))
    _name_strategies(figure, result)
    return figure


def pnl_by_date(result: BacktestResult) -> Figure:
    """The spread of the PnL so far, at the highest frequency."""
    figure, panels = canvas.panels(len(result.strategies), 3.1)
    bands = {(0.01, 0.99): 0.15, (0.05, 0.95): 0.35, (0.25, 0.75): 0.7}
    for s, axes in enumerate(panels):
        levels = dict(zip(QUANTILES, result.quantiles_by_date[s, -1].T / result.scale, strict=True))
        for (low, high), opacity in bands.items():
            colour = canvas.series(s)["color"]
            axes.fill_between(result.dates, levels[low], levels[high], color=colour, alpha=opacity, lw=0)
        axes.plot(result.dates, result.mean_by_date[s, -1] / result.scale, color="#202124", linewidth=1.1)
        axes.set(title=result.strategies[s], xlabel="Years from today")
        canvas.ticks(axes.yaxis, is_relative(result))
    panels[0].set_ylabel(_unit("PnL", result))
    shades = [
        (f"Middle {high - low:.0%} of paths", {"color": "#5f6368", "alpha": opacity, "linewidth": 8})
        for (low, high), opacity in bands.items()
    ]
    canvas.legend(figure, [("Mean", {"color": "#202124"}), *shades[::-1]])
    return figure


def exercise_times(result: BacktestResult, early: pd.DataFrame, maturities: list[float]) -> Figure:
    """The share of paths exercised by each time. `early` has `result.exercises`' rows of one frequency."""
    place = {name: j for j, name in enumerate(result.ids)}
    curves = {}
    for name, rows in early.sort_values("time").groupby("id"):
        j, shares = place[str(name)], rows["paths"].cumsum().to_numpy() / result.paths
        times = np.array([0, *rows["time"], maturities[j]])
        curves[j] = np.column_stack([times.repeat(2)[1:-1], np.array([0, *shares]).repeat(2)])
    ranked = dict(sorted(curves.items(), key=lambda item: -item[1][-1, 1]))
    figure, (axes,) = canvas.panels(1, 3.6)
    canvas.legend(figure, canvas.curves(axes, ranked, result.ids, "trade"))
    axes.set(title="Share of paths on which the trade has been exercised early", xlabel="Years from today")
    canvas.ticks(axes.yaxis, relative=True)
    return figure


def density(draws: Array, window: tuple[float, float]) -> tuple[Array, Array]:
    """The points and heights of a kernel density, with a width from the quartiles, to ignore outliers."""
    low, high = np.quantile(draws, [0.25, 0.75])
    span = window[1] - window[0]
    width = float(np.clip(0.7 * (high - low) * len(draws) ** -0.2, span / _BINS, span / 10))
    counts, edges = np.histogram(draws, 2 * _BINS, (window[0] - span / 2, window[1] + span / 2))
    step = span / _BINS
    from scipy.ndimage import gaussian_filter1d  # A run with no backtest is spared it.

    return edges[:-1] + step / 2, gaussian_filter1d(counts / (len(draws) * step), width / step)


def _risk_scale(axes: Axes, values: Array) -> int:
    """Go logarithmic where the worst hedge would flatten the others. Returns the sign to draw values with."""
    sign = -1 if values.max() < 0 else 1
    if not (sign * values).max() > 10 * (sign * values).min() > 0:
        axes.update_datalim([(1, 0)], updatex=False)
        return 1
    axes.set_yscale("log")
    axes.yaxis.set_inverted(sign < 0)
    return sign


def _padded(low: float, high: float) -> tuple[float, float]:
    margin = max(0.08 * (high - low), 1e-6 * abs(low), 1e-9)
    return low - margin, high + margin


def _draw_density(axes: Axes, draws: Array, window: tuple[float, float], colour: str) -> None:
    points, heights = density(draws, window)
    axes.fill_between(points, heights, color=colour, alpha=0.2, linewidth=0)
    axes.plot(points, heights, color=colour, linewidth=1.3)
    axes.set_xlim(window)


def _finish_density(axes: Axes, result: BacktestResult, title: str) -> None:
    axes.set(title=title, xlabel=_unit("PnL", result), yticks=[], ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    canvas.ticks(axes.xaxis, is_relative(result))


def _unit(what: str, result: BacktestResult) -> str:
    return f"{what}, share of gross premium" if is_relative(result) else f"{what}, in money"


def _name_strategies(figure: Figure, result: BacktestResult) -> None:
    canvas.legend(figure, [(name, canvas.series(s)) for s, name in enumerate(result.strategies)])
