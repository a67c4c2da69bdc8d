"""The symbols of listed options, as exchanges, brokers and Bloomberg write them."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

from osmhedge.files.times import Dates, is_date
from osmhedge.files.values import Numbers, Unreadable

CONTRACT_SIZE = 100.0
_INDEX_ROOTS = {
    **{root: root for root in ("SPX", "XSP", "NANOS", "XEO", "SPESG", "DJX", "VIX", "NDX", "XND", "NQX")},
    **{
        root: root for root in ("RUT", "MRUT", "RUI", "RLG", "RLV", "MXEA", "MXEF", "MXACW", "MXUSA", "MXWLD")
    },
    **{"SPXW": "SPX", "SPXPM": "SPX", "SPXQ": "SPX", "NDXP": "NDX", "RUTW": "RUT", "VIXW": "VIX"},
}
"""Options on these are European."""

_ROOT = r"(?P<root>[A-Z0-9][A-Z0-9./]{0,9}?)"
_STRIKE, _RIGHT = r"\$?(?P<strike>\d[\d,]*(?:\.\d+)?)", r"(?P<right>C|P|CALL|PUT)"
_WORDED = _ROOT + r"(?: (?P<exchange>[A-Z]{2}))? (?P<day>[0-9A-Z][0-9A-Z/', ]{5,16}?) "
_FORMS = [
    re.compile(form)
    for form in (
        rf"(?:O:|[-+.])?{_ROOT}(?P<gap>[ _]?)(?P<digits>\d{{6}}){_RIGHT}{_STRIKE}",
        rf"{_WORDED}{_STRIKE} ?{_RIGHT}",
        rf"{_WORDED}{_RIGHT} ?{_STRIKE}(?: (?P<market>EQUITY|INDEX))?",
    )
]


@dataclass(frozen=True)
class ListedOption:
    root: str
    type: str
    strike: float
    expiry: date
    exercise: str
    """The usual style of such an option."""
    is_standard: bool
    """Whether a contract is known to be on CONTRACT_SIZE units: it is listed in the US, and not adjusted."""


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
        _INDEX_ROOTS.get(root, root),
        "call" if parts["right"][0] == "C" else "put",
        strike,
        Dates(order="mdy").read(day),
        "european" if is_index else "american",
        not is_abroad and not root[-1].isdigit(),
    )
