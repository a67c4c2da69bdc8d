"""How independent pieces of work are handed out and followed."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Protocol, TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")


class Mapper(Protocol):
    """Works like `map`, and gives the results in order. The function and the jobs must be picklable."""

    def __call__(self, function: Callable[[Job], Result], jobs: Iterable[Job], /) -> Iterator[Result]: ...


def serial(function: Callable[[Job], Result], jobs: Iterable[Job], /) -> Iterator[Result]:
    return map(function, jobs)


@contextmanager
def repeatedly(action: Callable[[], None], seconds: float) -> Iterator[None]:
    """Call `action` on a thread at this interval while the block runs, and once more after it."""
    finished = threading.Event()

    def repeat() -> None:
        while not finished.wait(seconds):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
        action()
