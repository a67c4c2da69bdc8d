"""Option-chain files as each asset's quotes."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path

import pandas as pd

from osmhedge.files.notation.symbols import MORNING, Root
from osmhedge.files.quotes.chain_rows import ChainRow
from osmhedge.files.tables.values import Names
from osmhedge.inputs.chains import Chain, Style
from osmhedge.inputs.errors import InputError, Notify, listing
from osmhedge.inputs.limits import MAX_ASSETS, MAX_EXPIRIES, MAX_MATURITY, MAX_QUOTES

Rows = list[tuple[Path, ChainRow]]

_UNTRADED_DAYS = 30
"""A quote is stale if its option has not traded for longer, where the file says."""
_FEWEST_DAYS = 3
"""The fewest days that a usable quote has left. Closer to expiry, the hour of the day would matter."""
_SAME_SPOT = 0.01
"""The relative difference within which two quotes' spots count as those of one moment."""
_FEW = 0.1
"""The share of an asset's quotes that may be at odds with the others. More are of another asset or moment."""
_OPTION = ["expiry", "strike", "sign"]


def quote_date(rows: Sequence[ChainRow]) -> date | None:
    """The latest date that the quotes state, or else that of their latest trade."""
    stated = [row.day for row in rows if row.day] or [row.traded for row in rows if row.traded]
    return max(stated, default=None)


def chains_of(
    files: dict[Path, list[ChainRow]],
    today: date | None,
    known: Sequence[str],
    style: Style | None,
    notify: Notify,
) -> list[Chain]:
    """Gather the files' quotes by asset. `known` are the names that the user gave, or the history's."""
    names, by_asset = Names(known), dict[str, Rows]()
    unnamed = [
        path
        for path, rows in files.items()
        if not any(row.asset for row in rows) and not names.find(path.stem)
    ]
    fallback = known[0] if len(known) == 1 else unnamed[0].stem if unnamed else ""
    if unnamed:
        notify(f"{listing(path.name for path in unnamed)}: the quotes are taken as those of {fallback!r}.")
    roots = {row.asset for rows in files.values() for row in rows if row.asset}
    adjusted = {x: base for x in roots if (base := Root(x).unadjusted) in roots - {x} and x not in known}
    for path, rows in files.items():
        rows = [
            replace(x, asset=adjusted[x.asset], is_adjusted=True) if x.has_root and x.asset in adjusted else x
            for x in rows
        ]
        for name, row in _named(path, rows, names.find(path.stem) or fallback, notify):
            by_asset.setdefault(names.find(name) or name, []).append((path, row))
    if len(by_asset) > MAX_ASSETS:
        raise InputError(f"The quotes are of {len(by_asset):,} assets; the limit is {MAX_ASSETS}")
    return [_chain(name, rows, today, style, notify) for name, rows in by_asset.items()]


def _named(path: Path, rows: list[ChainRow], fallback: str, notify: Notify) -> Iterator[tuple[str, ChainRow]]:
    """Each row with its asset. In a file of one asset, a row may leave its name out, or have a slip in it."""
    counts = Counter(row.asset for row in rows if row.asset).most_common()
    usual = counts[0][0] if counts else fallback
    strays = [name for name, count in counts[1:] if Names.key(name) != Names.key(usual)]
    is_of_one = sum(count for name, count in counts if name in strays) <= min(2, _FEW * len(rows))
    if strays and is_of_one:
        notify(f"{path}: left out the quotes of {listing(strays)}, as a slip in a file of {usual!r}.")
    for row in rows:
        if is_of_one:
            yield usual, replace(row, is_unreadable=True) if row.asset in strays else row
        elif row.asset:
            yield row.asset, row
        elif row.ask and not row.is_unreadable:
            raise InputError(f"{path}, row {row.row}: the asset is empty; expected its name on each row")


