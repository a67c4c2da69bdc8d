"""The command that says what to buy, sell and exercise now."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from osmhedge.files.books.holdings import read_holdings
from osmhedge.files.histories.history import Reading, Settlements, read_settlements
from osmhedge.files.histories.spots import is_history, read_spots
from osmhedge.files.notation.times import parse_time
from osmhedge.files.tables.output import read_output, write_table
from osmhedge.files.tables.values import Numbers, Unreadable, is_number, read_flag
from osmhedge.inputs.errors import InputError, show, to_stderr
from osmhedge.inputs.limits import MAX_MATURITY
from osmhedge.inputs.market import Market
from osmhedge.workflow.commands.stored import config_of, inputs_of, open_model, print_parts, titled
from osmhedge.workflow.outputs import kinds
from osmhedge.workflow.outputs.destination import Destination
from osmhedge.workflow.settings.hedge import inherited
from osmhedge.workflow.summary import table_text

if TYPE_CHECKING:
    import pandas as pd

    from osmhedge.hedging.ticket import Ticket

_COSTS = "ticket_costs.csv"


@dataclass(frozen=True)
class Desk:
    """The options of `ticket` that describe the day: its time, spots, holdings and the trades' states."""

    at: str
    spots: Path
    history: Path | None
    reading: Reading
    holdings: Path | None
    ignore_columns: Collection[str]
    exercised: Sequence[str]
    statuses: Sequence[str]


def ticket(
    model: Path, desk: Desk, strategy: str | None, out: Path, overrides: Sequence[str], force: bool
) -> None:
    config, holdings = config_of(overrides), desk.holdings
    inputs = inputs_of(config, desk.spots, holdings, desk.history)
    destination = Destination(out, kinds.TICKET, kinds.TICKET.files, inputs, force)
    destination.check()
    terms, kept = _terms_beside(holdings) if holdings else {}, inherited(model, overrides)
    pricer, settings, train = open_model(model, config, kept)
    known = [*(option.name for option in settings.instruments or () if option.name), *terms]
    held = read_holdings(holdings, known=known, ignore_columns=desk.ignore_columns) if holdings else {}
    time = parse_time(desk.at, pricer.market.valuation_date)
    states, closes, shares = _market_at(time, desk, pricer.market)
    # An id may itself hold a separator, so only text that is no id is split.
    ended = [
        x for text in desk.exercised for x in ([text] if text in pricer.ids else re.split(" *[|,] *", text))
    ]
    from osmhedge.hedging.ticket import ticket as hedge_now
    from osmhedge.hedging.tickets.splits import check_units, in_todays_shares
    from osmhedge.runtime.devices import one_thread

    check_units(shares, settings, [terms.get(name, name) for name, units in held.items() if units])
    with destination.draft() as draft, one_thread():
        advice = hedge_now(
            pricer,
            settings,
            time,
            states,
            holdings=held,
            exercised=ended,
            strategy=strategy,
            train=train,
            terms=terms,
            history=closes,
            status=dict(_status(text, pricer.ids) for text in desk.statuses),
        )
        advice = in_todays_shares(advice, shares, pricer.market) if shares else advice
        tables = {
            "ticket": advice.orders,
            Path(_COSTS).stem: advice.costs,
            "ticket_risk": advice.risk,
            "trades": advice.trades,
            "book_deltas": advice.deltas,
            "book_gammas": advice.gammas,
            "vegas": advice.vegas,
            "ladder": advice.ladder,
            "due": advice.due,
        }
        for name, table in tables.items():
            write_table(table, draft / f"{name}.csv")
    _print_ticket(advice, kept)
    print(f"\nThe ticket is {out / 'ticket.csv'}")


