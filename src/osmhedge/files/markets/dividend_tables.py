"""A table of discrete dividends, which may be a vendor's list of all corporate actions."""

import re
from collections.abc import Callable, Sequence
from datetime import date
from functools import partial
from pathlib import Path

from osmhedge.files.markets.market_table import MarketTable
from osmhedge.files.notation.rates import LARGEST_BARE_YIELD
from osmhedge.files.notation.screening import currencies, words_of
from osmhedge.files.notation.times import Dates, is_date, is_dated, read_time
from osmhedge.files.tables.columns import is_nothing
from osmhedge.files.tables.table import Row
from osmhedge.files.tables.values import Numbers, Unreadable, fold, is_percentage
from osmhedge.inputs import dates
from osmhedge.inputs.errors import Notify, listing, show

HEADINGS = {
    "ex_date": "ex_dividend_date ex_div_date ex_dividend ex_div ex_eff_date ex date time",
    "amount": "cash dividend dividends cash_amount dividend_amount",
    "fraction": "proportion percent",
}
_HARMLESS = (
    *("declared", "declaration", "announced", "announcement", "record", "pay", "payable", "payment"),
    *("frequency", "period", "adj", "adjusted"),
)
_CASH = re.compile(
    r"(?:(?:regular|ordinary|special|extra|final|interim|cash|dividend|quarterly|monthly|annual|confirmed"
    r"|declared|announced|estimated|forecast|projected) ?)+"
)
"""What a column of types or statuses may say of a dividend that will be paid."""
_SPECIAL = re.compile(r"(?i)special|extra")
_SPLIT = re.compile(r"(?:(?:stock|share|reverse) )*split")
_CALLED_OFF = re.compile(r"cancell?ed|omitted|suspended|withdrawn")
_HUNDREDTHS = re.compile(r"\b(?:GBX|GBp|ZAc|ZAC|ILA|USc|USX|(?i:pence|cents))\b")


class DividendTable:
    def __init__(self, path: Path, names: Sequence[str], today: date | None, notify: Notify) -> None:
        expected = "the columns ex_date, and amount or fraction"
        self._source = source = MarketTable(path, HEADINGS, names, expected, notify)
        table, columns, self.assets = source.table, source.columns, source.assets
        if "ex_date" not in columns:
            table.lacks("ex_date")
        table.check()
        others = [table.header[c] for c in source.others if any(map(is_date, table.column(c)))]
        if others and not fold(heading := table.header[columns["ex_date"]]).startswith("ex"):
            table.fault(f"{listing([heading, *others])} all hold dates; expected one headed ex_date")
        if "amount" in columns and "fraction" not in columns and source.unit(columns["amount"]) == "%":
            columns["fraction"] = columns.pop("amount")
        numbers = table.numbers(table.column(*columns.values()))
        days = Dates(filter(is_dated, set(table.column(columns["ex_date"], *source.others))))
        self._readers = readers(lambda text: read_time(text, today, numbers, days), numbers)
        self._typed = [
            c for c in source.others if re.search(r"type|kind|stat|action", table.header[c].lower())
        ]

    def dividends(self, asset: str) -> list[dict[str, float]]:
        """An asset's dividends. For those that went ex today or earlier, only the date is read."""
        source, table = self._source, self._source.table
        timed = [(self._read(row, "ex_date"), row) for row in source.rows(asset)]
        table.check()
        coming = self._paid([(time, row) for time, row in timed if time > dates.TOLERANCE])
        rows = [row for _, row in coming]
        source.screen([c for c in source.others if c not in self._typed], rows, _HARMLESS)
        self._check_currency(rows)
        dividends = [
            {name: self._read(row, name) for name, c in source.columns.items() if not is_nothing(row.at(c))}
            for row in rows
        ]
        for row in (row for row, dividend in zip(rows, dividends, strict=True) if len(dividend) < 2):
            table.fault("the amount is empty; expected cash for each share, or a fraction", row)
        table.check()
        return [{"ex_date": time} for time, _ in timed if time <= dates.TOLERANCE] + self._summed(
            rows, dividends
        )

    def _summed(self, rows: Sequence[Row], dividends: list[dict[str, float]]) -> list[dict[str, float]]:
        """A regular and a special dividend of one day are added. Two of one kind stay, to be refused."""
        summed, kinds = list[dict[str, float]](), set[tuple[object, ...]]()
        by_date = dict[float, dict[str, float]]()
        for row, dividend in zip(rows, dividends, strict=True):
            kind = (dividend["ex_date"], *(bool(_SPECIAL.search(row.at(c))) for c in self._typed))
            if "amount" in dividend and dividend["ex_date"] in by_date and kind not in kinds:
                by_date[dividend["ex_date"]]["amount"] += dividend["amount"]
            else:
                summed.append(dividend)
                by_date |= {dividend["ex_date"]: dividend} if "amount" in dividend else {}
            kinds.add(kind)
        return summed

    def _read(self, row: Row, name: str) -> float:
        text = self._source.cell(row, self._source.columns[name])
        return self._source.table.read(self._readers[name], text, name, row) or 0.0

    def _paid(self, coming: list[tuple[float, Row]]) -> list[tuple[float, Row]]:
        """The rows that pay cash. Splits change no option's value, and cancelled dividends pay nothing."""
        table, paid, splits = self._source.table, [], []
        for time, row in coming:
            kinds = [row.at(column) for column in self._typed if not is_nothing(row.at(column))]
            other = next((text for text in kinds if not _CASH.fullmatch(words_of(text))), None)
            if other is None:
                paid.append((time, row))
            elif _SPLIT.fullmatch(words_of(other)) or _CALLED_OFF.fullmatch(words_of(other)):
                splits += [time] * bool(_SPLIT.fullmatch(words_of(other)))
                table.notice(f"left out row {row.number}, as {show(other)} pays no cash.")
            else:
                table.fault(f"it is marked {show(other)}; expected a cash dividend, such as regular", row)
        for row in (row for time, row in paid if time >= min(splits, default=float("inf"))):
            table.fault(
                "it follows a split; expected amounts for today's shares, without the split's row", row
            )
        return paid

    def _check_currency(self, rows: Sequence[Row]) -> None:
        """Refuse mixed currencies, and pence or cents, as a market does not state its spots' unit."""
        source, table = self._source, self._source.table
        units = {table.header[column] for name, column in source.columns.items() if name == "amount"}
        for column in source.others:
            stated = currencies(table.header[column], {row.at(column) for row in rows} - {""})
            units |= stated
            if len(stated) > 1:
                table.fault(f"the amounts are in {listing(sorted(stated))}; expected the spot's currency")
        if rows and (unit := next(filter(None, map(_HUNDREDTHS.search, units)), None)):
            table.fault(
                f"the amounts are in {unit[0]}, and the spot may not be; expected them in the spot's own "
                "unit, without a unit in the table"
            )


def readers(time: Callable[[str], float], numbers: Numbers) -> dict[str, Callable[[str], float]]:
    """How each of a dividend's values is read."""

    def amount(text: str) -> float:
        if is_percentage(text):
            raise Unreadable("expected cash per share. Give a share of the spot as its fraction")
        return numbers.read(text)

    return {
        "ex_date": time,
        "amount": amount,
        "fraction": partial(numbers.fraction, largest_bare=LARGEST_BARE_YIELD),
    }
