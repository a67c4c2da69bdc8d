"""The spots and the dividends that `calibrate` is given in files of their own."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from osmhedge.calibration.given import Given
from osmhedge.files.histories.history import Reading
from osmhedge.files.histories.spots import read_some_spots
from osmhedge.files.markets.dividend_tables import DividendTable
from osmhedge.files.tables.values import Unreadable
from osmhedge.inputs import dates
from osmhedge.inputs.assets import Asset, Dividend
from osmhedge.inputs.errors import InputError, Notify, listing
from osmhedge.inputs.market import Market


@dataclass(frozen=True)
class GivenFiles:
    spots: Path | None
    dividends: Path | None
    reading: Reading

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.spots, self.dividends) if path]

    def read(self, names: Sequence[str], today: date | None, notify: Notify) -> Given:
        """Read the spots and the dividends. Either file may cover only some of the assets `names`."""
        spots = {}
        if self.spots:
            outline = Market(
                rate=0.0, valuation_date=today, assets=tuple(Asset(name=x, spot=1, vol=1) for x in names)
            )
            spots = read_some_spots(self.spots, outline, today, self.reading, notify)
        return Given(spots, _dividends(self.dividends, names, today, notify) if self.dividends else {})


def _dividends(
    path: Path, names: Sequence[str], today: date | None, notify: Notify
) -> dict[str, tuple[Dividend, ...]]:
    try:
        table = DividendTable(path, names, today, notify)
    except Unreadable:
        raise InputError(f"--dividends is {path}, but there is no such file") from None
    if (listed := table.assets) is None and len(names) > 1:
        raise InputError(f"{path}: it names no asset; expected the column `asset`, for {listing(names)}")
    if listed is not None and not listed:
        raise InputError(f"{path}: it has no row for {listing(names)}")
    if others := [name for name in names if listed is not None and name not in listed]:
        notify(f"{path}: it has no row for {listing(others)}, so none is given for that.")
    by_asset = {}
    for name in listed or names:
        entries = table.dividends(name)
        coming = sorted((x for x in entries if x["ex_date"] > dates.TOLERANCE), key=lambda x: x["ex_date"])
        if past := len(entries) - len(coming):
            notify(f"{name}: left out {past:,} of its dividends, which went ex today or earlier.")
        by_asset[name] = tuple(Dividend(**entry) for entry in coming)
    # A vendor's history of past dividends says nothing of those to come.
    return {name: dividends for name, dividends in by_asset.items() if dividends}
