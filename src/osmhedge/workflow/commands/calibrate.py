"""The command that makes a market file: from a history of closes, from option chains, or from both."""

import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from osmhedge.files.histories.history import Reading
from osmhedge.files.markets.market_writer import write_market
from osmhedge.files.notation.times import parse_date
from osmhedge.files.tables.values import parse_rate
from osmhedge.inputs.chains import Style
from osmhedge.inputs.errors import InputError, to_stderr
from osmhedge.inputs.market import Market
from osmhedge.workflow.commands.given import GivenFiles
from osmhedge.workflow.commands.history import History
from osmhedge.workflow.outputs.markets import MarketFiles
from osmhedge.workflow.summary import table_text


def calibrate(
    history: Path | None,
    rate: str | None,
    out: Path,
    window: str | None,
    reading: Reading,
    until: str | None = None,
    assets: str | None = None,
    quotes: Sequence[Path] = (),
    model: str | None = None,
    exercise: Style | None = None,
    force: bool = False,
    spots: Path | None = None,
    dividends: Path | None = None,
) -> None:
    if out.is_dir():
        raise InputError(f"{out} is a folder; expected the path of a file to write")
    given = GivenFiles(spots, dividends, reading)
    files = MarketFiles.of(out, bool(quotes), [*quotes, *filter(None, [history]), *given.paths], force)
    files.destination.check()
    past, date_order = None if history is None else History(history, window, reading), reading.date_order
    yearly = None if rate is None else parse_rate(rate, "--rate")
    end = None if until is None else parse_date(until, "--until", date_order)
    names = (
        None if assets is None else list(dict.fromkeys(filter(None, re.split(r" *[,|] *", assets.strip()))))
    )
    if names == []:
        raise InputError("--assets is empty; expected names, as in AAA,BBB")
    if quotes:
        from osmhedge.workflow.commands.quotes import calibrate_to_quotes

        calibrate_to_quotes(
            quotes, files, past, given, yearly, end, names, date_order, model == "heston", exercise
        )
        return
    if model or exercise:
        raise InputError("--model and --exercise need --quotes")
    if past is None or yearly is None:
        raise InputError("calibrate needs --quotes, or both --history and --rate")
    market = past.market(yearly, end, names, to_stderr)
    stated = given.read(market.names, market.valuation_date, to_stderr)
    market = Market.model_validate(dict(market) | {"assets": tuple(map(stated.applied, market.assets))})
    with files.destination.draft() as draft:
        write_market(market, draft / files.market)
    table = pd.DataFrame([asset.model_dump(include={"name", "spot", "vol"}) for asset in market.assets])
    print(f"The market on {market.valuation_date}\n{table_text(table)}\n")
    print(f"It is in {out}. Prices do not show dividends or drifts: add yours there.")
