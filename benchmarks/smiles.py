"""Local vol against exact values, and against its own surface, with the time on one core.

python benchmarks/smiles.py [CASE ...]

`vanillas` takes the first asset of the market file that MARKET names, or else of the example's quotes.
"""

import math
import os
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from harness import main, percent, row, timed_backtest, timed_training, today
from support.errors import errors_along_paths
from support.smile_markets import SHIFTS, VOLS, ShiftedValuation, shifted_market
from support.trades import market_of, phoenix

from osmhedge import Trade
from osmhedge.calibration.smiles import black
from osmhedge.calibration.smiles.review import Review
from osmhedge.files.markets.market import read_market
from osmhedge.markets.catalogue import model_of
from osmhedge.workflow.commands.calibrate import calibrate

QUOTES = Path(__file__).parents[1] / "examples" / "quotes"


def _warm_up():
    timed_training(
        [Trade(id="a", payoff="min", type="put", strike=100, maturity=1)], market_of(VOLS, 0.0), steps=2
    )


def worst_of():
    _warm_up()
    for kind, size in (("put", 3), ("call", 3), ("put", 1)):
        trade = Trade(id="worst", payoff="min" if size > 1 else "vanilla", type=kind, strike=100, maturity=1)
        market = shifted_market(SHIFTS[:size], VOLS[:size])
        pricer, seconds = timed_training([trade], market)
        truths = [ShiftedValuation(trade, market, SHIFTS[:size], VOLS[:size], 2**16, seed) for seed in (1, 2)]
        exact = np.mean([float(x.continuation(0.0, model_of(market).start[None]).price) for x in truths])
        (evidence,) = pricer.evidence
        row(
            f"{kind} on {size}",
            f"{today(pricer).price[0, 0]:.4f}",
            "[{:.4f}, {:.4f}]".format(*evidence.bounds.interval),
            f"{exact:.4f}",
            ", ".join(map(percent, errors_along_paths(pricer.valuations[0], truths, market))),
            "bars "
            + ", ".join(map(percent, (evidence.price_error, evidence.delta_error, evidence.gamma_error))),
            f"{seconds:.1f} s",
            f"flat: {timed_training([trade], market_of(VOLS[:size], 0.03, 0.01, 0.5))[1]:.1f} s",
            *evidence.warnings,
        )


def note():
    _warm_up()
    markets = {"Smile": shifted_market(SHIFTS, VOLS), "Flat": market_of(VOLS, 0.03, 0.01, 0.5)}
    for label, market in markets.items():
        pricer, seconds = timed_training([phoenix(8, maturity=2)], market)
        (evidence,) = pricer.evidence
        bars = ", ".join(map(percent, (evidence.price_error, evidence.delta_error, evidence.gamma_error)))
        interval = "[{:.4f}, {:.4f}]".format(*evidence.bounds.interval)
        row(
            label,
            f"{today(pricer).price[0, 0]:.4f}",
            interval,
            f"bars {bars}",
            f"{seconds:.0f} s",
            *evidence.warnings,
        )


def _quoted_market():
    if "MARKET" in os.environ:
        return read_market(os.environ["MARKET"])
    with TemporaryDirectory() as folder:
        calibrate(None, None, Path(folder, "market.yaml"), None, None, quotes=[QUOTES / "chains.csv"])
        return read_market(Path(folder, "market.yaml"))


def vanillas():
    """At deltas of about 10, 50 and 90, on the first, a middle and the last expiry."""
    market = _quoted_market()
    review, model = Review.of(market.assets[0], market.rate), model_of(market)
    expiries, forwards = np.unique(review.rows[:, 0]), review.fit.surface.forwards
    for years in expiries[[0, len(expiries) // 2, -1]].tolist():
        own, forward = review.rows[:, 0] == years, forwards.at(years)
        strikes, vols = review.rows[own, 1], review.fit.vols[own]
        for d in (-1.28, 0.0, 1.28):
            k = np.nanargmin(np.abs(black.upper_d(forward, strikes, vols * math.sqrt(years)) - d))
            kind = "put" if strikes[k] < forward else "call"
            terms = {"type": kind, "strike": strikes[k], "maturity": years, "underlyings": market.names[0]}
            pricer, seconds = timed_training([Trade(id="a", payoff="vanilla", **terms)], market)
            (evidence,) = pricer.evidence
            values = np.array([today(pricer).price[0, 0], *evidence.bounds.interval]) / model.discount(
                0, years
            )
            misses = 100 * (black.implied_vols(forward, strikes[[k] * 3], values, years) - vols[k])
            cells = f"{vols[k]:.2%}", "{:+.3f} points, in [{:+.3f}, {:+.3f}]".format(*misses)
            row(
                f"{years:.2f}",
                kind,
                strikes[k],
                *cells,
                f"gamma's bar {percent(evidence.gamma_error)}",
                f"{seconds:.0f} s",
                *evidence.warnings,
            )


def hedging():
    """Under the risk-neutral drift."""
    book = [
        Trade(
            id="put",
            payoff="vanilla",
            type="put",
            underlyings="S0",
            strike=100,
            maturity=1,
            exercise="american",
        ),
        Trade(id="worst", payoff="min", type="put", strike=95, maturity=1),
    ]
    pricer = timed_training(book, shifted_market(SHIFTS[:2], VOLS[:2]))[0]
    result, seconds = timed_backtest(pricer, 1, paths=8192, rebalances=[50], drift="risk_neutral")
    for s, strategy in enumerate(result.strategies):
        pnl = torch.as_tensor(result.pnl[s, 0])
        mean = f"mean {pnl.mean():.4f} (s.e. {pnl.std() / len(pnl) ** 0.5:.4f})"
        row(strategy, mean, f"deviation {pnl.std():.3f}", f"the hedge's vega {result.hedge_vegas[s]:.1f}")
    print(f"Gross premium {result.gross_premium:.1f}; the backtest took {seconds:.0f} s")


if __name__ == "__main__":
    main({case.__name__: case for case in (worst_of, note, vanillas, hedging)})
