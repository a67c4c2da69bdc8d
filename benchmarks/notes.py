"""Barrier options and notes against published values, grids and simulation, with the time on one core.

python benchmarks/notes.py [CASE ...]
"""

import numpy as np
import torch
from harness import main, percent, row, timed_backtest, timed_training, today
from support.errors import errors_by_status, times_of
from support.references.levels_grid import LevelsGrid
from support.references.note_paths import NotePaths
from support.trades import THREE, at_par, barrier_option, issuer_callable, market_of, note, phoenix

from osmhedge.markets.catalogue import model_of


def measure(label, trade, market, published=None, truths=None, count=16, paths=256, statuses=None):
    pricer, seconds = timed_training([trade], market)
    (evidence,), times, start = pricer.evidence, times_of(trade, count), model_of(market).start[None]
    if truths is None and len(market.assets) <= 2:
        truths = [LevelsGrid(trade, market, asked=times)]
    exact = truths and f"{np.mean([float(x.continuation(0.0, start, 0).price) for x in truths]):.4f}"
    errors = errors_by_status(pricer.valuations[0], truths, market, times, paths, statuses) if truths else ()
    bars = (evidence.price_error, evidence.delta_error, evidence.gamma_error)
    row(
        label,
        f"{today(pricer).price[0, 0]:.4f}",
        "[{:.4f}, {:.4f}]".format(*evidence.bounds.interval),
        exact or "",
        published or "",
        ", ".join(map(percent, errors)),
        "bars " + ", ".join(map(percent, bars)),
        f"{seconds:.0f} s",
        *evidence.warnings,
    )
    return pricer


def barriers():
    low, high = market_of([0.2], 0.1), market_of([0.2], 0.07, 0.02)
    for label, terms, market, published in (
        ("Down-and-out call, 25 dates", ("call", 100, 0.5, 95, "down-out", 25), low, 6.63156),
        ("Down-and-out call, 125 dates", ("call", 100, 0.5, 95, "down-out", 125), low, 6.16864),
        ("Up-and-out call, 250 dates", ("call", 100, 1, 125, "up-out", 250), high, 2.3174),
        ("Up-and-out call, continuous", ("call", 100, 1, 125, "up-out", "continuous"), high, None),
        ("Down-and-in put, daily", ("put", 100, 1, 80, "down-in", "daily"), high, None),
    ):
        measure(label, barrier_option(*terms), market, published)


def styles():
    one, two = market_of([0.3], 0.05, 0.01), market_of([0.22, 0.33], 0.04, 0.015, 0.5, [100, 105])
    american = {"exercise": "american"}
    for label, terms, more, market in (
        ("American down-and-in put, continuous", ("put", 100, 1, 85, "down-in", "continuous"), american, one),
        (
            "American up-and-out put, rebate",
            ("put", 100, 1, 120, "up-out", "continuous"),
            american | {"rebate": 2},
            one,
        ),
        ("American up-and-out call, daily", ("call", 100, 1, 135, "up-out", "daily"), american, one),
        (
            "Bermudan min-put, 2 assets, down-and-in on 12 dates",
            ("put", 100, 1, 75, "down-in", 12, "min"),
            {"exercise": 4},
            two,
        ),
        (
            "Basket call, 2 assets, up-and-out, daily",
            ("call", 100, 0.5, 135, "up-out", "daily", "arithmetic"),
            {},
            two,
        ),
    ):
        measure(label, barrier_option(*terms, **more), market)


def one_asset():
    measure("Two yearly dates", at_par(2, 4000), market_of([0.3], 0.04, spots=[3500]), 83.0624)
    measure("Issuer's call", *issuer_callable(), 101.865)
    measure("Phoenix, daily barrier", phoenix(monitoring="daily"), market_of([0.3], 0.03, 0.02))


def two_assets():
    market = market_of([0.3, 0.4], 0.04, 0.0, 0.5, [3500, 7000])
    measure("Five yearly dates, 2 assets", at_par(5, (4000, 8000)), market, 67.55)
    market = market_of([0.22, 0.3], 0.03, 0.02, 0.6)
    measure("Phoenix, 2 assets", phoenix(), market, statuses=[0, 3, 11, 24, 29])
    terms = {"coupon": 0.0225, "issuer_call": True, "first_call": 2, "barrier": 0.65, "monitoring": "daily"}
    measure("Callable, 2 assets, daily barrier", note(1, 4, **terms), market)


def several():
    five = market_of([0.18, 0.22, 0.26, 0.3, 0.34], 0.03, 0.02, 0.55)
    for label, market, published in (("Phoenix, 3 assets", THREE, 93.30), ("Phoenix, 5 assets", five, None)):
        truths = [NotePaths(phoenix(), market, 2**16, seed) for seed in range(2)]
        measure(label, phoenix(), market, published, truths, count=10, paths=16, statuses=[0, 4, 26])


def callable_note(sizes=((2, 0.6), (5, 0.6), (5, 0.1), (10, 0.6), (30, 0.6))):
    """The terms are those of Becker, Cheridito and Jentzen (2019)."""
    trade = note(1, 12, coupon=0.07 / 12, issuer_call=True, barrier=0.7, monitoring="daily")
    for size, correlation in sizes:
        market = market_of(
            [0.2] * size, 0.0, 0.0, correlation, discrete_dividends=[{"ex_date": 0.5, "fraction": 0.05}]
        )
        measure(f"{size} assets, correlation {correlation}", trade, market, truths=())


def speed():
    timed_training([phoenix(2)], THREE, steps=2)  # Loads the kernels.
    for label, count in (("quarterly", 12), ("monthly", 36)):
        trade, start = phoenix(count, "daily"), model_of(THREE).start[None]
        prices = [
            float(NotePaths(trade, THREE, 2**14, seed).continuation(0.0, start, 0).price)
            for seed in range(16)
        ]
        simulated = f"simulated: {np.mean(prices):.3f} (s.e. {np.std(prices) / 4:.3f})"
        measure(f"Phoenix, 3 assets, daily barrier, {label}", trade, THREE, simulated)


def hedging():
    """A book of three notes under the risk-neutral drift."""
    callable_terms = {"coupon": 0.0225, "issuer_call": True, "first_call": 2, "barrier": 0.65}
    book = [
        phoenix(8, "daily", 2, id="phoenix"),
        phoenix(4, maturity=1, id="single", underlyings="S2"),
        note(1, 4, id="callable", underlyings="S0|S1", monitoring="continuous", **callable_terms),
    ]
    pricer = timed_training(book, THREE)[0]
    result, seconds = timed_backtest(pricer, 1, paths=8192, rebalances=[24, 104], drift="risk_neutral")
    for s, strategy in enumerate(result.strategies):
        for f, count in enumerate(result.settings.rebalances):
            pnl = torch.as_tensor(result.pnl[s, f])
            mean = f"mean {pnl.mean():.3f} (s.e. {pnl.std() / len(pnl) ** 0.5:.3f})"
            row(
                strategy,
                count,
                mean,
                f"deviation {pnl.std():.2f}",
                f"worst {pnl.min():.0f}",
                f"largest {result.largest_position[s, f].max():.0f}",
            )
    print(f"Gross premium {result.gross_premium:.1f}; the backtest took {seconds:.0f} s")


if __name__ == "__main__":
    cases = (barriers, styles, one_asset, two_assets, several, callable_note, speed, hedging)
    main({case.__name__: case for case in cases}, side_by_side=True)
