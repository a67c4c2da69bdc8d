"""Speed against peers and against size, side by side in one run (`make bench`). Use an idle machine.

python benchmarks/speed.py [CASE ...]
"""

import random
import statistics
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import hedging_backtest
import hedging_weights
import torch
from baselines import paper_pace
from harness import all_cores, experiment, main, row, timed_backtest, timed_training, today
from quantlib_oracles import longstaff_schwartz

from osmhedge import Trade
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
    ours, pace = timed_training(book, market)[1], paper_pace(book, market)
    theirs = f"{pace.seconds / 3600:.0f} h, extrapolated from {pace.seconds_per_iteration:.2f} s a step"
    row("Example 2, d=100, R=100", f"{ours:.1f} s", theirs, f"{pace.seconds / ours:,.0f} times")


def against_quantlib():
    """Each error is the distance from the middle of the published interval, [38.300, 38.367]."""
    book, market = experiment("experiment=max_call", "market.assets=10")
    start = time.perf_counter()
    price, noise = longstaff_schwartz(book.trades[0], market)
    seconds, middle = time.perf_counter() - start, 38.3335
    row("QuantLib", f"{seconds:.0f} s", f"{price:.3f} (s.e. {noise:.3f})", f"error {abs(price - middle):.3f}")
    pricer, seconds = timed_training(book, market)
    price, (low, high) = today(pricer).price[0, 0], pricer.evidence[0].bounds.interval
    row(
        "osmhedge",
        f"{seconds:.0f} s",
        f"{price:.3f} [{low:.3f}, {high:.3f}]",
        f"error {abs(price - middle):.3f}",
    )


def queries():
    pricer = stages.train(prepare(), progress=False)
    for t in (0.0, 0.18, 0.1234):
        states = model_of(pricer.market).simulate([0, max(t, 0.01)], 10_000, stream(0))[1].numpy()
        for threads in (2, 1):
            torch.set_num_threads(threads)
            seconds = median_seconds(lambda t=t, states=states: pricer.greeks(t, states), 9)
            row(f"greeks at t={t}, 10,000 states, {threads} threads", f"{1000 * seconds:.0f} ms")
    with TemporaryDirectory() as folder:
        pricer.save(folder)
        script = "import torch, time; t = time.time(); import osmhedge; "
        script += f"osmhedge.load({folder!r}); print(time.time() - t)"
        times = [float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(3)]
        row("load, after importing torch", f"{statistics.median(times):.2f} s")


def start_up():
    with TemporaryDirectory() as folder:
        book = Path(folder, "book.csv")
        book.write_text("id,payoff,type,underlyings,strike,maturity\na,vanilla,call,NOWHERE,100,1\n")
        market = Path(__file__).parents[1] / "examples" / "market.yaml"
        refusal = ["run", "--book", book, "--market", market, "--out", folder]
        for label, arguments, status in (("--help", ["--help"], 0), ("refusing a bad file", refusal, 2)):

            def run(arguments=arguments, status=status):
                command = [sys.executable, "-m", "osmhedge", *arguments]
                assert subprocess.run(command, capture_output=True).returncode == status

            row(label, f"{median_seconds(run, 5):.2f} s")


def growth():
    """Ten times the trades and the dates. `backtest` does the paths."""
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


if __name__ == "__main__":
    main(
        {
            "paper": against_the_paper,
            "quantlib": against_quantlib,
            "weights": lambda: hedging_weights.main([]),
            "backtest": lambda: hedging_backtest.main([]),
            "queries": queries,
            "growth": growth,
            "start_up": start_up,
        }
    )
