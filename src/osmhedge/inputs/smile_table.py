"""Implied vols by expiry and strike, as a user gives them."""

import math
from collections.abc import Mapping
from datetime import date
from itertools import pairwise
from numbers import Real
from typing import Any, TypeGuard

from osmhedge.inputs import dates
from osmhedge.inputs.curves import unit_doubt
from osmhedge.inputs.errors import InputError, listing, show
from osmhedge.inputs.limits import MAX_EXPIRIES, MAX_MAGNITUDE, MAX_MATURITY, MAX_QUOTES, MAX_VOL

Smile = tuple[tuple[float, float, float], ...]
"""Rows of years, strike and vol, in rising order."""
COLUMNS = ("expiry", "strike", "vol")


def is_smile(value: object) -> TypeGuard[Smile]:
    return isinstance(value, tuple) and bool(value) and isinstance(value[0], tuple) and len(value[0]) == 3


def as_smile(value: Any, today: date | None = None) -> Smile | None:
    """A checked smile from rows, a DataFrame of them, or {expiry: {strike: vol}}. None for anything else."""
    if (rows := _rows(value)) is None:
        return None
    if not 1 <= len(rows) <= MAX_QUOTES:
        raise InputError(f"vol has {len(rows):,} rows; expected a table of 1 to {MAX_QUOTES:,}")
    if doubt := unit_doubt([row[0] for row in rows]):
        raise InputError(f"vol: {doubt}")
    points, faults, times = [], [], dict[float, float]()
    for expiry, strike, vol in rows:
        years = dates.years_to(expiry, today, "vol has the expiry")
        if not dates.TOLERANCE < years <= MAX_MATURITY:
            faults.append(
                f"vol has the expiry {show(expiry)}; expected one after today, up to {MAX_MATURITY:g} years"
            )
        elif not _is_within(strike, MAX_MAGNITUDE):
            faults.append(f"vol has the strike {show(strike)}; expected a price above 0")
        elif not _is_within(vol, MAX_VOL):
            faults.append(
                f"at {_place(years, strike)}, vol is {show(vol)}; expected above 0 and up to {MAX_VOL:g}, "
                "such as 0.25 for 25%"
            )
        else:
            points.append((times.setdefault(round(years, 8), years), float(strike), float(vol)))
    points = sorted(set(points))
    faults += [
        f"vol has both {first[2]:g} and {second[2]:g} at {_place(*first[:2])}; expected one"
        for first, second in pairwise(points)
        if first[:2] == second[:2]
    ]
    if (count := len(expiries(tuple(points)))) > MAX_EXPIRIES:
        faults.append(f"vol has {count:,} expiries; expected up to {MAX_EXPIRIES}")
    if faults:
        raise InputError(*dict.fromkeys(faults))
    return tuple(points)


def expiries(smile: Smile) -> tuple[float, ...]:
    return tuple(dict.fromkeys(row[0] for row in smile))


def _place(years: float, strike: float) -> str:
    return f"{years:.4g} years and the strike {strike:g}"


def _is_within(value: Any, most: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.ulp(0) <= float(value) <= most


def _rows(value: Any) -> list[Any] | None:
    if hasattr(value, "columns"):
        if missing := [name for name in COLUMNS if name not in value.columns]:
            raise InputError(f"vol lacks the columns {listing(missing)}; expected {listing(COLUMNS)}")
        return list(zip(*(value[name].tolist() for name in COLUMNS), strict=True))
    if isinstance(value, Mapping) and value and all(isinstance(x, Mapping) for x in value.values()):
        return [(expiry, *point) for expiry, vols in value.items() for point in vols.items()]
    value = value.tolist() if getattr(value, "ndim", 0) == 2 else value
    is_listed = isinstance(value, list | tuple) and bool(value)
    return (
        list(value) if is_listed and all(isinstance(x, list | tuple) and len(x) == 3 for x in value) else None
    )
