"""Writing files so that none is ever seen half written, and a failure leaves the earlier ones."""

import glob
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from osmhedge.inputs.errors import InputError

_SUFFIX = ".osmhedge-partial"
_IN_USE = ".osmhedge-lock"
"""The file in a workspace that its process keeps locked. The lock ends when the process does."""
_NOT_LOCKED = (OSError, NotImplementedError)
"""What filelock raises if another process has the lock, or if the file system has no locks."""


@contextmanager
def atomic_file(path: str | Path) -> Iterator[Path]:
    """Yield a path to write to, which replaces the file `path` if the block succeeds."""
    target = Path(path).resolve()
    if target.is_dir():
        raise InputError(f"{path} is a folder; expected the path of a file to write")
    with workspace(target.parent, target) as home:
        draft = home / target.name
        yield draft
        _flush(draft)
        with suppress(OSError):
            shutil.copymode(target, draft)
        draft.replace(target)


@contextmanager
def atomic_folder(
    path: str | Path, settle: Callable[[Path], Iterable[str]] = lambda draft: (), in_place: bool = False
) -> Iterator[Path]:
    """Yield an empty folder to fill, whose contents move into the folder `path` if the block succeeds.

    Files already there are kept, unless the block wrote one of the same name or `settle` names them as stale.
    `settle` is called with the filled folder just before the move, while no other writer can change `path`.
    The draft stands beside `path`, or inside it with `in_place` or where nothing can be written beside it.

    JSON files move last and stale files are deleted after them. A manifest such as model.json therefore names
    only files that exist, wherever the move is cut short.
    """
    target = Path(path).resolve()
    if target.exists() and not target.is_dir():
        raise InputError(f"{path} is a file; expected a folder to write to")
    has_no_sibling = target.is_dir() and (os.path.ismount(target) or not os.access(target.parent, os.W_OK))
    with workspace(target if has_no_sibling or in_place else target.parent, target) as home:
        draft = home / "draft"
        draft.mkdir()
        yield draft
        for entry in draft.rglob("*"):
            _flush(entry)
        with _one_writer():
            _check_kinds(draft, target)
            stale = {part for name in map(Path, settle(draft)) for part in (name, *name.parents[:-1])}
            stale = {name for name in stale if not (draft / name).exists()}
            _move(draft, target)
            for old in sorted((target / name for name in stale), reverse=True):
                with suppress(OSError):  # A folder that still holds a file of the user's stays.
                    old.rmdir() if old.is_dir() else old.unlink()


@contextmanager
def workspace(home: Path, target: Path) -> Iterator[Path]:
    """Yield a hidden folder in `home` for drafts of `target`, after clearing those of dead processes."""
    prefix = f".{target.name[:50]}."
    with ExitStack() as stack:
        try:
            home.mkdir(parents=True, exist_ok=True)
            with _one_writer():
                for leftover in home.glob(f"{glob.escape(prefix)}*{_SUFFIX}"):
                    with suppress(*_NOT_LOCKED), FileLock(leftover / _IN_USE, timeout=0):
                        shutil.rmtree(leftover)
                folder = Path(tempfile.mkdtemp(_SUFFIX, prefix, home))
                stack.callback(shutil.rmtree, folder, ignore_errors=True)
                with suppress(*_NOT_LOCKED):
                    stack.enter_context(FileLock(folder / _IN_USE))
        except (PermissionError, NotADirectoryError, FileExistsError) as error:
            raise InputError(f"{target} cannot be written: {error.strerror} ({error.filename})") from None
        yield folder


def _one_writer() -> FileLock:
    """The lock under which a user's processes take turns to change folders. It is kept apart from results."""
    user = os.getuid() if hasattr(os, "getuid") else ""
    return FileLock(Path(tempfile.gettempdir(), f"osmhedge-{user}.lock"))


def _flush(path: Path) -> None:
    """Force a file to the disk. Some file systems report a full disk only now."""
    if path.is_file():
        with path.open("rb+" if os.name == "nt" else "rb") as file:
            os.fsync(file.fileno())


def _check_kinds(draft: Path, target: Path) -> None:
    for new in draft.rglob("*"):
        old = target / new.relative_to(draft)
        if old.exists() and old.is_dir() != new.is_dir():
            kind = "folder" if new.is_dir() else "file"
            raise InputError(f"{old} is in the way of a {kind} of that name; move it, or write elsewhere")


def _move(draft: Path, target: Path) -> None:
    """Rename a file or a new folder in one step, and merge a folder into one that exists."""
    if not target.is_dir():
        draft.replace(target)
        return
    for entry in sorted(draft.iterdir(), key=lambda entry: entry.suffix == ".json"):
        _move(entry, target / entry.name)
