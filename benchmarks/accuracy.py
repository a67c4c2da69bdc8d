"""Errors of price, delta and gamma against independent references, with the training time on one core.

python benchmarks/accuracy.py [CASE ...]
"""

from functools import partial

import numpy as np
import torch
from harness import experiment, main, peak_gigabytes, percent, row, timed_training, today
from support.errors import errors_along_paths
from support.funding_bounds import funding_bounds, funding_case
from support.one_factor import CorridorValuation
from support.payoffs import OWN_PAYOFFS, on_performances
from support.quantlib_oracles import AmericanValuation, HestonPde, american_price, heston_errors
from support.references.accuracy import relative_errors
from support.references.one_asset import IndexPde
from support.references.pde import TwoAssetValuation
from support.references.sobol import SobolValuation
from support.unequal import unequal_market

from osmhedge import Asset, HestonAsset, Market, Trade
from osmhedge.markets.catalogue import model_of
from osmhedge.reference.exact import exact_valuation, has_exact
from osmhedge.workflow import stages
from osmhedge.workflow.plan import prepare


def errors(valuation, truth, market, dates, paths):
    """Over `dates` evenly spaced dates from 0, the last of them one interval before maturity."""
    times = [truth.terms.maturity * k / dates for k in range(dates)]
    return map(percent, relative_errors(valuation, truth, market, times, paths))


def measure(label, trade, market, truth, dates, paths, solver="fast", payoffs=None):
    pricer, seconds = timed_training([trade], market, solver=solver, payoffs=payoffs)
    price = f"{today(pricer).price[0, 0]:.5f}"
    exact = truth.continuation(
        0.0, torch.tensor([[a.spot for a in market.assets]]).double()[:, truth.terms.factors], 0
    )
    found = errors(pricer.valuations[0], truth, market, dates, paths)
    row(label, price, f"{float(exact.price):.5f}", *found, f"{seconds:.0f} s", *pricer.evidence[0].warnings)


def reducible():
    """Trades with an exact one-asset reduction, at all 100 dates."""
    cases = {}
    for label, *overrides in (
        ("Example 2, d=100, R=100", "market.assets=100"),
        ("Example 2, d=20, R=100", "market.assets=20"),
        ("Example 2, d=50, European, vol 0.75", "market.assets=50", "market.vol=0.75", "book.exercise=1"),
    ):
        book, market = experiment("experiment=geometric", *overrides)
        cases[label] = book.trades[0], market
    weights = np.random.default_rng(0).dirichlet(np.ones(30))
    put = {"id": "put", "type": "put", "strike": 100}
    cases |= {
        "Geometric put, 30 unequal assets and weights, R=12": (
            Trade(**put, payoff="geometric", weights=weights, maturity=1.5, exercise=12),
            unequal_market(30),
        ),
        "American call, rate -2%": (
            Trade(id="call", payoff="vanilla", type="call", strike=95, maturity=2, exercise="american"),
            Market(rate=-0.02, assets=[Asset(name="A", spot=100, vol=0.2, dividend=0.01, drift=0.05)]),
        ),
        "American put, two days": (
            Trade(**put, payoff="vanilla", maturity=2 / 365, exercise="american"),
            Market(rate=0.05, assets=[Asset(name="A", spot=100.5, vol=0.3, dividend=0.01, drift=0.08)]),
        ),
        "Digital": (Trade(id="digital", payoff="corridor", lower=100, maturity=1), unequal_market(1)),
    }
    for label, (trade, market) in cases.items():
        if trade.exercise == "american":
            measure(label, trade, market, AmericanValuation(trade, market), dates=37, paths=128)
        else:
            measure(label, trade, market, exact_valuation(trade, market), dates=100, paths=256)
    print(f"Peak memory: {peak_gigabytes():.2f} GB")


def full_rank(solver="fast"):
    """European trades on the first ten assets of Example 3, against Sobol references."""
    _, market = experiment("experiment=portfolio_case1")
    for payoff, kind in (("arithmetic", "put"), ("max", "call")):
        trade = Trade(id="a", payoff=payoff, type=kind, underlyings=market.names[:10], strike=100, maturity=1)
        truth = SobolValuation(trade, market, draws=2**17)
        measure(f"{payoff} {kind}, 10 assets, {solver}", trade, market, truth, 20, 48, solver)


