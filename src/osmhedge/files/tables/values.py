"""Numbers and names as people write them."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import TypeVar

from osmhedge.inputs.errors import InputError, show
from osmhedge.inputs.limits import MAX_MAGNITUDE

T = TypeVar("T")

LARGEST_BARE_RATE = 0.15
"""A rate above this that has no % sign may be a percentage, and is refused."""

_FULL_WIDTH = {chr(code + 0xFEE0): chr(code) for code in b"0123456789.,+-%()"}
_SIGNS = str.maketrans({"−": "-", "–": "-", **_FULL_WIDTH, **dict.fromkeys("'’_\xa0\u202f\u2009", " ")})
_CURRENCY = re.compile(r"^([-+(]?) *[$€£¥₹] *| *[$€£¥₹](?=\)?$)")
_NUMBER = re.compile(r"([-+]?) *([\d.,][\d., ]*?)([eE][-+]?\d{1,3})? *(%?)")
_PLAIN = re.compile(r"-?[0-9]{1,14}(?:([.,])[0-9]{1,20})?")
_FORMS = {
    mark: re.compile(
        rf"(?:\d+|[1-9]\d{{0,2}}(?:[ {other}]\d{{3}})+|[1-9]\d?(?:{other}\d\d)+{other}\d{{3}})"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+"
    )
    for mark, other in ((".", ","), (",", r"\."))
}
_ERROR = re.compile(r"#(?:[Nn]/[AaDdBb]\b.*|NV|Н/Д|[^\s#a-z]+[!?]|#{2,})|Err:\d+")
_YES, _NO = ("yes", "y", "true", "on", "1"), ("no", "n", "false", "off", "0")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


class Unreadable(ValueError):
    """A value that cannot be read. Its message completes a sentence such as "strike is 'x'; ..."."""


class Stored(str):
    """A number that a workbook stores as a number, so that its point is a decimal point."""


class Uncalculated(str):
    """The text of a formula whose value a workbook does not hold."""


class Numbers:
    """Reads the numbers of one file, where 1,000 means what the file's other numbers say it does."""

    def __init__(self, samples: Iterable[str] = (), usual_mark: str | None = ".") -> None:
        """`usual_mark` is the decimal mark to assume if no sample settles it."""
        self.marks = set[str]()
        for sample in samples:
            if isinstance(sample, Stored) or all(mark in self.marks or mark not in sample for mark in ".,"):
                continue
            readings = _readings(sample)
            if len(readings) == 1:
                self.marks.update(readings)
        self.mark = usual_mark if not self.marks else min(self.marks) if len(self.marks) == 1 else None

    def read(self, text: str, percent: bool = False) -> float:
        """The number in `text`, which may end in % if `percent`."""
        if (plain := _PLAIN.fullmatch(text)) and plain[1] in (None, self.mark):
            return float(text.replace(",", "."))
        readings = _readings(text)
        if not readings:
            uncalculated = ". If it is a formula, save the file from a spreadsheet" * text.startswith("=")
            raise Unreadable(f"expected a number{uncalculated}")
        if is_percentage(text) and not percent:
            raise Unreadable("expected a plain number, not a percentage")
        mark = "." if isinstance(text, Stored) else self.mark
        if len(set(readings.values())) > 1 and mark is None:
            low, high = sorted(readings.values(), key=abs)
            raise Unreadable(
                f"that may be {low:g} or {high:g}, and the file's other numbers do not settle which. "
                f"Write {high:g} without a separator, or {low:g} with a fourth decimal"
            )
        value = readings.get(mark or ".", next(iter(readings.values())))
        if abs(value) > MAX_MAGNITUDE:
            raise Unreadable(f"expected a number within ±{MAX_MAGNITUDE:g}")
        return value

    def positive(self, text: str, noun: str = "a price") -> float:
        if (value := self.read(text)) <= 0:
            raise Unreadable(f"expected {noun} above 0")
        return value

    def fraction(self, text: str, largest_bare: float = LARGEST_BARE_RATE) -> float:
        """A number written 0.25 or 25%. Above `largest_bare`, it is ambiguous without the % sign."""
        value = self.read(text, percent=True)
        if abs(value) > largest_bare and not is_percentage(text):
            raise Unreadable(
                f"that may be {value:g}% or {100 * value:g}%. Write it with a % sign, or as a fraction such "
                f"as {value / 100:g}"
            )
        return value


