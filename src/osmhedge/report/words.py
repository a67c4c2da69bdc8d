"""Numbers and names as a reader sees them."""

import math

from osmhedge.inputs.book import OPTION_PAYOFFS, Trade
from osmhedge.inputs.market import Market

STRATEGIES = {
    "delta": "shares only",
    "delta_gamma_diagonal": "shares, and options against each asset's own gamma",
    "delta_gamma": "shares, and options against all gammas and cross-gammas",
    "delta_gamma_sparse": "shares, and the few options that remove the most risk",
    "delta_vega": "shares, and an option against vega",
    "delta_vega_gamma": "shares, and options against vega and gamma",
    "delta_vega_gamma_vomma": "shares, and options against vega, gamma and vomma",
    "delta_vega_gamma_vomma_vanna": "shares, and options against vega, gamma, vomma and vanna",
    "custom": "shares, and options against the Greeks in hedge.conditions",
}
"""What each strategy holds."""

_PAYOFFS = {
    "vanilla": "{}",
    "geometric": "geometric basket {}",
    "arithmetic": "arithmetic basket {}",
    "max": "best-of {}",
    "min": "worst-of {}",
}


def number(value: float, digits: int = 4) -> str:
    """With `digits` significant digits, or every digit before the point if there are more."""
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


def terms(trade: Trade, market: Market) -> str:
    """Such as `American put on AAA, strike 40, 1Y`."""
    names = market.names if trade.underlyings == "all" else trade.underlyings
    on = ", ".join(names) if len(names) <= 3 else count(len(names), "asset")
    kind = _PAYOFFS[trade.payoff].format(trade.type) if trade.payoff in OPTION_PAYOFFS else trade.payoff
    if trade.payoff == "arithmetic" and min(trade.weights or (0,)) < 0:
        kind = f"spread {trade.type}"
    levels = {"strike": trade.strike, "above": trade.lower, "below": trade.upper}
    parts = [f"{name} {exact(level)}" for name, level in levels.items() if level is not None]
    return ", ".join([f"{_style(trade)} {kind} on {on}", *parts, f"{trade.maturity:.3g}Y"])


def _style(trade: Trade) -> str:
    if isinstance(trade.exercise, str):
        return trade.exercise.capitalize()
    if isinstance(trade.exercise, int):
        dates = trade.exercise
    else:
        dates = len({round(time, 9) for time in (*trade.exercise, trade.maturity)})
    return "European" if dates == 1 else f"Bermudan ({dates} dates)"
