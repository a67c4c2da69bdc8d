"""The destination of a calibrated market, and of the files beside it."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from osmhedge.inputs.limits import MAX_YAML_BYTES
from osmhedge.workflow.outputs import kinds
from osmhedge.workflow.outputs.destination import Destination


@dataclass(frozen=True)
class MarketFiles:
    """The names of a calibration's files in its folder. Only one to quotes writes the last four."""

    destination: Destination
    market: str
    vols: str
    fit: str
    page: str
    dropped: str

    @classmethod
    def of(cls, out: Path, has_quotes: bool, inputs: Collection[Path], force: bool) -> "MarketFiles":
        """Name the files. If a copy of the market uses its table of vols, the new table gets a number."""
        in_use = set(_tables_of_copies(out))
        tables = (f"{out.stem}_vols{f'_{n}' * (n > 1)}.csv" for n in count(1))
        beside = (
            next(name for name in tables if name not in in_use),
            f"{out.stem}_fit.csv",
            f"{out.stem}_smiles.html",
            f"{out.stem}_dropped.csv",
        )
        names, kept = [out.name, *beside * has_quotes], [*inputs, *map(out.with_name, in_use)]
        destination = Destination(out.parent, kinds.calibration(out), names, kept, force, is_shared=True)
        return cls(destination, out.name, *beside)


def _tables_of_copies(market: Path) -> Iterator[str]:
    """The market's tables of vols that other files in its folder name. A copy may have any name."""
    named = re.compile(rf"""vol["']?: *["']?(?:\./)?({re.escape(market.stem)}_vols(?:_\d+)?\.csv)""".encode())
    for file in market.parent.glob("*"):
        with suppress(OSError):
            if file.name != market.name and file.is_file() and file.stat().st_size <= MAX_YAML_BYTES:
                yield from (name.decode() for name in named.findall(file.read_bytes()))
