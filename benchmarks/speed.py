"""Speed against peers and against size, side by side in one run (`make bench`). Use an idle machine.

python benchmarks/speed.py [CASE ...]
"""

import os
import random
import shutil
import statistics
import subprocess
import sys
import time
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import hedging_backtest
import hedging_weights
import numpy as np
from baselines import paper_duration
from beside_levels import TERMS, smile_phoenix
from harness import all_cores, experiment, main, percent, row, timed_backtest, timed_training, today
from scaling import mixed_book
from support.operations import counted
from support.quantlib_oracles import finite_differences, longstaff_schwartz
from support.references.note_steps import note_prices
from support.smile_markets import skewed_market
from support.trades import market_of, note
from support.unequal import unequal_market

from osmhedge import Asset, Market, Trade, sensitivities
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.seeds import stream
from osmhedge.workflow import stages
from osmhedge.workflow.plan import prepare


def median_seconds(work, repeats):
    def once():
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return statistics.median(once() for _ in range(repeats))


def against_the_paper():
    book, market = experiment("experiment=geometric", "market.assets=100")
    ours, paper = timed_training(book, market)[1], paper_duration(book, market)
    theirs = f"{paper.seconds / 3600:.0f} h, extrapolated from {paper.seconds_per_iteration:.2f} s a step"
    row("Example 2, d=100, R=100", f"{ours:.1f} s", theirs, f"{paper.seconds / ours:,.0f} times")


def american_vanillas(count=100):
    draw = random.Random(0)
    market = Market(rate=0.05, assets=[Asset(name="A", spot=100, vol=0.25, dividend=0.02)])
    terms = (
        {
            "type": draw.choice(["call", "put"]),
            "strike": draw.uniform(70, 130),
            "maturity": draw.randint(30, 1080) / 360,
        }
        for _ in range(count)
    )
    return [
        Trade(id=str(n), payoff="vanilla", exercise="american", **own) for n, own in enumerate(terms)
    ], market


def against_finite_differences():
    """One core each. The last cell is the largest gap between the two prices."""
    pair, market = experiment("experiment=max_call", "market.assets=2")
    for label, (book, own) in (
        ("100 American vanillas", american_vanillas()),
        ("Two-asset Bermudan", (pair.trades, market)),
    ):
        timed_training(book[:1], own, steps=2)  # Loads the kernels.
        start = time.perf_counter()
        prices = [finite_differences(trade, own) for trade in book]
        theirs, (pricer, ours) = time.perf_counter() - start, timed_training(book, own)
        gap = abs(today(pricer).price[0] - prices).max()
        row(label, f"{ours:.1f} s", f"QuantLib {theirs:.2f} s", f"{ours / theirs:.1f} times", f"{gap:.4f}")


def _unit():
    """The seconds of QuantLib's grid for the two-asset Bermudan, in which the times below are given."""
    pair, market = experiment("experiment=max_call", "market.assets=2")
    return median_seconds(lambda: finite_differences(pair.trades[0], market), 3)


def marks():
    """A mark includes its sensitivities. The last cell is today's price."""
    unit, (pair, flat) = _unit(), experiment("experiment=max_call", "market.assets=2")
    row("One unit", f"{unit:.2f} s")
    for label, book, market in (
        ("Two-asset Bermudan", pair, flat),
        ("Three-asset Phoenix", *smile_phoenix()),
    ):
        timed_training(book, market, for_today=True)  # Loads the kernels, and fits the smiles.
        pricer, seconds = timed_training(book, market, for_today=True)
        risks = median_seconds(lambda pricer=pricer: sensitivities(pricer), 1)
        times = f"{(seconds + risks) / unit:.1f} units, of which {risks / unit:.1f} are the sensitivities'"
        row(f"mark: {label}", times, *pricer.evidence[0].warnings, f"{today(pricer).price.item():.3f}")


