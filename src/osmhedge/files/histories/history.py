"""A history of closing prices, with what its adjusted closes say of splits and dividends."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from osmhedge.calibration import splits
from osmhedge.files.histories.price_fields import ADJUSTED, CLOSE, OTHER, SPLIT, Fields
from osmhedge.files.histories.price_layout import Series, SeriesFinder, find_dated_header
from osmhedge.files.notation.tickers import Tickers
from osmhedge.files.notation.times import DateOrder, Dates, parse_window
from osmhedge.files.tables.columns import is_hole
from osmhedge.files.tables.table import Table, read_table
from osmhedge.files.tables.values import Names, Numbers, Unreadable
from osmhedge.inputs.errors import Notify, listing, show, to_stderr
from osmhedge.inputs.limits import MAX_ASSETS

if TYPE_CHECKING:
    import pandas as pd

ByDate = dict[date, float]

_EXPECTED = "a date column and a column for each asset, or the columns date, asset and close"


@dataclass(frozen=True)
class Reading:
    """What the user says of a history, where the file does not."""

    date_order: DateOrder | None = None
    column: str | None = None
    """The heading of the closes. If it is given, no other field is read."""
    jumps: Literal["real", "splits"] | None = None
    """Whether the moves that look like splits are real moves or splits."""
    option: str = "--jumps "
    """How the user gives `jumps`, for the message that asks for it."""


@dataclass(frozen=True)
class Settlements:
    closes: "pd.DataFrame"
    """Closes not adjusted for dividends, all in the shares of one date, so that strikes outlast a split."""
    shares: dict[str, float]
    """For each asset that has split since that date, how many shares one share of that date has become."""


@dataclass
class Prices:
    """What a file has on one asset."""

    closes: ByDate = field(default_factory=dict)
    adjusted: ByDate = field(default_factory=dict)
    split_factors: ByDate = field(default_factory=dict)
    shows_splits: bool = False
    """Whether the file has adjusted closes or split factors, so that any other move is real."""

    def splits(self) -> ByDate:
        """The new shares for each old one, by the first date after each split that shows in the closes."""
        closes, by_date = self.closes, {}
        for before, after in pairwise(sorted(closes.keys() & self.adjusted.keys())):
            step = closes[before] / self.adjusted[before] / (closes[after] / self.adjusted[after])
            if abs(step - 1) > 0.01 and (shares := splits.split_of(step)):
                by_date[after] = shares
        for before, after in pairwise(() if self.adjusted else sorted(closes)):
            # Some vendors list a split beside closes that they have already adjusted for it.
            shares, move = self.split_factors.get(after) or 1.0, closes[after] / closes[before]
            if abs(math.log(move * shares)) < abs(math.log(move)):
                by_date[after] = shares
        return by_date

    def in_shares_of(self, anchor: date) -> ByDate:
        """The closes, as if there had been no split before or after `anchor`."""
        by_date = self.splits()
        then = math.prod(shares for day, shares in by_date.items() if day <= anchor)
        return {
            day: close * math.prod(shares for split, shares in by_date.items() if split <= day) / then
            for day, close in self.closes.items()
        }

    def for_returns(self) -> ByDate:
        """Prices that move as the adjusted closes do, and end at the last close."""
        if not (last := max(self.closes.keys() & self.adjusted.keys(), default=None)):
            return self.in_shares_of(date.max)
        scale = self.closes[last] / self.adjusted[last]
        earlier = {day: price * scale for day, price in self.adjusted.items() if day < last}
        return earlier | {day: close for day, close in self.closes.items() if day >= last}


def read_history(
    path: str | Path,
    names: Sequence[str] | None = None,
    reading: Reading = Reading(),
    *,
    until: date | None = None,
    window: str | None = None,
    notify: Notify = to_stderr,
) -> "pd.DataFrame":
    """Closing prices by ascending date and by asset, for their returns. NaN is where an asset has none.

    Where the file has adjusted closes too, the returns are theirs, and the last price is the last close.

    Args:
        names: the assets to read, each of which must be there.
        until: the last date to read.
        window: the latest returns that will be used, if not all.
    """
    table, prices = _read(path, names, (), reading, until, notify)
    days = sorted({day for asset in prices.values() for day in asset.closes})
    since = days[max(len(days) - 1 - parse_window(window, days), 0)] if window else date.min
    # One bad price would make the vol, so here a large jump need not fit a split.
    _settle_jumps(table, prices, reading, lambda jump: jump.day > since, every_large=True)
    if adjusted := [name for name, asset in prices.items() if asset.adjusted]:
        table.notice(
            f"the returns of {listing(adjusted)} are those of the adjusted closes, and the spots are the "
            "last closes."
        )
    _tell_of_splits(table, prices, "is taken out of the returns")
    return _frame({name: asset.for_returns() for name, asset in prices.items()})


def read_settlements(
    path: str | Path,
    names: Sequence[str],
    start: date | None,
    reading: Reading = Reading(),
    *,
    optional: Sequence[str] = (),
    since: date | None = None,
    until: date | None = None,
    notify: Notify = to_stderr,
) -> Settlements:
    """The closes on which options settle, in the shares of the date `start`, or else of the first date.

    The `optional` names are read if the file has them. The closes after `start` will be used, or those after
    `since` if that is given; or, if the file has none and there is no `until`, any of them.
    """
    table, prices = _read(path, names, optional, reading, until, notify)
    first = since or start or date.min
    if until is None and all(max(asset.closes) <= first for asset in prices.values()):
        first = date.min
    _settle_jumps(table, prices, reading, lambda jump: jump.day > first)
    _tell_of_splits(table, prices, f"is taken out: prices are in the shares of {start or 'the first date'}")
    closes = {name: asset.in_shares_of(start or date.min) for name, asset in prices.items()}
    later = {
        name: [x for day, x in asset.splits().items() if day > (start or date.min)]
        for name, asset in prices.items()
    }
    return Settlements(_frame(closes), {name: math.prod(ratios) for name, ratios in later.items() if ratios})


def _read(
    path: str | Path,
    names: Sequence[str] | None,
    optional: Sequence[str],
    reading: Reading,
    until: date | None,
    notify: Notify,
) -> tuple[Table, dict[str, Prices]]:
    table, wanted = read_table(path, find_dated_header, _EXPECTED, notify), [*(names or ()), *optional]
    prices = read_prices(table, wanted or None, reading, until)
    when = f" up to {until}" if until else ""
    for name in names or ():
        if name not in prices:
            table.fault(
                f"there are no prices for {name!r}{when}; expected prices for each of {listing(names or ())}"
            )
    if not prices and not table.faults:
        table.fault(f"there are no prices{when}; expected {_EXPECTED}")
    if len(prices) > MAX_ASSETS:
        table.fault(f"it has {len(prices):,} assets; the limit is {MAX_ASSETS}. Choose some with --assets")
    table.check()
    return table, {name: prices[name] for name in wanted or prices if name in prices}


def _settle_jumps(
    table: Table,
    prices: dict[str, Prices],
    reading: Reading,
    matters: Callable[[splits.Jump], bool],
    every_large: bool = False,
) -> None:
    """Treat jumps as the user says. In closes alone, nothing else tells a split from a crash."""
    closes = _frame({name: asset.closes for name, asset in prices.items() if not _is_variance(name)})
    for name, jumps in splits.jumps(closes):
        for jump in () if prices[name].shows_splits else filter(matters, jumps):
            if reading.jumps is None and (jump.shares or (every_large and jump.is_large)):
                table.fault(
                    f"{jump.text}; expected adjusted closes beside the closes. Or say what such moves are, "
                    f"with {reading.option}splits or {reading.option}real"
                )
            elif reading.jumps == "splits" and jump.shares:
                prices[name].split_factors[jump.day] = jump.shares
            else:
                table.notice(f"{jump.text}. It is taken as a real move.")
    table.check()


def _tell_of_splits(table: Table, prices: dict[str, Prices], treatment: str) -> None:
    for name, asset in prices.items():
        for day, shares in list(asset.splits().items())[:10]:
            table.notice(f"{name!r} has {splits.split_name(shares)} on {day}, which {treatment}.")


def _frame(closes: dict[str, ByDate]) -> "pd.DataFrame":
    import pandas as pd

    days = sorted({day for series in closes.values() for day in series})
    columns = {name: [series.get(day) for day in days] for name, series in closes.items()}
    return pd.DataFrame(columns, index=pd.DatetimeIndex(days, name="date"), dtype=float)


def read_prices(
    table: Table,
    names: Sequence[str] | None,
    reading: Reading = Reading(),
    until: date | None = None,
) -> dict[str, Prices]:
    """Each asset's prices by date. Faults are noted in the table."""
    chosen = _chosen(SeriesFinder(table, names, Fields(reading.column)), names)
    every = [series for by_kind in chosen.values() for kind, series in by_kind]
    numbers = table.numbers(row.at(series.column) for series in every for row in series.rows)
    dates = Dates(table.column(*{series.dated for series in every}), reading.date_order)
    days: dict[str, date | None] = {}
    prices = {name: Prices() for name in chosen}
    for name, by_kind in chosen.items():
        asset, price = prices[name], partial(read_price, factor=name, numbers=numbers)
        for kind, series in by_kind:
            values = {CLOSE: asset.closes, ADJUSTED: asset.adjusted, SPLIT: asset.split_factors}[kind]
            parse = partial(_read_split, numbers=numbers) if kind == SPLIT else price
            label = f"the {'split' if kind == SPLIT else 'price'} of {name!r}"
            for row in series.rows:
                text, written = row.at(series.column), row.at(series.dated)
                if is_hole(text):
                    continue
                if written not in days:  # One that is not a date is reported once.
                    days[written] = table.read(dates.read_or_serial, written, "the date", row)
                if (day := days[written]) is None or (until and day > until):
                    continue
                value = table.read(parse, text, label, row)
                if value is not None and values.setdefault(day, value) != value:
                    table.fault(
                        f"{name!r} is {text} on {day}, but {values[day]:g} above; expected one price a day",
                        row,
                    )
        asset.shows_splits = bool(asset.adjusted or asset.split_factors)
        if not asset.closes:
            asset.closes, asset.adjusted = asset.adjusted, {}
    if table.faults:
        return prices
    if not names and (empty := [name for name, asset in prices.items() if not asset.closes]):
        table.notice(f"ignored {listing(empty)}, without any prices.")
    return {name: asset for name, asset in prices.items() if asset.closes}


