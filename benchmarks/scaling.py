"""Large books, workers, the cache and resuming.

    python benchmarks/scaling.py [large] [workers] [cache] [kills] [OVERRIDE ...]

Overrides apply to every run, after the benchmark's own. The cache is a temporary one.
"""

import argparse
import random
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from osmhedge import Asset, Book, Market, Trade
from osmhedge.files.books.book_writer import write_book
from osmhedge.files.markets.market_writer import write_market
from osmhedge.files.tables.output import read_output
from osmhedge.training.cache import Cache
from osmhedge.workflow import stages
from osmhedge.workflow.plan import Plan, prepare

PORTFOLIO = "experiment=portfolio_case3"


def mixed_book(trades: int, assets: int) -> tuple[Book, Market]:
    """Half vanillas; the rest geometric and arithmetic baskets, spreads, best-ofs, worst-ofs and digitals."""
    draw = random.Random(0)
    names = [f"S{i + 1}" for i in range(assets)]
    rows = [
        Asset(name=name, spot=100, vol=draw.uniform(0.15, 0.45), dividend=draw.uniform(0, 0.03), drift=0.05)
        for name in names
    ]
    loadings = np.array([draw.uniform(0.4, 0.8) for _ in names])
    correlation = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    sizes = {"vanilla": (1, 1), "geometric": (5, assets), "arithmetic": (3, 5), "spread": (2, 2)}
    sizes |= {"max": (2, 3), "min": (2, 3), "corridor": (1, 1)}

    def trade(number: int, kind: str) -> Trade:
        terms = {"payoff": kind, "type": draw.choice(["call", "put"]), "strike": draw.uniform(85, 115)}
        if kind == "spread":
            terms |= {"payoff": "arithmetic", "weights": (1, -1), "strike": draw.uniform(-10, 10)}
        if kind == "corridor":
            terms = {"payoff": kind, "lower": draw.uniform(85, 115)}
        return Trade(
            id=f"{kind}-{number}",
            underlyings=draw.sample(names, draw.randint(*sizes[kind])),
            maturity=draw.choice([0.25, 0.5, 0.75, 1.0]),
            exercise="european"
            if kind == "corridor"
            else draw.choice(["european", "european", 4, "american"]),
            quantity=draw.choice([-1, -1, 1]) * draw.randint(10, 500),
            **terms,
        )

    kinds = draw.choices(list(sizes), [50, 15, 6, 8, 8, 8, 5], k=trades)
    market = Market(rate=0.03, assets=rows, correlation=correlation)
    return Book([trade(number, kind) for number, kind in enumerate(kinds)]), market


def command(home: Path, *arguments: object) -> psutil.Popen:
    own = [f"cache.dir={home / 'cache'}", "tracking.enabled=false"]
    return psutil.Popen(
        [sys.executable, "-m", "osmhedge", *map(str, arguments), *own], stdout=subprocess.PIPE
    )


def finish(process: psutil.Popen) -> tuple[str, float]:
    """The command's last line, and the peak bytes of it and its workers, with shared pages counted once."""
    peak = 0
    while True:
        with suppress(subprocess.TimeoutExpired):
            output = process.communicate(timeout=0.5)[0]
            break
        with suppress(psutil.Error):
            usage = [member.memory_full_info() for member in (process, *process.children(recursive=True))]
            peak = max(peak, sum(getattr(used, "pss", used.rss) for used in usage))
    if process.returncode:
        sys.exit(f"osmhedge failed with status {process.returncode}")
    return output.decode().splitlines()[-1], peak


def training_time(plan: Plan) -> float:
    import_module("osmhedge.training.induction")
    start = time.perf_counter()
    stages.train(plan, progress=False)
    return time.perf_counter() - start


def large(home: Path, options: argparse.Namespace) -> None:
    book, market = mixed_book(options.trades, 50)
    write_book(book, home / "book.csv")
    write_market(market, home / "market.yaml")
    setting, start = options.overrides, time.perf_counter()
    files = ["--book", home / "book.csv", "--market", home / "market.yaml", "--out", home / "out"]
    last_line, peak = finish(command(home, "run", *files, *setting))
    print(
        f"{len(book.trades):,} trades on 50 assets: {dict(Counter(t.id.split('-')[0] for t in book.trades))}"
    )
    print(f"At {setting or 'the defaults'}: {time.perf_counter() - start:.0f} s, {peak / 2**30:.2f} GB")
    print(last_line)
    print(read_output(home / "out/risk.csv")[["strategy", "rebalances", "variance"]].to_string(index=False))


