"""PnL variance against the number of options held, on Example 3 case 1 at N=10."""

import argparse

from hedging_cases import example_3, timed_backtest

import osmhedge
from osmhedge.hedging.risk import risk_table
from osmhedge.reference.exact import exact_pricer, has_exact
from osmhedge.workflow.parallel import LocalProcesses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", type=int, nargs="+", default=[1, 2, 5, 10, 15, 25, 50])
    parser.add_argument("--paths", type=int, default=8192)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--cache", help="a folder in which to keep the trained trades")
    parser.add_argument(
        "--exact", action="store_true", help="only the 21 trades with closed forms; no training"
    )
    arguments = parser.parse_args()
    book, market = example_3()
    if arguments.exact:
        pricer = exact_pricer(osmhedge.Book([t for t in book.trades if has_exact(t, market)]), market)
    else:
        mapper = LocalProcesses(arguments.workers)
        pricer = osmhedge.train(book, market, bounds=False, cache=arguments.cache, mapper=mapper)

    def variance(strategy: str, count: int | None = None) -> tuple[int, float, float]:
        values = {
            "paths": arguments.paths,
            "rebalances": [10],
            "strategies": [strategy],
            "max_instruments": count,
        }
        result = timed_backtest(pricer, arguments.workers, **values)[0]
        return result.instrument_counts[0], *risk_table(result).loc[0, ["variance", "variance_se"]]

    delta, full = variance("delta"), variance("delta_gamma")
    print("| Options | Variance (s.e.) | Share of the full set's reduction |\n|---|---|---|")
    for count, value, error in [delta, *(variance("delta_gamma_sparse", k) for k in arguments.counts), full]:
        print(f"| {count} | {value:.2e} ({error:.0e}) | {(delta[1] - value) / (delta[1] - full[1]):.1%} |")


if __name__ == "__main__":
    main()
