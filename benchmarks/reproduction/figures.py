"""One figure for each study: its PnL densities, and how its risk falls with the rebalancings."""

import io

import numpy as np
import seaborn as sns
from matplotlib.ticker import MaxNLocator, NullLocator
from PIL import Image

from osmhedge.hedging.risk import risk_table
from osmhedge.report import canvas
from osmhedge.report.hedge_figures import density

_EXACT = {"color": "black", "marker": "o", "markersize": 10, "markerfacecolor": "none", "linestyle": ""}


def draw(outcomes, path):
    strategies = outcomes[0].ours.strategies
    counts = sorted({count for outcome in outcomes for count in outcome.ours.rebalances})
    shades = dict(zip(counts, sns.color_palette("flare", len(counts)), strict=True))
    with canvas.style():
        figure, panels = canvas.panels(len(outcomes) * (len(strategies) + 2), 2.2, columns=4)
        figure.set_figheight(figure.get_figheight() + 0.6)
        panels = iter(panels)
        for outcome in outcomes:
            risk = risk_table(outcome.ours)
            prefix = f"{outcome.case.label}: " if len(outcomes) > 1 else ""
            for strategy, pnl in zip(strategies, outcome.ours.relative_pnl, strict=True):
                _densities(next(panels), pnl, risk[risk["strategy"] == strategy], shades, prefix + strategy)
            exact = outcome.exact and risk_table(outcome.exact)
            _convergence(next(panels), risk, exact, "var95", f"{prefix}loss at VaR 95%")
            _convergence(next(panels), risk, exact, "variance", f"{prefix}variance")
        entries = [(f"N={count}", {"color": shade}) for count, shade in shades.items()]
        entries += [(name, canvas.series(s)) for s, name in enumerate(strategies)]
        canvas.legend(figure, entries + [("exact Greeks", _EXACT)] * any(o.exact for o in outcomes))
        image = Image.open(io.BytesIO(canvas.png(figure)))
    path.parent.mkdir(parents=True, exist_ok=True)
    # A palette makes the file, which is committed, a third of the size.
    image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def _densities(axes, pnl, risk, shades, title):
    low, high = np.quantile(pnl[max(len(pnl) - 4, 0)], [0.02, 0.98])
    window = (low - 0.1 * (high - low), high + 0.1 * (high - low))
    for draws, count, value_at_risk in zip(pnl, risk["rebalances"], risk["var95"], strict=True):
        axes.plot(*density(draws, window), color=shades[count], linewidth=1.2)
        axes.axvline(value_at_risk, color=shades[count], linestyle=":", linewidth=1)
    axes.set(title=title, xlim=window, ylim=(0, None), yticks=[], xlabel="PnL")
    axes.xaxis.set_major_locator(MaxNLocator(4))
    canvas.ticks(axes.xaxis, relative=True)


def _convergence(axes, risk, exact, measure, title):
    sign = -1 if measure == "var95" else 1
    for s, (_, own) in enumerate(risk.groupby("strategy", sort=False)):
        axes.plot(own["rebalances"], sign * own[measure], **canvas.series(s), linewidth=1.2)
        if exact is not None:
            ring = _EXACT | {"color": canvas.series(s)["color"]}
            axes.plot(exact["rebalances"][s], sign * exact[measure][s], **ring)
    axes.set(title=title, xscale="log", xlabel="N")
    axes.set_yscale("log", nonpositive="mask")
    counts = risk["rebalances"].unique()
    axes.set_xticks(counts, map(str, counts))
    axes.xaxis.set_minor_locator(NullLocator())
    canvas.ticks(axes.yaxis, relative=measure == "var95")
