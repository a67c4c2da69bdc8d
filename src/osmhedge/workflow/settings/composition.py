"""Hydra's composition of conf/ with overrides, and its errors in plain words."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any, cast

import hydra
import yaml
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from osmhedge.inputs.errors import InputError, choices, show
from osmhedge.workflow.settings.bundle import BUNDLE
from osmhedge.workflow.settings.schema import flattened

CONF = BUNDLE / "conf"

_ERRORS = (HydraException, OmegaConfBaseException, RecursionError, ValueError)


@contextmanager
def hydra_session(conf: Path = CONF) -> Iterator[Any]:
    """Hydra over `conf`, whatever Hydra the caller has running."""
    callers = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(conf), job_name="osmhedge", version_base="1.3"):
            yield GlobalHydra.instance().hydra
    finally:
        GlobalHydra.instance().hydra = callers


def compose(overrides: Sequence[str] = (), conf: Path = CONF) -> dict[str, Any]:
    """The config as plain data, with its interpolations resolved."""
    parsed = parse(overrides)
    if sweeps := [override.input_line for override in parsed if override.is_sweep_override()]:
        hint = "use `osmhedge sweep` to run each, or brackets for a list, as in hedge.rebalances=[10,100]"
        raise InputError(*(f"The override {show(line)} has several values; {hint}" for line in sweeps))
    with hydra_session(conf):
        try:
            return resolved(hydra.compose("config", list(overrides)))
        except _ERRORS as error:
            faults = list(_unknown_options(parsed, conf)) or list(_unknown_keys(parsed, conf))
            raise InputError(*(faults or [f"The overrides cannot be applied: {reason(error)}"])) from None


def parse(overrides: Sequence[str]) -> list[Override]:
    parser, parsed, faults = OverridesParser.create(), [], []
    for text in overrides:
        try:
            parsed += parser.parse_overrides([text])
        except _ERRORS:
            faults.append(
                f"The override {show(text)} cannot be read; expected KEY=VALUE, such as seed=1 or "
                "hedge.rebalances=[10,100]. Put text with special characters in quotes: \"KEY='a (b)'\""
            )
    if faults:
        raise InputError(*faults)
    return parsed


def resolved(config: DictConfig) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def read_params(path: Path) -> dict[str, Any]:
    """A composed config from a file. OmegaConf reads 1e-3 as a number, which PyYAML does not."""
    try:
        config = OmegaConf.load(path)
        if not isinstance(config, DictConfig):
            raise ValueError("expected settings, and found a list")
        return resolved(config)
    except (*_ERRORS, OSError, yaml.YAMLError) as error:
        raise InputError(f"{path} cannot be read: {' '.join(str(error).split())}") from None


def to_yaml(values: dict[str, Any]) -> str:
    """As `dvc exp run` writes params.yaml."""
    return OmegaConf.to_yaml(values)


def _groups(conf: Path) -> dict[str, list[str]]:
    folders = (folder for folder in sorted(conf.iterdir()) if folder.is_dir())
    return {folder.name: sorted(file.stem for file in folder.glob("*.yaml")) for folder in folders}


def _unknown_options(overrides: Sequence[Override], conf: Path) -> Iterator[str]:
    groups = _groups(conf)
    for override in overrides:
        options, value = groups.get(override.key_or_group), override.value()
        if options and value not in options:
            yield f"{override.key_or_group} is {show(value)}; {choices(value, options)}"


def _unknown_keys(overrides: Sequence[Override], conf: Path) -> Iterator[str]:
    groups = _groups(conf)
    try:
        chosen = [str(override.input_line) for override in overrides if override.key_or_group in groups]
        keys = list(flattened(resolved(hydra.compose("config", chosen))))
    except _ERRORS:
        return
    for override in overrides:
        key = override.key_or_group
        is_known = key in groups or any(
            f"{known}.".startswith(f"{key}.") or key.startswith(f"{known}.") for known in keys
        )
        if not (is_known or override.is_add() or override.is_force_add() or override.is_hydra_override()):
            hint = _hint(key, [*keys, *groups])
            yield f"The override {show(override.input_line)} has an unknown key; {hint}"


def _hint(key: str, keys: Sequence[str]) -> str:
    """The keys of the section that was meant, and the nearest key of all."""
    misplaced = [known for known in keys if known.rpartition(".")[2] == key.rpartition(".")[2]]
    nearest = misplaced or get_close_matches(key[:100], keys, n=1)
    if nearest:
        return f"did you mean {nearest[0]!r}?"
    siblings = [known for known in keys if known.startswith(f"{key.partition('.')[0]}.")]
    return choices(key, siblings or dict.fromkeys(known.partition(".")[0] for known in keys))


def reason(error: Exception) -> str:
    lines = str(error).strip().splitlines() or [type(error).__name__]
    if isinstance(error, MissingConfigException) and error.options:
        return f"{lines[0]}; {choices(str(error.missing_cfg_file).rpartition('/')[2], error.options)}"
    cause = str(error.__cause__ or "").strip().splitlines()
    key = getattr(error, "full_key", None)
    return ": ".join([*([key] if key else []), lines[0].rstrip("."), *cause[:1]])
