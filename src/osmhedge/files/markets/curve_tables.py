"""A table of rates, yields or vols by tenor, and for vols by strike too."""

from collections.abc import Callable, Sequence
from datetime import date
from functools import partial
from pathlib import Path

from osmhedge.calibration.smiles.forwards import Forwards
from osmhedge.files.markets.market_table import MarketTable
from osmhedge.files.markets.strikes import read_delta, read_strike, strike_at
from osmhedge.files.notation.times import Dates, doubt_of_units, is_date, is_dated, read_time
from osmhedge.files.notation.vocabulary import read_sign
from osmhedge.files.tables.columns import is_nothing
from osmhedge.files.tables.table import Row
from osmhedge.files.tables.values import Unreadable, fold, is_number, is_percentage
from osmhedge.inputs.errors import Notify
from osmhedge.inputs.limits import STALE_DAYS

Point = tuple[float, ...]
"""A point of a curve, (years, value), or of a smile, (years, strike, vol)."""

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
"""A dated `dividend` of this size or more, without a % sign, is more often cash than a yield."""


class CurveTable:
    def __init__(
        self, path: Path, key: str, names: Sequence[str], today: date | None, notify: Notify
    ) -> None:
        headings = {
            "tenor": f"{_TIME} date pillar t",
            key: _VALUES.get(key, "value"),
            "strike": "strike_price moneyness",
        }
        if key == "vol":
            headings |= {"delta": "call_delta put_delta", "type": "option_type call_put put_call cp"}
        self._source = source = MarketTable(
            path, headings, names, f"the columns tenor and {key}", notify, key
        )
        self._key, self._today = key, today
        table, columns = source.table, source.columns
        if "tenor" not in columns:
            table.lacks("tenor")
        if "strike" in columns and key != "vol":
            table.fault("it has strikes; expected one value for each tenor")
        table.check()
        if "strike" in columns:
            columns.pop("delta", None)  # Beside a strike, it is only reported.
        elif "delta" in columns:
            table.notice(
                "a delta is taken as N(d1), in the forward, and as a call's unless it is marked as a put's."
            )
        free = {table.header[c]: c for c in (*source.others, columns.get(key)) if c is not None}
        self._asset_columns = {name: free[headed[0]] for name, headed in source.names.among(free).items()}
        """The column of each asset, in a table that heads its values with the assets' names."""
        self._numbers = table.numbers(table.column(*columns.values(), *self._asset_columns.values()))
        self._dates = Dates(filter(is_dated, set(table.column(columns["tenor"]))))
        self._dated = {
            column: Dates(cells)
            for column in source.others
            if any(cells := set(table.column(column))) and all(map(is_date, cells))
        }

    def points(self, asset: str | None, forwards: Forwards, largest_bare: float) -> tuple[Point, ...]:
        source, table, key = self._source, self._source.table, self._key
        columns = dict(source.columns)
        if asset in self._asset_columns:
            columns[key] = self._asset_columns[asset]
        elif key not in columns:
            table.lacks(key, "" if asset is None else f", and none is headed {asset!r}")
            table.check()
        rows = self._current([row for row in source.rows(asset) if not is_nothing(row.at(columns[key]))])
        is_wide = key not in source.columns
        source.screen([c for c in source.others if not is_wide and c not in self._dated], rows, _HARMLESS)
        if doubt := doubt_of_units(source.cell(row, columns["tenor"]) for row in rows):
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

        def read(name: str, parse: Callable[[str], float], row: Row) -> float:
            return table.read(parse, source.cell(row, columns[name]), name, row) or 0.0

        def strike(text: str, years: float) -> float:
            is_moneyness = fold(table.header[columns["strike"]]) == "moneyness"
            if is_moneyness and is_number(text) and not is_percentage(text):
                raise Unreadable("expected a share of the spot with its sign, such as 90%")
            return read_strike(text, self._numbers, forwards, years)

        def point(row: Row) -> tuple[Point, float]:
            """The row's point, and 1 for a call, -1 for a put, or 0 if it is of neither."""
            years = read("tenor", lambda text: read_time(text, self._today, self._numbers, self._dates), row)
            value = read(key, partial(level, row=row), row)
            sign = read("type", read_sign, row) if "type" in columns else 0
            if "strike" in columns:
                return (years, read("strike", partial(strike, years=years), row), value), sign
            if "delta" not in columns:
                return (years, value), 0
            is_put = sign < 0 or "put" in fold(table.header[columns["delta"]])
            delta = read("delta", partial(read_delta, numbers=self._numbers, is_put=is_put), row)
            return (years, strike_at(delta or 0.5, value, forwards, years), value), 0

        points = list(map(point, rows))
        table.check()
        # Of a call and a put at one strike, that out of the money has the better vol.
        sides = {(vertex[:2], sign) for vertex, sign in points}
        return tuple(
            vertex
            for vertex, sign in points
            if not sign
            or (vertex[:2], -sign) not in sides
            or (sign > 0) == (vertex[1] >= forwards.at(vertex[0]))
        )

    def _current(self, rows: list[Row]) -> list[Row]:
        """Where a column dates the whole curve, the rows of its latest date up to the valuation date."""
        table, columns = self._source.table, self._source.columns
        points = {
            tuple(row.at(columns.get(name)) for name in ("tenor", "strike", "delta", "type")) for row in rows
        }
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
