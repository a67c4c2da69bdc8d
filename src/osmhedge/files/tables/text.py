"""A file's bytes, and its text in whatever encoding it was saved."""

import math
import re
from pathlib import Path

from charset_normalizer import CharsetMatch, from_bytes

from osmhedge.inputs.errors import InputError, Notify, listing

_UNICODE = ["ascii", "utf_8", "utf_16", "utf_32"]
"""Bytes that are valid in one of these are in it: UTF-16 and UTF-32 count here only with their mark."""
_ENCODINGS = [*_UNICODE, "cp1252", "gbk", "cp1251", "cp950", "cp932", "cp949", "utf_16_le", "utf_16_be"]
"""The encodings that are tried. Of two that read a file equally well, the earlier is taken."""


def is_file(path: Path) -> bool:
    """Unlike Path.is_file, this does not fail on text that is too long to be a path."""
    try:
        return path.is_file()
    except OSError:
        return False


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1) if path.stat().st_size <= limit else None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot be read ({reason}); expected the path of a file") from None
    if data is None or len(data) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit // 2**20} MB")
    return data


def decode(data: bytes, path: Path, notify: Notify) -> str:
    """The file's text, with Unix line ends. An encoding that had to be guessed is named in a notice."""
    # No threshold rejects a valid reading, as a table of numbers and symbols can look messy in any encoding.
    readings = from_bytes(
        data, chunk_size=4096, threshold=math.inf, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    )
    best = min((reading for reading in readings if "\0" not in str(reading)), key=_preference, default=None)
    if best is None:
        raise InputError(f"{path}: it holds binary data, or text in an unknown encoding; save it as UTF-8")
    text = str(best).rstrip("\x1a").replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    if (encoding := _ENCODINGS[_preference(best)[-1]]) not in _UNICODE and not text.isascii():
        words = dict.fromkeys(word for word in re.split(r"[ \t\n,;]", text) if not word.isascii())
        notify(
            f"{path}: not UTF-8, so read as {encoding}, which gives {listing(words, 3)}. "
            "If that is wrong, save the file as UTF-8."
        )
    return text


def _preference(reading: CharsetMatch) -> tuple[bool, float, int]:
    """Unicode comes first. The library's own `best` can take UTF-8 with a few accents for a code page."""
    rank = min(map(_ENCODINGS.index, reading.could_be_from_charset))
    return rank >= len(_UNICODE), reading.chaos, rank
