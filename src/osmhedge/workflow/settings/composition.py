"""Hydra's composition of conf/ with overrides, and its errors in plain words."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any, cast

import hydra
import yaml
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.object_type import ObjectType
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from osmhedge.inputs.errors import InputError, choices, show
from osmhedge.workflow.settings.project import Project
from osmhedge.workflow.settings.schema import flattened

_ERRORS = (HydraException, OmegaConfBaseException, RecursionError, ValueError, yaml.YAMLError)


@dataclass(frozen=True)
class Composition:
    """One job's config, as Hydra composed it."""

    job: DictConfig
    """The job's settings, with their interpolations."""
    hydra: DictConfig
    """Hydra's own settings."""
    values: dict[str, Any]
    """The job's settings as plain data, with the interpolations resolved."""

    @property
    def overrides(self) -> list[str]:
        """The job's overrides as they were typed. Reading them from Hydra's list would resolve any ${...}."""
        return cast(list[str], OmegaConf.to_container(self.hydra.overrides.task))

    @contextmanager
    def as_current(self) -> Iterator[DictConfig]:
        """Make this the job that `HydraConfig.get()` and ${hydra:...} refer to. Yields all its config."""
        whole: Any = OmegaConf.merge({"hydra": OmegaConf.to_container(self.hydra)}, self.job)
        holder = HydraConfig.instance()
        callers, holder.cfg = holder.cfg, whole
        try:
            yield whole
        finally:
            holder.cfg = callers

    def shown(self, part: str, resolve: bool) -> str:
        """What Hydra's `--cfg` prints for `job`, `hydra` or `all`, with or without its `--resolve`."""
        with self.as_current() as whole:
            if resolve and part != "job":
                OmegaConf.resolve(whole.hydra)
        hydra_part = to_yaml({"hydra": whole.hydra}) * (part != "job")
        return hydra_part + to_yaml(self.values if resolve else self.job) * (part != "hydra")


@contextmanager
def hydra_session(project: Project) -> Iterator[Any]:
    """Start Hydra on the project's configs. A Hydra that the caller has running is restored afterwards."""
    callers = GlobalHydra.instance().hydra, HydraConfig.instance().cfg
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(project.root / "conf"), job_name="osmhedge", version_base="1.3"):
            session: Any = GlobalHydra.instance().hydra
            if project.config_dir is not None:
                path = session.config_loader.get_search_path()
                path.prepend("command-line", f"file://{project.config_dir}", SearchPathQuery(provider="main"))
                session.config_loader.repository.initialize_sources(path)
            yield session
    finally:
        GlobalHydra.instance().hydra, HydraConfig.instance().cfg = callers


def compose(
    overrides: Sequence[str] = (),
    project: Project = Project(),
    out: Path | None = None,
    params: Path | None = None,
) -> Composition:
    """Compose one job's config. Its results go to the folder `out`, or else to `hydra.run.dir`.

    The file `params` holds a composed config. It is used in place of conf/, unless an override names a group.
    """
    parsed = parse(overrides)
    if sweeps := [override.input_line for override in parsed if override.is_sweep_override()]:
        hint = "use `osmhedge sweep` to run each, or brackets for a list, as in hedge.rebalances=[10,100]"
        raise InputError(*(f"The override {show(line)} has several values; {hint}" for line in sweeps))
    with hydra_session(project) as session:
        name, groups = project.config_name, _groups(session)
        if params is not None and not any(override.key_or_group in groups for override in parsed):
            ConfigStore.instance().store(name := "osmhedge_params", _load(params))
        try:
            whole: Any = hydra.compose(name, list(overrides), return_hydra_config=True)
            HydraConfig.instance().cfg = whole
            if whole.hydra.job.chdir:
                raise InputError("hydra.job.chdir is true; expected false, as paths start where you are")
            whole.hydra.runtime.output_dir = escaped(Path(out or whole.hydra.run.dir).absolute())
            job = OmegaConf.masked_copy(whole, [str(key) for key in whole if key != "hydra"])
            return Composition(job, whole.hydra, resolved(job))
        except InputError:
            raise
        except _ERRORS as error:
            faults = list(_unknown_options(parsed, groups)) or list(_unknown_keys(parsed, groups, name))
            raise InputError(*(faults or [f"The overrides cannot be applied: {reason(error)}"])) from None


