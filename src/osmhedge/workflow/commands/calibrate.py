"""The command that turns a history of closes into a market file."""

import re
from pathlib import Path

import pandas as pd

from osmhedge.files.history import read_history
from osmhedge.files.market import write_market
from osmhedge.files.times import DateOrder, parse_date, parse_window
from osmhedge.files.values import parse_rate
from osmhedge.inputs.errors import InputError
from osmhedge.markets import calibration
from osmhedge.workflow.summary import table_text


def calibrate(
    history: Path,
    rate: str,
    out: Path,
    window: str | None,
    date_order: DateOrder | None,
    until: str | None = None,
    assets: str | None = None,
    column: str | None = None,
) -> None:
    if out.resolve() == history.resolve():
        raise InputError(f"--out is the history itself, {history}; expected the path of a new market file")
    yearly = parse_rate(rate, "--rate")
    end = None if until is None else parse_date(until, "--until", date_order)
    names = (
        None if assets is None else list(dict.fromkeys(filter(None, re.split(r" *[,|] *", assets.strip()))))
    )
    if names == []:
        raise InputError("--assets is empty; expected names, as in AAA,BBB")
    closes = read_history(history, names, date_order=date_order, column=column, until=end)
    returns = None if window is None else parse_window(window, closes.index)
    market = calibration.calibrate(closes, yearly, returns)
    write_market(market, out)
    table = pd.DataFrame([asset.model_dump(include={"name", "spot", "vol"}) for asset in market.assets])
    print(f"The market on {market.valuation_date}\n{table_text(table)}\n")
    print(f"It is in {out}. Prices do not show dividends or drifts: add yours there.")