def workers(home: Path, options: argparse.Namespace) -> None:
    seconds, outcomes = {}, []
    import_module("osmhedge.training.induction")
    for count in (1, 2):
        plan = prepare([PORTFOLIO, "cache.enabled=false", *options.overrides, f"parallel.workers={count}"])
        start = time.perf_counter()
        pricer = stages.train(plan, progress=False)
        trained = time.perf_counter()
        outcomes.append(stages.hedge(plan, pricer, stages.simulate(plan), progress=False).pnl)
        seconds[count] = np.array([trained - start, time.perf_counter() - trained])
        print(f"Example 3 on {count}: training {seconds[count][0]:.1f} s, backtest {seconds[count][1]:.1f} s")
    training, backtest = seconds[1] / seconds[2]
    print(f"Two workers are {seconds[1].sum() / seconds[2].sum():.2f} times as fast (target: 1.7)", end="; ")
    print(f"training {training:.2f}, backtest {backtest:.2f}. Identical PnL: {np.array_equal(*outcomes)}")


def cache(home: Path, options: argparse.Namespace) -> None:
    plan = prepare([PORTFOLIO, *options.overrides, f"cache.dir={home / 'cache'}"])
    full = training_time(plan)
    print(f"Example 3 trains in {full:.1f} s")
    trades = plan.book.trades
    edited = [Trade(**dict(trade) | {"id": f"new {trade.id}", "quantity": 7.0}) for trade in reversed(trades)]
    extra = Trade(
        id="extra", payoff="vanilla", type="put", underlyings="S1", strike=95, maturity=1, exercise=10
    )
    for change, book in (("New quantities, ids and order", edited), ("One more vanilla", [*trades, extra])):
        before = len(Cache(home / "cache").entries())
        seconds = training_time(replace(plan, book=Book(book)))
        trained = len(Cache(home / "cache").entries()) - before
        print(f"{change}: {trained} trained, in {seconds:.2f} s, {seconds / full:.1%} of a full training")


def kills(home: Path, options: argparse.Namespace) -> None:
    """Each of ten runs of the example book is killed once, at a random point of its training, and resumed."""
    draw, setting = random.Random(0), ["grid.steps=10", *options.overrides]

    def price(folder: Path) -> psutil.Popen:
        return command(folder, "price", "--out", folder / "out", *setting)

    def training_starts(folder: Path, process: psutil.Popen) -> float:
        while process.poll() is None and not (folder / "cache").exists():
            time.sleep(0.02)
        return time.time()

    def results(folder: Path) -> list[bytes]:
        return [(folder / "out" / name).read_bytes() for name in ("prices.csv", "deltas.csv", "gammas.csv")]

    unbroken = price(home)
    start = training_starts(home, unbroken)
    finish(unbroken)
    duration = max(entry.modified for entry in Cache(home / "cache").entries()).timestamp() - start
    same = 0
    for number in range(options.kills):
        folder, delay = home / str(number), draw.uniform(0, duration)
        process = price(folder)
        training_starts(folder, process)
        time.sleep(delay)
        process.kill()
        process.communicate()
        entries = Cache(folder / "cache").entries()
        finish(price(folder))
        same += results(folder) == results(home)
        saved = f"{sum(e.complete for e in entries)} trades and {sum(e.dates for e in entries)} dates saved"
        print(f"Killed {delay:.1f} s into {duration:.0f} s of training, with {saved}", flush=True)
    print(f"{same} of {options.kills} resumed to identical prices and Greeks, at {' '.join(setting)}")


BENCHMARKS = {benchmark.__name__: benchmark for benchmark in (large, workers, cache, kills)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("words", nargs="*", metavar="NAME|OVERRIDE")
    parser.add_argument("--trades", type=int, default=1000, help="of the large book")
    parser.add_argument("--kills", type=int, default=10)
    options = parser.parse_intermixed_args()
    options.overrides = [word for word in options.words if "=" in word]
    names = [word for word in options.words if "=" not in word]
    if set(names) - set(BENCHMARKS):
        parser.error(f"the benchmarks are {', '.join(BENCHMARKS)}")
    for name in names or BENCHMARKS:
        with TemporaryDirectory(prefix="osmhedge-scaling-") as folder:
            BENCHMARKS[name](Path(folder), options)
