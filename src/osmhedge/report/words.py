"""Numbers and names as a reader sees them."""

import math

SOURCES = {
    "gamma": "Gamma against theta",
    "cross_gamma": "Cross-gamma against theta",
    "delta": "Delta left open",
    "vega": "Vega",
    "carry": "Carry",
    "exercise": "Exercise and expiry",
    "costs": "Costs",
    "remainder": "Remainder",
}
"""The parts of a replay's PnL."""

STRESSES = {
    "vols": "Vols half as high again",
    "correlations": "Correlations halfway to 1",
    "gap": "After a 10% gap down",
}


def number(value: float, digits: int = 4) -> str:
    """A number with `digits` significant digits, or with every digit before the point if there are more."""
    if value == 0:
        return "0"
    magnitude = math.floor(math.log10(abs(float(f"{value:.{digits - 1}e}"))))
    if -7 < magnitude < 15:
        return f"{value:,.{max(digits - 1 - magnitude, 0)}f}".replace("-", "−")
    return f"{value:.{digits - 1}e}".replace("-", "−")


def exact(value: float) -> str:
    """A number that the user gave, without padding."""
    return f"{value + 0.0:,.10g}".replace("-", "−")


def percent(value: float, digits: int = 3) -> str:
    return f"{number(100 * value, digits)}%"


def count(how_many: int, noun: str) -> str:
    return f"{how_many:,} {noun}{'' if how_many == 1 else 's'}"
