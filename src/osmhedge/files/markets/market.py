"""The market file."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from datetime import date
from pathlib import Path
from typing import Any

from osmhedge.calibration.smiles.forwards import Forwards
from osmhedge.files.markets.correlation import read_correlation
from osmhedge.files.markets.market_writer import UNKNOWN
from osmhedge.files.markets.term_structures import TermReader, table_named
from osmhedge.files.notation.rates import LARGEST_BARE, LARGEST_BARE_VOL, LARGEST_BARE_YIELD
from osmhedge.files.notation.times import Dates, is_dated
from osmhedge.files.tables.document import read_document
from osmhedge.files.tables.text import is_file
from osmhedge.files.tables.values import Numbers, Unreadable, fold, is_number, read_flag
from osmhedge.inputs.assets import ASSET_KINDS, Underlying
from osmhedge.inputs.correlation import (
    ROUNDING,
    describe_repair,
    entry_faults,
    nearest_correlation,
    smallest_eigenvalue,
)
from osmhedge.inputs.curves import Curve
from osmhedge.inputs.errors import InputError, Notify, choices, show, to_stderr
from osmhedge.inputs.limits import MAX_ASSETS
from osmhedge.inputs.market import Market, correlation_faults, name_faults
from osmhedge.inputs.record import plain

_KEYS = (*Market.model_fields, "repair_correlation")
_WORDS = ("qe", "reflected_euler", "constant", "widening")
_NULLS = ("", "~", "null", "Null", "NULL")


def read_market(path: str | Path, *, repair_correlation: bool = False, notify: Notify = to_stderr) -> Market:
    """Read and check a market file. InputError names every fault.

    With `repair_correlation`, here or in the file, a matrix that is not positive semi-definite is replaced by
    the nearest that is, and a notice shows the changes.
    """
    return _MarketReader(Path(path), notify).read(repair_correlation)


def market_dependencies(path: str | Path) -> list[Path]:
    """The files that `read_market` reads: this one, and any tables that it names."""
    reader = _MarketReader(Path(path), lambda notice: None)
    values = [value for key, value in reader.entries.items() if key in Market._curves]
    values += [x for key, x in reader.asset_entries() if fold(key) != "name"]
    tables = [
        reader.table_path(reader.entries.get("correlation")),
        *(table_named(Path(path).parent, x) for x in values),
    ]
    return [Path(path), *dict.fromkeys(table for table in tables if table is not None)]


def _texts(value: Any) -> Iterator[str]:
    """The text of the market's values and dated keys, other than names and correlations."""
    if isinstance(value, str):
        yield value
    for item in value if isinstance(value, list) else ():
        yield from _texts(item)
    for key, item in value.items() if isinstance(value, dict) else ():
        yield from [key] * is_dated(key)
        if fold(key) != "name" and (fold(key) != "correlation" or isinstance(item, str)):
            yield from _texts(item)


