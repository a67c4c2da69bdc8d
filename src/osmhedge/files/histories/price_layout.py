"""Finding each asset's columns in a price history, however a vendor laid them out."""

import math
import re
import statistics
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise, permutations
from typing import NamedTuple

from osmhedge.files.histories.price_fields import CLOSE, OTHER, Fields
from osmhedge.files.notation.tickers import is_listing
from osmhedge.files.notation.times import is_date, is_dated, is_serial
from osmhedge.files.tables.columns import Columns, is_hole
from osmhedge.files.tables.table import Row, Table, is_row_numbers
from osmhedge.files.tables.values import Names, Numbers, Uncalculated, Unreadable, fold, is_number
from osmhedge.inputs.errors import listing

PRICE_COLUMNS = Columns(
    date="dates day trade_date as_of as_of_date <date> <dtyyyymmdd> datadate datetime timestamp time datum",
    asset="ticker symbol <ticker> factor name underlying security instrument stock ric tic id",
    spot="close closing_price close_price px_last price last last_price value level adj_close adjusted_close",
)
_DATE_HEADING = re.compile(r"(?i)(?:.*[ _.])?(?:dates?|datum|day|timestamp)(?:[ _.].*|\d*)")
_ASSET_KEYS = ("ticker", "symbol", "security", "instrument", "ric", "code", "name", "asset")
_FIELD_KEYS = ("field", "attribute", "variable")
_LAYERS_SEARCHED = 4
_FEWEST_TO_JUDGE = 10
"""The fewest rows from which the values alone can show that columns are not assets."""


class Series(NamedTuple):
    """One field of one asset, and where it stands."""

    asset: str
    field: str
    """The field as it is headed, such as `Adj Close`, or empty where the heading is the asset alone."""
    column: int
    dated: int
    """The column that holds the dates of these values."""
    rows: Sequence[Row]


def find_dated_header(rows: Sequence[list[str]]) -> int | None:
    """The widest row of headings that stands above a row with a date."""
    widths = {}
    for index, row in enumerate(rows):
        below = next((cells for cells in rows[index + 1 :] if sum(map(bool, cells)) > 1), [])
        column = _date_column(row, [below])
        if column is not None and len(row) > 1 and not any(map(is_date, row[: column + 1])):
            has_dates = any(map(is_date, row))
            is_named = "date" in PRICE_COLUMNS.locate(row)
            if is_named or not (is_number(row[column]) or has_dates):
                widths[index] = (not has_dates, is_named, sum(map(bool, row)), index)
    return max(widths, key=widths.__getitem__, default=None)


def _date_column(header: Sequence[str], rows: Sequence[list[str]]) -> int | None:
    if (named := PRICE_COLUMNS.locate(header).get("date")) is not None:
        return named
    cells = rows[0][: len(header)] if rows else []
    unlabelled = 0 if cells and not header[0] and is_serial(cells[0]) else None
    return next((column for column, cell in enumerate(cells) if is_date(cell)), unlabelled)


