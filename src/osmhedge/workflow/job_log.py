"""What Hydra keeps of each job: its configs in .hydra/, and its log."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hydra.core.utils import configure_log
from omegaconf import DictConfig, OmegaConf

from osmhedge.workflow.settings.composition import Composition, escaped, resolved

LOG = logging.getLogger("osmhedge.job")
"""This logger writes only to the job's file, because the command prints the same things itself."""
LOG.addHandler(logging.NullHandler())
LOG.setLevel(logging.INFO)
LOG.propagate = False


def without_password(text: str) -> str:
    return re.sub(r"://[^/\s]*@", "://", text)


@contextmanager
def logging_restored() -> Iterator[None]:
    """Undo what Hydra does to Python's logging, for a caller that goes on."""
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    try:
        yield
    finally:
        for handler in set(root.handlers) - set(handlers):
            handler.close()
        root.handlers[:] = handlers
        root.setLevel(level)


@contextmanager
def job_log(job: Composition, folder: Path) -> Iterator[None]:
    """Log the job to its file in `folder` during the block, with the error if it fails."""
    with logging_restored(), job.as_current():
        # Hydra's launchers have configured logging for a sweep's job, unless its process was spawned since.
        if not any(Path(handler.baseFilename).parent == folder for handler in _file_handlers()):
            _configure_logging(job.hydra, folder)
        LOG.handlers[1:] = _file_handlers()
        LOG.info(without_password(f"Overrides: {' '.join(job.overrides)}"))
        try:
            yield
        except BaseException:
            LOG.exception("The job did not finish.")
            raise
        finally:
            del LOG.handlers[1:]


def _configure_logging(hydra: DictConfig, folder: Path) -> None:
    """Set up Python's logging as `hydra.job_logging` says, but with the job's files in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    settings, home = resolved(hydra.job_logging), hydra.runtime.output_dir
    for handler in settings.get("handlers", {}).values():
        if (file := Path(handler.get("filename", ""))).is_relative_to(home):
            handler["filename"] = escaped(folder / file.relative_to(home))
    configure_log(OmegaConf.create(settings), hydra.verbose)


def _file_handlers() -> list[logging.FileHandler]:
    return [handler for handler in logging.getLogger().handlers if isinstance(handler, logging.FileHandler)]


def write_configs(composition: Composition, folder: Path) -> None:
    """Write .hydra/ with the results. Hydra would write it first, over that of results that may stay."""
    hydra = composition.hydra
    (home := folder / ".hydra").mkdir()
    files = {"config": composition.job, "hydra": {"hydra": hydra}, "overrides": composition.overrides}
    for name, content in files.items():
        (home / f"{name}.yaml").write_text(without_password(OmegaConf.to_yaml(content)), encoding="utf-8")
