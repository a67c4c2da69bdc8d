"""The page of a calibration: each smile over its bids and asks."""

import math
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from osmhedge.calibration.chains.market import QuotedMarket
from osmhedge.files.notation.symbols import MORNING
from osmhedge.inputs import dates
from osmhedge.inputs.chains import REASONS
from osmhedge.inputs.market import Market
from osmhedge.report import canvas
from osmhedge.report.market import when
from osmhedge.report.page import write_page

_KEY: dict[str, tuple[str, dict]] = {
    "quotes": ("Bid to ask", {"color": "0.25", "marker": "|", "linestyle": "", "markersize": 8}),
    "surface": ("Fitted surface", {"color": canvas.COLOURS[0], "linewidth": 1.2}),
    "heston": ("Heston", {"color": canvas.COLOURS[1], "linewidth": 1.2, "linestyle": "--"}),
    "dropped": ("Left out", {"color": canvas.COLOURS[3], "marker": "x", "linestyle": "", "markersize": 4}),
}


def write_smile_page(quoted: QuotedMarket, notes: Sequence[str], path: Path) -> None:
    market, dropped, forwards = quoted.market, quoted.dropped, quoted.forwards
    figures, assets = {}, []
    for n, (name, quotes) in enumerate(quoted.quotes.groupby("asset", sort=False)):
        left_out = dropped[dropped["asset"] == name]
        with canvas.style():
            figures[str(n)] = canvas.png(_smiles(quotes, left_out, market))
        expiries = _expiries(quotes, left_out, forwards[forwards["asset"] == name], market)
        assets.append({"name": name, "expiries": expiries, "dropped": _by_reason(left_out, market)})
    fits = quoted.fits.to_dict("records")
    write_page(
        path, "smiles.html", figures, keep_figures=False, market=market, assets=assets, fits=fits, notes=notes
    )


def _when(years: float, market: Market) -> str:
    """An expiry as text: its date, marked if it settles in the morning, or a tenor in an undated market."""
    if market.valuation_date is None or math.isnan(years):
        return "" if math.isnan(years) else when(years, market)
    is_morning = abs(365 * (years + MORNING) - round(365 * years)) < 1e-6
    return dates.described(years, market.valuation_date) + (", morning" if is_morning else "")


def _expiries(
    quotes: pd.DataFrame, dropped: pd.DataFrame, forwards: pd.DataFrame, market: Market
) -> list[dict[str, object]]:
    """A row for each expiry of the chain, also for one of which no quote is left."""
    used, counts = dict(list(quotes.groupby("expiry"))), dropped["expiry"].value_counts()
    carry = forwards.set_index("expiry").to_dict("index")
    rows = []
    for years in sorted({*used, *counts.index}):
        row = {"when": _when(years, market), "count": 0, "dropped": counts.get(years, 0)}
        if (kept := used.get(years)) is not None:
            within = kept["surface"].between(kept["bid"], kept["ask"])
            worst = (kept["surface"] - kept["vol"]).abs()
            row |= carry[years] | {"count": len(kept), "within": within.mean(), "worst": 100 * worst.max()}
        rows.append(row)
    return rows


def _by_reason(dropped: pd.DataFrame, market: Market) -> list[dict[str, object]]:
    groups = dict(list(dropped.assign(when=[_when(t, market) for t in dropped["expiry"]]).groupby("reason")))
    return [
        {
            "reason": reason,
            "meaning": meaning,
            "quotes": groups[reason].fillna({"type": ""}).to_dict("records"),
        }
        for reason, meaning in REASONS.items()
        if reason in groups
    ]


def _smiles(quotes: pd.DataFrame, dropped: pd.DataFrame, market: Market) -> Figure:
    by_expiry = [smile for _, smile in quotes.groupby("expiry")]
    figure, panels = canvas.panels(len(by_expiry), 2.5 + 1.5 / len(by_expiry))
    for axes, smile in zip(panels, by_expiry, strict=True):
        axes.vlines(smile["strike"], smile["bid"], smile["ask"], color="0.25", linewidth=0.8, zorder=3)
        axes.plot(smile["strike"], smile["vol"], "_", color="0.25", markersize=3, zorder=3)
        for name in (name for name in _KEY if name in smile):
            axes.plot(smile["strike"], smile[name], **_KEY[name][1])
        years = smile["expiry"].iloc[0]
        left_out = dropped[(dropped["expiry"] == years) & (dropped["reason"] != "far from the money")]
        axes.plot(left_out["strike"], left_out["vol"], **_KEY["dropped"][1])
        axes.set(title=_when(years, market), xlabel="Strike")
        canvas.ticks(axes.yaxis, relative=True)
    canvas.legend(figure, [entry for name, entry in _KEY.items() if name in ("quotes", "dropped", *quotes)])
    return figure
