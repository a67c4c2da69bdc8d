"""Trades in words, to be checked by eye."""

from collections.abc import Iterator
from datetime import timedelta

from osmhedge.inputs.book import BarrierOption, Note, Trade
from osmhedge.inputs.dates import TOLERANCE
from osmhedge.inputs.market import Market
from osmhedge.inputs.trade import OPTION_PAYOFFS, STOCK

_KINDS = {
    "vanilla": "{}",
    "geometric": "geometric basket {}",
    "arithmetic": "arithmetic basket {}",
    "max": "best-of {}",
    "min": "worst-of {}",
}
_MOST_NAMED = 3


def position(trade: Trade, market: Market) -> str:
    """A position in words, such as `Sold 500: American put on AAA, strike 40, to 2028-01-04`."""
    side = "Sold" if trade.quantity < 0 else "Bought" if trade.quantity else "Held"
    return f"{side} {_exact(abs(trade.quantity))}: {terms(trade, market)}"


def terms(trade: Trade, market: Market) -> str:
    """A trade's terms in words, such as `American put on AAA, strike 40, to 2028-01-04`."""
    names = market.names if trade.underlyings == "all" else trade.underlyings
    is_named = len(names) <= _MOST_NAMED
    on = ", ".join(names) if is_named else f"{len(names):,} assets"
    if trade.payoff == STOCK:
        return f"shares of {on}"
    if isinstance(trade, Note):
        subject = f"note on {'the worst of ' * (len(names) > 1)}{on}"
        return ", ".join([subject, *_note_terms(trade, is_named), _maturity(trade.maturity, market)])
    if trade.kind is not None:
        stated = (
            f"{name} {shown(getattr(trade, name))}"
            for name in trade.own_terms()
            if getattr(trade, name) is not None
        )
        return ", ".join([f"{trade.kind} on {on}", *stated, _maturity(trade.maturity, market)])
    kind = _KINDS[trade.payoff].format(trade.type) if trade.payoff in OPTION_PAYOFFS else trade.payoff
    if trade.payoff == "arithmetic" and min(trade.weights or (0,)) < 0:
        kind = f"spread {trade.type}"
    parts = [f"{_style(trade)} {kind} on {'the performances of ' if trade.scales else ''}{on}"]
    lists = {"fixed at": trade.scales and trade.initial, "weights": trade.weights} if is_named else {}
    parts += [f"{name} {'|'.join(map(_exact, values))}" for name, values in lists.items() if values]
    levels = {"strike": trade.strike, "above": trade.lower, "below": trade.upper}
    unit = "%" if trade.scales else ""
    parts += [f"{name} {_exact(level)}{unit}" for name, level in levels.items() if level is not None]
    if isinstance(trade, BarrierOption):
        direction = trade.barrier_type.replace("-", "-and-")
        parts.append(f"{direction} at {shown(trade.barrier)}{unit} {_watch(trade)}")
        parts += [f"rebate {_exact(trade.rebate)}"] if trade.rebate else []
        parts += ["knocked in"] if trade.knocked_in else []
    return ", ".join([*parts, _maturity(trade.maturity, market)])


def _note_terms(note: Note, is_named: bool) -> Iterator[str]:
    if note.initial and is_named:
        yield f"fixed at {shown(note.initial)}"
    left = sum(t > TOLERANCE for t in note.observation_times)
    yield f"{left} observation{'s' * (left > 1)}{' left' * (left < len(note.observation_times))}"
    if note.coupon is not None:
        level = "" if note.coupon_barrier is None else f" from {_percent(note.coupon_barrier)}"
        yield f"coupon {_percent(note.coupon)}{level}{' with memory' * note.memory}"
    calls = ["issuer's call"] * note.issuer_call
    if calls := ([] if note.autocall is None else [f"autocall at {_percent(note.autocall)}"]) + calls:
        yield " and ".join(calls) + f" from observation {note.first_call}" * (note.first_call > 1)
    if note.barrier is not None:
        yield f"put struck at {_percent(note.strike or 1.0)}"
        yield f"knock-in at {_percent(note.barrier)} {_watch(note)}"
    yield from [f"paid {365 * note.pay_lag:.3g} days later"] * bool(note.pay_lag)
    if note.coupon_due and note.unpaid_observations:
        yield f"{_percent(note.coupon_due)} fixed and not yet paid"
    yield from ["knocked in"] * bool(note.knocked_in)
    yield from [f"{note.missed_coupons} missed"] * bool(note.missed_coupons)


def _percent(shares: float | tuple[float, ...]) -> str:
    """A share in percent, or the first and the last of a list that varies."""
    listed = shares if isinstance(shares, tuple) else (shares,)
    ends = (listed[0], listed[-1]) if len(set(listed)) > 1 else listed[:1]
    return " to ".join(f"{100 * share:.6g}%" for share in ends)


def _watch(trade: BarrierOption | Note) -> str:
    if isinstance(watch := trade.monitoring or "", str):
        return {"maturity": "(at maturity)"}.get(watch, f"({watch})")
    return f"(on {watch if isinstance(watch, int) else len(watch):,} dates)"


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


def shown(value: object) -> str:
    if isinstance(value, tuple):
        return "|".join(map(shown, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return _exact(value) if isinstance(value, int | float) else str(value)


def _exact(value: float) -> str:
    return f"{value + 0.0:,.10g}"
