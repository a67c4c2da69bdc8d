"""Writing a market file."""

from collections.abc import Collection
from datetime import date
from decimal import Decimal
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import yaml

from osmhedge.files.notation.rates import LARGEST_BARE
from osmhedge.files.notation.times import written_time
from osmhedge.files.tables.output import write_rows
from osmhedge.inputs.assets import Underlying
from osmhedge.inputs.atomic import atomic_file
from osmhedge.inputs.market import Market
from osmhedge.inputs.smile_table import COLUMNS, is_smile

UNKNOWN = "unknown"
"""What a market file states as its correlation where nobody gave one."""


def write_market(market: Market, path: str | Path, vols: Path | None = None) -> None:
    """Write one YAML file that `read_market` reads back as the same market.

    With `vols`, a file beside it, any tables of vols go there.
    """
    today = market.valuation_date
    document = _marked(market.model_dump(exclude_none=True), Market._curves, today)
    document["assets"] = [_written(asset, today) for asset in market.assets]
    rows = []
    for entry, asset in zip(document["assets"], market.assets, strict=True):
        if vols is not None and is_smile(table := asset.parameters.get("vol")):
            rows += [(asset.name, written_time(t, today), x, _level("vol", vol)) for t, x, vol in table]
            entry["vol"] = vols.name
    if vols is not None and rows:
        write_rows(("asset", *COLUMNS), rows, vols)
    for key in ("scheme", "extrapolation"):
        if document[key] == Market.model_fields[key].default:
            del document[key]
    if len(market.assets) > 1:
        document.setdefault("correlation", UNKNOWN)
    text = yaml.safe_dump(document, sort_keys=False, allow_unicode=True, default_flow_style=None, width=10**6)
    with atomic_file(path) as draft:
        draft.write_text(text, encoding="utf-8")


def _written(asset: Underlying, today: date | None) -> dict[str, Any]:
    values = _marked(asset.model_dump(exclude_none=True), asset._curves, today)
    if dividends := values.pop("discrete_dividends"):
        values["discrete_dividends"] = [
            _marked(x, ()) | {"ex_date": written_time(x["ex_date"], today)} for x in dividends
        ]
    return {key: values[key] for key in ("name", "spot", *asset.parameters) if key in values} | values


def _marked(values: dict[str, Any], curves: Collection[str], today: date | None = None) -> dict[str, Any]:
    """The values as they are written: curves as mappings, and a % sign wherever one is needed."""

    def marked(key: str, value: Any) -> Any:
        if key in curves and is_smile(value):
            return {
                written_time(t, today): {x: _level(key, vol) for _, x, vol in rows}
                for t, rows in groupby(value, itemgetter(0))
            }
        if key in curves and isinstance(value, tuple):
            return {written_time(time, today): _level(key, level) for time, level in value}
        return _level(key, value)

    return {key: marked(key, value) for key, value in values.items()}


def _level(key: str, value: Any) -> Any:
    is_large = key in LARGEST_BARE and abs(value) > LARGEST_BARE[key]
    return f"{Decimal(repr(value)).scaleb(2):f}%" if is_large else value