def _chosen(layout: SeriesFinder, names: Sequence[str] | None) -> dict[str, list[tuple[str, Series]]]:
    """The series to read for each wanted asset: those of its best field of each kind."""
    table, fields, every = layout.table, layout.fields, layout.series()
    spell = cache(_speller(names, [series.asset for series in every]))
    groups: dict[tuple[str, str], list[Series]] = {}
    for series in every:
        if name := spell(series.asset):
            groups.setdefault((name, layout.kind(series)), []).append(series)
    chosen: dict[str, list[tuple[str, Series]]] = {}
    for (name, kind), group in groups.items():
        best = min(fields.rank(series.field) for series in group)
        group = [series for series in group if fields.rank(series.field) == best and kind != OTHER]
        if len({series.column for series in group}) > 1:
            heading = " ".join(filter(None, (group[-1].asset, group[-1].field)))
            table.fault(f"the column {heading!r} is repeated; expected each asset once, under its name")
            group = group[:1]
        if group:
            chosen.setdefault(name, []).extend((kind, series) for series in group)
    read = {series.field: None for group in chosen.values() for kind, series in group if kind != SPLIT}
    unread = dict.fromkeys(s.field for group in groups.values() for s in group if s.field not in {"", *read})
    if fields.column is not None and every and not any(fields.is_close(series.field) for series in every):
        headings = dict.fromkeys(series.field or series.asset for series in every)
        table.fault(f"there is no column {show(fields.column)}; expected one of {listing(headings)}")
    elif unread and not read:
        table.fault(f"none of {listing(unread)} is known to hold the closes. Name them with --column")
    elif unread:
        closes = f"read the prices in {listing(read)}, and " if all(read) else ""
        table.notice(f"{closes}ignored {listing(unread)}.")
    return chosen


