"""The command that turns option chains into a market file."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path

import pandas as pd

from osmhedge.calibration.chains.market import QuotedMarket, quoted_market
from osmhedge.calibration.smiles.review import Review
from osmhedge.files.markets.market_writer import write_market
from osmhedge.files.notation.times import DateOrder
from osmhedge.files.quotes.chain_rows import read_chain_rows
from osmhedge.files.quotes.chains import chains_of, quote_date
from osmhedge.files.tables.output import write_table
from osmhedge.files.tables.values import Names
from osmhedge.inputs import dates
from osmhedge.inputs.chains import Chain, Style
from osmhedge.inputs.errors import InputError, listing, to_stderr
from osmhedge.inputs.limits import MAX_MATURITY, STALE_DAYS
from osmhedge.inputs.market import Market
from osmhedge.workflow.commands.given import GivenFiles
from osmhedge.workflow.commands.history import History
from osmhedge.workflow.outputs.markets import MarketFiles
from osmhedge.workflow.summary import table_text

_TENORS = (1 / 12, 0.25, 0.5, 1.0, MAX_MATURITY)


def calibrate_to_quotes(
    paths: Sequence[Path],
    outputs: MarketFiles,
    history: History | None,
    stated: GivenFiles,
    rate: float | None,
    today: date | None,
    names: list[str] | None,
    order: DateOrder | None,
    heston: bool,
    style: Style | None,
) -> None:
    notes = list[str]()

    def notify(text: str) -> None:
        notes.append(text)
        to_stderr(text)

    files = {path: read_chain_rows(path, order, notify) for path in paths}
    today = today or quote_date([row for rows in files.values() for row in rows])
    past = history.market(0.0, today, names, notify) if history else None
    today = today or (past.valuation_date if past else None)
    chains = chains_of(files, today, names or (past.names if past else ()), style, notify)
    if names and not past and (unknown := set(names) - {chain.name for chain in chains}):
        raise InputError(
            f"--assets has {listing(sorted(unknown))}; the quotes are of {listing(x.name for x in chains)}"
        )
    chains = [_with_past(chain, past, today) for chain in chains if not names or chain.name in names]
    if not chains:
        raise InputError(f"None of --assets has quotes: {listing(names or ())}")
    if past and past.valuation_date and today and (today - past.valuation_date).days > STALE_DAYS:
        ends = f"The history ends on {past.valuation_date}, and the quotes are of {today}"
        if unquoted := [name for name in past.names if name not in {chain.name for chain in chains}]:
            raise InputError(
                f"{ends}, so the spot of {listing(unquoted)} is stale. Give a later history, or leave out "
                "the assets that have no quotes with --assets"
            )
        notify(f"{ends}. It gives only the correlations.")
    given = stated.read(past.names if past else [chain.name for chain in chains], today, notify)
    quoted = quoted_market(chains, today, rate, past, given, heston, notify)
    for review in Review.all_of(quoted.market.assets, quoted.market.rate):
        notify(review.summary())
    from osmhedge.report.smiles import write_smile_page

    with outputs.destination.draft() as draft:
        write_smile_page(quoted, notes, draft / outputs.page)
        write_table(quoted.quotes, draft / outputs.fit)
        dropped = quoted.dropped.drop(columns="vol")
        expiries = [_written_expiry(years, today) for years in dropped["expiry"]]
        write_table(dropped.assign(expiry=expiries), draft / outputs.dropped)
        write_market(quoted.market, draft / outputs.market, draft / outputs.vols)
    _print(quoted, outputs)


def _with_past(chain: Chain, past: Market | None, today: date | None) -> Chain:
    """The chain under its asset's name in the history, and with that day's close if it has no spot."""
    if past is None or (name := Names(past.names).find(chain.name)) is None:
        return chain
    close = past.assets[past.names.index(name)].spot if past.valuation_date == today else None
    return replace(chain, name=name, spot=chain.spot or close)


def _written_expiry(years: float, today: date | None) -> str:
    return "" if math.isnan(years) else dates.described(years, today) if today else f"{years:.6g}"


def _forwards(quoted: QuotedMarket) -> pd.DataFrame:
    """Each asset's forwards at the expiries nearest to 1M, 3M, 6M and 1Y, and at the last expiry."""
    parts = []
    for _, rows in quoted.forwards.groupby("asset", sort=False):
        parts.append(rows.iloc[sorted({int((rows["expiry"] - t).abs().argmin()) for t in _TENORS})])
    table = pd.concat(parts)
    return table.assign(
        expiry=[_written_expiry(years, quoted.market.valuation_date) for years in table["expiry"]],
        **{f"{name} %": (100 * table.pop(name)).round(2) for name in ("rate", "yield")},
    )


def _print(quoted: QuotedMarket, outputs: MarketFiles) -> None:
    market = quoted.market
    rows = [
        {"asset": x.name, "spot": x.spot, **(x.parameters if x.other_factors else {})} for x in market.assets
    ]
    print(f"The market{f' on {market.valuation_date}' if market.valuation_date else ''}")
    print(table_text(pd.DataFrame(rows)))
    print("\nForwards, with their zero rates and their yields beside any discrete dividends")
    print(table_text(_forwards(quoted)))
    print("\nMisses in vol points, as a root mean square over deltas from 10 to 90")
    print(f"{table_text(quoted.fits, 3)}\n")
    folder = outputs.destination.folder
    tables = f", with its vols in {outputs.vols}" * bool(market.smiles)
    print(f"It is in {folder / outputs.market}{tables}.")
    print(f"The quotes that were left out are in {outputs.dropped}. Open {folder / outputs.page}")
