"""Which conf/ a command composes: that of the project in which it runs, or else the package's."""

import sys
from dataclasses import dataclass
from pathlib import Path

from osmhedge.inputs.errors import InputError
from osmhedge.workflow.settings.bundle import BUNDLE


@dataclass(frozen=True)
class Project:
    root: Path = BUNDLE
    """The folder that holds conf/. The paths of the book and the market in conf/ are relative to it."""
    config_dir: Path | None = None
    """Hydra's --config-dir: a folder of configs that is searched first."""
    config_name: str = "config"

    @classmethod
    def here(cls, config_dir: Path | None = None, config_name: str = "config") -> "Project":
        """The project that the working directory is in. Its own modules become importable."""
        if config_dir is not None and not config_dir.is_dir():
            raise InputError(f"--config-dir is {config_dir}; expected a folder of configs")
        root = next(filter(_is_project, (Path.cwd(), *Path.cwd().parents)), BUNDLE)
        project = cls(root, config_dir and config_dir.resolve(), config_name.removesuffix(".yaml"))
        project.make_importable()
        return project

    def make_importable(self) -> None:
        """Let a `_target_` name a module in the project's folder, or in its pipeline/."""
        folders = () if self.root == BUNDLE else (self.root, self.root / "pipeline")
        sys.path += [str(folder) for folder in folders if str(folder) not in sys.path]

    def locate(self, path: str) -> str:
        """A path of conf/, as seen from the working directory."""
        is_here = self.root == Path.cwd() and self.root != BUNDLE
        return path if is_here else str(self.root / path)


def _is_project(folder: Path) -> bool:
    """Whether the folder has conf/ and a stage that runs osmhedge. Other tools use the same layout."""
    scripts = folder.glob("pipeline/*.py") if (folder / "conf").is_dir() else ()
    return any(b"osmhedge.pipeline" in script.read_bytes() for script in scripts)
