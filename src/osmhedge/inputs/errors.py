"""The error that bad input raises, and the wording that its messages share."""

import sys
from collections.abc import Callable, Iterable
from difflib import get_close_matches

Notify = Callable[[str], object]
"""Takes a notice: something that the user should know, but that does not stop the work."""

FAULTS_SHOWN = 200


class InputError(ValueError):
    """Input that cannot be used. `faults` holds one message for each thing that is wrong with it."""

    def __init__(self, *faults: str) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        hidden = len(self.faults) - FAULTS_SHOWN
        return "\n".join([*self.faults[:FAULTS_SHOWN], *([f"... and {hidden:,} more"] if hidden > 0 else [])])


def to_stderr(notice: str) -> None:
    print(notice, file=sys.stderr)


def show(value: object) -> str:
    """A user's value for a message: short, and with control characters escaped."""
    if value is None or (isinstance(value, str) and not value):
        return "empty"
    text = f"{value:.12g}" if isinstance(value, float) else repr(value)
    return text if len(text) <= 80 else f"{text[:77]}..."


def listing(values: Iterable[object], most: int = 12) -> str:
    """The first few of some values."""
    shown = list(map(show, values))
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def choices(word: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: what is accepted, and the nearest of those."""
    names = list(known)
    folded = {name.casefold(): name for name in names}
    nearest = get_close_matches(str(word)[:100].casefold(), folded, n=1, cutoff=0.55)
    hint = f". Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    return f"expected one of {listing(names)}{hint}"
