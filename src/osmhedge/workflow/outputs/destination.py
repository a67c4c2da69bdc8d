"""A folder for a command's results, in which no file of the user's is lost.

The folder's record, `.osmhedge.json`, has the checksum of each file that osmhedge wrote there. A command
replaces or deletes a file only if it still has that checksum, or with `force`, and never one of its inputs.
"""

import hashlib
import json
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from osmhedge.inputs.atomic import atomic_folder
from osmhedge.inputs.errors import InputError
from osmhedge.workflow.outputs.kinds import Kind

RECORD = ".osmhedge.json"


class _Entry(NamedTuple):
    command: str
    sha256: str


@dataclass(frozen=True)
class Destination:
    """New results of `kind` supersede all the earlier ones of that kind in `folder`, and no others."""

    folder: Path
    kind: Kind
    names: Collection[str]
    """The files that the command may write. They are checked before it starts its work."""
    inputs: Collection[Path] = ()
    force: bool | None = False
    """Whether files that osmhedge did not write may be replaced. It is None if there is no --force."""
    is_shared: bool = False
    """Whether the folder is one of the user's, in which the command only places a few files."""

    def check(self) -> None:
        """Raise InputError, naming the files, if writing would lose any."""
        self._superseded(self.names)

    @contextmanager
    def draft(self) -> Iterator[Path]:
        """Yield an empty folder to fill, whose files take the place of the earlier results at the end."""
        self.check()
        with atomic_folder(self.folder, self._settle, in_place=self.is_shared) as draft:
            yield draft

    def clear(self) -> None:
        """Delete the earlier results, and the folder too if they were all that it held."""
        if self.folder.is_dir():
            with self.draft():
                pass
            with suppress(OSError):
                self.folder.rmdir()

    def _settle(self, draft: Path) -> list[str]:
        """Check again, as files may have changed meanwhile. Write the record, and name the stale files."""
        written = {
            file.relative_to(draft).as_posix(): _Entry(self.kind.name, _digest(file))
            for file in sorted(draft.rglob("*"))
            if file.is_file()
        }
        record, stale = self._superseded(written)
        if record := {name: entry for name, entry in record.items() if name not in stale} | written:
            (draft / RECORD).write_text(json.dumps(record, indent=1, sort_keys=True), encoding="utf-8")
        return [*stale, RECORD]

    def _superseded(self, names: Collection[str]) -> tuple[dict[str, _Entry], set[str]]:
        """The record of the files that are there, and those among them that the new results leave stale."""
        record, inputs = self._record(), {_identity(path) for path in self.inputs} - {None}
        replaced = [name for name in names if os.path.lexists(self.folder / name)]
        if read := [name for name in replaced if _identity(self.folder / name) in inputs]:
            raise InputError(
                f"The results would replace {self._listed(read)}, which this command reads. "
                "Write them to another place."
            )
        stale = {
            name
            for name, entry in record.items()
            if entry.command == self.kind.name and _identity(self.folder / name) not in inputs
        }
        foreign = [name for name in replaced if name not in record]
        edited = [
            name
            for name in sorted({*replaced, *stale} - {*foreign})
            if _digest(self.folder / name) != record[name].sha256
        ]
        if (foreign or edited) and not self.force:
            raise self._refusal(foreign, edited)
        return record, stale

    def _record(self) -> dict[str, _Entry]:
        record: dict[str, _Entry] = {}
        if os.path.lexists(path := self.folder / RECORD):
            try:
                record = {name: _Entry(*entry) for name, entry in json.loads(path.read_bytes()).items()}
            except (OSError, ValueError, TypeError, AttributeError):
                if not self.force:
                    raise self._refusal([], [RECORD]) from None
        if all(entry.command != self.kind.name for entry in record.values()):
            for name in self.kind.unrecorded(self.folder):
                record.setdefault(name, _Entry(self.kind.name, _digest(self.folder / name)))
        return {
            name: entry
            for name, entry in record.items()
            if not Path(name).is_absolute()
            and ".." not in Path(name).parts
            and (self.folder / name).is_file()
        }

    def _refusal(self, foreign: Collection[str], edited: Collection[str]) -> InputError:
        causes = {
            "osmhedge has no record of writing {}.": foreign,
            "Since osmhedge wrote there, {} changed.": edited,
        }
        remedy = "Move such files away"
        remedy += "." if self.force is None else ", write to another place, or give --force to replace them."
        return InputError(
            "Nothing was written, as these files would be lost.",
            *(cause.format(self._listed(names)) for cause, names in causes.items() if names),
            remedy,
        )

    def _listed(self, names: Collection[str]) -> str:
        return ", ".join(str(self.folder / name) for name in names)


def _digest(path: Path) -> str:
    with suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return ""


def _identity(path: Path) -> tuple[int, int] | None:
    """A file's device and inode, which are the same through any link and in any letter case."""
    with suppress(OSError):
        status = path.stat()
        return status.st_dev, status.st_ino
    return None