class SeriesFinder:
    """Finds the series in a table, and notes faults there. `names` are the wanted assets, if known."""

    def __init__(self, table: Table, names: Sequence[str] | None, fields: Fields) -> None:
        self.table, self.names, self.fields = table, names or (), fields
        self.first_dates = _date_column(
            table.header, [row.cells for row in table.rows if sum(map(bool, row.cells)) > 1]
        )
        below = self._take_lower_headings()
        self.layers = [*reversed(below), table.header, *reversed(table.above[-_LAYERS_SEARCHED:])]
        """The layers of the header: each row that may hold headings, from the data upwards."""
        self.date_columns = self._date_columns()
        # Of two columns of dates side by side, the second is a remark on the first.
        self._block_starts = [c for c in self.date_columns if c - 1 not in self.date_columns]
        # A name may stand over its dates, with nothing over its prices.
        width = max([len(table.header), *map(len, below), *(column + 2 for column in self.date_columns[1:])])
        table.header = [*table.header, *[""] * (width - len(table.header))]
        table.drop_overlong_rows()
        self.columns = [
            column for column in range(width) if column not in self.date_columns and self._is_data(column)
        ]

    def series(self) -> list[Series]:
        table, fields = self.table, self.fields
        if self.first_dates is None:
            return []
        named = [layer for layer in self.layers if self._key(layer) in _ASSET_KEYS]
        # Datastream ends its headings with a row of currencies.
        headings = self._labels(named[0] if named and self._key(table.header) == "currency" else table.header)
        is_wide = any(map(Names(self.names).find, headings)) and not any(map(fields.is_sure, headings))
        if not is_wide and (by_row := self._long()) is not None:
            return by_row
        layer = next((layer for layer in self.layers if self._is_field_layer(layer)), None)
        if layer is None or (is_wide and layer is self.layers[0]):
            return self._wide(headings)
        labels = self._labels(layer, carry=len(self.layers) > 1 and layer is not self.layers[0])
        assets = self._assets_over(labels)
        return [self._series(*column) for column in zip(assets, labels, self.columns, strict=True)]

    def _take_lower_headings(self) -> list[list[str]]:
        """Remove the rows between the header and the data. pandas puts the dates' heading on one."""
        rows, taken = self.table.rows, list[list[str]]()
        while rows and len(taken) < _LAYERS_SEARCHED:
            cells = rows[0].cells
            # Under repeated headings and without a date, numbers are tickers.
            is_tickers = not rows[0].at(self.first_dates) and len(set(self.table.header)) < len(
                self.table.header
            )
            if any(
                is_date(c) or isinstance(c, Uncalculated) or (is_number(c) and not is_tickers) for c in cells
            ):
                break
            taken.append(rows.pop(0).cells)
        return [cells for cells in taken if len(cells) > 1]

    def _date_columns(self) -> list[int]:
        """The first column of dates, and any others that start another asset's block."""
        if self.first_dates is None:
            return []
        table, columns = self.table, [self.first_dates]
        for column in range(self.first_dates + 1, len(table.header)):
            cell = next((text for text in table.column(column) if not is_hole(text)), "")
            is_headed = _DATE_HEADING.fullmatch(table.header[column][:200])
            if is_dated(cell) and (is_headed or not is_number(cell)):
                columns.append(column)
        return columns

    def _is_data(self, column: int) -> bool:
        """Whether a column may hold a series. Left of the dates, pandas writes the numbers of the rows."""
        heading = self.table.header[column]
        if column > (self.first_dates or 0):
            return bool(heading) or any(self.table.column(column))
        return bool(heading) and not is_row_numbers(list(self.table.column(column)))

    def _series(self, asset: str, field: str, column: int) -> Series:
        starts = self._block_starts
        return Series(
            asset, field, column, max((c for c in starts if c < column), default=starts[0]), self.table.rows
        )

    def _labels(self, layer: list[str], carry: bool = False) -> list[str]:
        """A layer's heading for each column. With `carry`, one that was merged goes on to the right."""
        cells, labels, last = Row(0, layer), {}, ""
        for column in range(len(self.table.header)):
            if column in self.date_columns:
                is_name = len(self.date_columns) > 1 and not _DATE_HEADING.fullmatch(cells.at(column)[:200])
                last = cells.at(column) if is_name else ""
            else:
                labels[column] = cells.at(column) or last
                last = labels[column] if carry else ""
        return [labels[column] for column in self.columns]

    def _key(self, layer: list[str]) -> str:
        """What a layer has over the dates, which may say what its other cells are."""
        return fold(Row(0, layer).at(self.first_dates)).removesuffix("s")

    def _is_field_layer(self, layer: list[str]) -> bool:
        key, labels = self._key(layer), self._labels(layer, carry=True)
        if key in _ASSET_KEYS and not any(map(self.fields.is_sure, labels)):
            return False
        is_title = key not in ("", "price", *_FIELD_KEYS) and any(
            layer is cells for cells in self.table.above
        )
        return not is_title and self.fields.are_fields(labels)

    def _assets_over(self, fields: list[str]) -> list[str]:
        """The asset of each column, from the layer that tells the closes apart."""
        closes = [i for i, field in enumerate(fields) if self.fields.is_close(field)]
        candidates = []
        for layer in self.layers:
            labels, key = self._labels(layer, carry=True), self._key(layer)
            is_keyed = key in _ASSET_KEYS
            is_placed = not key or layer is self.table.header or len(self.date_columns) > 1
            if self._is_field_layer(layer) or not all(labels[i] for i in closes):
                continue
            if (is_keyed or is_placed) and len({(labels[i], fields[i]) for i in closes}) == len(closes):
                candidates.append((is_keyed or any(map(is_listing, labels)), labels))
        if candidates:
            return max(candidates, key=lambda candidate: candidate[0])[1]
        return [self._only_asset()] * len(fields)

    def _only_asset(self) -> str:
        for key, value, *_ in ([*cells, "", ""] for cells in self.table.above):
            if fold(key) in _ASSET_KEYS and value:
                return value
            if is_listing(key) and len(key.split()) == 3 and key.split()[1].isupper():
                return key
        name = self.names[0] if len(self.names) == 1 else self.table.path.stem
        self.table.notice(f"no column names the asset, so the prices are read as those of {name!r}.")
        return name

    def _long(self) -> list[Series] | None:
        """The series of a table with a row for each asset and date, if it is one."""
        table, first = self.table, self.date_columns[0]
        headed, others = PRICE_COLUMNS.locate(table.header), self.columns
        named = headed.get("asset")
        if len(others) == 2 and named is None and self._lists_assets(others[0]):
            named = others[0]
        others = [column for column in others if column != named]
        labels = {column: table.header[column] for column in others}
        if named is None or named == first or not others:
            return None
        if not any(map(self.fields.is_close, labels.values())) and not self.fields.are_fields(
            labels.values()
        ):
            if len(others) > 1 or not self._lists_assets(named):
                return None
            labels = {others[0]: ""}
        by_field = next((c for c in others if fold(table.header[c]) in _FIELD_KEYS), None)
        groups: dict[tuple[str, str], list[Row]] = {}
        for row in table.rows:
            if row.at(named):
                groups.setdefault((row.at(named), row.at(by_field)), []).append(row)
            else:
                table.fault(f"{table.header[named]} is empty; expected an asset's name", row)
        if by_field is not None and "spot" in headed:
            return [Series(*key, headed["spot"], first, rows) for key, rows in groups.items()]
        return [
            Series(key[0], label, c, first, rows)
            for key, rows in groups.items()
            for c, label in labels.items()
        ]

    def _lists_assets(self, column: int) -> bool:
        table = self.table
        has_words = any(not (is_number(text) or is_hole(text)) for text in table.column(column))
        return has_words and 1.5 * len(set(table.column(self.first_dates))) <= len(table.rows)

    def _wide(self, labels: list[str]) -> list[Series]:
        """The series of a table with a column for each asset, or for each asset and field, as AAA_close."""
        table, wanted = self.table, Names(self.names)
        cuts = self.fields.affixed(labels)
        kept, remarks = [], []
        for label, column in zip(labels, self.columns, strict=True):
            if not label:
                table.fault(f"column {column + 1} has values but no heading; expected an asset's name")
            elif self._holds_text(column):
                remarks.append(label)
            elif label in cuts and not wanted.find(label):
                kept.append(self._series(*cuts[label], column))
            else:
                is_other = (
                    self.fields.kind(label) == OTHER and self.fields.is_sure(label) and not wanted.find(label)
                )
                kept.append(self._series(label, label if is_other else "", column))
        if remarks:
            table.notice(f"ignored {listing(remarks)}, with text and no prices.")
        if not self.names and len(self.date_columns) == 1:
            for fault in _not_assets(table, [series for series in kept if not series.field]):
                table.fault(f"{fault}. Name the closes with --column, or the assets to keep with --assets")
        return kept

    def _holds_text(self, column: int) -> bool:
        has_numbers = any(
            is_number(text) or isinstance(text, Uncalculated) for text in self.table.column(column)
        )
        return not has_numbers and not all(map(is_hole, self.table.column(column)))

    def kind(self, series: Series) -> str:
        return (self.fields.kind(series.field) or OTHER) if series.field else CLOSE


