"""Digests of the package's own source, which tell one state of the code from another."""

import hashlib
from collections.abc import Collection
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]

ABOVE_TRAINING = (
    "__main__",
    "cli",
    "pipeline",
    "workflow",
    "report",
    "files",
    "reference",
    "hedging",
    "risks",
)
"""The layers that training may not import. All other source, new code too, is part of the cache's keys."""


def digest(without: Collection[str] = (), package: Path = PACKAGE) -> str:
    """Hash the names and contents of the source files on disk, but for the top-level names in `without`."""
    total = hashlib.sha256()
    for parts in sorted(file.relative_to(package).parts for file in package.rglob("*") if file.is_file()):
        # A wheel has the bundle and a checkout has not. Dots begin the files of editors and file managers.
        is_source = parts[0] != "bundle" and not any(part.startswith((".", "__pycache__")) for part in parts)
        if is_source and parts[0].removesuffix(".py") not in without:
            data = package.joinpath(*parts).read_bytes()
            total.update(repr((parts, len(data))).encode() + data)
    return total.hexdigest()


# These are taken on import, since a process that outlives an upgrade runs the code that it has loaded.
LOADED = digest()
TRAINING = digest(ABOVE_TRAINING)
