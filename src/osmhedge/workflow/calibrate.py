"""The command that turns a history of closes into a market file."""

from pathlib import Path

import pandas as pd

from osmhedge.files.history import read_history
from osmhedge.files.market import write_market
from osmhedge.files.times import DateOrder, parse_window
from osmhedge.files.values import parse_rate
from osmhedge.inputs.errors import InputError
from osmhedge.markets import calibration
from osmhedge.workflow.summary import table_text


def calibrate(history: Path, rate: str, out: Path, window: str | None, date_order: DateOrder | None) -> None:
    if out.resolve() == history.resolve():
        raise InputError(f"--out is the history itself, {history}; expected the path of a new market file")
    yearly = parse_rate(rate, "--rate")
    closes = read_history(history, date_order=date_order)
    returns = None if window is None else parse_window(window, closes.index)
    market = calibration.calibrate(closes, yearly, returns)
    write_market(market, out)
    assets = pd.DataFrame([asset.model_dump(include={"name", "spot", "vol"}) for asset in market.assets])
    print(f"The market on {market.valuation_date}\n{table_text(assets)}\n")
    print(f"It is in {out}. Prices do not show dividends or drifts: add yours there.")
