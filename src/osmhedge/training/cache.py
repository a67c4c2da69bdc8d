"""Trained trades, and the finished dates of those in progress, by a hash of all that determines them."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import safetensors.numpy
import safetensors.torch
import torch

from osmhedge.pricing.record import Tensors
from osmhedge.runtime import source

_PREFIX = "networks-"


def key_of(*determinants: object) -> str:
    """A key for work that these things, the source code and torch's version determine."""
    return hashlib.sha256(repr((source.TRAINING, torch.__version__, determinants)).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Entry:
    key: str
    description: str
    complete: bool
    dates: int
    """The dates that an unfinished training has saved."""
    size: int
    """The size of its files, in bytes."""
    modified: datetime


@dataclass(frozen=True)
class Cache:
    """A folder that any number of processes may share.

    Equal keys mean equal contents, so writers never conflict. A file that is damaged counts as missing, and
    one that cannot be written costs only the time to compute it again.
    """

    folder: Path

    @property
    def of_remote_gpus(self) -> "Cache":
        """The cache for work that is keyed on this machine's CPU, and done on the GPUs of others."""
        return Cache(Path(self.folder) / "remote-gpus")

    def entries(self) -> list[Entry]:
        entries = []
        for home in self._homes():
            cache = Cache(home.parent)
            with suppress(OSError, ValueError):
                key, stats = home.name.removeprefix(_PREFIX), [file.stat() for file in home.iterdir()]
                modified = datetime.fromtimestamp(max(stat.st_mtime for stat in stats))
                description = (self._read(home / "description") or b"").decode()
                size = sum(stat.st_size for stat in stats)
                entries.append(
                    Entry(key, description, cache.is_complete(key), cache.dates_done(key), size, modified)
                )
        return sorted(entries, key=lambda entry: entry.modified)

    def clear(self) -> int:
        """Delete every entry, and nothing else in the folder. Returns how many there were."""
        homes = self._homes()
        for home in homes:
            shutil.rmtree(home, ignore_errors=True)
        return len(homes)

    def forget(self, key: str) -> None:
        shutil.rmtree(self._home(key), ignore_errors=True)

    def describe(self, key: str, description: str) -> None:
        self._write(self._home(key) / "description", description.encode())

    def is_complete(self, key: str) -> bool:
        return (self._home(key) / "records").is_file()

    def records(self, key: str) -> list[bytes] | None:
        if (data := self._read(self._home(key) / "records")) is None:
            return None
        sizes, _, data = data.partition(b"\n")
        records = []
        for size in json.loads(sizes):
            records.append(data[:size])
            data = data[size:]
        return records

    def keep_records(self, key: str, records: Sequence[bytes]) -> None:
        sizes = json.dumps([len(record) for record in records]).encode()
        if self._write(self._home(key) / "records", b"".join([sizes, b"\n", *records])):
            for file in self._home(key).glob("date-*"):
                file.unlink(missing_ok=True)

    def dates(self, key: str) -> list[Tensors]:
        """The results of the dates that were finished, up to the first that is missing."""
        done: list[Tensors] = []
        while (data := self._read(self._home(key) / f"date-{len(done)}")) is not None:
            # Copies are aligned as the originals were. Unaligned data can round differently.
            done.append({name: tensor.clone() for name, tensor in safetensors.torch.load(data).items()})
        return done

    def keep_date(self, key: str, index: int, result: Tensors) -> None:
        arrays = {name: tensor.numpy() for name, tensor in result.items()}  # These save faster than tensors.
        self._write(self._home(key) / f"date-{index}", safetensors.numpy.save(arrays))

    def dates_done(self, key: str) -> int:
        try:
            return sum(name.startswith("date-") for name in os.listdir(self._home(key)))  # noqa: PTH208
        except OSError:
            return 0

    def _homes(self) -> list[Path]:
        folders = (Path(self.folder), self.of_remote_gpus.folder)
        return [home for folder in folders for home in folder.glob(_PREFIX + "[0-9a-f]" * 32)]

    def _home(self, key: str) -> Path:
        return Path(self.folder) / f"{_PREFIX}{key}"

    def _read(self, path: Path) -> bytes | None:
        try:
            data = path.read_bytes()
        except OSError:
            return None
        return data[32:] if hashlib.sha256(data[32:]).digest() == data[:32] else None

    def _write(self, path: Path, data: bytes) -> bool:
        draft = path.with_name(f".{uuid.uuid4().hex}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(data).digest() + data)
            draft.replace(path)
        except OSError:
            with suppress(OSError):
                draft.unlink()
            return False
        return True
