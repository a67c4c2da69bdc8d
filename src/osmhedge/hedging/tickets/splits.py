"""A ticket in the shares that trade today, where some have split since the model's date."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.ticket import Ticket
from osmhedge.hedging.tickets.holdings import parsed_option, terms_name
from osmhedge.inputs.errors import InputError, listing
from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market

Shares = Mapping[str, float]
"""By asset, how many of today's shares one of the model's shares has become."""


def check_units(shares: Shares, settings: HedgeSettings, held: Sequence[str]) -> None:
    """Refuse what the user counts in shares, as nothing says whether those are the old ones or the new."""
    listed = {name for option in settings.instruments or () for name in (option.asset, option.other)}
    has_lots = settings.share_lot is not None or settings.option_lot is not None
    if counted := [
        name
        for name, each in shares.items()
        if name in listed or (has_lots and each % 1) or any(name.casefold() in x.casefold() for x in held)
    ]:
        raise InputError(
            f"{listing(counted)} has split since the model's date, so its holdings, listed options and lots "
            "may count old shares or new ones. Restate the book in the new shares, then calibrate and price "
            "again."
        )


def in_todays_shares(ticket: Ticket, shares: Shares, market: Market) -> Ticket:
    """Options are restated as an exchange does it: more units, at a strike that is lower in proportion."""
    names, ratios = [], []
    for name in ticket.costs["terms"]:
        option = None if name in market.names else parsed_option(name, market, [])
        names.append(terms_name(_restated(option, shares), market) if option else name)
        ratios.append(shares.get(option.asset if option else name, 1.0))
    units = pd.Series(ratios)
    orders, costs, deltas, gammas = ticket.orders, ticket.costs, ticket.deltas, ticket.gammas

    def of(factors: pd.Series) -> pd.Series:
        return factors.map(lambda name: shares.get(name, 1.0)).astype(float)

    told = ", ".join(f"{each:g} for each of {name!r}" for name, each in shares.items())
    note = f"Orders and Greeks are in today's shares: {told}. The book's own terms stay in the model's."
    return replace(
        ticket,
        orders=orders.assign(instrument=names, **{x: orders[x] * units for x in ("target", "held", "trade")}),
        costs=costs.assign(instrument=names, terms=names, price=costs["price"] / units),
        deltas=deltas.assign(delta=deltas["delta"] * of(deltas["factor"])),
        gammas=gammas.assign(gamma=gammas["gamma"] * of(gammas["factor_1"]) * of(gammas["factor_2"])),
        notes=(note, *ticket.notes),
    )


def _restated(option: Instrument, shares: Shares) -> Instrument:
    ratio = shares.get(option.other or "", 1.0) / shares.get(option.asset, 1.0)
    return option.model_copy(update={"strike": option.strike * ratio})