def _readings(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark that makes it a number."""
    if len(text) > 60:
        return {}
    text = _CURRENCY.sub(r"\1", text.translate(_SIGNS).strip())
    if negative := re.fullmatch(r"\((.*)\) *(%?)|(.*\d)-", text):
        text = "-" + "".join(part.strip() for part in negative.groups(""))
    match = _NUMBER.fullmatch(text)
    if not match:
        return {}
    sign, digits, exponent, percent = match.groups("")
    readings = {}
    for mark, form in _FORMS.items():
        if form.fullmatch(digits) and not (exponent and re.search(rf"[^\d{mark}]", digits)):
            bare = re.sub(rf"[^\d{mark}]", "", digits).replace(mark, ".")
            readings[mark] = float(Decimal(sign + bare + exponent).scaleb(-2 if percent else 0))
    return readings


def is_number(text: str) -> bool:
    return bool(_readings(text))


def is_percentage(text: str) -> bool:
    return "%" in text.translate(_SIGNS)


def is_error(text: str) -> bool:
    """Whether text is a spreadsheet's error, such as #N/A, #REF!, #WERT! or Err:502."""
    return bool(_ERROR.fullmatch(text))


def items(text: str) -> list[str]:
    """The values of a cell that may list several."""
    return [item.strip() for item in text.split("|") if item.strip()] if "|" in text else [text]


def read_flag(text: str) -> bool:
    if (word := text.casefold().removesuffix(".0")) not in _YES + _NO:
        raise Unreadable("expected yes or no")
    return word in _YES


def is_no(text: str) -> bool:
    return text.casefold() in _NO


def parse_argument(parse: Callable[[str], T], value: object, name: str) -> T:
    """Read a value that was given on the command line or in a call. A refusal calls it `name`."""
    try:
        return parse(str(value).strip())
    except Unreadable as error:
        raise InputError(f"{name} is {show(str(value))}; {error}") from None


def parse_rate(text: str | float, name: str = "rate") -> float:
    """A rate given on the command line, such as 0.04 or 4%."""
    return parse_argument(Numbers().fraction, text, name)


def tidy(text: str) -> str:
    """Text without the invisible differences that copying and saving bring."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE).replace("\xa0", " ")
    return text.strip()


def fold(word: str) -> str:
    """A key or a heading, reduced so that `Valuation Date` equals `valuation_date`."""
    return re.sub(r"[\s_\-/.:#*]+", "", unicodedata.normalize("NFKC", tidy(word))).casefold()


class Names:
    """Finds which of some names a text means, in any letter case and spacing that leaves one candidate."""

    def __init__(self, names: Sequence[str]) -> None:
        self._exact = set(names)
        self._loose: dict[str, list[str]] = {}
        for name in names:
            self._loose.setdefault(self.key(name), []).append(name)

    def __contains__(self, text: str) -> bool:
        return text in self._exact

    @staticmethod
    def key(name: str) -> str:
        return " ".join(unicodedata.normalize("NFKC", tidy(name)).casefold().split())

    def find(self, text: str) -> str | None:
        if text in self._exact:
            return str(text)
        candidates = self._loose.get(self.key(text), [])
        return candidates[0] if len(candidates) == 1 else None

    def count_in(self, cells: Iterable[str]) -> int:
        """How many different names the cells hold."""
        return len(set(map(self.find, cells)) - {None})

    def spell(self, text: str) -> str:
        """The name that `text` means, or `text` itself if it means none."""
        return self.find(text) or str(text)
