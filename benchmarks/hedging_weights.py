"""Delta-gamma weights for Example 2: the triangular solve against scipy's LSQR, path by path."""

import argparse
import time

import numpy as np
import torch
from harness import example_2
from scipy.sparse import csr_array
from scipy.sparse.linalg import lsqr

from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.simulation.open_trades import OpenTrades
from osmhedge.hedging.weights.hedges import Hedges
from osmhedge.hedging.weights.solve import Situation
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.subset import Subset
from osmhedge.reference.exact import exact_pricer


def systems(hedges: Hedges, situation: Situation, size: int) -> list[tuple[csr_array, np.ndarray]]:
    """Each path's sparse system, with a row for each entry of gamma's upper triangle."""
    i, j = hedges.options.first.numpy(), hedges.options.second.numpy()
    upper, row_of = np.triu_indices(size), np.zeros((size, size), int)
    row_of[upper] = np.arange(len(i))
    pairs = np.flatnonzero(j < size)
    rows = np.concatenate([row_of[i, i], row_of[j[pairs], j[pairs]], row_of[i[pairs], j[pairs]]])
    columns = np.concatenate([np.arange(len(i)), pairs, pairs])
    return [
        (csr_array((np.concatenate([gamma, gamma[pairs], -gamma[pairs]]), (rows, columns))), need[upper])
        for gamma, need in zip(situation.options.gamma.numpy(), situation.need.gamma.numpy(), strict=True)
    ]


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--assets", type=int, default=50)
    parser.add_argument("--paths", type=int, default=128)
    arguments = parser.parse_args(words)
    book, market = example_2(arguments.assets, exercise=1)
    states = model_of(market).simulate([0, 1], arguments.paths, torch.Generator().manual_seed(0))[1]
    hedges = Hedges.of(book, market, HedgeSettings(damping=0), ["delta_gamma"])
    (need,) = OpenTrades(exact_pricer(book, market), 1, 1, states).needs(1, states, Subset.all(states), [2])
    situation = Situation(1, states, need, hedges.options.greeks(1, states))
    problems = systems(hedges, situation, arguments.assets)

    start = time.perf_counter()
    for _ in range(100):
        weights = hedges.strategies[0].solve(situation, 1).numpy()
    ours = (time.perf_counter() - start) / (100 * arguments.paths)
    print(f"{len(hedges.options):,} options. Triangular solve: {ours * 1e6:.1f} µs a path")
    for label, tolerance in (("its default tolerance, 1e-6", 1e-6), ("a tolerance of 1e-12", 1e-12)):
        start = time.perf_counter()
        solved = np.array([lsqr(*problem, atol=tolerance, btol=tolerance)[0] for problem in problems])
        theirs = (time.perf_counter() - start) / arguments.paths
        error = np.linalg.norm(solved - weights) / np.linalg.norm(weights)
        print(f"LSQR at {label}: {theirs * 1e6:,.0f} µs, {theirs / ours:.0f} times ours; off by {error:.0e}")


if __name__ == "__main__":
    main()
