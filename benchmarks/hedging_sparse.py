"""PnL variance against the number of options held, on Example 3 case 1 at N=10."""

import argparse

from harness import timed_backtest

import osmhedge
from osmhedge.hedging.risk import risk_table
from osmhedge.reference.exact import exact_pricer, has_exact
from osmhedge.workflow import stages
from osmhedge.workflow.plan import prepare


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", type=int, nargs="+", default=[1, 2, 5, 10, 15, 25, 50])
    parser.add_argument("--paths", type=int, default=8192)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument(
        "--exact", action="store_true", help="only the 21 trades with closed forms; no training"
    )
    arguments = parser.parse_args()
    plan = prepare(["experiment=portfolio_case1"])
    book, market = plan.book, plan.market
    if arguments.exact:
        pricer = exact_pricer(osmhedge.Book([t for t in book.trades if has_exact(t, market)]), market)
    else:
        pricer = stages.train(plan)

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
