"""Writes that happen whole or not at all."""

import ctypes
import glob
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from osmhedge.inputs.errors import InputError

_SUFFIX = ".osmhedge-partial"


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
    """Yield an empty folder to fill, whose contents appear in the folder `path` if the block succeeds.

    Files already there are kept, unless the block wrote one of the same name or `settle` names them as stale.
    That is called with the filled folder at the last moment, while no other writer can change `path`.

    On Linux the whole folder changes in one step. Where that cannot be done, or would disturb someone (it is
    the working directory, or holds unrelated folders), or with `in_place`, the finished entries are renamed
    into it one by one.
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
        with _locked(target.parent):
            _check_kinds(draft, target)
            stale = {
                target / part for name in map(Path, settle(draft)) for part in (name, *name.parents[:-1])
            }
            _publish(draft, target, stale)


@contextmanager
def workspace(home: Path, target: Path) -> Iterator[Path]:
    """A hidden folder in `home`, locked while in use, so that those of killed processes can be cleared."""
    prefix = f".{target.name[:50]}."
    with ExitStack() as stack:
        try:
            home.mkdir(parents=True, exist_ok=True)
            with _locked(home):
                for leftover in home.glob(f"{glob.escape(prefix)}*{_SUFFIX}"):
                    with _locked(leftover, wait=False) as abandoned:
                        if abandoned:
                            shutil.rmtree(leftover, ignore_errors=True)
                own = Path(tempfile.mkdtemp(_SUFFIX, prefix, home))
                stack.enter_context(_locked(own))
        except (PermissionError, NotADirectoryError, FileExistsError) as error:
            raise InputError(f"{target} cannot be written: {error.strerror} ({error.filename})") from None
        stack.callback(shutil.rmtree, own, ignore_errors=True)
        yield own


@contextmanager
def _locked(folder: Path, wait: bool = True) -> Iterator[bool]:
    """Hold the system's lock on a folder, which dies with the process. Yields whether it was obtained."""
    with ExitStack() as stack:
        obtained = False
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
                # Closing alone would leave the lock with any process that was forked meanwhile.
                stack.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)
                obtained = True
        yield obtained


def _flush(path: Path) -> None:
    """Some file systems report a full disk only now."""
    if path.is_file():
        with path.open("rb+" if sys.platform == "win32" else "rb") as file:
            os.fsync(file.fileno())


def _check_kinds(draft: Path, target: Path) -> None:
    for new in draft.rglob("*"):
        old = target / new.relative_to(draft)
        if old.exists() and old.is_dir() != new.is_dir():
            kind = "folder" if new.is_dir() else "file"
            raise InputError(f"{old} is in the way of a {kind} of that name; move it, or write elsewhere")


def _publish(draft: Path, target: Path, stale: set[Path]) -> None:
    if not target.is_dir() or not draft.is_dir():
        draft.replace(target)
        return
    entries = sorted(draft.iterdir())
    stale = {old for old in stale if old.is_relative_to(target)}
    if not _swap(draft, target, stale):
        for old in target.iterdir():
            if not (draft / old.name).exists():
                _remove_stale(old, stale)
        for new in entries:
            _publish(new, target / new.name, stale)


def _remove_stale(old: Path, stale: set[Path]) -> None:
    for path in sorted((path for path in stale if path.is_relative_to(old)), reverse=True):
        with suppress(OSError):  # A folder that still holds a file of the user's stays.
            path.rmdir() if path.is_dir() else path.unlink()


def _swap(draft: Path, target: Path, stale: set[Path]) -> bool:
    """Exchange the folders in one step, the files to keep linked into the new one. False if it cannot."""
    if sys.platform != "linux" or target.is_symlink() or Path.cwd().is_relative_to(target):
        return False
    kept = list(_unrelated(target, draft, stale))
    if any((target / name).is_dir() for name in kept):
        return False
    with ExitStack() as undo:
        try:
            for name in kept:
                (draft / name).parent.mkdir(parents=True, exist_ok=True)
                os.link(target / name, draft / name, follow_symlinks=False)
                undo.callback((draft / name).unlink)
            shutil.copystat(target, draft)
            os.utime(draft)
            _exchange(draft, target)
        except (OSError, AttributeError):
            return False
        undo.pop_all()
    # `draft` is now the old folder. Rescue whatever was saved there since it was listed.
    for name in list(_unrelated(draft, target, {draft / old.relative_to(target) for old in stale})):
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        (draft / name).replace(target / name)
    return True


def _unrelated(old: Path, new: Path, stale: set[Path]) -> Iterator[Path]:
    """The entries under `old`, relative to it, that are not stale and that `new` does not replace."""
    for entry in old.iterdir():
        twin = new / entry.name
        if _is_folder(entry) and (twin.is_dir() or any(path.is_relative_to(entry) for path in stale)):
            yield from (entry.name / name for name in _unrelated(entry, twin, stale))
        elif entry.is_dir() or not (entry in stale or os.path.lexists(twin)):
            yield Path(entry.name)


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def _exchange(first: Path, second: Path) -> None:
    """Linux's renameat2. The C library may lack it (AttributeError), and so may the file system."""
    at_cwd, rename_exchange = -100, 2
    rename = ctypes.CDLL(None, use_errno=True).renameat2
    if rename(at_cwd, bytes(first), at_cwd, bytes(second), rename_exchange):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
