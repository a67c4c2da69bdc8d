"""A market file and its tables, copied into one folder."""

import shutil
from pathlib import Path
from typing import Any

import yaml

from osmhedge.files.markets.market import market_dependencies
from osmhedge.files.tables.document import read_document
from osmhedge.files.tables.values import fold


def copy_market(source: Path, target: Path) -> None:
    """Copy a market with each value as it was typed, so that dates stay dates and tenors still roll."""
    names: dict[Path, str] = {}
    for table in market_dependencies(source)[1:]:
        names[table] = table.name
        while names[table] == target.name or target.with_name(names[table]).exists():
            names[table] = f"market_{names[table]}"
        shutil.copyfile(table, target.with_name(names[table]))

    def moved(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: item if fold(key) == "name" else moved(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(moved, value))
        return names.get(source.parent / value.replace("\\", "/"), value)

    document = moved(read_document(source, lambda notice: None)[0])
    target.write_text(yaml.dump(document, Dumper=_AsTyped, **_STYLE), encoding="utf-8")


class _AsTyped(yaml.SafeDumper):
    """A YAML writer that puts no quotes round text that looks like a number or a date."""

    yaml_implicit_resolvers: Any = {}  # noqa: RUF012


_STYLE: Any = {"sort_keys": False, "allow_unicode": True, "default_flow_style": None, "width": 10**6}
