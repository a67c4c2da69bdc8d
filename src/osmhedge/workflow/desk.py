"""A desk's commands: calibrate, replay and ticket."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from osmhedge.files.history import read_history
from osmhedge.files.market import write_market
from osmhedge.files.output import write_table
from osmhedge.files.positions import read_holdings, read_spots
from osmhedge.files.times import DateOrder, parse_time, parse_window
from osmhedge.files.values import parse_rate
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.inputs.atomic import atomic_folder
from osmhedge.inputs.errors import InputError, listing
from osmhedge.markets import calibration
from osmhedge.workflow.composition import compose
from osmhedge.workflow.config import Config
from osmhedge.workflow.plan import hedge_settings
from osmhedge.workflow.summary import lines_text, table_text

if TYPE_CHECKING:
    from osmhedge.hedging.learned import Train
    from osmhedge.pricing.pricer import Pricer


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


def replay(
    model: Path, history: Path, out: Path, overrides: Sequence[str], date_order: DateOrder | None
) -> None:
    _require_file(history)
    pricer, settings, train = _open(model, overrides)
    closes = _closes(history, pricer, settings, date_order)
    from osmhedge.hedging.replay import replay as along
    from osmhedge.report.replay import write_replay_report
    from osmhedge.workflow.parallel import one_thread

    page = "replay.html" if (out / "prices.csv").exists() else "report.html"  # A run keeps its own report.
    with atomic_folder(out) as draft, one_thread():
        found = along(pricer, settings, closes, train=train)
        write_table(found.pnl, draft / "pnl.csv")
        write_table(found.summary, draft / "replay_summary.csv")
        write_replay_report(pricer, found, draft, page)
    print(f"PnL on {found.states.index[-1].date()}\n{table_text(found.summary, 4)}\n")
    print(f"{_notes(found.notes)}Results are in {out}. Open {out / page}")


def ticket(
    model: Path,
    at: str,
    spots: Path,
    out: Path,
    overrides: Sequence[str],
    holdings: Path | None,
    exercised: Sequence[str],
    strategy: str | None,
) -> None:
    _require_file(spots)
    held = None if holdings is None else read_holdings(holdings)
    pricer, settings, train = _open(model, overrides)
    time, states = parse_time(at, pricer.market.valuation_date), read_spots(spots, pricer.market)
    # An id may itself hold a separator, so only text that is no id is split.
    ids = [
        part for text in exercised for part in ([text] if text in pricer.ids else re.split(r" *[|,] *", text))
    ]
    from osmhedge.hedging.ticket import ticket as hedge_now
    from osmhedge.workflow.parallel import one_thread

    with atomic_folder(out) as draft, one_thread():
        found = hedge_now(
            pricer, settings, time, states, holdings=held, exercised=ids, strategy=strategy, train=train
        )
        tables = {
            "ticket": found.orders,
            "trades": found.trades,
            "book_deltas": found.deltas,
            "book_gammas": found.gammas,
            "ladder": found.ladder,
        }
        for name, table in tables.items():
            write_table(table, draft / f"{name}.csv")
    shocks = found.ladder.loc[found.ladder["asset"] == "all", ["shock", "value", "change", "hedged_change"]]
    print(f"At t={found.time:.4g} the book is worth {found.value:,.2f}\n{table_text(found.deltas)}\n")
    print(f"Hedge by {found.strategy}; a positive trade buys\n{table_text(found.orders)}\n")
    print(f"If all spots move together\n{table_text(shocks, 4)}\n")
    print(f"{_notes(found.notes)}The ticket is {out / 'ticket.csv'}")


def _require_file(path: Path) -> None:
    if not path.exists():
        raise InputError(f"{path}: there is no such file")


def _open(model: Path, overrides: Sequence[str]) -> tuple["Pricer", HedgeSettings, "Train"]:
    """The stored model, how to hedge it, and how to train hedge instruments if that is asked for."""
    if fixed := [text for text in overrides if text.lstrip("+~").startswith(("book", "market", "inputs"))]:
        raise InputError(f"{listing(fixed)} cannot apply: the book and the market are the stored model's")
    config = Config.of(compose(overrides))
    from osmhedge.pricing.storage import load
    from osmhedge.workflow.stages import train_book

    pricer = load(model, device=config.device)
    return (
        pricer,
        hedge_settings(config, pricer.market),
        partial(train_book, config, pricer.market, bounds=False),
    )


def _closes(path: Path, pricer: "Pricer", settings: HedgeSettings, order: DateOrder | None) -> pd.DataFrame:
    """The history of the assets that the book or its hedge uses, and of any variance that the file has."""
    market = pricer.market
    used = {market.names[i] for trade in pricer.book.trades for i in trade.assets(market)}
    used |= {name for option in settings.instruments or () for name in (option.asset, option.other) if name}
    names = [name for name in market.names if name in used]
    if variances := market.factors[len(market.names) :]:
        with suppress(InputError):
            return read_history(path, [*names, *variances], date_order=order)
    return read_history(path, names, date_order=order)


def _notes(notes: Sequence[str]) -> str:
    return f"Notes\n{lines_text(notes)}\n\n" if notes else ""
