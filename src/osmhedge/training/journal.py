"""How the losses of a job reach the caller's logger, from whichever process trains it.

A job appends its entries to a file, which the caller reads as it grows. The job also returns them, as a
worker on another machine has no such file.
"""

import json
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from osmhedge.runtime.jobs import repeatedly

Entry = tuple[int, dict[str, float]]
"""An optimiser step's number, and what was logged at it."""


class Logger(Protocol):
    """The part of a Lightning logger that takes the losses."""

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None: ...

    def save(self) -> None: ...


@dataclass
class Journal:
    """What a job writes its entries to."""

    path: Path
    entries: list[Entry] = field(default_factory=list)

    def add(self, step: int, metrics: Mapping[str, float]) -> None:
        self.entries.append((step, dict(metrics)))
        with suppress(OSError), self.path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(self.entries[-1]) + "\n")


@dataclass
class Relay:
    """The caller's reader. It gives `logger` each entry once, with the job's label before each key."""

    path: Path
    label: str
    logger: Logger
    _bytes_read: int = 0
    _passed_on: int = 0

    def catch_up(self) -> None:
        try:
            with self.path.open("rb") as file:
                file.seek(self._bytes_read)
                whole_lines = [line for line in file if line.endswith(b"\n")]
        except OSError:
            return
        self._bytes_read += sum(map(len, whole_lines))
        self._pass_on([json.loads(line) for line in whole_lines])

    def finish(self, all_entries: Sequence[Entry]) -> None:
        self._pass_on(all_entries[self._passed_on :])

    def _pass_on(self, entries: Sequence[Entry]) -> None:
        for step, metrics in entries:
            self.logger.log_metrics({f"{self.label}/{key}": value for key, value in metrics.items()}, step)
        self._passed_on += len(entries)
        if entries:
            self.logger.save()


@contextmanager
def relaying(relays: Mapping[str, Relay]) -> Iterator[Callable[[str, Sequence[Entry]], None]]:
    """Keep the relays up to date during the block. It yields a function that finishes one, by its key."""
    running, lock = dict(relays), threading.Lock()

    def catch_up() -> None:
        with lock:
            for relay in running.values():
                relay.catch_up()

    def finish(key: str, all_entries: Sequence[Entry]) -> None:
        with lock:
            if relay := running.pop(key, None):
                relay.finish(all_entries)

    with repeatedly(catch_up, 2):
        yield finish
