"""Hedging with costs, in a wrong world, and how much of its PnL is explained."""

from functools import cache

from harness import main, percent, row, timed_backtest
from scipy.stats import bootstrap

import osmhedge
from osmhedge import Asset, Book, Market, Trade
from osmhedge.calibration.history import calibrate
from osmhedge.files.books.book import read_book
from osmhedge.files.books.instruments import read_instruments
from osmhedge.files.histories.history import read_history
from osmhedge.hedging.backtest import backtest, hedger_for
from osmhedge.hedging.explanation.attribution import Attribution
from osmhedge.hedging.risk import risk_measures, risk_table
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.reference.exact import exact_pricer
from osmhedge.workflow.settings.bundle import BUNDLE
from osmhedge.workflow.settings.schema import CacheSettings

DESK = BUNDLE / "examples/desk"
COSTS = [(0.0005, 0.005), (0.0005, 0.01), (0.002, 0.015), (0.002, 0.04)]


def one_asset(vol):
    return Market(rate=0.03, assets=[Asset(name="A", spot=100, vol=vol)])


def vanilla(kind, strike, maturity, quantity):
    return Trade(id=kind, payoff="vanilla", type=kind, strike=strike, maturity=maturity, quantity=quantity)


@cache
def books():
    """By name: a pricer, and the options that its hedge may trade."""
    market = calibrate(read_history(DESK / "history.csv"), 0.04)
    book = read_book(DESK / "book.csv", market)
    desk = osmhedge.train(book, market, bounds=False, progress=False, cache=CacheSettings().folder)
    three = [Asset(name=f"A{i}", spot=100, vol=0.2 + 0.05 * i) for i in range(3)]
    basket = Trade(id="put", payoff="geometric", type="put", strike=100, maturity=1, exercise=4)
    bought = Book([vanilla("call", 110, 0.5, 5), vanilla("put", 90, 1, 3)])
    return {
        "Desk example": (
            desk,
            {"instruments": read_instruments(DESK / "instruments.csv", market), "max_instruments": 3},
        ),
        "Sold put": (exact_pricer(Book([vanilla("put", 100, 1, -1)]), one_asset(0.3)), {}),
        "Sold basket": (exact_pricer(Book([basket]), Market(rate=0.03, assets=three, correlation=0.4)), {}),
        "Bought wings": (exact_pricer(bought, one_asset(0.2)), {}),
    }


def costs():
    """Each figure is a strategy's ES95 at its best frequency, on other paths than tuned the default."""
    row("Book", "Costs", "Best on a clock", "Its ES95", "`whalley_wilmott`", "`cost_aware`", "Ratio (s.e.)")
    for name, (pricer, values) in books().items():
        for shares, options in COSTS:
            names = ["delta", "delta_gamma_diagonal", "delta_gamma", "whalley_wilmott", "cost_aware"]
            settings = HedgeSettings(strategies=names, asset_cost=shares, option_cost=options, **values)
            scenarios = Scenarios.of(pricer.book, pricer.market, settings, seed=1)
            result = backtest(pricer, settings, scenarios, progress=False)
            risk = risk_table(result).sort_values("es95").groupby("strategy").last()
            band, aware = risk.loc["whalley_wilmott"], risk.loc["cost_aware"]
            clock = risk.loc[risk.drop(names[-2:])["es95"].idxmax()]
            pair = [
                result.pnl[result.strategies.index(best.name), result.rebalances.index(best.rebalances)]
                for best in (aware, clock)
            ]
            error = bootstrap(
                pair, shortfall_ratio, n_resamples=200, paired=True, method="basic", rng=0
            ).standard_error
            row(
                name,
                f"{1e4 * shares:g} bp, {100 * options:g}%",
                f"`{clock.name}`, {clock.rebalances:.0f}",
                *(f"{-best.es95:.1%}" for best in (clock, band, aware)),
                f"{aware.es95 / clock.es95:.2f} ({error:.2f})",
            )


def shortfall_ratio(first, second):
    return risk_measures(first)["es95"] / risk_measures(second)["es95"]


def world():
    call = Book([vanilla("call", 100, 1, -1)])
    row("Sold at", "Hedged in", "Difference in price", "Mean PnL (s.e.)")
    for sold, realised in ((0.2, 0.3), (0.3, 0.2)):
        ours, theirs = (exact_pricer(call, one_asset(vol)) for vol in (sold, realised))
        values = {"rebalances": [100], "strategies": ["delta"], "drift": "risk_neutral"}
        risk = risk_table(timed_backtest(ours, 1, world=theirs.market, **values)[0], money=True).iloc[0]
        difference = (ours.greeks(0, [100]).price - theirs.greeks(0, [100]).price).item()
        row(
            percent(sold),
            percent(realised),
            f"{difference:.3f}",
            f"{risk['mean']:.3f} ({risk['mean_se']:.3f})",
        )


def explanation():
    """Variances, as shares of the delta hedge's, with 252 rebalancings a year."""
    row("Book", "Remainder", "Remainder and exercise together")
    for name, (pricer, _) in books().items():
        settings = HedgeSettings(
            paths=2048, rebalances=round(252 * pricer.book.horizon), strategies=["delta"]
        )
        scenarios = Scenarios.of(pricer.book, pricer.market, settings)
        hedger = hedger_for(pricer, settings, scenarios)
        hedger.run(scenarios.walk(0, settings.paths), observe=(attribution := Attribution(hedger)))
        (parts,) = attribution.totals()
        whole, left = sum(parts.values()).var(), parts["remainder", ""]
        row(name, *(percent(float(part.var() / whole)) for part in (left, left + parts["exercise", ""])))


if __name__ == "__main__":
    main({"costs": costs, "world": world, "explanation": explanation})
