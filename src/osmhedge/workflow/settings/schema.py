"""The schema of the config. Importing it does not import torch."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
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


class _Scalars(Record):
    inputs: Text = Field(description="a folder's path")
    seed: int = Field(ge=0, lt=2**63, description="a whole number, 0 or more")
    bounds: Switch
    device: str = Field(pattern=r"^(auto|cpu|gpu|cuda(:\d+)?)$", description="auto, cpu, gpu, cuda or cuda:N")
    optimized_metric: Text = Field(default="best/variance", description="a metric's key")


class Grid(Record):
    steps: int = Field(ge=1, le=MAX_DATES, description=f"a whole number, 1 to {MAX_DATES:,}")


class CacheSettings(Record):
    enabled: Switch = True
    dir: Text | None = Field(default=None, description="a folder's path")

    @property
    def folder(self) -> Path:
        chosen = self.dir or os.environ.get("OSMHEDGE_CACHE") or user_cache_path("osmhedge")
        return Path(chosen).expanduser().resolve()


class ParallelSettings(Record):
    workers: Literal["auto"] | Annotated[int, Field(ge=1, le=MAX_WORKERS)] = Field(
        default="auto", description=f"auto, or a whole number from 1 to {MAX_WORKERS}"
    )
    scheduler: Text | None = Field(default=None, description="an address, such as tcp://127.0.0.1:8786")


class TrackingSettings(Record):
    enabled: Switch = True
    uri: Text | None = Field(default=None, description="an MLflow tracking URI")
    experiment: Name = Field(default="osmhedge", description="a name")
    run_name: Name | None = Field(default=None, description="a name")
    register_as: Name | None = Field(default=None, description="a name")


class TrainerSettings(Record):
    """Those arguments of Lightning's Trainer that the solver leaves open."""

    accelerator: Literal["auto", "cpu", "gpu", "cuda"] = Field(default="auto", description="auto, cpu or gpu")
    devices: Literal["auto", 1] | tuple[Annotated[int, Field(ge=0)]] = Field(
        default=1, description="1, or one GPU's number as in [2]; parallel.scheduler uses several GPUs"
    )
    log_every_n_steps: int | None = Field(default=None, ge=1, description="a whole number, 1 or more")
    max_time: str | None = Field(default=None, pattern=r"^\d+(:\d+){3}$", description="DD:HH:MM:SS")
    profiler: Literal["simple", "advanced"] | None = Field(default=None, description="simple or advanced")
    detect_anomaly: Switch = False

    @property
    def device(self) -> str:
        """The value of the setting `device` that means the same as `accelerator` and `devices`."""
        is_numbered = isinstance(self.devices, tuple) and self.accelerator != "cpu"
        return f"cuda:{self.devices[0]}" if is_numbered else self.accelerator  # type: ignore[index]


class _File(Record):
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
    "trainer": TrainerSettings,
}
_GROUPS = ("market", "book", "solver", "hedge", "callbacks")
_OPTIONAL = ("trainer", "callbacks")
_CHANGE_NO_RESULT = (
    "inputs",
    "optimized_metric",
    "cache",
    "parallel",
    "tracking",
    "trainer",
    "callbacks",
    "user_keys",
)


@dataclass(frozen=True)
class Config:
    """Checked settings. The groups stay plain data, as they need the files or torch to be built."""

    inputs: str
    seed: int
    bounds: bool
    device: str
    optimized_metric: str
    grid: Grid
    cache: CacheSettings
    parallel: ParallelSettings
    tracking: TrackingSettings
    trainer: TrainerSettings
    market: dict[str, Any]
    book: dict[str, Any]
    solver: dict[str, Any]
    hedge: dict[str, Any]
    callbacks: dict[str, Any]
    user_keys: dict[str, Any]
    """The user's own keys, which other settings may refer to."""

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Config":
        """Check a composed config. An InputError names every fault."""
        known = [*_Scalars.model_fields, *_SECTIONS, *_GROUPS]
        user_keys = {key: value for key, value in values.items() if key not in known}
        fields, faults = _Scalars.examine(
            {key: values[key] for key in _Scalars.model_fields if key in values}
        )
        faults += [
            f"unknown setting {show(key)}; {choices(key, known)}" for key in user_keys if _is_slip(key, known)
        ]
        for name in (*_SECTIONS, *_GROUPS):
            try:
                entries = values.get(name) or ({} if name in _OPTIONAL else values.get(name))
                if not isinstance(entries, dict):
                    raise InputError(f"{name} is {show(entries)}; expected settings, as in {name}.KEY=VALUE")
                fields[name] = section(_SECTIONS[name], name, entries) if name in _SECTIONS else entries
            except InputError as error:
                faults += error.faults
        if faults:
            raise InputError(*faults)
        if (device := fields["trainer"].device) != "auto":
            if fields["device"] not in ("auto", device):
                raise InputError(
                    f"device is {fields['device']} and trainer chooses {device}; set one of them"
                )
            fields["device"] = device
        fields.setdefault("optimized_metric", _Scalars.model_fields["optimized_metric"].default)
        return cls(**fields, user_keys=user_keys)

    def shareable(self) -> dict[str, Any]:
        """The settings that determine results. The others may hold a server's address and password."""
        kept = {key: v for key, v in vars(self).items() if key not in _CHANGE_NO_RESULT}
        return {key: v.model_dump() if isinstance(v, Record) else v for key, v in kept.items()}


def _is_slip(key: object, known: Sequence[str]) -> bool:
    """Whether the key is about one letter from a setting, and so a typing error and not a user's key."""
    return bool(
        get_close_matches(str(key)[:100], [x for x in known if abs(len(x) - len(str(key))) < 2], 1, 0.75)
    )


def section(kind: type[Record], name: str, entries: Mapping[str, Any]) -> Any:
    """Check the section `name` against the record `kind`. A fault names its key as an override would."""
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
