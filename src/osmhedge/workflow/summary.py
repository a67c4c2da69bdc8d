"""What the terminal shows."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from osmhedge.inputs.book import Book
from osmhedge.inputs.market import Market
from osmhedge.inputs.wording import position

if TYPE_CHECKING:
    import pandas as pd

    from osmhedge.training.cache import Entry
    from osmhedge.workflow.evaluation import Evaluation

_MOST_ROWS = 30


def book_summary(book: Book, market: Market) -> str:
    """The book as it was read, in words."""
    shown = book.trades[:_MOST_ROWS]
    width = min(max(len(trade.id) for trade in shown), 24)
    lines = [f"{trade.id:{width}}  {position(trade, market)}" for trade in shown]
    sold, bought = (sum(sign * trade.quantity > 0 for trade in book.trades) for sign in (-1, 1))
    today = f" on {market.valuation_date}" if market.valuation_date else ""
    return f"The book{today}: {sold:,} sold, {bought:,} bought\n{lines_text(lines, len(book.trades))}"


def run_summary(
    evaluation: "Evaluation", out: Path, seconds: Mapping[str, float], has_report: bool = True
) -> str:
    tables, book = evaluation.tables, evaluation.book
    errors = ["delta_error", "gamma_error"]
    prices = tables["prices"].filter(["id", "price", "lower", "upper", *errors]).dropna(axis=1, how="all")
    prices = prices.assign(**{name: prices[name].map("{:.2%}".format) for name in errors if name in prices})
    parts = [
        f"Prices per unit\n{table_text(prices)}",
        f"Book value {book['value']:,.2f}; gross premium {book['gross_premium']:,.2f}",
    ]
    if "risk" in tables:
        risk = tables["risk"][["strategy", "rebalances", "mean", "variance", "var95", "es99"]]
        parts.append(f"Hedged PnL, as a share of the gross premium\n{table_text(risk, 3)}")
    if evaluation.warnings:
        parts.append(f"Warnings\n{lines_text(evaluation.warnings)}")
    times = ", ".join(f"{stage} {spent:.0f} s" for stage, spent in seconds.items())
    page = f" Open {out / 'report.html'}" * has_report
    parts.append(f"Results are in {out}{f' ({times})' if times else ''}.{page}")
    return "\n\n".join(parts)


def cache_summary(entries: Sequence["Entry"], folder: Path) -> str:
    lines = [
        f"{entry.modified:%Y-%m-%d %H:%M}  {entry.size / 2**20:7.1f} MB  {entry.description}"
        + ("" if entry.complete else f" (unfinished: {entry.dates} dates saved)")
        for entry in entries
    ]
    size = sum(entry.size for entry in entries) / 2**20
    return "\n".join([*lines, f"{len(entries):,} entries, {size:,.1f} MB, in {folder}"])


def table_text(frame: "pd.DataFrame", digits: int = 6) -> str:
    """The first rows, with text to the left and numbers to the right."""
    columns = []
    for name, values in frame.head(_MOST_ROWS).items():
        cells = [str(name), *(_cell(value, digits) for value in values)]
        align = str.rjust if values.dtype.kind in "iuf" else str.ljust
        columns.append([align(cell, max(map(len, cells))) for cell in cells])
    header, *rows = ("  ".join(cells).rstrip() for cells in zip(*columns, strict=True))
    return f"  {header}\n{lines_text(rows, len(frame))}".rstrip()


def lines_text(lines: Sequence[str], total: int = 0) -> str:
    hidden = max(total, len(lines)) - _MOST_ROWS
    return "\n".join(
        f"  {line}" for line in [*lines[:_MOST_ROWS], *[f"... and {hidden:,} more"] * (hidden > 0)]
    )


def _cell(value: object, digits: int) -> str:
    if not isinstance(value, float):
        return str(value)
    if value != value:
        return ""
    return f"{value:,.0f}" if abs(value) >= 10**digits else f"{value + 0.0:.{digits}g}"
