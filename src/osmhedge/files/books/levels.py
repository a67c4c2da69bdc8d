"""Strikes, bounds and notionals that are stated against a trade's initial fixings."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from osmhedge.files.books.position_table import PositionTable
from osmhedge.files.books.schedule import TradeEntry
from osmhedge.files.books.sizes import Sizes
from osmhedge.files.notation.vocabulary import BUY
from osmhedge.files.tables.entry import Values
from osmhedge.files.tables.values import Numbers, Unreadable, is_percentage
from osmhedge.inputs.barriers import has_begun
from osmhedge.inputs.book import Note
from osmhedge.inputs.review import PAR, distance, index_of
from osmhedge.inputs.trade import STOCK

LEVELS = ("strike", "lower", "upper", "barrier", "rebate")


class Share(NamedTuple):
    """A level in percent of the initial fixing."""

    percent: float


def read_level(text: str, numbers: Numbers, in_percent: bool = False) -> float | Share:
    """A price, or a Share for `95%` or `ATM`. `in_percent` says that the % sign is in the heading."""
    if text.casefold() == "atm":
        return Share(100.0)
    value = numbers.read(text, percent=True)
    if is_percentage(text):
        return Share(round(100 * value, 10))
    if in_percent and 0 < value <= 2:
        raise Unreadable(f"that may be {value:g}% or {100 * value:g}%. Write it with a % sign")
    return Share(value) if in_percent else value


def add_amounts(
    entry: TradeEntry, spot_of: Mapping[str, float], positions: PositionTable, sizes: Sizes
) -> None:
    """Put a row's levels in the units of its payoff, and work out its quantity, or raise Unreadable."""
    values, underlyings = entry.values, entry.values.get("underlyings", "all")
    assets = list(spot_of) if underlyings == "all" else underlyings
    if entry.unreadable & {"underlyings", "initial"} or not assets or not set(assets) <= spot_of.keys():
        return
    spots = [spot_of[asset] for asset in assets]
    fixings = values.get("initial", spots)
    if len(fixings) != len(spots) or min(fixings) <= 0:
        return  # The Trade's own rules report these.
    if "initial" not in values and _needs_fixings(values, len(spots)):
        if (entry.start or 0) < 0 or has_begun(values.get("observations")):
            entry.unreadable.add("initial")
            raise Unreadable(
                "initial is missing; expected the fixings of the trade_date, which has passed, as a "
                "notional or a level in % rests on them"
            )
        positions.assume(entry.row, "there is no initial in {rows}, so the fixings are today's spots.")
    _fix_levels(values, fixings)
    if entry.unreadable & {*sizes.readers, "notional"}:
        return
    if (units := sizes.units(entry)) is not None:
        if values.get("notional"):
            _check_notional(values, units, fixings, spots)
    elif "notional" in values:
        units = sizes.signed(values, values["notional"]) / _unit_notional(values, fixings)
    elif values.get("payoff") == STOCK and "maturity" not in values:
        raise Unreadable("quantity is missing; expected the number of shares")
    else:
        sign, one = (1, "1: one unit bought") if values.get("side") == BUY else (-1, "-1: one unit sold")
        positions.assume(entry.row, f"there is no quantity in {{rows}}, so it is {one}.")
        units = sign * values.get("multiplier", 1.0)
    values["quantity"] = units


def _needs_fixings(values: Values, count: int) -> bool:
    """Whether a row on `count` assets cannot be read without initial fixings."""
    is_sized = "notional" in values and "quantity" not in values and count == 1
    return is_sized or Note.claims(values) or any(isinstance(values.get(name), Share) for name in LEVELS)


def _fix_levels(values: Values, fixings: Sequence[float]) -> None:
    """Turn a row's shares into levels: prices for one asset, and performances for several."""
    shares = [name for name in LEVELS if isinstance(values.get(name), Share)]
    if shares and len(fixings) > 1 and "initial" not in values:
        _refuse_prices(values, fixings)
    for name in shares:
        values[name] = values[name].percent * (fixings[0] / PAR if len(fixings) == 1 else 1)
        values[name] = float(f"{values[name]:.14g}")
    if (shares and len(fixings) > 1) or Note.claims(values):
        values["initial"] = tuple(fixings)


def _unit_notional(values: Values, fixings: Sequence[float]) -> float:
    if len(fixings) == 1 and values.get("payoff") in ("vanilla", STOCK):
        return fixings[0]
    if (len(fixings) > 1 and "initial" in values) or Note.claims(values):
        return PAR
    raise Unreadable(
        "a notional needs a vanilla, a stock, a note, or a trade on performances (one with initial, or a "
        "strike in %); expected a quantity"
    )


def _check_notional(values: Values, units: float, fixings: Sequence[float], spots: Sequence[float]) -> None:
    """A notional beside a quantity must be about what that quantity is worth, at some level of the trade."""
    levels = [values.get("strike") or 0, *fixings, *spots]
    levels += [PAR] if len(spots) > 1 or Note.claims(values) else []
    notional = abs(values["notional"])
    if not any(math.isclose(notional, abs(units * level), rel_tol=0.25) for level in levels):
        raise Unreadable(
            f"the notional is {notional:,.10g}, but the quantity is {units:,.10g} units; expected one of the "
            "two. To use the quantity, set book.ignore_columns=[notional]"
        )


def _refuse_prices(values: Values, spots: Sequence[float]) -> None:
    """Refuse a level that looks like a price, where another in % has put the trade on performances."""
    index = index_of(str(values.get("payoff")), values.get("weights"), spots)
    for name in LEVELS[:-1]:
        level = values.get(name)
        if isinstance(level, float) and distance(level, index) < distance(level, PAR) - 0.02:
            raise Unreadable(
                f"{name} is {level:g}, which looks like a price, and another level is in %; expected all of "
                "them as prices, or all in %"
            )
