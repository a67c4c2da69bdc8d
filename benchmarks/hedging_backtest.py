"""Time and peak memory of the backtest of Example 2 at N=100, for each number of paths."""

import argparse
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil
from harness import example_2, timed_backtest

import osmhedge
from osmhedge.reference.exact import exact_pricer


@contextmanager
def memory_readings() -> Iterator[list[int]]:
    """The resident bytes of this process and its workers, summed, so shared pages count more than once."""
    readings, done, process = [0], threading.Event(), psutil.Process()

    def watch() -> None:
        while not done.wait(0.2):
            with suppress(psutil.NoSuchProcess):
                readings.append(
                    sum(p.memory_info().rss for p in [process, *process.children(recursive=True)])
                )

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield readings
    finally:
        done.set()
        thread.join()


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--assets", type=int, default=100)
    parser.add_argument("--paths", type=int, nargs="+", default=[1638, 16384])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--exact", action="store_true", help="use exact Greeks, and train nothing")
    arguments = parser.parse_args(words)
    book, market = example_2(arguments.assets)
    pricer = exact_pricer(book, market) if arguments.exact else osmhedge.train(book, market, bounds=False)
    print(
        "| Paths | Options | Seconds | Peak GB | Variance: delta | delta-gamma |\n|---|---|---|---|---|---|"
    )
    for paths in arguments.paths:
        with memory_readings() as readings:
            result, seconds = timed_backtest(
                pricer, arguments.workers, paths=paths, rebalances=[100], strategies=["delta", "delta_gamma"]
            )
        delta, gamma = result.relative_pnl[:, 0].var(1)
        size = f"{paths:,} | {result.instrument_counts[1]:,}"
        print(
            f"| {size} | {seconds:.1f} | {max(readings) / 2**30:.2f} | {delta:.2e} | {gamma:.2e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
