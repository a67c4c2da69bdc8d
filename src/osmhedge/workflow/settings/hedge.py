"""The `hedge` section with its files read, and as a model remembers it. It does not import torch."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from osmhedge.files.books.instruments import read_instruments
from osmhedge.files.histories.history import Reading, read_history
from osmhedge.files.markets.market import read_market
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.inputs.errors import InputError, Notify, to_stderr
from osmhedge.inputs.market import Market
from osmhedge.workflow.settings.composition import key_of
from osmhedge.workflow.settings.schema import section

MARKET_SUFFIXES = (".yaml", ".yml", ".json")

_FILE = "hedge.json"
_NOT_FOR_TICKETS = {
    "paths",
    "exercise",
    "drift",
    "world",
    "world_jumps",
    "stress_paths",
    "replay_every",
    "replay_start",
}
_OPTION_KEYS = {"instruments", "instrument_strike", "instrument_maturity"}


def read_settings(entries: Mapping[str, Any], market: Market, notify: Notify = to_stderr) -> HedgeSettings:
    """Check the entries of the `hedge` section, and read the files that `instruments` and `world` name."""
    entries = dict(entries)
    if isinstance(entries.get("instruments"), str):
        entries["instruments"] = read_instruments(entries["instruments"], market, notify=notify)
    if isinstance(entries.get("world"), str):
        entries["world"] = _read_world(Path(entries["world"]), market, entries.get("world_jumps"), notify)
    return section(HedgeSettings, "hedge", entries)


def remember(settings: HedgeSettings, model: Path) -> None:
    """Keep a run's settings in its model's folder, for tickets."""
    (model / _FILE).write_text(settings.model_dump_json(indent=1, exclude=_NOT_FOR_TICKETS), encoding="utf-8")


def remembered(model: Path) -> dict[str, Any]:
    """The `hedge` settings that the run which made `model` had changed from the defaults.

    The model of a DVC pipeline must not depend on them, so they are read from the backtest beside it.
    """
    inside, beside = model / _FILE, model.resolve().parent / "backtest" / "backtest.json"
    path = inside if inside.is_file() or model.resolve().name != "model" else beside
    if not path.is_file():
        return {}
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        settings = HedgeSettings(**(stored if path == inside else stored["settings"]) | {"world": None})
    except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(
            f"{path} holds no usable hedge settings ({error}). Add hedge=default to do without them."
        ) from None
    return settings.model_dump(mode="json", exclude=_NOT_FOR_TICKETS, exclude_defaults=True)


def inherited(model: Path, overrides: Sequence[str]) -> dict[str, Any]:
    """Those of the `remembered` entries that the overrides leave standing."""
    keys = set(map(key_of, overrides))
    if keys & {"hedge", "experiment"}:
        return {}
    given = {key.split(".")[1] for key in keys if key.startswith("hedge.")}
    # Hedge options are either listed, or described by a strike and a maturity. One way replaces the other.
    given |= _OPTION_KEYS if "instruments" in given else {"instruments"} if given & _OPTION_KEYS else set()
    return {key: value for key, value in remembered(model).items() if key not in given}


def _read_world(path: Path, market: Market, jumps: Any, notify: Notify) -> Any:
    if path.suffix.casefold() in MARKET_SUFFIXES:
        return read_market(path, notify=notify)
    reading = Reading(jumps=jumps, option="hedge.world_jumps=")
    with suppress(InputError):
        return read_history(path, market.names, reading, notify=notify)
    # The history may lack assets that the book does not use. `HedgeSettings.check` asks for the others.
    closes = read_history(path, None, reading, notify=notify)
    return closes[[name for name in closes if name in market.names] or list(closes)]
