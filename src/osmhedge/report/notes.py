"""How each note is likely to end, and its value against the worst performance."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from matplotlib.figure import Figure

from osmhedge.contracts.note import WorstOfNote
from osmhedge.markets.catalogue import model_of
from osmhedge.pricing.pricer import Pricer
from osmhedge.pricing.valuation import Valuation
from osmhedge.report import canvas
from osmhedge.risks.note_odds import NoteOdds

MOST_DRAWN = 6
_KEY: dict[str, dict] = {
    "In today's status": {"color": canvas.COLOURS[0], "zorder": 3},
    "Once knocked in": {"color": canvas.COLOURS[1], "linestyle": "--"},
    "Barrier": {"color": "0.3", "linewidth": 0.8, "linestyle": ":"},
}


def profiles(pricer: Pricer, odds: Sequence[NoteOdds]) -> Figure:
    """For each of the largest notes, a row of panels: when it ends, its value, and its delta."""
    largest = sorted(odds, key=lambda x: -abs(pricer.book.trades[x.position].quantity))[:MOST_DRAWN]
    figure, panels = canvas.panels(3 * len(largest), 2.8)
    drawn: set[str] = set()
    for row, ending in enumerate(sorted(largest, key=lambda x: x.position)):
        valuation, (calls, value, delta) = pricer.valuations[ending.position], panels[3 * row : 3 * row + 3]
        note = valuation.terms.product
        assert isinstance(note, WorstOfNote)
        times = [*ending.calls, note.trade.maturity]
        colours = [canvas.COLOURS[0]] * len(ending.calls) + [canvas.GREY]
        width = 0.5 * min(later - time for time, later in pairwise([-times[-1] / 2, *times]))
        calls.bar(times, [*ending.calls.values(), 1 - ending.call], width, color=colours)
        calls.set(
            title=f"{canvas.label(ending.id, ending.position)}: chance of ending",
            xlabel="Years",
            xlim=(0, None),
        )
        canvas.ticks(calls.yaxis, relative=True)
        statuses = [valuation.terms.status]
        if (barrier := note.barrier) is not None:
            if barrier.after and barrier.threatens(statuses[0]) and barrier.times != (note.trade.maturity,):
                statuses.append(barrier.after[statuses[0]])
            for axes in (value, delta):
                axes.axvline(barrier.level / 100, **_KEY["Barrier"])
            drawn.add("Barrier")
        for name, status in zip(_KEY, statuses, strict=False):
            drawn.add(name)
            worst, *lines = _profile(pricer, valuation.in_status(status), note)
            for axes, line in zip((value, delta), lines, strict=True):
                axes.plot(worst, line, **_KEY[name])
        for axes, title in ((value, "Value of 100 face"), (delta, "Delta: gain on a 1% rise in all")):
            axes.set(title=title, xlabel="Worst performance")
            canvas.ticks(axes.xaxis, relative=True)
    canvas.legend(figure, [entry for entry in _KEY.items() if entry[0] in drawn])
    return figure


def _profile(pricer: Pricer, valuation: Valuation, note: WorstOfNote) -> list[list[float]]:
    """The worst performance, the value and the delta, as all spots move together. NaN where not trained."""
    start = model_of(pricer.market).start[None, list(valuation.terms.factors)].to(pricer.device)
    today = float(note.index.of(start)) / 100
    worst = torch.linspace(min(0.4, 0.8 * today), max(1.3, 1.2 * today), 181).to(start)
    states = start.repeat(len(worst), 1)
    states[:, : note.size] *= worst[:, None] / today
    greeks, outside = valuation.value(0.0, states, 1)[0], valuation.outside(0.0, states)
    delta = (greeks.delta * states)[:, : note.size].sum(1) / 100
    return [worst.tolist(), *(x.masked_fill(outside, torch.nan).tolist() for x in (greeks.price, delta))]