def uneven():
    """Full-rank European trades where every pair of assets has its own correlation."""
    for label, size, terms in (
        ("min put, 8 assets in 3 sectors", 8, {"payoff": "min", "type": "put", "strike": 85}),
        (
            "spread call, 5 assets",
            5,
            {"payoff": "arithmetic", "type": "call", "strike": 0, "weights": (1, -1, 0.5, 0.5, -1)},
        ),
    ):
        trade, market = Trade(id="a", maturity=1, **terms), unequal_market(size)
        measure(label, trade, market, SobolValuation(trade, market, draws=2**17), 20, 48)


def hundred():
    """A basket that does not reduce."""
    trade = Trade(id="a", payoff="arithmetic", type="put", strike=100, maturity=1)
    market = unequal_market(100)
    pricer, seconds = timed_training([trade], market)
    # One reference's gamma has 5% of noise, which cancels in the product of the errors against two.
    truths = [SobolValuation(trade, market, 2**18, seed=seed) for seed in (1, 2)]
    exact = np.mean([float(x.continuation(0.0, model_of(market).start[None], 0).price) for x in truths])
    found = map(percent, errors_along_paths(pricer.valuations[0], truths, market, 5, 10))
    prices = f"{today(pricer).price[0, 0]:.5f}", f"{exact:.5f}"
    row(
        "arithmetic put, 100 unequal assets",
        *prices,
        *found,
        f"{seconds:.0f} s",
        *pricer.evidence[0].warnings,
    )


def own_payoffs(sizes):
    """Payoffs that have no features of their own. Those after the first three are on spots from 20 to 400."""
    for name, size in sizes:
        trade, market, payoffs = Trade(id="a", payoff=name, maturity=1), unequal_market(size), OWN_PAYOFFS
        if name not in list(OWN_PAYOFFS)[:3]:
            spots = np.random.default_rng(size).uniform(20, 400, size)
            assets = (a.model_copy(update={"spot": x}) for a, x in zip(market.assets, spots, strict=True))
            market = market.model_copy(update={"assets": tuple(assets)})
            payoffs = {name: on_performances(name, market)}
        truth = SobolValuation(trade, market, 2**16, payoffs)
        measure(f"{name}, {size} assets", trade, market, truth, 20, 24, payoffs=payoffs)


def rare():
    """A trade that pays on few paths."""
    trade, market = Trade(id="a", payoff="min", type="call", strike=100, maturity=1), unequal_market(10)
    measure("min call, 10 assets", trade, market, SobolValuation(trade, market, 2**19), 10, 32)


def americans():
    """Today's price against QuantLib's high-precision engine: ours, its, the error, and our interval."""
    for terms in (
        ("put", 100, 100, 1, 0.05, 0.0, 0.2),
        ("put", 100, 100, 10, 0.05, 0.0, 0.2),
        ("put", 100, 100, 30, 0.08, 0.0, 0.2),
        ("put", 100, 80, 30, 0.04, 0.03, 0.5),
        ("call", 100, 110, 20, 0.03, 0.06, 0.3),
        ("call", 100, 100, 10, -0.02, 0.0, 0.15),
    ):
        kind, spot, strike, maturity, rate, dividend, vol = terms
        trade = Trade(
            id="a", payoff="vanilla", type=kind, strike=strike, maturity=maturity, exercise="american"
        )
        market = Market(rate=rate, assets=[Asset(name="A", spot=spot, vol=vol, dividend=dividend)])
        pricer, seconds = timed_training([trade], market)
        price, exact = today(pricer).price[0, 0], american_price(*terms)
        interval = "[{:.4f}, {:.4f}]".format(*pricer.evidence[0].bounds.interval)
        row(
            *terms,
            f"{price:.4f}",
            f"{exact:.4f}",
            percent(abs(price / exact - 1)),
            interval,
            f"{seconds:.0f} s",
        )


def dividends():
    """Cash dividends and curves on one asset, against a PDE solution."""
    seven = [(n + 0.9, amount) for n, amount in enumerate([6, 6.5, 7, 7.5, 8, 8, 8])]
    rates, vols = {"3M": 0.05, "1Y": 0.04, "3Y": 0.03}, {"3M": 0.35, "1Y": 0.28, "3Y": 0.25}
    for label, kind, maturity, exercise, rate, own, paid in (
        ("European call, 7 at 0.9", "call", 1, "european", 0, {"vol": 0.3}, [(0.9, 7)]),
        ("American call, 7 at 0.5", "call", 1, "american", 0.06, {"vol": 0.3}, [(0.5, 7)]),
        ("American call, seven dividends", "call", 7, "american", 0.06, {"vol": 0.25}, seven),
        ("Put, R=8, curves", "put", 2, 8, rates, {"vol": vols, "dividend": 0.01}, []),
    ):
        listed = [{"ex_date": t, "amount": amount} for t, amount in paid]
        market = Market(rate=rate, assets=[Asset(name="A", spot=100, discrete_dividends=listed, **own)])
        trade = Trade(id="a", payoff="vanilla", type=kind, strike=100, maturity=maturity, exercise=exercise)
        measure(label, trade, market, IndexPde(trade, market), dates=37, paths=128)


