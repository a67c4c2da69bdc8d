"""A table of rates, yields or vols by tenor, and for vols by strike too."""

from collections.abc import Sequence
from datetime import date
from functools import partial
from pathlib import Path

from osmhedge.files.columns import is_nothing
from osmhedge.files.market_table import MarketTable
from osmhedge.files.table import Row
from osmhedge.files.times import Dates, is_date, is_dated, read_time
from osmhedge.files.values import Names, Numbers, Unreadable, fold, is_percentage
from osmhedge.inputs.curves import unit_doubt
from osmhedge.inputs.errors import Notify, listing
from osmhedge.inputs.limits import STALE_DAYS

Point = tuple[float, ...]
"""Years, any strike, and a value."""

_TIME = "term maturity expiry expiration expiry_date expiration_date maturity_date time years days dte months"
_RATE = "zero_rate zero yield value"
_VALUES = {
    "rate": _RATE,
    "borrow_rate": f"rate {_RATE}",
    "dividend": f"dividend_yield {_RATE} rate",
    "vol": "volatility implied_vol implied_volatility atm_vol iv value",
}
_HARMLESS = (
    "curve",
    "discount",
    "factor",
    "df",
    "forward",
    "fwd",
    "days",
    "years",
    "tenor",
    "expiry",
    "volume",
)
_LIKE_CASH = 0.05
"""A bare dividend of this size, on a date, is more often cash than a yield."""
_RECENTLY = 0.25
"""A point that expired within these years is left out. An older one shows that its curve is stale."""


class CurveTable:
    def __init__(
        self, path: Path, key: str, names: Sequence[str], today: date | None, notify: Notify
    ) -> None:
        headings = {
            "tenor": f"{_TIME} date pillar t",
            key: _VALUES.get(key, "value"),
            "strike": "strike_price moneyness",
        }
        self._source = source = MarketTable(path, headings, names, f"the columns tenor and {key}", notify)
        self._key, self._today = key, today
        table, columns = source.table, source.columns
        if "tenor" not in columns:
            table.fault(f"the column 'tenor' is missing; the header has {listing(table.header)}")
        if "strike" in columns and key != "vol":
            table.fault("it has strikes; expected one value for each tenor")
        table.check()
        free = {table.header[c]: c for c in (*source.others, columns.get(key)) if c is not None}
        self._own_columns = {name: free[own[0]] for name, own in Names(names).among(free).items()}
        """For a table with a column under each asset's name."""
        self._numbers = table.numbers(table.column(*columns.values(), *self._own_columns.values()))
        self._dates = Dates(filter(is_dated, set(table.column(columns["tenor"]))))
        self._dated = {
            column: Dates(cells)
            for column in source.others
            if any(cells := set(table.column(column))) and all(map(is_date, cells))
        }

    def points(self, asset: str | None, spot: float | None, largest_bare: float) -> tuple[Point, ...]:
        source, table, key = self._source, self._source.table, self._key
        columns = dict(source.columns)
        if asset in self._own_columns:
            columns[key] = self._own_columns[asset]
        elif key not in columns:
            named = f", and none is headed {asset!r}" * (asset is not None)
            table.fault(f"the column {key!r} is missing{named}; the header has {listing(table.header)}")
            table.check()
        rows = self._current([row for row in source.rows(asset) if not is_nothing(row.at(columns[key]))])
        is_wide = key not in source.columns
        source.screen([c for c in source.others if not is_wide and c not in self._dated], rows, _HARMLESS)
        if doubt := unit_doubt(whole_numbers([source.cell(row, columns["tenor"]) for row in rows])):
            table.fault(f"{doubt}, or put the unit in the heading, as in `tenor (days)`")

        def level(text: str, row: Row) -> float:
            value = self._numbers.fraction(text, largest_bare)
            is_bare = not is_percentage(text) and fold(table.header[columns[key]]) == key == "dividend"
            if is_bare and value >= _LIKE_CASH and is_dated(row.at(columns["tenor"])):
                raise Unreadable(
                    "that may be cash, which belongs under discrete_dividends. For a yield, write "
                    f"{value:.4%}"
                )
            return value

        def strike(text: str, row: Row) -> float:
            if fold(table.header[columns["strike"]]) == "moneyness" and not is_percentage(text):
                raise Unreadable("expected a share of the spot with its sign, such as 90%")
            return read_strike(self._numbers, spot, text)

        def time(text: str, row: Row) -> float:
            return read_time(text, self._today, self._numbers, self._dates)

        readers = {
            name: x for name, x in (("tenor", time), ("strike", strike), (key, level)) if name in columns
        }
        points = tuple(
            tuple(
                table.read(partial(read, row=row), source.cell(row, columns[name]), name, row) or 0.0
                for name, read in readers.items()
            )
            for row in rows
        )
        table.check()
        return points

    def _current(self, rows: list[Row]) -> list[Row]:
        """Where a column dates the whole curve, the rows of its latest date up to the valuation date."""
        table, columns = self._source.table, self._source.columns
        points = {(row.at(columns["tenor"]), row.at(columns.get("strike"))) for row in rows}
        for column, dates in self._dated.items():
            days = [table.read(dates.read, row.at(column), table.header[column], row) for row in rows]
            table.check()
            known = {day for day in days if day is not None}
            # Dates that differ from point to point are those of the points themselves.
            is_one_ahead = len(rows) == 1 and self._today is not None and max(known) > self._today
            if not rows or is_one_ahead or (len(known) > 1 and len(points) == len(rows)):
                continue
            today = self._today or max(known)
            latest = max((day for day in known if day <= today), default=min(known))
            if abs((today - latest).days) > STALE_DAYS:
                table.fault(f"its values are of {latest}; expected those of the valuation date, {today}")
            rows = [row for row, day in zip(rows, days, strict=True) if day == latest]
        return rows


def read_strike(numbers: Numbers, spot: float | None, text: str) -> float:
    """A price, or a share of the spot. A spot that cannot be read has a fault of its own."""
    return numbers.read(text, percent=True) * ((spot or 1.0) if is_percentage(text) else 1.0)


def whole_numbers(times: Sequence[str]) -> list[object]:
    """Written times, with those that are whole numbers without a unit as integers."""
    return [int(text) if text.isdecimal() and len(text) < 5 else text for text in times]


def unexpired(points: tuple[Point, ...]) -> tuple[Point, ...]:
    """A desk keeps its curves from day to day. If no point would be left, all stay, to be refused."""
    return tuple(point for point in points if not -_RECENTLY <= point[0] <= 0) or points
