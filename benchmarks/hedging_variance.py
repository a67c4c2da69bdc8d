"""PnL variance on Example 2 with trained Greeks, beside exact Greeks on the same paths."""

import argparse

from hedging_cases import example_2, timed_backtest

import osmhedge
from osmhedge.hedging.risk import risk_table
from osmhedge.reference.exact import exact_pricer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--assets", type=int, default=20)
    parser.add_argument("--paths", type=int, default=16384)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    book, market = example_2(arguments.assets)
    values = {"rebalances": [10, 100], "exercise": "rebalance_dates", "strategies": ["delta", "delta_gamma"]}
    trained, exact = (
        risk_table(timed_backtest(pricer, arguments.workers, paths=arguments.paths, **values)[0])
        for pricer in (osmhedge.train(book, market, bounds=False), exact_pricer(book, market))
    )
    print("| Strategy | N | Trained (s.e.) | Exact | Ratio |\n|---|---|---|---|---|")
    for ours, limit in zip(trained.itertuples(), exact["variance"], strict=True):
        figures = f"{ours.variance:.2e} ({ours.variance_se:.0e}) | {limit:.2e} | {ours.variance / limit:.2f}"
        print(f"| {ours.strategy} | {ours.rebalances} | {figures} |")


if __name__ == "__main__":
    main()
