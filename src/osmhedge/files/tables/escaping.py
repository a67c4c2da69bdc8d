"""Keeps text from running as a formula when a CSV file is opened in a spreadsheet."""

import re

# Text that already starts with apostrophes gets one more, so that `unescape` is exact.
_RISKY = re.compile(r"'*(?:[\t\r\n]|\s*[-=+@＝＋－＠])")


def escape(text: str) -> str:
    return f"'{text}" if _RISKY.match(text) else text


def unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and _RISKY.match(text) else text
