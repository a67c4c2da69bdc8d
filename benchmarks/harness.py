"""What the pricing benchmarks share: timed training, and running the cases that the command line names."""

import resource
import sys
import time

import torch

import osmhedge
import osmhedge.training.induction  # Lightning's import is not part of any training time.
from osmhedge.markets.catalogue import model_of
from osmhedge.workflow.plan import prepare


def experiment(*overrides):
    plan = prepare(overrides)
    return plan.book, plan.market


def timed_training(book, market, **options):
    """A Pricer, and the seconds that its training and its bounds took. Nothing comes from a cache."""
    start = time.perf_counter()
    pricer = osmhedge.train(book, market, progress=False, **options)
    return pricer, time.perf_counter() - start


def today(pricer):
    return pricer.greeks(0.0, model_of(pricer.market).start[None])


def peak_gigabytes():
    usage = (resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return max(usage) / (2**30 if sys.platform == "darwin" else 2**20)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def percent(share):
    return f"{100 * share:.2g}%" if share < 0.1 else f"{100 * share:.0f}%"


def main(cases):
    """Run the named cases, or all of them, on one thread."""
    torch.set_num_threads(1)
    if unknown := set(sys.argv[1:]) - set(cases):
        sys.exit(f"Unknown: {', '.join(unknown)}. The cases are {', '.join(cases)}.")
    for name in sys.argv[1:] or cases:
        print(f"\n{name}", flush=True)
        cases[name]()
