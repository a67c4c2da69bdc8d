"""How independent pieces of work are handed out."""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")


class Mapper(Protocol):
    """Like the built-in `map`, results in order. The function and the jobs must be picklable."""

    def __call__(self, function: Callable[[Job], Result], jobs: Iterable[Job], /) -> Iterator[Result]: ...


def serial(function: Callable[[Job], Result], jobs: Iterable[Job], /) -> Iterator[Result]:
    return map(function, jobs)
