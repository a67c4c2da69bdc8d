"""Sensitivities against central differences of independent references, and their time beside training's.

python benchmarks/sensitivities.py [CASE ...]
"""

import time

import numpy as np
from harness import main, percent, row, timed_training
from support.bumps import differences
from support.quantlib_oracles import AmericanValuation
from support.references.levels_grid import LevelsGrid
from support.references.note_paths import NotePaths
from support.references.one_asset import IndexPde
from support.references.pde import TwoAssetValuation
from support.references.sobol import SobolValuation
from support.smile_markets import ssvi_table
from support.trades import THREE, barrier_option, issuer_callable, market_of, phoenix

import osmhedge
from osmhedge import HestonAsset, Market, Trade
from osmhedge.reference.exact import exact_valuation


def measure(
    label, trade, market, reference, step=0.002, risks=("vega", "correlation", "rho", "dividend", "theta")
):
    """Each risk's error is that of its vector over the assets or pairs."""
    pricer, seconds = timed_training([trade], market)
    start, table = time.perf_counter(), osmhedge.sensitivities(pricer)
    share = (time.perf_counter() - start) / seconds
    cells = []
    for risk, own in differences(table[table["risk"].isin(risks)], trade, market, reference, step).groupby(
        "risk", sort=False
    ):
        size = np.linalg.norm(own["exact"])
        miss, error = (
            np.linalg.norm(own["value"] - own["exact"]) / size,
            np.linalg.norm(own["value_se"]) / size,
        )
        cells.append(f"{risk} {own['exact'].sum():.3g}: {percent(miss)} (s.e. {percent(error)})")
    row(label, *cells, f"{percent(share)} of {seconds:.1f} s")


def option(kind, payoff="vanilla", strike=100, maturity=1, **terms):
    return Trade(id="option", payoff=payoff, type=kind, strike=strike, maturity=maturity, **terms)


ONE, TWO = market_of([0.3], 0.05, 0.01), market_of([0.22, 0.33], 0.04, 0.015, 0.5, [100, 105])


def options():
    timed_training([option("put")], ONE)
    measure("European put", option("put"), ONE, exact_valuation)
    measure("Bermudan put, 12 dates", option("put", exercise=12), ONE, exact_valuation)
    measure("American put", option("put", exercise="american"), ONE, AmericanValuation)
    paying = market_of([0.3], 0.06, discrete_dividends=[{"ex_date": 0.5, "amount": 7}])
    measure("American call, cash dividend", option("call", exercise="american"), paying, IndexPde)
    measure(
        "Call, borrowing rate", option("call"), ONE.model_copy(update={"borrow_rate": 0.08}), exact_valuation
    )
    measure(
        "Bermudan max-call, 2 assets", option("call", "max", maturity=2, exercise=8), TWO, TwoAssetValuation
    )
    five = market_of([0.18, 0.22, 0.26, 0.3, 0.34], 0.03, 0.02, 0.55)
    measure("Min-put, 5 assets", option("put", "min"), five, lambda *x: SobolValuation(*x, 2**15), 0.005)
    asset = HestonAsset(name="S", spot=100, v0=0.05, kappa=2, theta=0.06, eta=0.4, rho=-0.6, dividend=0.01)
    measure("Heston put", option("put"), Market(rate=0.04, assets=[asset]), exact_valuation)


def barriers():
    for label, terms in (
        ("Up-and-out call, continuous", ("call", 100, 1, 140, "up-out", "continuous")),
        ("Down-and-in put, 12 dates", ("put", 100, 1, 75, "down-in", 12)),
        ("Down-and-out call, daily", ("call", 100, 0.25, 88, "down-out", "daily")),
    ):
        measure(label, barrier_option(*terms), ONE, LevelsGrid, risks=("vega", "rho", "dividend"))


def notes():
    risks = ("vega", "correlation", "rho", "dividend")
    measure("Issuer's call", *issuer_callable(), LevelsGrid, 0.005, risks)
    measure("Phoenix, 2 assets", phoenix(8, maturity=2, pay_lag=0.05), TWO, LevelsGrid, 0.01, risks)
    measure("Phoenix, 3 assets", phoenix(), THREE, lambda *x: NotePaths(*x, 2**19), 0.02, risks)


def smiles():
    """The references fit the bumped table afresh."""
    table = ssvi_table(ONE, 0.22, -0.6, 0.8, [0.25, 0.6, 1.1, 2])
    market = Market(rate=ONE.rate, assets=[dict(ONE.assets[0]) | {"vol": table}])
    measure("Smile: American put", option("put", exercise="american"), market, IndexPde)
    measure("Smile: Phoenix", phoenix(4, maturity=1), market, LevelsGrid, 0.005, ("vega", "rho", "dividend"))


if __name__ == "__main__":
    main({case.__name__: case for case in (options, barriers, notes, smiles)})