def parse(overrides: Sequence[str], session: Any = None) -> list[Override]:
    """Parse the overrides. A glob among them needs a `hydra_session`, to list the options of its group."""
    parser, parsed, faults = OverridesParser.create(session and session.config_loader), [], []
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


def key_of(override: str) -> str:
    """The key that an override sets, adds or deletes."""
    return override.partition("=")[0].strip().lstrip("+~")


def escaped(path: str | Path) -> str:
    """The path with a backslash before each ${...}, which Hydra would otherwise expand."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", str(path))


def resolved(config: DictConfig) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def read_params(path: Path) -> dict[str, Any]:
    """A composed config from a file, as it is written there."""
    return cast(dict[str, Any], OmegaConf.to_container(_load(path)))


def _load(path: Path) -> DictConfig:
    """Read a config with OmegaConf, which takes 1e-3 for a number. PyYAML takes it for text."""
    try:
        config = OmegaConf.load(path)
        if not isinstance(config, DictConfig):
            raise ValueError("expected settings, and found a list")
        return config
    except (*_ERRORS, OSError) as error:
        raise InputError(f"{path} cannot be read: {' '.join(str(error).split())}") from None


def to_yaml(values: dict[str, Any] | DictConfig) -> str:
    """The settings as text, in the form in which `dvc exp run` writes params.yaml."""
    return OmegaConf.to_yaml(values)


def _groups(session: Any) -> dict[str, list[str]]:
    """The options of each config group. The loader's own listing would copy all the configs for each."""
    options = session.config_loader.repository.get_group_options
    return {name: options(name) for name in options("", ObjectType.GROUP) if name != "hydra"}


def _unknown_options(overrides: Sequence[Override], groups: dict[str, list[str]]) -> Iterator[str]:
    for override in overrides:
        options, value = groups.get(override.key_or_group), override.value()
        if options and value not in options:
            yield f"{override.key_or_group} is {show(value)}; {choices(value, options)}"


def _unknown_keys(overrides: Sequence[Override], groups: dict[str, list[str]], name: str) -> Iterator[str]:
    try:
        chosen = [str(override.input_line) for override in overrides if override.key_or_group in groups]
        keys = list(flattened(cast(dict[str, Any], OmegaConf.to_container(hydra.compose(name, chosen)))))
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
    """Suggest the nearest known key. If none is near, list the keys of the same section."""
    misplaced = [known for known in keys if known.rpartition(".")[2] == key.rpartition(".")[2]]
    nearest = misplaced or get_close_matches(key[:100], keys, n=1)
    if nearest:
        return f"did you mean {nearest[0]!r}?"
    siblings = [known for known in keys if known.startswith(f"{key.partition('.')[0]}.")]
    return choices(key, siblings or dict.fromkeys(known.partition(".")[0] for known in keys))


def reason(error: Exception) -> str:
    """An error of Hydra or OmegaConf in one line."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    for plugin, extra in (("launcher/submitit", "slurm"), ("sweeper/optuna", "optuna")):
        if f"Could not find 'hydra/{plugin}" in str(error):
            return f"{lines[0]}. Install osmhedge with its `{extra}` extra."
    if isinstance(error, MissingConfigException) and error.options:
        return f"{lines[0]}; {choices(str(error.missing_cfg_file).rpartition('/')[2], error.options)}"
    cause = str(error.__cause__ or "").strip().splitlines()
    key = getattr(error, "full_key", None)
    return ": ".join([*([key] if key else []), lines[0].rstrip("."), *cause[:1]])