def two_assets():
    """Early exercise on two assets, against the PDE."""
    market = unequal_market(2, rate=0.05)
    for label, terms in (
        ("max call, R=10", {"payoff": "max", "type": "call", "strike": 105, "exercise": 10}),
        ("min put, R=50", {"payoff": "min", "type": "put", "strike": 95, "exercise": 50}),
        (
            "spread put, R=4",
            {"payoff": "arithmetic", "type": "put", "weights": (1, -1), "strike": 5, "exercise": 4},
        ),
    ):
        trade = Trade(id="a", maturity=2, **terms)
        measure(label, trade, market, TwoAssetValuation(trade, market), 50, 512)


def heston():
    """Against QuantLib's PDE engine: price, delta, vega, gamma, vanna and vomma."""
    book, market = experiment("experiment=heston")
    fitted = HestonAsset(name="A", spot=100, v0=0.03, kappa=1.5, theta=0.05, eta=0.8, rho=-0.7, dividend=0.01)
    put = Trade(id="put", payoff="vanilla", type="put", strike=100, maturity=1, exercise=10)
    for label, trade, setting, steps in (
        ("Example 1", book.trades[0], market, 50),
        ("Feller condition fails", put, Market(model="heston", rate=0.04, assets=[fitted]), 100),
    ):
        pricer, seconds = timed_training([trade], setting, steps=steps)
        truth = HestonPde(trade, setting, nodes=(150, 250, 80))
        times = [trade.maturity * k / 10 for k in range(10)]
        exact = truth.continuation(0.0, model_of(setting).start[None])
        prices = f"{today(pricer).price[0, 0]:.5f}", f"{float(exact.price):.5f}"
        for least in (0.0, 0.005):
            found = heston_errors(pricer.valuations[0], truth, setting, times, 512, least)
            row(
                f"{label}, variance above {least}", *prices, *map(percent, found.values()), f"{seconds:.0f} s"
            )


def funding():
    """A user's payoff under a borrowing rate, against a lower and an upper bound."""
    trade, market, payoffs = funding_case()
    pricer, seconds = timed_training([trade], market, payoffs=payoffs, steps=25)
    price = today(pricer).price[0, 0]
    bounds = (f"{bound:.3f} (s.e. {error:.3f})" for bound, error in funding_bounds())
    row("Funding, 100 assets, 25 steps", f"{price:.3f}", *bounds, "published: 21.299", f"{seconds:.0f} s")


def portfolio():
    """Example 3, case 1, from the cache if it is there. The vanillas' row is the worst of the twenty."""
    # This runs in a worker, which may not start workers of its own.
    pricer = stages.train(prepare(["experiment=portfolio_case1", "parallel.workers=1"]), progress=False)
    book, market = pricer.book, pricer.market
    vanillas = []
    for trade, valuation in zip(book.trades, pricer.valuations, strict=True):
        times = [k / 20 for k in range(20)]
        if trade.payoff == "vanilla":
            vanillas.append(relative_errors(valuation, exact_valuation(trade, market), market, times, 256))
            continue
        kind = CorridorValuation if trade.payoff == "corridor" else SobolValuation
        truth = exact_valuation(trade, market) if has_exact(trade, market) else kind(trade, market)
        row(trade.id, *errors(valuation, truth, market, 10, 32))
    row("vanilla calls", *map(percent, np.max(vanillas, axis=0)))


if __name__ == "__main__":
    main(
        {
            "reducible": reducible,
            "full_rank": full_rank,
            "accurate": partial(full_rank, "accurate"),
            "uneven": uneven,
            "hundred": hundred,
            "own": partial(own_payoffs, [("capped basket", 20), ("dispersion", 8), ("second best", 8)]),
            "more_own": partial(
                own_payoffs, [("best three", 20), ("range", 12), ("collared returns", 20), ("median put", 15)]
            ),
            "rare": rare,
            "americans": americans,
            "dividends": dividends,
            "two_assets": two_assets,
            "heston": heston,
            "funding": funding,
            "portfolio": portfolio,
        },
        side_by_side=True,
    )