class _MarketReader:
    def __init__(self, path: Path, notify: Notify) -> None:
        self.path, self.notify = path, notify
        document, self.faults = read_document(path, notify)
        if not isinstance(document, dict):
            contents = "it is empty" if document is None else f"it holds only {_described(document)}"
            raise InputError(f"{path}: {contents}; expected YAML with the keys rate, assets and correlation")
        self.numbers, self.dates = Numbers(_texts(document)), Dates(filter(is_dated, _texts(document)))
        self.entries, self._rate = self._entries(document, _KEYS, ""), Curve.of(0.0)
        names = [x for key, x in self.asset_entries() if fold(key) == "name" and isinstance(x, str)]
        self.terms = TermReader(path.parent, self._today(), names, self.numbers, self.dates, notify)

    def read(self, repair: bool) -> Market:
        entries = dict(self.entries)
        assets, correlation = entries.pop("assets", None), entries.pop("correlation", None)
        values, unreadable = self._values(entries, "", Market._curves)
        repair = values.pop("repair_correlation", False) or repair
        valid, faults = Market.examine(values, {*unreadable, "assets", "correlation"})
        self._note(faults)
        self._rate = Curve.of(valid.get("rate", 0.0))
        valid["assets"] = self._assets(_as_list(assets), valid.get("model"))
        names = [asset.get("name") for asset in valid["assets"]]
        are_named = bool(names) and None not in names and len(set(names)) == len(names)
        if correlation == UNKNOWN:
            valid["correlation"] = None
        elif correlation is not None:
            valid["correlation"] = self._correlation(correlation, names if are_named else [], repair)
        elif 1 < len(names) <= ASSET_KINDS.get(valid.get("model", ""), Underlying).most:
            self._note(["correlation is missing; expected a number (0 if independent), a matrix or a path"])
        if self.faults:
            raise InputError(*dict.fromkeys(self.faults))
        try:
            market = Market(**valid)
        except InputError as error:  # No surface fits a table.
            raise InputError(*(f"{self.path}: {x.removeprefix('Market: ')}" for x in error.faults)) from None
        if market.smiles:
            from osmhedge.calibration.smiles.review import Review  # SciPy is slow to import.

            for review in Review.all_of(market.assets, market.rate):
                self.notify(review.summary())
        return market

    def asset_entries(self) -> list[tuple[str, Any]]:
        """The keys and values of all the assets as they are written, before any is checked."""
        assets = _as_list(self.entries.get("assets"))
        assets = assets if isinstance(assets, list) else []
        return [entry for asset in assets if isinstance(asset, dict) for entry in asset.items()]

    def _today(self) -> date | None:
        with suppress(Unreadable):
            return self._value("valuation_date", self.entries.get("valuation_date"))
        return None

    def table_path(self, correlation: Any) -> Path | None:
        """The table that `correlation` names, relative to the market file."""
        if not isinstance(correlation, str) or is_number(correlation) or correlation == UNKNOWN:
            return None
        return self.path.parent / correlation.replace("\\", "/")

    def _note(self, faults: Collection[str], where: str = "") -> None:
        self.faults += (f"{self.path}{where}: {fault}" for fault in faults)

    @contextmanager
    def _reading(self, key: str, written: Any, where: str = "") -> Iterator[None]:
        """Note a fault that ends the block, whether in the key's value or in a table that it names."""
        try:
            yield
        except Unreadable as error:
            self._note([f"{key} is {_described(written)}; {error}"], where)
        except InputError as error:
            self.faults += error.faults

    def _entries(self, mapping: dict[str, Any], known: Collection[str], where: str) -> dict[str, Any]:
        """The entries that have a value, under the known spelling of their keys."""
        spellings = {fold(key): key for key in known} | {"volatility": "vol", "dividendyield": "dividend"}
        entries: dict[str, Any] = {}
        for written, value in mapping.items():
            key = spellings.get(fold(written), written)
            if key not in known:
                split = is_number(key) and value == ""
                hint = "inside { } a comma ends a value, so write numbers without one" if split else ""
                if "div" in fold(written):
                    hint = "expected `dividend` for a yield, or `discrete_dividends` for cash on ex-dates"
                self._note([f"unknown key {show(written)}; {hint or choices(written, known)}"], where)
            elif key in entries:
                self._note([f"the key {show(written)} is repeated; expected it once"], where)
            elif key == "name" or value not in _NULLS:
                entries[key] = value
        return entries

    def _values(
        self, entries: dict[str, Any], where: str, curves: Collection[str]
    ) -> tuple[dict[str, Any], set[str]]:
        values: dict[str, Any] = {}
        name = entries["name"] if isinstance(entries.get("name"), str) else None
        # Vols come last, as their strikes may need the forwards.
        for key, text in sorted(entries.items(), key=lambda entry: entry[0] == "vol"):
            with self._reading(key, text, where):
                if key == "discrete_dividends":
                    values[key] = self.terms.dividends(text, name or "")
                elif key in curves and (not isinstance(text, str) or table_named(self.path.parent, text)):
                    values[key] = self.terms.curve(
                        key, text, self._largest_bare(key), name, self._forwards(values)
                    )
                else:
                    values[key] = self._value(key, text)
        return values, entries.keys() - values.keys()

    def _forwards(self, values: dict[str, Any]) -> Forwards:
        """An asset's forwards, from its values so far. A bad value is passed over, and reported later."""
        stated = {key: x for key, x in values.items() if key in ("spot", "dividend", "discrete_dividends")}
        valid = Underlying.examine(stated)[0]
        dividend, drops = Curve.of(valid.get("dividend", 0.0)), valid.get("discrete_dividends", ())
        return Forwards(valid.get("spot", 1.0), self._rate, dividend, drops)

    def _value(self, key: str, text: Any) -> Any:
        if not isinstance(text, str):
            raise Unreadable("expected a single value")
        if key == "name":
            return text
        if key in ("model", "scheme", "extrapolation"):
            return next((word for word in (*ASSET_KINDS, *_WORDS) if fold(word) == fold(text)), text)
        if key == "valuation_date":
            return self.dates.read_or_serial(text)
        if key == "repair_correlation":
            return read_flag(text)
        if key in LARGEST_BARE:
            return self.numbers.fraction(text, self._largest_bare(key))
        return self.numbers.read(text, percent=key not in ("spot", "kappa"))

    def _largest_bare(self, key: str) -> float:
        """The most that needs no % sign. Markets that osmhedge wrote start with `model`, and may have 0.5."""
        largest = LARGEST_BARE.get(key, LARGEST_BARE_VOL)
        return max(largest, LARGEST_BARE_YIELD) if next(iter(self.entries)) == "model" else largest

    def _assets(self, entries: Any, model: str | None) -> list[dict[str, Any]]:
        if not isinstance(entries, list) or not 1 <= len(entries) <= MAX_ASSETS:
            stated = "missing" if entries is None else _described(entries)
            example = "- {name: AAA, spot: 100, vol: 0.25}"
            self._note([f"assets is {stated}; expected a list of 1 to {MAX_ASSETS}, each like `{example}`"])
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
        # Read as the model that it looks like, so that a wrong `model` is one fault and not many.
        apparent = max(ASSET_KINDS.values(), key=lambda kind: _likeness(kind, written, model))
        kind = ASSET_KINDS.get(model or "", apparent)
        if apparent is not kind and model == Market.model_fields["model"].default:
            expected = f"expected `model: {apparent.model}`"
            self._note([f"it has {apparent.title}'s parameters, but the model is {model}; {expected}"], where)
            kind = apparent
        values, unreadable = self._values(self._entries(entry, kind.model_fields, where), where, kind._curves)
        valid, faults = kind.examine(values, unreadable)
        self._note(faults, where)
        return valid

    def _correlation(self, entry: Any, names: list[str], repair: bool) -> Any:
        """The correlation as a number or a matrix. Without valid `names`, only its form is checked."""
        table, value = self.table_path(entry), None
        with self._reading("correlation", entry):
            if table is None:
                value = self._inline_correlation(entry)
            elif not is_file(table):
                raise Unreadable(
                    f"expected a number, a matrix, or a table's path, but there is no file {table}"
                )
            else:
                value = read_correlation(table, names, self.notify) if names else 0.0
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


def _as_list(assets: Any) -> Any:
    """Assets that are written as a mapping from their names, as the usual list."""
    if isinstance(assets, dict) and all(isinstance(entry, dict) for entry in assets.values()):
        return [{"name": name, **entry} for name, entry in assets.items()]
    return assets


def _likeness(kind: type[Underlying], written: Collection[str], model: str | None) -> tuple[int, bool]:
    return sum(fold(name) in written for name in kind.parameter_names()), kind.model == model


def _described(value: Any) -> str:
    if isinstance(value, str):
        return show(value)
    return f"a {'list' if isinstance(value, list) else 'mapping'} of {len(value):,} entries"