def under_smiles():
    draw, market = random.Random(0), skewed_market(3)
    terms = {"payoff": "vanilla", "type": "put", "exercise": "american"}
    book = [
        Trade(
            id=str(n),
            underlyings="ABC"[n % 3],
            strike=draw.uniform(70, 120),
            maturity=draw.choice([0.25, 0.5, 1, 1.5]),
            **terms,
        )
        for n in range(30)
    ]
    timed_training(book[:1], market, steps=2)  # Loads the kernels.
    row(
        "An American under a smile, in a book of 30",
        f"{timed_training(book, market)[1] / 30 / _unit():.2f} units",
    )


def refits(days=20):
    """A four-asset note. Spots move 5% and vols 5 points on the first day, and wander from then on.

    The errors are of today's price, and the largest at 24 later states, against a plain simulation.
    """
    draw, vols, spots, pricer = random.Random(0), np.array([0.2, 0.25, 0.3, 0.22]), np.full(4, 100.0), None
    for day in range(days + 1):
        if day:
            spots = spots * [
                1 + (draw.choice([-0.05, 0.05]) if day == 1 else draw.gauss(0, 0.015)) for _ in vols
            ]
            vols = vols + (0.05 if day == 1 else draw.gauss(0, 0.005))
        market = market_of(vols.tolist(), 0.03, 0.02, 0.6, spots.tolist())
        market = market.model_copy(update={"valuation_date": date(2027, 1, 4) + timedelta(day)})
        times = [(x - day) / 365 for x in (91, 182, 273, 364)]
        trade = note(times[-1], times, initial=[100] * 4, memory=True, monitoring="daily", **TERMS)
        pricer, seconds = timed_training([trade], market, start=pricer)
        if day in (0, 1, days):
            asked = [(x - day) / 365 for x in (day, 49, 147, 259, 343)]
            states, errors = model_of(market).simulate(asked, 6, stream(3)), []
            for t, x in zip(asked, (states[0, :1], *states[1:]), strict=True):
                x = x[x.amin(1) > 100 * TERMS["barrier"]]
                found = pricer.valuations[0].continuation(t, x, 0).price.numpy()
                errors.append(abs(found / note_prices(trade, market, t, x, 2**19) - 1).max())
            row(f"Day {day}", f"{seconds:.1f} s", percent(errors[0]), percent(max(errors[1:])))


def operations():
    """For each trade and date. The mixed book has every kind of trade, on up to 50 assets."""
    for label, (book, market) in (
        ("100 American vanillas", american_vanillas()),
        ("20 mixed trades", mixed_book(20, 50)),
    ):
        with counted() as counts:
            dates = sum(len(valuation.times) for valuation in timed_training(book, market)[0].valuations)
        row(label, *(f"{counts[name] / dates:.2f} {name}" for name in ("operations", "reads")))


def against_quantlib():
    """Each error is the distance from the middle of the published interval, [38.300, 38.367]."""
    book, market = experiment("experiment=max_call", "market.assets=10")
    start = time.perf_counter()
    price, noise = longstaff_schwartz(book.trades[0], market)
    seconds, middle = time.perf_counter() - start, 38.3335
    row("QuantLib", f"{seconds:.0f} s", f"{price:.3f} (s.e. {noise:.3f})", f"error {abs(price - middle):.3f}")
    timed_training(book, market, steps=2)  # Loads the kernels.
    theirs, (pricer, seconds) = seconds, timed_training(book, market)
    price, (low, high) = today(pricer).price[0, 0], pricer.evidence[0].bounds.interval
    row(
        "osmhedge",
        f"{seconds:.0f} s",
        f"{price:.3f} [{low:.3f}, {high:.3f}]",
        f"error {abs(price - middle):.3f}",
        f"{seconds / theirs:.2f} times",
    )


def queries():
    pricer = stages.train(prepare(), progress=False)
    for t in (0.0, 0.18, 0.1234):
        states = model_of(pricer.market).simulate([0, max(t, 0.01)], 10_000, stream(0))[1].numpy()
        seconds = median_seconds(lambda t=t, states=states: pricer.greeks(t, states), 9)
        row(f"greeks at t={t}, 10,000 states", f"{1000 * seconds:.0f} ms")
    with TemporaryDirectory() as folder:
        pricer.save(folder)
        script = "import torch, time; t = time.time(); import osmhedge; "
        script += f"osmhedge.load({folder!r}); print(time.time() - t)"
        times = [float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(3)]
        row("load, after importing torch", f"{statistics.median(times):.2f} s")


