"""A market's curves and discrete dividends: written in its file, or in a table that it names."""

from collections.abc import Callable, Iterator, Sequence
from datetime import date
from functools import cache, partial
from pathlib import Path
from typing import Any

from osmhedge.calibration.smiles.forwards import Forwards
from osmhedge.files.markets import dividend_tables
from osmhedge.files.markets.curve_tables import CurveTable, Point
from osmhedge.files.markets.strikes import read_strike
from osmhedge.files.notation.times import Dates, doubt_of_units, read_time
from osmhedge.files.tables.values import Numbers, Unreadable, fold, is_number
from osmhedge.inputs import dates
from osmhedge.inputs.errors import InputError, Notify, choices, show
from osmhedge.inputs.limits import MAX_DIVIDENDS, MAX_PILLARS

_RECENTLY = 0.25
"""A point that expired within this many years is left out. An older one shows that its curve is stale."""


def table_named(folder: Path, value: Any) -> Path | None:
    """The table that a value of a market file names, relative to that file."""
    if not isinstance(value, str) or is_number(value) or not Path(value).suffix[1:].isalpha():
        return None
    return folder / value.replace("\\", "/")


class TermReader:
    """Reads curves and dividends. A fault in the market file is Unreadable, and in a table an InputError."""

    def __init__(
        self,
        folder: Path,
        today: date | None,
        names: Sequence[str],
        numbers: Numbers,
        days: Dates,
        notify: Notify,
    ) -> None:
        self._days = days
        self._folder, self._today, self._numbers, self._notify = folder, today, numbers, notify
        self._curves = _once(lambda path, key: CurveTable(path, key, names, today, notify))
        self._dividends = _once(lambda path: dividend_tables.DividendTable(path, names, today, notify))

    def curve(
        self, key: str, value: Any, largest_bare: float, asset: str | None, forwards: Forwards
    ) -> tuple[Point, ...]:
        """The curve's points as (years, value), or as (years, strike, vol) for a smile."""
        if (path := table_named(self._folder, value)) is not None:
            points = self._curves(path, key).points(asset, forwards, largest_bare)
        elif key == "vol" and isinstance(value, dict) and any(isinstance(x, dict) for x in value.values()):
            points = self._inline_smile(value, largest_bare, forwards)
        else:
            points = self._inline_curve(value, largest_bare)
        # If every point has expired, all are kept, to be refused.
        kept = tuple(point for point in points if not -_RECENTLY <= point[0] <= 0) or points
        if expired := len(points) - len(kept):
            self._notify(
                f"{asset or 'The market'}: left out {expired:,} of {key}'s points, which have expired."
            )
        if not kept or (len(kept[0]) == 2 and len(kept) > MAX_PILLARS):
            raise Unreadable(f"expected a curve of 1 to {MAX_PILLARS:,} points, and not {len(kept):,}")
        return kept

    def dividends(self, value: Any, asset: str) -> list[dict[str, float]]:
        if (path := table_named(self._folder, value)) is not None:
            dividends = self._dividends(path).dividends(asset)
        elif isinstance(value, list) and all(isinstance(entry, dict) for entry in value):
            entries = [dict(_known_keys(entry)) for entry in value]
            time = self._clock([entry.get("ex_date", "") for entry in entries])
            readers = dividend_tables.readers(time, self._numbers)
            dividends = [
                {key: _of(readers[key], text, key) for key, text in entry.items()} for entry in entries
            ]
        else:
            raise Unreadable(
                "expected a list such as [{ex_date: 2027-05-10, amount: 1.2}], or a table's path"
            )
        coming = [entry for entry in dividends if entry.get("ex_date", 1.0) > dates.TOLERANCE]
        if past := len(dividends) - len(coming):
            self._notify(f"{asset}: left out {past:,} of its dividends, which went ex today or earlier.")
        if len(coming) > MAX_DIVIDENDS:
            raise Unreadable(f"expected up to {MAX_DIVIDENDS:,} dividends, and not {len(coming):,}")
        return coming

    def _inline_curve(self, value: Any, largest_bare: float) -> tuple[Point, ...]:
        pairs = list(value.items()) if isinstance(value, dict) else value
        if not all(isinstance(x, list | tuple) and [type(text) for text in x] == [str, str] for x in pairs):
            raise Unreadable("expected a number, a curve such as {3M: 3.9%, 1Y: 3.6%}, or a table's path")
        time = self._clock([when for when, _ in pairs])
        level = partial(self._numbers.fraction, largest_bare=largest_bare)
        return tuple(
            (_of(time, when, "the time"), _of(level, text, f"the value at {when},")) for when, text in pairs
        )

    def _inline_smile(
        self, value: dict[str, Any], largest_bare: float, forwards: Forwards
    ) -> tuple[Point, ...]:
        if not all(
            isinstance(vols, dict) and all(isinstance(x, str) for x in vols.values())
            for vols in value.values()
        ):
            raise Unreadable("expected each expiry's vols by strike, as in {1Y: {90: 27%, 100: 25%}}")
        time, level = self._clock(list(value)), partial(self._numbers.fraction, largest_bare=largest_bare)
        strike = partial(read_strike, numbers=self._numbers, forwards=forwards)
        return tuple(
            (
                years := _of(time, when, "the expiry"),
                _of(partial(strike, years=years), x, "the strike"),
                _of(level, text, f"the vol at {when},"),
            )
            for when, vols in value.items()
            for x, text in vols.items()
        )

    def _clock(self, texts: list[str]) -> Callable[[str], float]:
        if doubt := doubt_of_units(texts):
            raise Unreadable(doubt)
        return lambda text: read_time(text, self._today, self._numbers, self._days)


def _once(read: Callable[..., Any]) -> Callable[..., Any]:
    """Cache `read`, and its InputError too, so that a table is read once however many assets name it."""

    @cache
    def attempt(*arguments: Any) -> Any:
        try:
            return read(*arguments)
        except InputError as error:
            return error

    def result(*arguments: Any) -> Any:
        if isinstance(outcome := attempt(*arguments), InputError):
            raise outcome
        return outcome

    return result


def _known_keys(entry: dict[str, Any]) -> Iterator[tuple[str, str]]:
    spellings = {fold(key): key for key in dividend_tables.HEADINGS}
    for written, text in entry.items():
        if fold(written) not in spellings:
            expected = choices(written, dividend_tables.HEADINGS)
            raise Unreadable(f"a dividend has the unknown key {show(written)}; {expected}")
        if not isinstance(text, str):
            raise Unreadable(f"expected a single value as a dividend's {written}")
        yield spellings[fold(written)], text


def _of(read: Callable[[str], float], text: str, label: str) -> float:
    try:
        return read(text)
    except Unreadable as error:
        raise Unreadable(f"for {label} {show(text)}, {error}") from None
