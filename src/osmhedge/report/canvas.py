"""The look that all figures share, and users' names made safe to draw."""

import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.style import context
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy import ndarray

from osmhedge.report.words import count, exact

COLOURS = ["#0173b2", "#de8f05", "#029e73", "#cc78bc", "#d55e00", "#56b4e9", "#ca9161", "#3c4043"]
"""These colours are from seaborn's palette for the colour-blind. Importing seaborn would take a second."""
MARKERS = "osD^vP<X"
GREY = "#b5b9bf"

_WIDTH, _DPI = 10.0, 130
_FONT = "DejaVu Sans"
_LONGEST_NAME = 24


@contextmanager
def style(names: Iterable[str] = ()) -> Iterator[None]:
    """Draw and render figures within this block. It finds fonts for `names`, all the user's text in them."""
    settings = {
        "axes.linewidth": 0.8,
        "patch.edgecolor": "white",
        "patch.force_edgecolor": True,
        "font.family": [_FONT, *_fallback_fonts(set("".join(names)))],
        "xtick.major.pad": 6,
        "ytick.major.pad": 6,
        "font.size": 9.5,
        "text.parse_math": False,
        "axes.titlesize": 10,
        "axes.titley": 1.0,
        "axes.titlelocation": "left",
        "grid.color": "#e8eaed",
        "legend.frameon": False,
    }
    with context(["default", "seaborn-v0_8-whitegrid", settings]):
        yield


def panels(number: int, height: float, columns: int = 3, share_y: bool = False) -> tuple[Figure, list[Axes]]:
    """A page-wide figure with `number` panels, in rows of the given height in inches."""
    rows = math.ceil(number / columns)
    columns = math.ceil(number / rows)
    figure = Figure(figsize=(_WIDTH, height * rows), dpi=_DPI, layout="constrained")
    FigureCanvasAgg(figure)
    axes = list(figure.subplots(rows, columns, squeeze=False, sharey=share_y).flat)
    for spare in axes[number:]:
        spare.remove()
    return figure, axes[:number]


def legend(figure: Figure, entries: Sequence[tuple[str, dict]]) -> None:
    """Put one legend under the figure, from each entry's text and line properties."""
    handles = [Line2D([], [], **properties) for _, properties in entries]
    fitting = max(1, 125 // (8 + max(len(text) for text, _ in entries)))
    figure.legend(handles, [text for text, _ in entries], loc="outside lower center", ncols=fitting)


def series(index: int) -> dict:
    """The colour and marker of the series with this index, the same in every figure."""
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)], "markersize": 5}


def curves(
    axes: Axes, ranked: Mapping[int, ndarray], names: Sequence[str], noun: str, markers: int = 1
) -> list[tuple[str, dict]]:
    """Draw the first curves of `ranked` in colour and the rest in grey, and return the legend's entries.

    A curve is (points, 2), under the position of its name in `names`. A coloured one gets about `markers`.
    """
    named, others = sorted(list(ranked)[: len(COLOURS)]), list(ranked)[len(COLOURS) :]
    axes.add_collection(LineCollection([ranked[j] for j in others], colors=GREY, linewidths=0.4))
    for index, j in enumerate(named):
        marked = [-1] if markers == 1 else max(1, len(ranked[j]) // markers)
        axes.plot(*ranked[j].T, **series(index), markevery=marked, linewidth=1.1)
    entries = [(label(names[j], j), series(index)) for index, j in enumerate(named)]
    return entries + [(count(len(others), f"other {noun}"), {"color": GREY})] * bool(others)


def ticks(axis: Axis, relative: bool = False, sign: int = 1) -> None:
    """Label an axis in plain numbers, or percentages if `relative`. The data were drawn times `sign`."""
    scale, unit = (100, "%") if relative else (1, "")
    if axis.get_scale() == "log":
        low, high = sorted(axis.get_view_interval())
        steps = (1,) if high > 300 * low else (1, 2, 5) if high > 4 * low else range(1, 10)
        axis.set_major_locator(LogLocator(subs=tuple(steps)))
        axis.set_minor_formatter(NullFormatter())
    axis.set_major_formatter(FuncFormatter(lambda value, _: exact(sign * scale * value) + unit))


def label(name: str, index: int) -> str:
    """A name as it can be drawn. One too long, or that the fonts lack, gets its row number `index` + 1."""
    fonts = [_letters(family) for family in mpl.rcParams["font.family"]]
    if not all(any(ord(letter) in font for font in fonts) for letter in name):
        return f"#{index + 1}"
    return name if len(name) <= _LONGEST_NAME else f"#{index + 1} {name[: _LONGEST_NAME - 6]}…"


def png(figure: Figure) -> bytes:
    # Laid out here, the figure is drawn once; `savefig` would draw it twice.
    ConstrainedLayoutEngine().execute(figure)
    figure.set_layout_engine(None)
    data = io.BytesIO()
    figure.savefig(data, format="png", metadata={"Software": None})
    return data.getvalue()


def _fallback_fonts(letters: set[str]) -> Iterator[str]:
    """Installed fonts that have the letters which the standard one lacks."""
    missing = {ord(letter) for letter in letters if letter.isprintable()} - _letters(_FONT)
    # Matplotlib's other fonts are for formulas, and one of them draws a box for every letter.
    bundled = mpl.get_data_path()
    regular = (f for f in font_manager.fontManager.ttflist if (f.weight, f.style) == (400, "normal"))
    installed = {font.name for font in regular if not font.fname.startswith(bundled)}
    for family in sorted(installed, key=lambda name: ("Sans" not in name, name)):
        if missing and (covered := missing & _letters(family)):
            missing -= covered
            yield family


@cache
def _letters(family: str) -> frozenset[int]:
    try:
        path = font_manager.findfont(font_manager.FontProperties(family=[family]), fallback_to_default=False)
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError, ValueError):
        return frozenset()
