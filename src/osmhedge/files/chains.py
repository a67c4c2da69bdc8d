"""Option-chain files as each asset's usable quotes."""

from collections import Counter
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from statistics import median

from osmhedge.files.chain_rows import ChainRow
from osmhedge.files.values import Names
from osmhedge.inputs.chains import Chain, OptionQuote, Style
from osmhedge.inputs.errors import InputError, Notify, listing
from osmhedge.inputs.limits import MAX_ASSETS, MAX_EXPIRIES, MAX_MATURITY, MAX_QUOTES

_UNTRADED_DAYS = 30
"""A quote is stale if its option has not traded for longer, where the file says."""
_FEWEST_DAYS = 3
"""To an expiry. Closer, the hour of the day would matter."""
_SAME_SPOT = 0.01


def quote_date(rows: Sequence[ChainRow]) -> date | None:
    """The latest that the quotes state, or else that of the latest trade."""
    stated = [row.day for row in rows if row.day] or [row.traded for row in rows if row.traded]
    return max(stated, default=None)


def chains_of(
    files: dict[Path, list[ChainRow]],
    today: date | None,
    known: Sequence[str],
    style: Style | None,
    notify: Notify,
) -> list[Chain]:
    """`known` are the names that the user gave, or those of the history."""
    names, by_asset = Names(known), dict[str, list[ChainRow]]()
    unnamed = [
        path
        for path, rows in files.items()
        if not all(row.asset for row in rows) and not names.find(path.stem)
    ]
    fallback = known[0] if len(known) == 1 else unnamed[0].stem if unnamed else ""
    if unnamed:
        notify(f"{listing(path.name for path in unnamed)}: the quotes are taken as those of {fallback!r}.")
    for path, rows in files.items():
        for row in rows:
            name = names.find(row.asset) or row.asset if row.asset else names.find(path.stem) or fallback
            by_asset.setdefault(name, []).append(row)
    if len(by_asset) > MAX_ASSETS:
        raise InputError(f"The quotes are of {len(by_asset):,} assets; the limit is {MAX_ASSETS}")
    return [_chain(name, rows, today, style, notify) for name, rows in by_asset.items()]


def _chain(name: str, rows: list[ChainRow], today: date | None, style: Style | None, notify: Notify) -> Chain:
    dropped, kept = Counter[str](), dict[tuple[float, float, float], ChainRow]()
    for row in rows:
        years = _years(row, today)
        cause = _cause(row, years, today)
        if cause is None and (other := kept.get(key := (years, row.strike, row.type))) is not None:
            if (
                min(row.ask, other.ask) < 0.8 * max(row.bid, other.bid)
                and abs(row.bid - other.bid) > 0.005 * row.strike
            ):
                raise InputError(
                    f"{row.where} and {other.where} quote one option at {row.bid:g} and at {other.bid:g}. If "
                    "they are on different assets, add the column `asset`"
                )
            kept[key], cause = min(other, row, key=lambda x: x.ask - x.bid), "repeated"
        if cause is None:
            kept[years, row.strike, row.type] = row
        else:
            dropped[cause] += 1
    if not kept:
        raise InputError(
            f"{name!r} has no usable quote: {', '.join(f'{n:,} {x}' for x, n in dropped.items())}"
        )
    if len(kept) > MAX_QUOTES or len({key[0] for key in kept}) > MAX_EXPIRIES:
        raise InputError(
            f"{name!r} has too many quotes; expected up to {MAX_QUOTES:,}, of {MAX_EXPIRIES} expiries"
        )
    spots = [row.spot for row in kept.values() if row.spot]
    if spots and max(spots) > (1 + _SAME_SPOT) * min(spots):
        raise InputError(
            f"{name!r} has spots from {min(spots):g} to {max(spots):g}; expected quotes of one moment"
        )
    styles = {row.exercise for row in kept.values()}
    if style is None and styles == {None}:
        notify(f"{name}: its options have no stated style, so they are taken as European. See --exercise.")
    quotes = tuple(OptionQuote(*key, row.bid, row.ask) for key, row in kept.items())
    style = style or ("american" if "american" in styles else "european")
    return Chain(name, quotes, median(spots) if spots else None, style, dict(dropped))


def _years(row: ChainRow, today: date | None) -> float:
    if isinstance(row.expiry, date) and today is None:
        raise InputError(
            f"{row.where}: the expiry is a date, and nothing says when it was quoted. Give --until DATE, or "
            "add the column `date`"
        )
    years = (row.expiry - today).days / 365 if isinstance(row.expiry, date) and today else row.expiry
    if not isinstance(years, float) or years > MAX_MATURITY:
        raise InputError(
            f"{row.where}: the expiry is {row.expiry}; expected one within {MAX_MATURITY:g} years"
        )
    return years


def _cause(row: ChainRow, years: float, today: date | None) -> str | None:
    """Why a quote cannot be used."""
    if today and row.day and row.day != today:
        return "of another day"
    if 365 * years < _FEWEST_DAYS - 0.5:
        return "expiring"
    if not (row.bid and row.ask):
        return "empty"
    if row.bid > row.ask:
        return "crossed"
    return "stale" if today and row.traded and (today - row.traded).days > _UNTRADED_DAYS else None