def _speller(names: Sequence[str] | None, labels: Sequence[str]) -> Callable[[str], str | None]:
    """A function from a label to its asset. AAA US Equity is the wanted AAA only if no label says AAA."""
    if not names:
        seen: dict[str, str] = {}
        return lambda label: seen.setdefault(Names.key(label), str(label))
    wanted = Names(names)
    missing = Tickers(list(set(names) - set(map(wanted.find, labels))))
    return lambda label: wanted.find(label) or missing.find_listed(label)


def read_price(text: str, factor: str, numbers: Numbers) -> float:
    """A price above 0, or a variance of 0 or more."""
    if not _is_variance(factor):
        return numbers.positive(text)
    if (value := numbers.read(text, percent=True)) < 0:
        raise Unreadable("expected 0 or more")
    return value


def _is_variance(factor: str) -> bool:
    return factor.endswith(".variance")


def _read_split(text: str, numbers: Numbers) -> float:
    """New shares for each old one, as 1.5, 3:2 or 3/2. 0 says that there is no split."""
    new, _, old = text.replace("/", ":").partition(":")
    shares, each = numbers.read(new), numbers.read(old or "1")
    if shares < 0 or each <= 0:
        raise Unreadable("expected new shares for each old one, such as 1.5 or 3:2")
    return shares / each
