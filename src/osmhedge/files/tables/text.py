"""A file's bytes, and its text in whatever encoding it was saved."""

import codecs
import re
from pathlib import Path

from osmhedge.inputs.errors import InputError, Notify, listing

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]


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
    """The text, with Unix line ends. An encoding that the file does not mark is named in a notice."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), _unmarked_utf16(data))
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        if marked:
            raise InputError(f"{path}: byte {error.start} is not valid {marked}; save it as UTF-8") from None
        text = "\0" if b"\0" in data else _from_code_page(data, path, notify)
    text = text.rstrip("\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise InputError(f"{path}: the file holds binary data; expected text")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _from_code_page(data: bytes, path: Path, notify: Notify) -> str:
    text = data.decode("utf-8", "surrogateescape")
    strays = re.compile("[\udc80-\udcff]")
    if 4 * len(strays.findall(text)) < len(re.findall(r"[^\x00-\x7f]", text)):
        encoding = "cp1252"  # UTF-8, into which a few letters were pasted.
        text = strays.sub(lambda s: bytes([ord(s[0]) & 0xFF]).decode(encoding, "replace"), text)
    else:
        encoding = _code_page(data)
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            raise InputError(f"{path}: the text's encoding is not recognised; save it as UTF-8") from None
    words = dict.fromkeys(word for word in re.split(r"[ \t\r\n,;]", text) if not word.isascii())
    notify(
        f"{path}: not UTF-8, so read as Windows code page {encoding}, which gives {listing(words, 3)}. "
        "If that is wrong, save the file as UTF-8."
    )
    return text


def _code_page(data: bytes) -> str:
    # Western text has its accents one or two at a time. Detection is of use only for other scripts.
    if not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data):
        return "cp1252"
    if not re.search(rb"[\x81-\x84\x86-\x90\x98-\x9f\xa1-\xa7\xac-\xb7\xbc-\xbf]", data):
        return "cp1251"
    from charset_normalizer import from_bytes

    best = from_bytes(data, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
