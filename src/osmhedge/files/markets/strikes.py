"""The ways in which a table of vols gives a strike: as a price, a share of the spot, or a delta."""

import math
import re
from statistics import NormalDist

from osmhedge.calibration.smiles.forwards import Forwards
from osmhedge.files.tables.values import Numbers, Unreadable, fold, is_percentage

_DELTA = re.compile(r"(?i)(.*?) ?(?:d|delta|δ)? ?(c|call|p|put)?")


def read_strike(text: str, numbers: Numbers, forwards: Forwards, years: float) -> float:
    """A strike as a price. `90%` is a share of the spot, `ATM` the spot, and `ATMF` the forward."""
    if fold(text) in ("atm", "atmf"):
        return forwards.at(years * (fold(text) == "atmf"))
    return numbers.read(text, percent=True) * (forwards.spot if is_percentage(text) else 1.0)


def read_delta(text: str, numbers: Numbers, is_put: bool) -> float:
    """A call's delta, from 25, 0.25, 25C or `ATM`; or from a put's, as -25 or 25P."""
    if fold(text) in ("atm", "atmf"):
        return 0.5
    size, side = match.groups("") if (match := _DELTA.fullmatch(text)) else (text, "")
    value = numbers.read(size, percent=True)
    share = abs(value) / (100 if abs(value) >= 1 else 1)
    if not 0 < share < 1:
        raise Unreadable("expected a delta above 0 and below 100, such as 25, 25C or 25P")
    return 1 - share if side.lower().startswith("p") or value < 0 or (is_put and not side) else share


def strike_at(delta: float, vol: float, forwards: Forwards, years: float) -> float:
    """The strike at which a call's forward delta N(d₁) is `delta`: F·exp(σ√T·(σ√T/2 − N⁻¹(delta)))."""
    deviation = min(abs(vol) * math.sqrt(max(years, 0.0)), 20)
    return forwards.at(years) * math.exp(deviation * (deviation / 2 - NormalDist().inv_cdf(delta)))
