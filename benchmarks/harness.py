"""What the benchmarks share: the paper's examples, timed work, and choosing cases by name."""

import io
import resource
import sys
import time
from contextlib import redirect_stdout

import torch

import osmhedge
import osmhedge.training.induction  # Lightning's import is not part of any training time.
from osmhedge.hedging.backtest import backtest
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.markets.catalogue import model_of
from osmhedge.workflow.parallel import open_mapper
from osmhedge.workflow.plan import prepare
from osmhedge.workflow.settings.schema import ParallelSettings

torch.set_num_threads(1)


def experiment(*overrides):
    plan = prepare(overrides)
    return plan.book, plan.market


def example_2(assets, exercise=100):
    return experiment("experiment=geometric", f"market.assets={assets}", f"book.exercise={exercise}")


def timed_training(book, market, **options):
    """A Pricer, and the seconds that its training and its bounds took. Nothing comes from a cache."""
    start = time.perf_counter()
    pricer = osmhedge.train(book, market, progress=False, **options)
    return pricer, time.perf_counter() - start


def timed_backtest(pricer, workers="auto", **values):
    start, settings = time.perf_counter(), HedgeSettings(**values)
    scenarios = Scenarios.of(pricer.book, pricer.market, settings)
    with all_cores(workers) as mapper:
        result = backtest(pricer, settings, scenarios, mapper=mapper, progress=False)
    return result, time.perf_counter() - start


def all_cores(workers="auto"):
    return open_mapper(ParallelSettings(workers=workers), torch.device("cpu"))


def today(pricer):
    return pricer.greeks(0.0, model_of(pricer.market).start[None])


def peak_gigabytes():
    usage = (resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return max(usage) / (2**30 if sys.platform == "darwin" else 2**20)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def percent(share):
    return f"{100 * share:.2g}%" if share < 0.1 else f"{100 * share:.0f}%"


def main(cases, side_by_side=False):
    """Run the named cases, or all of them, each on one thread: in turn, or one on each core."""
    if unknown := set(sys.argv[1:]) - set(cases):
        sys.exit(f"Unknown: {', '.join(unknown)}. The cases are {', '.join(cases)}.")
    names = sys.argv[1:] or list(cases)
    if side_by_side:
        with all_cores() as mapper:
            for output in mapper(_output_of, [cases[name] for name in names]):
                print(output, end="", flush=True)
        return
    for name in names:
        print(f"\n{name}", flush=True)
        cases[name]()


def _output_of(case):
    with redirect_stdout(io.StringIO()) as output:
        case()
    return output.getvalue()
