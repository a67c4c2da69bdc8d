"""The few options that leave the least variance over the next period."""

import math
from collections.abc import Callable

import torch
from jaxtyping import Float, Int
from torch import Tensor

from osmhedge.hedging.strategies import has_untraded_factor
from osmhedge.hedging.weights.ridge import LEAST_PENALTY
from osmhedge.hedging.weights.solve import Situation, Solve, Task, cash_units
from osmhedge.markets.black_scholes import square_root
from osmhedge.markets.formulas.options import Values, columns
from osmhedge.numerics.sums import add_at

GramRow = Callable[[Int[Tensor, " path"], Int[Tensor, " path"]], Values]
"""Maps (an option on each of some paths, those paths) to its PnL's correlation with every option's."""

_USELESS = 1e12
"""The penalty at which an option has too little gamma to be picked at all."""


class Sparse(Solve):
    """Greedy orthogonal least squares on each path, under the covariance of the delta-hedged PnLs.

    A cash gamma matrix G earns ½ xᵀ G x for returns x of covariance C, so two such PnLs have the covariance
    ½ tr(G₁ C G₂ C). An option's G is gamma · v vᵀ, so options k and l have the correlation (uₖ · uₗ)², where
    u is √C v at unit length. That is the same on every path.
    """

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        root = square_root(self._covariance)
        self._directions = (root[self._first] - root[self._second]) / self._variance.sqrt()[:, None]

    def __call__(self, now: Situation, period: float) -> Values:
        weights, ridge = [], max(self._task.settings.ridge, LEAST_PENALTY)
        for block in self._in_blocks(now, self.most * len(self.chosen)):
            size, floor, overlap, gram_row = self.moments(block, period)
            useful = size.abs() > (floor / math.sqrt(_USELESS)).clamp(min=1e-100)
            size = torch.where(useful, size, 1.0)
            penalty = torch.where(useful, (floor / size).square() + ridge, _USELESS)
            weights.append(_greedy(overlap * useful, penalty, gram_row, self.most) * useful / size)
        return torch.cat(weights)

    def moments(self, now: Situation, period: float) -> tuple[Values, Values, Values, GramRow]:
        """Each option's size, its damping floor, the need's overlap with it, and the options' correlations.

        The size is the standard deviation over the period of one unit's delta-hedged PnL, and the overlap is
        the covariance of that PnL with the need's, over the size. The first three results are in money.
        """
        gamma = now.need.gamma
        covariance, variance = self._covariance[:-1].to(gamma), self._variance.to(gamma)
        form, side = (covariance.T @ gamma @ covariance).flatten(1), covariance.shape[1]
        i, j = self._first, self._second
        overlap = columns(form, i * side + i) + columns(form, j * side + j) - 2 * columns(form, i * side + j)
        directions, unit = self._directions.to(gamma), period * math.sqrt(0.5)
        return (
            now.options.gamma * (variance * unit),
            self._floor(now) * (variance * unit),
            overlap * (unit / variance),
            lambda picked, _: (directions[picked] @ directions.T).square_(),
        )


class SparseWithVariance(Sparse):
    """The sparse solve for one asset and its variance, where the correlations differ from path to path."""

    uses_period = True

    def moments(self, now: Situation, period: float) -> tuple[Values, Values, Values, GramRow]:
        options, need = now.options, now.need
        diffusion = self._model.diffusion(now.time, now.states) / cash_units(now.states, 1)[:, :, None]
        root, (gamma, vanna, vomma) = diffusion * math.sqrt(period), options.second_order()
        gammas = torch.stack([gamma, vanna, vanna, vomma], 2).unflatten(2, (2, 2))
        loadings = _loadings(root, options.second_delta, gammas)
        size = loadings.norm(dim=2)
        loadings = loadings / size.clamp(min=1e-100)[:, :, None]
        overlap = (loadings * _loadings(root, need.delta[:, 1:], need.gamma[:, None])).sum(2)
        floor = self._floor(now) * root[:, 0].square().sum(1, keepdim=True) * math.sqrt(0.5)
        return size, floor, overlap, lambda picked, on: (loadings[on] * loadings[on, picked, None]).sum(2)


def sparse_solve(task: Task) -> Sparse:
    return (SparseWithVariance if has_untraded_factor(task.options.market) else Sparse)(task)


def _loadings(root: Tensor, vega: Values, gamma: Tensor) -> Float[Tensor, "path option 5"]:
    """A delta-hedged PnL's loadings on uncorrelated terms of unit variance."""
    second = (root.mT[:, None] @ gamma @ root[:, None]).flatten(2) * math.sqrt(0.5)
    return torch.cat([(vega * root[:, 1].norm(dim=1, keepdim=True))[:, :, None], second], 2)


def _greedy(overlap: Values, penalty: Values, gram_row: GramRow, count: int) -> Values:
    """A z with at most `count` entries other than 0 that makes zᵀ(R + diag(penalty))z - 2 overlap · z small.

    R is the correlation matrix whose rows `gram_row` gives. Each round takes the option that lowers the sum
    most, and adds a column to a pivoted Cholesky factor.
    """
    paths = torch.arange(len(overlap), device=overlap.device)
    factor = overlap.new_empty(len(paths), count, overlap.shape[1])
    overlap, unexplained = overlap.clone(), 1 + penalty
    picks, pivots, gains = [], [], []
    for n in range(count):
        best = (overlap.square() / unexplained).argmax(1, keepdim=True)
        earlier = factor[:, :n].gather(2, best[:, None].expand(-1, n, -1))
        pivot = unexplained.gather(1, best).sqrt()
        gain = overlap.gather(1, best) / pivot
        row = torch.baddbmm(gram_row(best[:, 0], paths)[:, None], earlier.mT, factor[:, :n], alpha=-1)[:, 0]
        factor[:, n] = row.div_(pivot)
        overlap.addcmul_(row, gain, value=-1)
        # What is picked, or already spanned, has nothing left to offer.
        unexplained.addcmul_(row, row, value=-1).scatter_(1, best, 0.0)
        unexplained.masked_fill_(unexplained < 1e-10, math.inf)
        picks.append(best)
        pivots.append(pivot)
        gains.append(gain)
    picked = torch.cat(picks, 1)
    upper = factor.gather(2, picked[:, None].expand(-1, count, -1))
    upper.diagonal(dim1=1, dim2=2).copy_(torch.cat(pivots, 1).clamp(max=1e100))
    solution = torch.linalg.solve_triangular(upper, torch.stack(gains, 1), upper=True)
    places = (paths[:, None] * overlap.shape[1] + picked).flatten()
    return add_at(overlap.new_zeros(overlap.numel()), 0, places, solution.flatten()).view_as(overlap)
