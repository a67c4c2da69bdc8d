"""The schema of the config. Importing it does not import torch."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from platformdirs import user_cache_path
from pydantic import Field

from osmhedge.inputs.errors import InputError, choices, show
from osmhedge.inputs.limits import MAX_COLUMNS, MAX_DATES
from osmhedge.inputs.record import Name, Record

MAX_WORKERS = 256

Switch = Annotated[bool, Field(description="true or false")]
Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]


class _Section(Record):
    @classmethod
    def _convert(cls, name: str, value: Any, earlier: Mapping[str, Any]) -> Any:
        if isinstance(value, bool) and cls.model_fields[name].annotation is bool:
            return value
        return super()._convert(name, value, earlier)


class _Scalars(_Section):
    inputs: Text = Field(description="a folder's path")
    seed: int = Field(ge=0, lt=2**63, description="a whole number, 0 or more")
    bounds: Switch
    device: str = Field(pattern=r"^(auto|cpu|gpu|cuda(:\d+)?)$", description="auto, cpu, gpu, cuda or cuda:N")


class Grid(_Section):
    steps: int = Field(ge=1, le=MAX_DATES, description=f"a whole number, 1 to {MAX_DATES:,}")


class CacheSettings(_Section):
    enabled: Switch = True
    dir: Text | None = Field(default=None, description="a folder's path")

    @property
    def folder(self) -> Path:
        chosen = self.dir or os.environ.get("OSMHEDGE_CACHE") or user_cache_path("osmhedge")
        return Path(chosen).expanduser().resolve()


class ParallelSettings(_Section):
    workers: Literal["auto"] | Annotated[int, Field(ge=1, le=MAX_WORKERS)] = Field(
        default="auto", description=f"auto, or a whole number from 1 to {MAX_WORKERS}"
    )
    scheduler: Text | None = Field(default=None, description="an address, such as tcp://127.0.0.1:8786")


class TrackingSettings(_Section):
    enabled: Switch = True
    uri: Text | None = Field(default=None, description="an MLflow tracking URI")
    experiment: Name = Field(default="osmhedge", description="a name")
    run_name: Name | None = Field(default=None, description="a name")
    register_as: Name | None = Field(default=None, description="a name")


class _File(_Section):
    file: Text = Field(description="a file's path")


class BookFile(_File):
    ignore_columns: Annotated[tuple[Name, ...], Field(max_length=MAX_COLUMNS)] | Name = Field(
        default=(), description="headings, as in [barrier,currency]"
    )


class MarketFile(_File):
    repair_correlation: Switch = False


_SECTIONS: dict[str, type[Record]] = {
    "grid": Grid,
    "cache": CacheSettings,
    "parallel": ParallelSettings,
    "tracking": TrackingSettings,
}
_GROUPS = ("market", "book", "solver", "hedge")


@dataclass(frozen=True)
class Config:
    """Checked settings. The four groups stay plain data, as they need the files or torch to be built."""

    inputs: str
    seed: int
    bounds: bool
    device: str
    grid: Grid
    cache: CacheSettings
    parallel: ParallelSettings
    tracking: TrackingSettings
    market: dict[str, Any]
    book: dict[str, Any]
    solver: dict[str, Any]
    hedge: dict[str, Any]

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Config":
        """From a composed config. InputError names every fault."""
        known = [*_Scalars.model_fields, *_SECTIONS, *_GROUPS]
        faults = [f"unknown setting {show(key)}; {choices(key, known)}" for key in values if key not in known]
        fields, own = _Scalars.examine({key: values[key] for key in _Scalars.model_fields if key in values})
        faults += own
        for name in (*_SECTIONS, *_GROUPS):
            try:
                entries = values.get(name)
                if not isinstance(entries, dict):
                    raise InputError(f"{name} is {show(entries)}; expected settings, as in {name}.KEY=VALUE")
                fields[name] = section(_SECTIONS[name], name, entries) if name in _SECTIONS else entries
            except InputError as error:
                faults += error.faults
        if faults:
            raise InputError(*faults)
        return cls(**fields)

    def shareable(self) -> dict[str, Any]:
        """The settings that determine results. The others may hold a server's address and password."""
        kept = {
            key: v for key, v in vars(self).items() if key not in ("inputs", "cache", "parallel", "tracking")
        }
        return {key: v.model_dump() if isinstance(v, Record) else v for key, v in kept.items()}


def section(kind: type[Record], name: str, entries: Mapping[str, Any]) -> Any:
    """One section as a `kind`, with its faults worded as the overrides that set them."""
    fields, faults = kind.examine(entries)
    if faults:
        raise InputError(*(f"{name}{'.' if f.split()[0] in kind.model_fields else ': '}{f}" for f in faults))
    return kind(**fields)


def flattened(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat
