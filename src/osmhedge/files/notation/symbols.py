"""The symbols of listed options, as exchanges, brokers and Bloomberg write them."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

from osmhedge.files.notation.times import Dates, is_date
from osmhedge.files.tables.values import Numbers, Unreadable

CONTRACT_SIZE = 100.0
_INDEX_ROOTS = {
    **{root: root for root in ("SPX", "XSP", "NANOS", "XEO", "SPESG", "DJX", "VIX", "NDX", "XND", "NQX")},
    **{
        root: root for root in ("RUT", "MRUT", "RUI", "RLG", "RLV", "MXEA", "MXEF", "MXACW", "MXUSA", "MXWLD")
    },
    **{"SPXW": "SPX", "SPXPM": "SPX", "SPXQ": "SPX", "NDXP": "NDX", "RUTW": "RUT", "VIXW": "VIX"},
}
"""The index that each of these roots is on. Their options are European."""
_MORNING_ROOTS = ("SPX", "SPESG", "DJX", "NDX", "RUT", "RUI", "RLG", "RLV")
"""The roots whose monthly options settle at the opening prices."""
MORNING = 6.5 / 24 / 365
"""The years from a day's open to its close."""

_ROOT = r"(?P<root>[A-Z0-9][A-Z0-9./]{0,9}?)"
_STRIKE, _RIGHT = r"\$?(?P<strike>\d[\d,]*(?:\.\d+)?)", r"(?P<right>C|P|CALL|PUT)"
_WORDED = _ROOT + r"(?: (?P<exchange>[A-Z]{2}))? (?P<day>[0-9A-Z][0-9A-Z/', ]{5,16}?) "
_FORMS = [
    re.compile(form)
    for form in (
        rf"(?:O:|[-+.])?{_ROOT}(?P<gap>[ _]?)(?P<digits>\d{{6}}){_RIGHT}{_STRIKE}",
        rf"[^\[]*\[{_ROOT}(?P<gap> ?)(?P<digits>\d{{6}}){_RIGHT}{_STRIKE} (?P<size>[1-9]\d*)\]",
        rf"{_WORDED}{_STRIKE} ?{_RIGHT}",
        rf"{_WORDED}{_RIGHT} ?{_STRIKE}(?: (?P<market>EQUITY|INDEX))?",
    )
]


@dataclass(frozen=True)
class Root:
    """The part of an option's symbol that names its class."""

    text: str

    @property
    def asset(self) -> str:
        return _INDEX_ROOTS.get(self.text, self.text)

    @property
    def exercise(self) -> str:
        return "european" if self.text in _INDEX_ROOTS else "american"

    @property
    def unadjusted(self) -> str:
        """The root without a digit at either end, which marks an adjusted or non-standard contract."""
        return re.sub(r"^\d|\d$", "", self.text) if re.search("[A-Z]", self.text) else self.text

    def is_morning(self, expiry: object) -> bool:
        """Whether the option settles at the open: a monthly one, of the third Friday or the day before."""
        is_monthly = (
            isinstance(expiry, date)
            and expiry.weekday() in (3, 4)
            and 15 <= expiry.day + 4 - expiry.weekday() <= 21
        )
        return is_monthly and self.text in _MORNING_ROOTS


@dataclass(frozen=True)
class ListedOption:
    listed_as: Root
    type: str
    strike: float
    expiry: date
    exercise: str
    """The usual style of such an option: European on an index, and otherwise American."""
    is_in_the_us: bool
    size: float | None = None
    """The units of a contract, where the symbol states them."""

    @property
    def root(self) -> str:
        """The name of its asset."""
        return self.listed_as.asset

    @property
    def is_standard(self) -> bool:
        """Whether a contract is known to be on CONTRACT_SIZE units."""
        return self.is_in_the_us and not self.listed_as.text[-1].isdigit()


def listed_option(text: str) -> ListedOption | None:
    """The option that a symbol such as `AAA   270617C00105000` or `AAA 17JUN27 105 C` names, if any."""
    text = " ".join(text[:80].upper().split())
    for match in filter(None, (form.fullmatch(text) for form in _FORMS)):
        with suppress(Unreadable):
            return _option(match.groupdict(""))
    return None


def _option(parts: dict[str, str]) -> ListedOption:
    root, strike, day = parts["root"], Numbers().read(parts["strike"]), parts.get("day", "")
    exchange = parts.get("exchange", "")
    if digits := parts.get("digits"):
        # After an underscore the year comes last.
        day = f"20{digits[4:]}{digits[:4]}" if parts["gap"] == "_" else f"20{digits}"
        strike /= 1000 if re.fullmatch(r"\d{8}", parts["strike"]) else 1
    if not is_date(day):
        raise Unreadable
    is_index = root in _INDEX_ROOTS or parts.get("market") == "INDEX"
    is_abroad = exchange not in ("", "US") or (is_index and root not in _INDEX_ROOTS)
    return ListedOption(
        Root(root),
        "call" if parts["right"][0] == "C" else "put",
        strike,
        Dates(order="mdy").read(day),
        "european" if is_index else "american",
        not is_abroad,
        float(parts["size"]) if parts.get("size") else None,
    )
