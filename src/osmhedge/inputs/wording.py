"""Trades in words, to be checked by eye."""

from datetime import timedelta

from osmhedge.inputs.book import OPTION_PAYOFFS, STOCK, Trade
from osmhedge.inputs.market import Market

_KINDS = {
    "vanilla": "{}",
    "geometric": "geometric basket {}",
    "arithmetic": "arithmetic basket {}",
    "max": "best-of {}",
    "min": "worst-of {}",
}
_MOST_NAMED = 3


def position(trade: Trade, market: Market) -> str:
    """Such as `Sold 500: American put on AAA, strike 40, to 2028-01-04`."""
    side = "Sold" if trade.quantity < 0 else "Bought" if trade.quantity else "Held"
    return f"{side} {_exact(abs(trade.quantity))}: {terms(trade, market)}"


def terms(trade: Trade, market: Market) -> str:
    """Such as `American put on AAA, strike 40, to 2028-01-04`."""
    names = market.names if trade.underlyings == "all" else trade.underlyings
    is_named = len(names) <= _MOST_NAMED
    on = ", ".join(names) if is_named else f"{len(names):,} assets"
    if trade.payoff == STOCK:
        return f"shares of {on}"
    if trade.kind is not None:
        own = (
            f"{name} {_shown(getattr(trade, name))}"
            for name in trade.own_terms()
            if getattr(trade, name) is not None
        )
        return ", ".join([f"{trade.kind} on {on}", *own, _maturity(trade.maturity, market)])
    kind = _KINDS[trade.payoff].format(trade.type) if trade.payoff in OPTION_PAYOFFS else trade.payoff
    if trade.payoff == "arithmetic" and min(trade.weights or (0,)) < 0:
        kind = f"spread {trade.type}"
    parts = [f"{_style(trade)} {kind} on {'the performances of ' if trade.scales else ''}{on}"]
    lists = {"fixed at": trade.scales and trade.initial, "weights": trade.weights} if is_named else {}
    parts += [f"{name} {'|'.join(map(_exact, values))}" for name, values in lists.items() if values]
    levels = {"strike": trade.strike, "above": trade.lower, "below": trade.upper}
    unit = "%" if trade.scales else ""
    parts += [f"{name} {_exact(level)}{unit}" for name, level in levels.items() if level is not None]
    return ", ".join([*parts, _maturity(trade.maturity, market)])


def _style(trade: Trade) -> str:
    if isinstance(trade.exercise, str):
        return trade.exercise.capitalize()
    if isinstance(trade.exercise, int):
        dates = trade.exercise
    else:
        dates = len({round(time, 9) for time in (*trade.exercise, trade.maturity)})
    return "European" if dates == 1 else f"Bermudan ({dates} dates)"


def _maturity(years: float, market: Market) -> str:
    days = round(365 * years)
    if market.valuation_date is None or abs(365 * years - days) > 1e-6:
        return f"{years:.3g}Y"
    return f"to {market.valuation_date + timedelta(days)}"


def _shown(value: object) -> str:
    if isinstance(value, tuple):
        return "|".join(map(_shown, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return _exact(value) if isinstance(value, int | float) else str(value)


def _exact(value: float) -> str:
    return f"{value + 0.0:,.10g}"
