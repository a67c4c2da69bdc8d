"""Numbers and names as a reader sees them."""

import math

STRATEGIES = {
    "delta": "shares only",
    "delta_gamma_diagonal": "shares, and options against each asset's own gamma",
    "delta_gamma": "shares, and options against all gammas and cross-gammas",
    "delta_gamma_vega": "shares, and options against all gammas and each asset's vega",
    "delta_gamma_sparse": "shares, and the few options that remove the most risk",
    "delta_vega": "shares, and an option against vega",
    "delta_vega_gamma": "shares, and options against vega and gamma",
    "delta_vega_gamma_vomma": "shares, and options against vega, gamma and vomma",
    "delta_vega_gamma_vomma_vanna": "shares, and options against vega, gamma, vomma and vanna",
    "custom": "shares, and options against the Greeks in hedge.conditions",
    "cost_aware": "shares and options, traded only where the risk removed is worth the cost",
    "whalley_wilmott": "shares only, traded at the edges of Whalley and Wilmott's band",
}
"""What each strategy holds."""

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
