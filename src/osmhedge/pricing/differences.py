"""Greeks at one state, as differences of simulated prices on common draws."""

import math
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from osmhedge.expectation.whole_paths import WholePaths
from osmhedge.inputs import dates
from osmhedge.numerics.draws import significance
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.valuation import OwnStates

_BUMP, _BESIDE_A_BARRIER = 0.5, 0.4
"""Half the width of a difference: in deviations up to the next event, and at most of the gap to a barrier."""
_LEAST_BUMP, _LEAST_IN_FLOAT32 = 1e-7, 1e-3


class Measured(NamedTuple):
    greeks: PathGreeks
    errors: Tensor
    """The root-mean-square errors of the price, of the vector of deltas, and of the matrix of gammas."""

    @classmethod
    def of_prices(cls, replicates: Tensor) -> "Measured":
        """The price alone, from (replicate, 1) estimates."""
        return cls(PathGreeks.of(replicates.mean(0)), replicates.std(0) / math.sqrt(len(replicates)))

    @property
    def sizes(self) -> Tensor:
        return torch.stack([x.norm() for x in (self.greeks.price, self.greeks.delta, self.greeks.gamma)])

    def bars(self, floors: Tensor) -> list[float]:
        """Twice the errors, as shares of the price, delta and gamma, or of their `floors`."""
        return (2 * self.errors / self.sizes.maximum(floors.to(self.errors))).tolist()


def starts(size: int) -> int:
    """How many starts the differences take on this many assets."""
    return 1 + size * (size + 3)


def by_differences(paths: WholePaths, state: OwnStates, count: int, seed: int) -> Measured:
    """The Greeks from `count` paths in each replicate.

    Wide differences have little noise. Those of half the width show their bias, which is taken off as far as
    it stands out from its own noise.
    """
    problem, size = paths.problem, state.shape[1]
    bumps, pairs = _bumps(paths, state), list(combinations(range(size), 2))
    axes = torch.diag(bumps)
    moves = torch.cat([axes, axes / 2, *(axes[None, i] + axes[j] for i, j in pairs)])
    states = state * torch.cat([0 * moves[:1], moves, -moves]).exp()
    like = state if bumps.min() < _LEAST_IN_FLOAT32 else state.float()
    prices = paths.prices(states, problem.terms.status, replace(paths.draws(count, seed, state), like=like))
    middle, up, down = prices.split([1, len(moves), len(moves)], 1)
    (slopes, half_slopes, _), (bends, half_bends, joint) = (
        x.split([size, size, len(pairs)], 1) for x in ((up - down) / 2, up + down - 2 * middle)
    )
    matrix = torch.diag_embed(bends)
    for n, (i, j) in enumerate(pairs):
        matrix[:, i, j] = matrix[:, j, i] = (joint[:, n] - bends[:, i] - bends[:, j]) / 2

    def in_the_spots(slopes: Tensor, bends: Tensor) -> PathGreeks:
        greeks = PathGreeks(middle[:, 0], slopes / bumps, bends / bumps.outer(bumps))
        return problem.space.lift(greeks, state.expand(len(middle), -1))

    wide = in_the_spots(slopes, matrix)
    gain = in_the_spots(2 * half_slopes - slopes, torch.diag_embed(4 * half_bends - bends)).scaled(4 / 3)
    delta, delta_error = _mended(wide.delta, gain.delta)
    # The cross terms keep their bias, which is of the size of the diagonal's.
    gamma, gamma_error = _mended(wide.gamma, gain.gamma, is_whole=size == 1)
    errors = torch.stack([Measured.of_prices(middle).errors[0], delta_error, gamma_error])
    return Measured(PathGreeks(middle.mean(0), delta[None], gamma[None]), errors)


def _mended(wide: Tensor, gain: Tensor, is_whole: bool = True) -> tuple[Tensor, Tensor]:
    """The mean of the replicates `wide` with the significant part of `gain`, and the error that is left."""
    share = significance(gain)
    replicates = wide + share * gain
    bias = (gain.mean(0).square().sum() - gain.var(0).sum() / len(gain)).relu()
    left = bias * ((1 - share) ** 2 if is_whole else 1)
    return replicates.mean(0), (replicates.var(0).sum() / len(replicates) + left).sqrt()


def _bumps(paths: WholePaths, state: OwnStates) -> Tensor:
    """The move of each log-spot."""
    problem, t, share = paths.problem, paths.time, _BUMP
    years = dates.within(problem.terms.events, t, math.inf)[0] - t
    if problem.watch is not None and problem.terms.is_watched(t, problem.terms.status):
        wait = problem.watch.barrier.wait(t) or 0.0
        gap = abs(float(problem.watch.distance(t, years, state))) + math.sqrt(wait / years)
        share = min(share, _BESIDE_A_BARRIER * gap)
    return (share * problem.space.reach(t, t + years).clamp(max=0.5)).clamp(min=_LEAST_BUMP).to(state)
