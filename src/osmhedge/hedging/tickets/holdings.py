"""What a desk holds, matched to today's assets and options by name or by terms."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from osmhedge.hedging.settings import instrument_name
from osmhedge.inputs import dates
from osmhedge.inputs.errors import InputError, choices, show
from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market

_NUMBER = r"\d+\.?\d*(?:e[-+]?\d+)?"
_TERMS = re.compile(
    rf"(?P<assets>.+) (?P<type>put|call|exchange) (?P<strike>{_NUMBER}) "
    rf"(?:(?P<date>\d{{4}}-\d\d-\d\d)|(?P<years>{_NUMBER})y)"
)


@dataclass
class Held:
    """The user's holdings, under today's names."""

    units: dict[str, float] = field(default_factory=dict)
    options: list[Instrument] = field(default_factory=list)
    """The options that are held and have not expired, whether or not they are listed today."""
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def terms_name(option: Instrument, market: Market) -> str:
    """The name made of the option's terms, even if it has another."""
    return instrument_name(option.model_copy(update={"name": None}), market)


def match(
    holdings: Mapping[str, float],
    terms: Mapping[str, str],
    market: Market,
    listed: Sequence[Instrument],
    t: float,
) -> Held:
    """Names match whatever their case and spacing. `terms` says what any name meant when it was bought."""
    menu = {terms_name(option, market): option for option in listed}
    named = {instrument_name(option, market): option for option in listed}
    known: dict[str, str | Instrument] = {**menu, **named, **{name: name for name in market.names}}
    loose = {_folded(name): meaning for name, meaning in known.items()}
    held = Held()
    for written, units in holdings.items():
        meant = terms.get(written, written)
        try:
            holding = (
                known.get(meant) or loose.get(_folded(meant)) or parsed_option(meant, market, held.notes)
            )
        except InputError as error:
            held.faults += [f"The holding {show(written)} cannot be valued: {f}" for f in error.faults]
            continue
        if holding is None:
            held.faults.append(
                f"The holdings have the unknown instrument {show(written)}; "
                f"{choices(written, [*market.names, *named])} An option that is not listed is named by its "
                f"terms, as in '{market.names[0]} put 100 2030-06-21'."
            )
            continue
        if isinstance(holding, Instrument):
            holding = menu.get(terms_name(holding, market), holding)
        name = holding if isinstance(holding, str) else instrument_name(holding, market)
        if name != written and written in named:
            held.notes.append(f"{written!r} has other terms today. What is held appears as {name!r}.")
        if name in held.units:
            held.faults.append(f"The holdings have {name!r} twice; expected each instrument once")
        elif not math.isfinite(units):
            held.faults.append(f"The holding of {name!r} is {units}; expected a number of units")
        elif isinstance(holding, str):
            held.units[name] = float(units)
        elif holding.maturity > t + dates.TOLERANCE:
            held.units[name] = float(units)
            held.options += [holding] * bool(units)
        elif units:
            held.notes.append(
                f"{written!r} has expired, so the {units:,.6g} held are taken as settled in cash."
            )
    return held


def _folded(name: str) -> str:
    return " ".join(str(name).casefold().split())


def parsed_option(name: str, market: Market, notes: list[str]) -> Instrument | None:
    """The option that `instrument_name` would call this, if it is on the market's assets."""
    fields = _TERMS.fullmatch(_folded(name))
    if fields is None:
        return None
    assets = {_folded(asset): asset for asset in market.names}
    text = fields["assets"]
    # An asset's name may itself hold a slash.
    splits = [[text[:n], text[n + 1 :]] for n, letter in enumerate(text) if letter == "/"]
    readings = splits if fields["type"] == "exchange" else [[text]]
    on = next(([assets[part] for part in parts] for parts in readings if set(parts) <= set(assets)), None)
    if on is None:
        return None
    if fields["years"]:
        maturity = float(fields["years"])
        notes.append(
            f"{name!r} has no expiry date, so its {maturity:g} years are counted from this model's time 0. "
            "Give markets a valuation_date, and options keep their expiry when you recalibrate."
        )
    elif market.valuation_date is None:
        raise InputError("it expires on a date, and the model's market has no valuation_date")
    else:
        try:
            maturity = (date.fromisoformat(fields["date"]) - market.valuation_date).days / 365
        except ValueError:
            raise InputError(f"{fields['date']} is not a date") from None
    terms: dict[str, Any] = {"type": fields["type"], "strike": fields["strike"]}
    terms |= zip(("asset", "other"), on, strict=False)
    # Instrument refuses a maturity in the past, so an expired option is checked with a later one.
    return Instrument(**terms, maturity=max(maturity, 1.0)).model_copy(update={"maturity": maturity})