def commands():
    """Each in a new process. `dvc repro` starts with an empty cache and no MLflow database."""
    examples = Path(__file__).parents[1] / "examples"
    with TemporaryDirectory() as folder:
        home, own = Path(folder), [sys.executable, "-m", "osmhedge"]
        environment = os.environ | {"OSMHEDGE_CACHE": str(home / "cache")}
        environment.pop("MLFLOW_TRACKING_URI", None)

        def seconds(command, repeats=3, status=0, where=home):
            def run():
                done = subprocess.run(command, capture_output=True, cwd=where, env=environment)
                assert done.returncode == status, done.stderr

            return f"{median_seconds(run, repeats):.1f} s"

        seconds([*own, "init", "project"], 1)
        row("dvc repro", seconds([shutil.which("dvc"), "repro"], 1, where=home / "project"))
        (home / "one.csv").write_text("".join((examples / "book.csv").read_text().splitlines(True)[:2]))
        (home / "bad.csv").write_text(
            "id,payoff,type,underlyings,strike,maturity\na,vanilla,call,NOWHERE,100,1\n"
        )
        spots = (f"{asset.name},{0.97 * asset.spot}\n" for asset in prepare().market.assets)
        (home / "spots.csv").write_text("".join(spots))
        price = [*own, "price", "--market", examples / "market.yaml", "--out", "out", "--book"]
        seconds([*price, "one.csv"], 1)
        row("price, one cached trade", seconds([*price, "one.csv"]))
        ticket = [
            "ticket",
            "--model",
            "project/results/model",
            "--at",
            "0.1",
            "--spots",
            "spots.csv",
            "--out",
            "ticket",
        ]
        row("a ticket for the example book", seconds([*own, *ticket]))
        row("--help", seconds([*own, "--help"]))
        row("refusing a bad file", seconds([*price, "bad.csv"], status=2))


def growth():
    """Ten times the trades, the dates and the assets. `backtest` does the paths."""
    _, market = experiment("experiment=portfolio_case1")

    def book(size):
        """Each 25 hold 23 vanillas, a geometric basket and an arithmetic one, as strikes vary."""
        draw, trades = random.Random(0), []
        for n in range(size):
            payoff, count = {0: ("arithmetic", 5), 1: ("geometric", 20)}.get(n % 25, ("vanilla", 1))
            terms = {"underlyings": draw.sample(market.names, count), "strike": draw.uniform(90, 110)}
            trades.append(Trade(id=str(n), payoff=payoff, type="put", maturity=1, **terms))
        return trades

    def seconds(size, steps):
        with all_cores() as mapper:
            pricer, training = timed_training(book(size), market, steps=steps, mapper=mapper)
        return training + timed_backtest(pricer, paths=2048, rebalances=[steps])[1]

    usual = seconds(25, 10)
    for label, larger in (("25 to 250 trades", seconds(250, 10)), ("10 to 100 dates", seconds(25, 100))):
        row(label, f"{usual:.0f} s to {larger:.0f} s", f"{larger / usual:.1f} times")
    basket = [Trade(id="a", payoff="arithmetic", type="put", strike=100, maturity=1)]
    few, many = (timed_training(basket, unequal_market(size))[1] for size in (10, 100))
    row("A basket of 10 to 100 assets", f"{few:.0f} s to {many:.0f} s", f"{many / few:.1f} times")


if __name__ == "__main__":
    main(
        {
            "paper": against_the_paper,
            "finite_differences": against_finite_differences,
            "quantlib": against_quantlib,
            "marks": marks,
            "smiles": under_smiles,
            "refits": refits,
            "operations": operations,
            "weights": lambda: hedging_weights.main([]),
            "backtest": lambda: hedging_backtest.main([]),
            "queries": queries,
            "growth": growth,
            "commands": commands,
            "large": lambda: subprocess.run(
                [sys.executable, Path(__file__).with_name("scaling.py"), "large"], check=True
            ),
        }
    )
