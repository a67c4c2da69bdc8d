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
"""For the log's file alone. The terminal has its own wording of the same things."""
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
def job_log(hydra: DictConfig, folder: Path) -> Iterator[None]:
    """Set up Python's logging as `hydra.job_logging` says. The job's files go to `folder`."""
    with logging_restored():
        folder.mkdir(parents=True, exist_ok=True)
        settings, home = resolved(hydra.job_logging), hydra.runtime.output_dir
        for handler in settings.get("handlers", {}).values():
            if (file := Path(handler.get("filename", ""))).is_relative_to(home):
                handler["filename"] = escaped(folder / file.relative_to(home))
        configure_log(OmegaConf.create(settings), hydra.verbose)
        LOG.handlers[1:] = [x for x in logging.getLogger().handlers if isinstance(x, logging.FileHandler)]
        LOG.info(without_password(f"Overrides: {' '.join(hydra.overrides.task)}"))
        try:
            yield
        except BaseException:
            LOG.exception("The job did not finish.")
            raise
        finally:
            del LOG.handlers[1:]


def write_configs(composition: Composition, folder: Path) -> None:
    """Hydra would write these at the start, over those of results that a failed run leaves in place."""
    hydra = composition.hydra
    (home := folder / ".hydra").mkdir()
    files = {"config": composition.job, "hydra": {"hydra": hydra}, "overrides": hydra.overrides.task}
    for name, content in files.items():
        (home / f"{name}.yaml").write_text(without_password(OmegaConf.to_yaml(content)), encoding="utf-8")
