"""The market file."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any

import yaml

from osmhedge.files.correlation import read_correlation
from osmhedge.files.document import read_document
from osmhedge.files.times import Dates
from osmhedge.files.values import LARGEST_BARE_RATE, LARGEST_BARE_VOL, Numbers, Unreadable, fold, is_number
from osmhedge.inputs.atomic import atomic_file
from osmhedge.inputs.correlation import (
    ROUNDING,
    describe_repair,
    entry_faults,
    nearest_correlation,
    smallest_eigenvalue,
)
from osmhedge.inputs.errors import InputError, Notify, choices, show, to_stderr
from osmhedge.inputs.limits import MAX_ASSETS
from osmhedge.inputs.market import ASSET_KINDS, Market, correlation_faults, name_faults
from osmhedge.inputs.record import plain

_KEYS = (*Market.model_fields, "repair_correlation")
_LARGEST_BARE = {
    **dict.fromkeys(("rate", "borrow_rate", "dividend", "drift"), LARGEST_BARE_RATE),
    **dict.fromkeys(("vol", "v0", "theta"), LARGEST_BARE_VOL),
}
_WORDS = {fold(word): word for word in (*ASSET_KINDS, "qe", "reflected_euler")}
_SWITCH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NULLS = ("", "~", "null", "Null", "NULL")


def read_market(path: str | Path, *, repair_correlation: bool = False, notify: Notify = to_stderr) -> Market:
    """Read and check a market file. InputError names every fault.

    With `repair_correlation`, here or in the file, a matrix that is not positive semi-definite is replaced by
    the nearest that is, and a notice shows the changes.
    """
    return _MarketReader(Path(path), notify).read(repair_correlation)


def market_dependencies(path: str | Path) -> list[Path]:
    """The files that `read_market` reads: this one, and any correlation table that it names."""
    reader = _MarketReader(Path(path), lambda notice: None)
    table = reader.table_path(reader.entries.get("correlation"))
    return [Path(path)] if table is None else [Path(path), table]


def write_market(market: Market, path: str | Path) -> None:
    """Write one YAML file that `read_market` reads back as the same market."""
    document = _marked(market.model_dump(exclude_none=True))
    document["assets"] = list(map(_marked, document["assets"]))
    if market.model != "heston" and market.scheme == "qe":
        del document["scheme"]
    if len(market.assets) == 1 and market.correlation == 0:
        del document["correlation"]
    text = yaml.safe_dump(document, sort_keys=False, allow_unicode=True, default_flow_style=None, width=10**6)
    with atomic_file(path) as draft:
        draft.write_text(text, encoding="utf-8")


def _marked(values: dict[str, Any]) -> dict[str, Any]:
    """With a % sign on the values that would be ambiguous without one."""
    large = (key for key, most in _LARGEST_BARE.items() if abs(values.get(key, 0)) > most)
    return values | {key: f"{Decimal(repr(values[key])).scaleb(2):f}%" for key in large}


def _texts(value: Any) -> Iterator[str]:
    """The text of the market's values, and of its assets', other than names."""
    for key, item in value.items() if isinstance(value, dict) else ():
        if isinstance(item, str) and fold(key) != "name":
            yield item
        elif fold(key) == "assets" and isinstance(item, list | dict):
            for asset in item.values() if isinstance(item, dict) else item:
                yield from _texts(
                    asset if isinstance(asset, dict) and "assets" not in map(fold, asset) else {}
                )


class _MarketReader:
    def __init__(self, path: Path, notify: Notify) -> None:
        self.path, self.notify = path, notify
        document, self.faults = read_document(path, notify)
        if not isinstance(document, dict):
            found = "it is empty" if document is None else f"it holds only {_described(document)}"
            raise InputError(f"{path}: {found}; expected YAML with the keys rate, assets and correlation")
        self.numbers = Numbers(_texts(document))
        self.entries = self._entries(document, _KEYS, "")

    def read(self, repair: bool) -> Market:
        entries = dict(self.entries)
        assets, correlation = entries.pop("assets", None), entries.pop("correlation", None)
        values, unreadable = self._values(entries, "")
        repair = values.pop("repair_correlation", False) or repair
        valid, faults = Market.examine(values, {*unreadable, "assets", "correlation"})
        self._note(faults)
        valid["assets"] = self._assets(assets, valid.get("model"))
        names = [asset.get("name") for asset in valid["assets"]]
        are_named = bool(names) and None not in names and len(set(names)) == len(names)
        if correlation is not None:
            valid["correlation"] = self._correlation(correlation, names if are_named else [], repair)
        elif len(names) > 1 and valid.get("model") != "heston":
            self._note(["correlation is missing; expected a number (0 if independent), a matrix or a path"])
        if self.faults:
            raise InputError(*self.faults)
        return Market(**valid)

    def table_path(self, correlation: Any) -> Path | None:
        """The table that `correlation` names, relative to the market file."""
        if not isinstance(correlation, str) or is_number(correlation):
            return None
        return self.path.parent / correlation.replace("\\", "/")

    def _note(self, faults: Collection[str], where: str = "") -> None:
        self.faults += (f"{self.path}{where}: {fault}" for fault in faults)

    def _entries(self, mapping: dict[str, Any], known: Collection[str], where: str) -> dict[str, Any]:
        """The entries that have a value, under the known spelling of their keys."""
        spellings = {fold(key): key for key in known} | {"volatility": "vol", "dividendyield": "dividend"}
        entries: dict[str, Any] = {}
        for written, value in mapping.items():
            key = spellings.get(fold(written), written)
            if key not in known:
                split = is_number(key) and value == ""
                hint = "inside { } a comma ends a value, so write numbers without one" if split else ""
                self._note([f"unknown key {show(written)}; {hint or choices(written, known)}"], where)
            elif key in entries:
                self._note([f"the key {show(written)} is repeated; expected it once"], where)
            elif key == "name" or value not in _NULLS:
                entries[key] = value
        return entries

    def _values(self, entries: dict[str, Any], where: str) -> tuple[dict[str, Any], set[str]]:
        values = {}
        for key, text in entries.items():
            try:
                values[key] = self._value(key, text)
            except Unreadable as error:
                self._note([f"{key} is {_described(text)}; {error}"], where)
        return values, entries.keys() - values.keys()

    def _value(self, key: str, text: Any) -> Any:
        if not isinstance(text, str):
            raise Unreadable("expected a single value")
        if key == "name":
            return text
        if key in ("model", "scheme"):
            return _WORDS.get(fold(text), text)
        if key == "valuation_date":
            return Dates().read_or_serial(text)
        if key == "repair_correlation":
            if text.lower() not in _SWITCH:
                raise Unreadable("expected true or false")
            return _SWITCH[text.lower()]
        if key in _LARGEST_BARE:
            return self.numbers.fraction(text, _LARGEST_BARE[key])
        return self.numbers.read(text, percent=key in ("eta", "rho"))

    def _assets(self, entries: Any, model: str | None) -> list[dict[str, Any]]:
        if isinstance(entries, dict) and all(isinstance(entry, dict) for entry in entries.values()):
            entries = [{"name": name, **entry} for name, entry in entries.items()]
        if not isinstance(entries, list) or not 1 <= len(entries) <= MAX_ASSETS:
            found = "missing" if entries is None else _described(entries)
            example = "- {name: AAA, spot: 100, vol: 0.25}"
            self._note([f"assets is {found}; expected a list of 1 to {MAX_ASSETS}, each like `{example}`"])
            return []
        assets = [self._asset(entry, number, model) for number, entry in enumerate(entries, 1)]
        if names := [asset["name"] for asset in assets if "name" in asset]:
            self._note(list(name_faults(model or "", names)))
        return assets

    def _asset(self, entry: Any, number: int, model: str | None) -> dict[str, Any]:
        where = f", asset {number}"
        if not isinstance(entry, dict):
            self._note([f"it is {_described(entry)}; expected keys such as name, spot and vol"], where)
            return {}
        written = {fold(key): value for key, value in entry.items()}
        if isinstance(written.get("name"), str):
            where += f" ({show(written['name'])})"
        apparent = "heston" if "kappa" in written else "black_scholes"
        if apparent == "heston" and model == "black_scholes":
            self._note(
                [f"it has Heston's parameters, but the model is {model}; expected `model: heston`"], where
            )
        kind = ASSET_KINDS["heston" if model == "heston" else apparent]
        valid, faults = kind.examine(*self._values(self._entries(entry, kind.model_fields, where), where))
        self._note(faults, where)
        return valid

    def _correlation(self, entry: Any, names: list[str], repair: bool) -> Any:
        """The number or the matrix. Without valid `names`, only its own spelling can be checked."""
        table = self.table_path(entry)
        try:
            if table is None:
                value = self._inline_correlation(entry)
            elif not _is_file(table):
                raise Unreadable(
                    f"expected a number, a matrix, or a table's path, but there is no file {table}"
                )
            else:
                value = read_correlation(table, names, self.notify) if names else 0.0
        except Unreadable as error:
            self._note([f"correlation is {_described(entry)}; {error}"])
            return None
        except InputError as error:
            self.faults += error.faults
            return None
        if repair and names and isinstance(value, tuple) and not any(entry_faults(value, names)):
            value = self._repaired(value, names)
        self._note(list(correlation_faults(value, names)), f" (and {table})" if table else "")
        return value

    def _inline_correlation(self, entry: Any) -> Any:
        if isinstance(entry, str):
            return self.numbers.read(entry, percent=True)
        if not isinstance(entry, list) or not all(isinstance(row, list) for row in entry):
            raise Unreadable(
                "expected a number, a list of rows such as [[1, 0.5], [0.5, 1]], or a table's path"
            )
        faults = len(self.faults)
        matrix = tuple(
            tuple(self._entry(text, f", correlation row {i}, column {j}") for j, text in enumerate(row, 1))
            for i, row in enumerate(entry, 1)
        )
        return matrix if len(self.faults) == faults else 0.0

    def _entry(self, text: Any, where: str) -> float | None:
        with suppress(Unreadable):
            if isinstance(text, str):
                return self.numbers.read(text, percent=True)
        self._note([f"it is {_described(text)}; expected a number from -1 to 1"], where)
        return None

    def _repaired(self, matrix: Any, names: list[str]) -> Any:
        if smallest_eigenvalue(matrix) >= -ROUNDING:
            return matrix
        repaired = nearest_correlation(matrix)
        self.notify(f"{self.path}: {describe_repair(matrix, repaired, names)}")
        return plain(repaired)


def _described(value: Any) -> str:
    if isinstance(value, str):
        return show(value)
    return f"a {'list' if isinstance(value, list) else 'mapping'} of {len(value):,} entries"


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False