def _not_assets(table: Table, columns: Sequence[Series]) -> Iterator[str]:
    """Faults for the columns that move like one asset's highs, lows or volumes, whatever their headings."""
    if not 2 <= len(columns) <= 12:
        return
    rows = table.rows[:250]
    numbers = Numbers(row.at(series.column) for series in columns for row in rows)
    days = []
    for row in rows:
        with suppress(Unreadable):
            if min(day := [numbers.read(row.at(series.column)) for series in columns]) > 0:
                days.append(day)
    if len(days) < _FEWEST_TO_JUDGE:
        return
    values = {series.asset: [day[i] for day in days] for i, series in enumerate(columns)}
    moves = {name: [math.log(b / a) for a, b in pairwise(run)] for name, run in values.items()}
    sizes = {name: statistics.fmean(map(abs, run)) for name, run in moves.items()}
    for high, middle, low in permutations(values, 3):
        triples = list(zip(values[high], values[middle], values[low], strict=True))
        # A day's range is about twice its move. Three assets would not keep their order in so little room.
        if all(a >= b >= c for a, b, c in triples) and values[high] != values[middle] != values[low]:
            gap = statistics.median(math.log(a / c) for a, _, c in triples)
            if 0 < gap < 4 * sizes[middle] and len({round(a / c, 3) for a, _, c in triples}) > 1:
                yield f"{high!r} and {low!r} look like the highs and lows of {middle!r}, and not like assets"
                return
    for name, run in values.items():
        # A price moves on from where it is, and a volume falls back to its usual level.
        is_count = all(value.is_integer() for value in run) and statistics.median(run) >= 10_000
        reversal = -sum(a * b for a, b in pairwise(moves[name]))
        if is_count and sizes[name] > 0.04 and reversal > 0.2 * sum(move**2 for move in moves[name]):
            yield f"{name!r} looks like a trading volume, and not like an asset"
