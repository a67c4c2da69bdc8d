"""The report of a hedge along a history of prices."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure

from osmhedge.hedging.replay import Replay
from osmhedge.hedging.result import premium_scale
from osmhedge.inputs.book import Trade
from osmhedge.pricing.pricer import Pricer
from osmhedge.report import canvas
from osmhedge.report.page import write_page

_OUTSIDE: dict = {"color": "#c5221f", "alpha": 0.15}
_HALF_DAY = pd.Timedelta(hours=12)
_MOST_PAIRS = 45


def write_replay_report(
    pricer: Pricer, replay: Replay, folder: str | Path, page: str = "report.html"
) -> list[Path]:
    """Write the page and `figures/replay_*.png`. Name the page otherwise in a folder that holds a run."""
    pnl = replay.pnl.pivot(index="date", columns="strategy", values="pnl")[list(replay.summary["strategy"])]
    outside = replay.outside.any(axis=1)
    with canvas.style(pricer.factors):
        figures = {
            "replay_pnl": canvas.png(_pnl(pnl, outside, replay.exercises)),
            "replay_prices": canvas.png(_prices(pricer, replay.states, outside)),
        }
    changes = pnl.diff().fillna(pnl)
    summary = replay.summary.assign(
        lowest=pnl.min().to_numpy(),
        worst_change=changes.min().to_numpy(),
        typical_change=np.sqrt((changes**2).mean()).to_numpy(),
    )
    strays = [(name, flags.index[flags]) for name, flags in replay.outside.items() if flags.any()]
    realised, explained = replay.realised.dropna(), _explained(replay.explanation)
    pairs = realised[realised["measure"] == "correlation"]
    gaps = (pairs["realised"] - pairs["model"]).abs().sort_values(ascending=False, kind="stable")
    return write_page(
        Path(folder, page),
        "replay.html",
        figures,
        market=pricer.market,
        trades=len(pricer.ids),
        replay=replay,
        days=pnl.index,
        relative=premium_scale(replay.gross_premium) == replay.gross_premium,
        summary=summary.to_dict("records"),
        exercises=replay.exercises.sort_values("date", kind="stable").to_dict("records"),
        strays=strays,
        structured={trade.id for trade in pricer.book.trades if type(trade) is not Trade},
        explained=explained,
        largest={
            name: amounts.loc[[amounts.abs().idxmax()]]
            for name, amounts in explained.groupby("source").sum().items()
        },
        vols=realised[realised["measure"] == "vol"].to_dict("records"),
        pairs=pairs.loc[gaps.index[:_MOST_PAIRS]].to_dict("records"),
        all_pairs=len(pairs),
        days_outside=int(outside.sum()),
    )


def _explained(explanation: pd.DataFrame) -> pd.DataFrame:
    """The PnL with a row for each source and a column for each strategy. Rounding errors become 0."""
    table = explanation.pivot_table("pnl", ["source", "asset"], "strategy", sort=False)
    return table.where(table.abs() > 1e-9 * table.abs().max(axis=None), 0.0)


def _pnl(pnl: pd.DataFrame, outside: pd.Series, exercises: pd.DataFrame) -> Figure:
    figure, (axes,) = canvas.panels(1, 4.2)
    for s, (_, amounts) in enumerate(pnl.items()):
        axes.plot(amounts.index, amounts, **canvas.series(s), markevery=[-1], linewidth=1.3)
    axes.axhline(0, color=canvas.GREY, linewidth=1)
    entries = [(str(name), canvas.series(s)) for s, name in enumerate(pnl.columns)]
    if len(paid := exercises["date"].unique()):
        mark: dict = {"color": "#202124", "marker": "^", "markersize": 5, "linestyle": ""}
        axes.plot(paid, np.full(len(paid), 0.02), transform=axes.get_xaxis_transform(), **mark)
        entries.append(("A trade paid", mark))
    axes.set(title="PnL so far, after costs", ylabel="Money, discounted")
    canvas.legend(figure, entries + _date_axis(axes, outside))
    return figure


def _prices(pricer: Pricer, states: pd.DataFrame, outside: pd.Series) -> Figure:
    used = sorted({asset for trade in pricer.book.trades for asset in trade.assets(pricer.market)})
    moves = (states / states.iloc[0] - 1).to_numpy()
    ranked = sorted(used, key=lambda i: -np.abs(moves[:, i]).max())
    lines = {i: np.column_stack([date2num(states.index), moves[:, i]]) for i in ranked}
    figure, (axes,) = canvas.panels(1, 3.6)
    entries = canvas.curves(axes, lines, pricer.factors, "asset")
    axes.set_title("Change in price since the first close")
    canvas.legend(figure, entries + _date_axis(axes, outside, relative=True))
    return figure


def _date_axis(axes: Axes, outside: pd.Series, relative: bool = False) -> list[tuple[str, dict]]:
    """Label the axes, shade the dates outside the trained region, and return the shading's legend entry."""
    locator = AutoDateLocator(minticks=2)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    canvas.ticks(axes.yaxis, relative)
    for _, run in outside[outside].groupby((~outside).cumsum()):
        axes.axvspan(run.index[0] - _HALF_DAY, run.index[-1] + _HALF_DAY, linewidth=0, **_OUTSIDE)
    return [("Outside the trained region", _OUTSIDE | {"linewidth": 8})] if outside.any() else []
