"""What `hedge.world` may be. Importing it does not import torch."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from typing import Any

from pydantic import Field

from osmhedge.inputs.errors import InputError, listing
from osmhedge.inputs.market import Market
from osmhedge.inputs.record import Name, Positive, Record

BLOCK_RETURNS = 20
"""A history is resampled in runs of this many returns, which keeps a month's clustering of large moves."""
FEWEST_CLOSES = 3 * BLOCK_RETURNS
MOST_CLOSES = 2_000_000
"""The most dates times assets that a history may have."""


def _is_a_table(
    names: Sequence[str], first: date, last: date, prices: Sequence[Sequence[float]]
) -> Iterator[str]:
    if len(prices) < FEWEST_CLOSES:
        yield f"it has {len(prices)} dates with a close of every asset; expected at least {FEWEST_CLOSES}"
    elif last <= first or len(set(names)) < len(names) or any(len(row) != len(names) for row in prices):
        yield "expected ascending dates, each asset once, and a close of every asset on each date"


class Closes(Record):
    """A history to resample: the dates from `first` to `last` on which all of `names` closed."""

    names: tuple[Name, ...] = Field(min_length=1, description="the assets' names")
    first: date = Field(description="a date")
    last: date = Field(description="a date")
    prices: tuple[tuple[Positive, ...], ...] = Field(description="rows of prices above 0", repr=False)

    _rules = (_is_a_table,)

    @property
    def period(self) -> float:
        """The mean time between closes, in years."""
        return (self.last - self.first).days / 365 / (len(self.prices) - 1)


def as_world(value: Any) -> Market | Closes | None:
    """A world, given as such, in its JSON form or as a DataFrame of closes. Anything else gives None."""
    if isinstance(value, Market | Closes):
        return value
    if isinstance(value, Mapping):
        return (Closes if "prices" in value else Market)(**value)
    if not hasattr(value, "columns"):
        return None
    if value.size > MOST_CLOSES:
        raise InputError(f"world has {value.size:,} closes; expected at most {MOST_CLOSES:,}")
    closes = value.dropna().sort_index()
    if not hasattr(closes.index, "date") or closes.index.has_duplicates or closes.empty:
        raise InputError(
            "world is a table; expected it indexed by date, each once, with a close of every asset"
        )
    first, last = closes.index.date[[0, -1]]
    try:
        return Closes(names=tuple(map(str, closes)), first=first, last=last, prices=closes.to_numpy())
    except InputError as error:
        raise InputError(*(f"world is a history{f.removeprefix('Closes')}" for f in error.faults)) from None


def world_faults(world: Market | Closes | None, horizon: float, needed: Sequence[str]) -> Iterator[str]:
    """Why a book of this life on the `needed` assets cannot be hedged in `world`."""
    if world is None:
        return
    if missing := [name for name in needed if name not in world.names]:
        yield f"hedge.world lacks {listing(missing)}; it has {listing(world.names)}"
    if isinstance(world, Closes) and world.period > horizon:
        yield (
            f"hedge.world has a close every {365 * world.period:.3g} days, and the book ends in "
            f"{365 * horizon:.3g}; expected closes at least that often"
        )