def _chain(name: str, rows: Rows, today: date | None, style: Style | None, notify: Notify) -> Chain:
    timed = [(path, row, _years(path, row, today)) for path, row in rows]
    quotes = pd.DataFrame(
        [
            (str(path), x.row, years, x.strike, x.type, x.bid, x.ask, _reason(x, years, today))
            for path, x, years in timed
        ],
        columns=["file", "row", "expiry", "strike", "sign", "bid", "ask", "reason"],
    ).astype(dict.fromkeys(_OPTION, float))
    chain = _without_repeats(Chain(name, quotes.sort_values(_OPTION, kind="stable")))
    kept = chain.quotes[chain.quotes["reason"] == ""]
    if kept.empty:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in chain.dropped.items())
        day = quote_date([row for _, row in rows])
        hint = f". They are of {day}, and the valuation date is {today}" * (day not in (None, today))
        raise InputError(f"{name!r} has no usable quote: {reasons}{hint}")
    if len(kept) > MAX_QUOTES or kept["expiry"].nunique() > MAX_EXPIRIES:
        raise InputError(
            f"{name!r} has too many quotes; expected up to {MAX_QUOTES:,}, of {MAX_EXPIRIES} expiries"
        )
    used = [rows[n][1] for n in kept.index]
    spots = pd.Series([row.spot for row in used if row.spot], dtype=float)
    if ((spots / spots.median() - 1).abs() > _SAME_SPOT).mean() > _FEW:
        raise InputError(
            f"{name!r} has spots from {spots.min():g} to {spots.max():g}; expected quotes of one moment"
        )
    if any(row.is_morning for row in used):
        notify(f"{name}: the options that settle in the morning expire 6.5 hours before that day's close.")
    styles = {row.exercise for row in used}
    if style is None and styles == {None}:
        notify(f"{name}: its options have no stated style, so they are taken as European. See --exercise.")
    style = style or ("american" if "american" in styles else "european")
    return replace(chain, spot=float(spots.median()) if len(spots) else None, style=style)


def _without_repeats(chain: Chain) -> Chain:
    """Keep the tightest of several quotes of one option, or none of them if they are far apart."""
    quotes = chain.quotes[chain.quotes["reason"].isin(["", "expiring", "empty"])]
    spreads = (quotes["ask"] - quotes["bid"]).where(quotes["reason"] != "empty")
    quotes = quotes.loc[spreads.sort_values(kind="stable").index]
    repeats, priced = quotes.index[quotes.duplicated(_OPTION)], quotes[quotes["reason"] == ""]
    bids, asks = priced.groupby(_OPTION)["bid"], priced.groupby(_OPTION)["ask"]
    highest = bids.transform("max")
    is_far = (asks.transform("min") < 0.8 * highest) & (
        highest - bids.transform("min") > 0.005 * priced["strike"]
    )
    if is_far.sum() > max(2, _FEW * len(priced)):
        first, other = (x for _, x in priced[is_far].sort_values(_OPTION, kind="stable")[:2].iterrows())
        raise InputError(
            f"{first['file']}, row {first['row']} and {other['file']}, row {other['row']} quote one option "
            f"at {first['bid']:g} and at {other['bid']:g}. If they are on different assets, add the column "
            "`asset`"
        )
    return chain.without([*repeats, *priced.index[is_far]], "repeated")


def _years(path: Path, row: ChainRow, today: date | None) -> float | None:
    if not isinstance(row.expiry, date):
        return row.expiry
    if today is None:
        raise InputError(
            f"{path}, row {row.row}: the expiry is a date, and nothing says when it was quoted. Give --until "
            "DATE, or add the column `date`"
        )
    return (row.expiry - today).days / 365 - MORNING * row.is_morning


def _reason(row: ChainRow, years: float | None, today: date | None) -> str:
    """Why a quote gives no vol, as far as its own row shows."""
    if row.is_unreadable or years is None or years > MAX_MATURITY:
        return "unreadable"
    tests = {
        "adjusted root": row.is_adjusted,
        "of another day": today and row.day and row.day != today,
        "crossed": row.bid > row.ask > 0,
        "stale": today and row.traded and (today - row.traded).days > _UNTRADED_DAYS,
        "empty": not (row.bid and row.ask),
        "expiring": 365 * years < _FEWEST_DAYS - 0.5,
    }
    return next((reason for reason, holds in tests.items() if holds), "")
