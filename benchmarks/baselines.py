"""The fast solver, the paper's recipe and its two baselines on Example 2."""

import argparse
from collections.abc import Iterator
from functools import partial

import torch
from harness import example_2, timed_backtest, timed_training
from support.references.accuracy import relative_errors

from osmhedge import Book, FastSolver, Market, Pricer
from osmhedge.hedging.risk import risk_table
from osmhedge.reference.exact import exact_pricer
from osmhedge.training.dense.chen_wan import ChenWanSolver
from osmhedge.training.dense.duration import Duration
from osmhedge.training.dense.paper import PaperSolver
from osmhedge.training.dense.rdbdp import RdbdpSolver
from osmhedge.training.recipe import Recipe

SCHEMES = {"paper": PaperSolver, "rdbdp": RdbdpSolver, "chen_wan": ChenWanSolver}


def paper_duration(book: Book, market: Market, steps: int = 100) -> Duration:
    """`solver=paper` at the paper's budget, extrapolated from a few seconds of its steps."""
    solver, cpu = PaperSolver(), torch.device("cpu")
    problems = Recipe(market, solver, steps, 0, cpu, False, None, None).problems(book.trades)
    return solver.scheme(problems, cpu).duration()


def contestants(
    book: Book, market: Market, arguments: argparse.Namespace
) -> Iterator[tuple[str, Pricer, float]]:
    """Each solver's name, its result and its seconds."""
    train = partial(
        timed_training, book, market, steps=arguments.steps, seed=arguments.seed, device="cpu", bounds=False
    )
    yield "fast", *train(solver=FastSolver())
    (first_rate, rate), (first, later) = arguments.learning_rates, arguments.iterations
    for name, scheme in SCHEMES.items():
        solver = scheme(
            batch=arguments.batch,
            first_iterations=first,
            iterations=later,
            first_learning_rate=first_rate,
            learning_rate=rate,
            decay=arguments.decay,
        )
        yield name, *train(solver=solver)


def variances(pricer: Pricer, arguments: argparse.Namespace) -> str:
    """Of the delta hedge and the delta-gamma hedge. Every pricer gets the same paths."""
    values = {"exercise": "rebalance_dates", "strategies": ["delta", "delta_gamma"]}
    result, _ = timed_backtest(pricer, 1, paths=arguments.paths, rebalances=[arguments.steps], **values)
    return " | ".join(
        f"{row.variance:.2e} ({row.variance_se:.0e})" for row in risk_table(result).itertuples()
    )


def compare(vol: float, arguments: argparse.Namespace) -> None:
    book, market = example_2(arguments.assets, arguments.exercise)
    assets = tuple(asset.model_copy(update={"vol": vol}) for asset in market.assets)
    market = market.model_copy(update={"assets": assets})
    exact = exact_pricer(book, market, arguments.steps)
    times = [book.horizon * n / arguments.steps for n in range(arguments.steps)]
    print(f"| {vol} | exact Greeks | | | | | {variances(exact, arguments)} |", flush=True)
    for name, pricer, seconds in contestants(book, market, arguments):
        errors = relative_errors(pricer.valuations[0], exact.valuations[0], market, times, 1024)
        figures = " | ".join([f"{seconds:.0f}", *(f"{error:.2%}" for error in errors)])
        print(f"| {vol} | {name} | {figures} | {variances(pricer, arguments)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--assets", type=int, default=5)
    parser.add_argument("--steps", type=int, default=10, help="time steps, and rebalancing dates")
    parser.add_argument("--exercise", type=int, default=5, help="exercise dates")
    parser.add_argument("--vols", type=float, nargs="+", default=[0.25])
    parser.add_argument("--iterations", type=int, nargs=2, default=[4096, 1024], metavar=("FIRST", "LATER"))
    parser.add_argument(
        "--learning-rates", type=float, nargs=2, default=[3e-3, 3e-4], metavar=("FIRST", "LATER")
    )
    parser.add_argument("--batch", type=int, default=1024)
    parser.add_argument("--decay", type=float, default=30)
    parser.add_argument("--paths", type=int, default=4096, help="of the backtest")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print(
        "| Vol | Solver | Seconds | Price error | Delta error | Gamma error "
        "| Delta hedge: variance (s.e.) | Delta-gamma hedge: variance (s.e.) |\n" + "|---" * 8 + "|"
    )
    for vol in arguments.vols:
        compare(vol, arguments)


if __name__ == "__main__":
    main()
