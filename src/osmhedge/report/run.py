"""The report of a run: prices, Greeks, how far to trust them, and the risk left after hedging."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from osmhedge.hedging.result import BacktestResult
from osmhedge.hedging.risk import trading_table
from osmhedge.pricing.pricer import Pricer
from osmhedge.report import canvas, hedge_figures, price_figures
from osmhedge.report.notes import MOST_DRAWN, profiles
from osmhedge.report.page import write_page
from osmhedge.report.risks import VOL_STRESS, BookRisks
from osmhedge.report.sections import Hedging, book_interval, fit_row, unit_greeks
from osmhedge.report.today import Today
from osmhedge.report.warnings import backtest_warnings
from osmhedge.risks.note_odds import PATHS, NoteOdds, note_odds
from osmhedge.risks.table import sensitivities


def write_run_report(
    pricer: Pricer,
    result: BacktestResult | None,
    folder: str | Path,
    notes: Sequence[str] = (),
    odds: Sequence[NoteOdds] | None = None,
    trade_risks: pd.DataFrame | None = None,
) -> list[Path]:
    """Write `report.html` and `figures/*.png`. Without a `result` the page has no hedging sections."""
    today, odds = Today.of(pricer), note_odds(pricer) if odds is None else odds
    hedging = None if result is None else Hedging.of(result)
    risks = BookRisks.of(pricer, sensitivities(pricer) if trade_risks is None else trade_risks)
    with canvas.style([*pricer.ids, *pricer.factors]):
        figures = {name: canvas.png(figure) for name, figure in _figures(pricer, today, hedging)}
        figures |= {"notes": canvas.png(profiles(pricer, odds))} if odds else {}
        if risks and (heat := risks.correlation_figure()):
            figures["correlation_risk"] = canvas.png(heat)
    doubted = [p for p in today.positions if p.evidence and p.evidence.warnings]
    return write_page(
        Path(folder, "report.html"),
        "run.html",
        figures,
        market=pricer.market,
        factors=pricer.factors,
        horizon=pricer.book.horizon,
        today=today,
        interval=book_interval(today),
        largest_delta=int(np.abs(today.delta * today.moves)[: len(pricer.market.assets)].argmax()),
        unit_greeks=list(unit_greeks(today)),
        fits=[fit_row(position) for position in today.positions],
        doubted=sorted(doubted, key=lambda position: -abs(position.value)),
        warnings=[] if result is None else list(backtest_warnings(result)),
        hedging=hedging,
        notes=notes,
        odds=odds,
        risks=risks,
        vol_stress=VOL_STRESS,
        odds_paths=PATHS,
        most_drawn=MOST_DRAWN,
    )


def _figures(pricer: Pricer, today: Today, hedging: Hedging | None) -> Iterator[tuple[str, Figure]]:
    if len(today.factors) > 1:
        yield "cross_gammas", price_figures.cross_gammas(today, pricer.factors)
    if any(evidence.fits for evidence in pricer.evidence):
        yield "residuals", price_figures.residuals(today.positions)
    if hedging is None:
        return
    result, risk = hedging.result, hedging.risk
    yield "pnl_densities", hedge_figures.densities(result)
    yield "pnl_tails", hedge_figures.tails(result, risk)
    yield "var_by_frequency", hedge_figures.var_by_frequency(result, risk)
    yield "pnl_by_date", hedge_figures.pnl_by_date(result)
    yield "risk_against_cost", hedge_figures.risk_against_cost(result, risk, trading_table(result))
    if len(early := hedging.exercises[hedging.exercises["early"]]):
        maturities = [trade.maturity for trade in pricer.book.trades]
        yield "exercise_times", hedge_figures.exercise_times(result, early, maturities)
