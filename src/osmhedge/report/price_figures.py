"""Figures of today's gammas, and of how well the networks fit."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from osmhedge.report import canvas
from osmhedge.report.today import PricedTrade, Today
from osmhedge.report.words import number

_MOST_ANNOTATED = 10
_MOST_NAMED = 40
_DARK = 0.5
"""A cell whose value is beyond this share of the colour scale has its number in white."""


def cross_gammas(today: Today, names: Sequence[str]) -> Figure:
    return heat_map(
        today.cash_gamma, today.factors, names, "The book's gammas and cross-gammas", "Gamma in money"
    )


def heat_map(matrix: np.ndarray, factors: np.ndarray, names: Sequence[str], title: str, label: str) -> Figure:
    """Draw the rows and columns `factors` of a (d, d) matrix. A cell of NaN is left blank."""
    shown_cells = matrix[np.ix_(factors, factors)]
    cash = np.nan_to_num(shown_cells)
    size = len(factors)
    figure, (axes,) = canvas.panels(1, min(1.4 + 0.55 * size, 8.0))
    annotated = size <= _MOST_ANNOTATED
    # Own gammas can dwarf cross-gammas, which without numbers in the cells only the colours can show.
    crosses = np.abs(cash[~np.eye(size, dtype=bool)])
    limit = float(crosses.max() if crosses.any() and not annotated else np.abs(cash).max()) or 1.0
    cells = axes.pcolormesh(
        shown_cells, cmap="RdBu", vmin=-limit, vmax=limit, edgecolor="white", linewidth=annotated
    )
    extend = "both" if np.abs(cash).max() > limit else "neither"
    figure.colorbar(cells, label=label, extend=extend).outline.set_visible(False)
    axes.invert_yaxis()
    axes.grid(visible=False)
    axes.spines[:].set_visible(False)
    for (row, column), value in np.ma.ndenumerate(np.ma.masked_invalid(shown_cells)) if annotated else ():
        colour = "white" if abs(value) > _DARK * limit else "0.15"
        axes.text(column + 0.5, row + 0.5, number(value, 3), ha="center", va="center", color=colour)
    canvas.ticks(figure.axes[-1].yaxis)
    shown = np.arange(0, size, -(-size // _MOST_NAMED))
    labels = [canvas.label(names[factor], factor) for factor in factors[shown]]
    axes.set_xticks(shown + 0.5, labels, rotation=90 if size * max(map(len, labels)) > 80 else 0)
    axes.set_yticks(shown + 0.5, labels)
    axes.set_title(title)
    return figure


def residuals(positions: Sequence[PricedTrade]) -> Figure:
    """Each trade's residual and loss by date. Those whose residuals cost the book most are named."""
    fits = {
        j: np.array([(fit.time, fit.residual, fit.loss) for fit in position.evidence.fits])
        for j, position in enumerate(positions)
        if position.evidence and position.evidence.fits
    }
    ranked = sorted(fits, key=lambda j: -abs(positions[j].trade.quantity) * fits[j][:, 1].max())
    ids = [position.trade.id for position in positions]
    figure, both = canvas.panels(2, 4.0)
    titles = ("Out-of-sample residual, in money per unit", "Training loss, in the solver's units")
    for column, (axes, title) in enumerate(zip(both, titles, strict=True), start=1):
        lines = {j: fits[j][fits[j][:, column] > 0][:, [0, column]] for j in ranked}
        if any(map(len, lines.values())):
            axes.set_yscale("log")
        entries = canvas.curves(axes, lines, ids, "trade", markers=6)
        axes.set(title=title, xlabel="Years from today")
        canvas.ticks(axes.yaxis)
    canvas.legend(figure, entries)
    return figure
