"""Curves and smiles that are laid out as a grid, with tenors or strikes as the headings."""

import math
import re
from collections.abc import Sequence

import numpy as np

from osmhedge.files.notation.times import Dates, is_date
from osmhedge.files.tables.table import Row, Table
from osmhedge.files.tables.values import Unreadable, fold, is_number
from osmhedge.inputs.dates import tenor_years

_TREASURY = re.compile(r"(\d+(?:\.5)?) (Mo|Month|Yr)")
"""The headings of the US Treasury's daily par yield curve rates."""
_ACROSS_STRIKES = re.compile(r"(?i)atmf?|\d+ ?(?:d|delta|δ)? ?[cp]")


def find_grid(rows: Sequence[list[str]], key: str) -> int | None:
    """The first row with two headings or more after its corner, which are all times or, for vols, strikes."""

    def is_grid(cells: list[str]) -> bool:
        has_a_corner = len(cells) > 2 and not (is_number(cells[0]) or _is_time(cells[0]))
        return has_a_corner and (
            all(map(_is_time, cells[1:])) or (key == "vol" and all(map(_is_strike, cells[1:])))
        )

    return next((n for n, cells in enumerate(rows) if is_grid(cells)), None)


def lengthen(table: Table, key: str) -> None:
    """If the table is a grid, give each of its cells a row."""
    if find_grid([table.header], key) is None:
        return
    corner, *across = table.header
    if key in ("rate", "borrow_rate") and fold(corner) == "date" and all(map(_TREASURY.fullmatch, across)):
        table.header, table.rows = ["as of", "tenor", key], _zero_rates(table)
        table.notice("its par yields, in percent, were turned into continuous zero rates.")
        return
    if not all(map(_is_time, across)):
        table.header = ["tenor", "delta" if any(re.search("(?i)[cp]$", x) for x in across) else "strike", key]
    else:
        table.header = ["as of" if fold(corner) == "date" else corner or "strike", "tenor", key]
    table.rows = [
        Row(row.number, [row.at(0), heading, cell])
        for row in table.rows
        for heading, cell in zip(across, row.cells[1:], strict=False)
    ]


def _is_time(text: str) -> bool:
    return is_date(text) or tenor_years(text, None) is not None or bool(_TREASURY.fullmatch(text))


def _is_strike(text: str) -> bool:
    return is_number(text) or bool(_ACROSS_STRIKES.fullmatch(text))


def _zero_rates(table: Table) -> list[Row]:
    matches = filter(None, map(_TREASURY.fullmatch, table.header))
    months = [float(match[1]) * (12 if match[2] == "Yr" else 1) for match in matches]
    days, numbers, rows = Dates(order="mdy"), table.numbers(table.column(*range(1, len(table.header)))), []

    def par(text: str) -> float:
        if not -5 < (value := numbers.read(text.removesuffix("%"))) < 50:
            raise Unreadable("expected a yield in percent, such as 4.25")
        return value / 100

    for row in table.rows:
        day = table.read(days.read, row.at(0), "date", row)
        cells = (
            (n, text) for n, text in zip(months, row.cells[1:], strict=False) if text and fold(text) != "na"
        )
        pars = sorted((n, table.read(par, text, "the yield", row) or 0.0) for n, text in cells)
        zeros = _bootstrapped([n / 12 for n, _ in pars], [x for _, x in pars]) if pars else []
        rows += [
            Row(
                row.number, [str(day), f"{n:g}M" if n % 1 == 0 else f"{round(n * 30)}D", f"{100 * zero:.6f}%"]
            )
            for (n, _), zero in zip(pars, zeros, strict=True)
        ]
    table.check()
    return rows


def _bootstrapped(times: Sequence[float], pars: Sequence[float]) -> list[float]:
    """Continuous zero rates from par yields: simple rates up to 6 months, and half-yearly coupons beyond."""
    halves, discounts = np.arange(1, math.ceil(2 * times[-1]) + 1) / 2, list[float]()
    for coupon in np.interp(halves, times, pars) / 2:
        discounts.append(max((1 - coupon * sum(discounts)) / (1 + coupon), 1e-12))
    zeros = -np.log(discounts) / halves
    return [
        math.log1p(x * t) / t if t <= 0.5 else float(np.interp(t, halves, zeros))
        for t, x in zip(times, pars, strict=True)
    ]
