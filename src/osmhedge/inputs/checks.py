"""Whether trades and instruments fit a market."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from osmhedge.inputs.book import Book
from osmhedge.inputs.errors import InputError, choices, listing, show
from osmhedge.inputs.market import Market
from osmhedge.inputs.notes import NOTE
from osmhedge.inputs.record import apply
from osmhedge.inputs.review import Review, completed
from osmhedge.inputs.trade import COUNTING_RULES, PAYOFFS, STOCK, TRADE_KINDS, is_stock


def check_book(book: Book, market: Market, custom_payoffs: Collection[str] = ()) -> Book:
    """The book as it is priced in the market. InputError names every fault, and every likely slip."""
    faults, names, review = list(custom_payoff_faults(custom_payoffs)), market.names, Review(market)
    for trade in book.trades:
        reasons = list(trade_faults(dict(trade), names, custom_payoffs)) or review.faults(trade)
        faults += (f"Trade {trade.id!r}: {fault}" for fault in reasons)
    if faults:
        raise InputError(*faults)
    return book.model_copy(update={"trades": tuple(map(completed, book.trades))})


def custom_payoff_faults(custom_payoffs: Collection[str]) -> Iterator[str]:
    for name in custom_payoffs:
        if str(name).casefold() in PAYOFFS:
            yield f"The payoff name {name!r} is built in; expected another name for a function of your own"


def trade_faults(
    fields: Mapping[str, Any], names: Sequence[str], custom_payoffs: Collection[str]
) -> Iterator[str]:
    """The faults of a trade's valid fields that show only beside the asset names and the user's payoffs."""
    underlyings, payoff = fields.get("underlyings", ()), fields.get("payoff")
    if underlyings == "all":
        yield from apply(COUNTING_RULES, {**fields, "underlyings": tuple(names)})
    else:
        yield from unknown_assets("underlyings", underlyings, names)
    if payoff is None or payoff in PAYOFFS or (payoff in TRADE_KINDS and TRADE_KINDS[payoff].claims(fields)):
        return
    kind = f"the function {payoff!r}"
    if is_stock(payoff, custom_payoffs):
        kind = "a stock"
        if len(assets := names if underlyings == "all" else underlyings) > 1:
            yield f"underlyings are {listing(assets)}; expected exactly one for a stock"
        if fields.get("exercise", "european") != "european":
            yield f"exercise is {show(fields['exercise'])}; expected it empty for a stock"
    elif payoff == NOTE and payoff not in custom_payoffs:
        yield "observations is missing; expected a note's dates, or their number"
        return
    elif payoff not in custom_payoffs:
        yield f"payoff is {show(payoff)}; {choices(payoff, [*PAYOFFS, STOCK, *TRADE_KINDS, *custom_payoffs])}"
        return
    for name in ("type", "weights", "strike", "lower", "upper"):
        if fields.get(name) is not None:
            yield f"{name} is {show(fields[name])}; expected it empty for {kind}"


def unknown_assets(field: str, assets: Iterable[str], names: Sequence[str]) -> Iterator[str]:
    known = set(names)
    for asset in assets:
        if asset not in known:
            yield f"{field} has the unknown asset {show(asset)}; {choices(asset, names)}"