def _market_at(
    time: float, desk: Desk, market: Market
) -> tuple[list[float], "pd.DataFrame | None", dict[str, float]]:
    """The risk factors, the past closes, and for each asset that has split its new shares per old one.

    Prices are in the shares of the model's valuation date.
    """
    start = market.valuation_date
    day = start + timedelta(int(365 * time + 1e-6)) if start and 0 <= time <= MAX_MATURITY else None
    spots = dict(zip(market.factors, read_spots(desk.spots, market, day, desk.reading), strict=True))
    pasts: list[Settlements] = []
    for path in filter(None, (desk.history, desk.spots if is_history(desk.spots, market) else None)):
        notify = to_stderr if path == desk.history else lambda notice: None
        pasts.append(
            read_settlements(path, (), start, desk.reading, optional=market.names, until=day, notify=notify)
        )
    shares = {name: each for past in pasts for name, each in past.shares.items()} if start else {}
    for name, each in shares.items():
        last = next(past for past in pasts if name in past.shares).closes[name].dropna().iloc[-1]
        if abs(spots[name] - last) < abs(spots[name] * each - last):
            raise InputError(
                f"{desk.spots}: {name!r} is {spots[name]:g}, but it has split, and last closed at "
                f"{last / each:g}; expected the price of one of today's shares"
            )
    return (
        [spot * shares.get(name, 1.0) for name, spot in spots.items()],
        pasts[0].closes if pasts else None,
        shares,
    )


def _status(text: str, ids: Collection[str]) -> tuple[str, dict[str, Any]]:
    """Parse a --status, which is ID or ID:NAME=VALUE,NAME=VALUE, into the id and its values."""
    if text in ids or "=" not in text:
        return text, {}
    name, _, stated = text.rpartition(":")
    status: dict[str, Any] = {}
    for key, _, value in (part.partition("=") for part in stated.split(",")):
        try:
            status[key.strip()] = (
                Numbers().read(value, True) if is_number(value) else read_flag(value.strip())
            )
        except Unreadable:
            raise InputError(
                f"--status is {show(text)}; expected ID, or as in ID:knocked_in=yes,missed_coupons=1"
            ) from None
    return name, {key: int(value) if value % 1 == 0 else value for key, value in status.items()}


def _terms_beside(holdings: Path) -> dict[str, str]:
    """If `holdings` is an earlier ticket, the terms of each instrument on it, from the file beside it."""
    path = holdings.with_name(_COSTS)
    if holdings.name != "ticket.csv" or not path.is_file():
        return {}
    table = read_output(path, text=("instrument", "terms"))
    if not {"instrument", "terms"} <= set(table):
        raise InputError(f"{path} lacks the columns instrument and terms. Restore it, or delete it.")
    return dict(zip(table["instrument"], table["terms"], strict=True))


def _print_ticket(advice: "Ticket", kept: Mapping[str, Any]) -> None:
    shocks = advice.ladder[advice.ladder["asset"] == "all"].drop(columns=["asset", "outside"])
    vegas = (advice.vegas.set_index("asset")[["book", "before", "after"]] / 100).round(6).reset_index()
    settings = (
        f"{key}={f'({len(value)} listed)' if key == 'instruments' else value}" for key, value in kept.items()
    )
    print_parts(
        titled("Warnings", advice.warnings),
        f"From the model's run, hedge settings: {', '.join(settings)}" if kept else "",
        f"At t={advice.time:.4g} the book is worth {advice.value:,.2f}\n{table_text(advice.deltas)}",
        f"Hedge by {advice.strategy}; a positive trade buys\n{table_text(advice.orders)}",
        f"These trades cost {advice.cost:,.2f}. The risk of the next {365 * advice.period:.3g} days, "
        f"before and after them\n{table_text(advice.risk, 4)}",
        f"The gain on a rise of one point in vols, before and after them\n{table_text(vegas, 4)}",
        f"Due now and next, at or above each level\n{table_text(advice.due)}" if len(advice.due) else "",
        f"If all spots move together\n{table_text(shocks, 4)}",
        titled("Notes", advice.notes),
    )
