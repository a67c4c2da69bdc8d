"""Random trades and markets against independent references. The exit status is 1 after a silent miss.

python benchmarks/validate.py [--seed N] [--trades N] [--family NAME] [--mark] [NUMBER ...]
"""

import argparse
import sys
from functools import partial

import numpy as np
from harness import all_cores, percent, row
from validation.cases import TRADES, family_of
from validation.measure import LIMITS, PLACES, measure


def triple(errors):
    return ", ".join(map(percent, errors))


def summarise(results):
    quiet = [result for result in results if not result.warnings]
    print("\nErrors of price, delta and gamma")
    row("Asked", "Median", "Worst without a warning", "Worst")
    for n, place in enumerate(PLACES):
        errors, unwarned = (
            np.array([result.errors[n] for result in group] or [[0] * 3]) for group in (results, quiet)
        )
        row(place, triple(np.median(errors, 0)), triple(unwarned.max(0)), triple(errors.max(0)))
    print()
    row("Family", "Trades", "Warned", "Median along paths", "Median training")
    for family in dict.fromkeys(result.family for result in results):
        own = [result for result in results if result.family == family]
        errors = np.median([result.errors[1] for result in own], 0)
        seconds = np.median([result.seconds for result in own])
        row(
            family, len(own), sum(bool(result.warnings) for result in own), triple(errors), f"{seconds:.0f} s"
        )

    bounded = [result.covered for result in results if result.covered is not None]
    within = np.array([result.errors[1] / result.bars.clip(min=LIMITS / 100) for result in results])
    ordinary, stressed = np.mean([result.flagged for result in results], 0)
    misses = [result.number for result in results if result.is_silent_miss]
    print(f"\nIntervals that cover the reference: {sum(bounded)} of {len(bounded)}")
    print(f"Error bars that cover the error along paths: {triple((within <= 1).mean(0))}")
    print(f"  and twice the bar: {triple((within <= 2).mean(0))}")
    print(
        f"Outside the trained region: {percent(ordinary)} of ordinary states, {percent(stressed)} of stressed"
    )
    print(f"Trades with a warning: {len(results) - len(quiet)} of {len(results)}")
    print(f"Silent misses, above {triple(LIMITS)}: {len(misses)} {misses or ''}")
    return misses


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--trades", type=int, default=TRADES)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--family", default="", help="only the families whose names start with this")
    parser.add_argument("--mark", action="store_true", help="check the figures of a mark, and not a training")
    parser.add_argument("numbers", type=int, nargs="*", help="only these trades of the draw")
    options, results = parser.parse_args(), []
    jobs = [
        (options.seed, number)
        for number in options.numbers or range(options.trades)
        if family_of(number).__name__.startswith(options.family)
    ]
    with all_cores(options.workers or "auto") as mapper:
        for result in mapper(partial(measure, is_mark=options.mark), jobs):
            results.append(result)
            flags = {
                "SILENT MISS": result.is_silent_miss,
                "warned": result.warnings,
                "not covered": result.covered is False,
            }
            marks = ", ".join(name for name, is_set in flags.items() if is_set)
            cells = (*map(triple, result.errors), f"bars {triple(result.bars)}", f"{result.seconds:.0f} s")
            row(result.number, result.description, *cells, marks)
    sys.exit(bool(summarise(results)))


if __name__ == "__main__":
    main()
