"""Option trades that remove more risk than they cost."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from osmhedge.hedging.weights.solve import Situation, Solve, Task
from osmhedge.hedging.weights.sparse import GramRow, sparse_solve
from osmhedge.markets.formulas.options import Values
from osmhedge.numerics.subset import Subset

_UNWINDING = 0.5
"""The share of the cost of closing a position that is set against opening it."""
_PRECISION = 0.01
"""The search stops when no move changes the risk by this share of the largest exposure."""
_MOST_MOVES = 200


class CostAwareSolve(Solve):
    """From the options held, minimises cost + aversion / 2 · (the variance of the book's remaining life).

    That variance is the sparse solve's for one period, times the periods that an option can be held. Costs
    are proportional, so an option is not traded at all until the risk that it removes passes a threshold.
    An option that is held but not listed may be kept or closed, but not added to.
    """

    uses_period = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        assert task.band is not None
        self._sparse, self._settings, self._band = sparse_solve(task), task.settings, task.band

    def fraction(self, left: float, t: float, period: float) -> float:
        """The geometric mean of two cases, as it is not known when the options will be sold.

        If they are kept to the book's end, they should offset the share of that time for which the trade
        runs. If they are sold when the trade ends, they should offset all of it.
        """
        return math.sqrt(min(1.0, left / self._life(t, period))) if self._settings.option_cost else 1.0

    def __call__(self, now: Situation, period: float) -> Values:
        numbers = len(self.chosen) + now.states.shape[1] ** 2
        return torch.cat([self._solve(block, period) for block in self._in_blocks(now, numbers)])

    def _life(self, t: float, period: float) -> float:
        return max(period, self._task.horizon - t)

    def _solve(self, now: Situation, period: float) -> Values:
        held = torch.zeros_like(now.options.price) if now.held is None else now.held.options
        limit = (self._settings.option_limit or math.inf) / now.options.spot
        limit = limit.masked_fill(~self._task.options.live(now.time)[self.chosen].to(held.device), 0.0)
        low, high = -limit, limit
        if unlisted := self._task.unlisted:
            low[:, unlisted] = low[:, unlisted].maximum(held[:, unlisted].clamp(max=0))
            high[:, unlisted] = high[:, unlisted].minimum(held[:, unlisted].clamp(min=0))
        weights, size = self._within(now, period, held, low, high)
        if self.most < len(self.chosen):
            largest = (weights * size).abs().topk(self.most, 1).indices
            kept = torch.zeros_like(held, dtype=torch.bool).scatter_(1, largest, True)
            weights, _ = self._within(now, period, held, low.where(kept, 0.0), high.where(kept, 0.0))
        return weights

    def _within(
        self, now: Situation, period: float, held: Values, low: Values, high: Values
    ) -> tuple[Values, Values]:
        """The best weights within bounds, and the standard deviation of each option's PnL in a period."""
        start = held.clamp(low, high)
        unhedged = replace(now, need=now.need - self.exposure(start, now))
        size, floor, overlap, gram_row = self._sparse.moments(unhedged, period)
        penalty = floor.square() + self._settings.ridge * size.square()

        # Gamma left open also makes the shares trade, which hurts as a longer period would.
        scale = (overlap.abs() + (start * size).abs()).amax(1, keepdim=True)
        vol = float(self._covariance.diagonal()[self._first].mean().sqrt())
        strain = 1 + self._band.as_period(scale * math.sqrt(2) / (period * vol)).clamp(max=1) / period
        left = (self._maturity - now.time).to(held)
        periods = left.clamp(period, self._life(now.time, period)) / period
        is_exchange = (self._second < self.assets).to(held)
        in_shares = now.options.delta.abs() + now.options.second_delta.abs() * is_exchange
        cost = self._settings.option_cost * now.options.price.abs() + self._settings.asset_cost * in_shares
        fee = cost / (self._band.aversion * periods * strain)
        # An option that expires within the book's life is closed for nothing.
        closing = _UNWINDING * fee * (left > self._task.horizon - now.time)

        curvature = (size.square() + penalty).clamp_(min=1e-200)
        slope = penalty * start - size * overlap
        terms = [size, penalty, curvature, held, fee / curvature, closing / curvature, low, high]
        return _descend(start, slope, torch.stack(terms), _PRECISION * scale[:, 0], gram_row), size


def _descend(weights: Values, slope: Values, terms: Tensor, tolerance: Tensor, gram_row: GramRow) -> Values:
    """Greedy coordinate descent: each round makes the one trade that changes the risk most.

    `slope` is the gradient of the risk at `weights`, and `terms` are those that `_within` stacks. A path
    drops out when it has converged, so its result does not depend on the other paths.
    """
    result, rows = weights.clone(), Subset.all(weights)
    for _ in range(_MOST_MOVES):
        _, _, curvature, held, fee, closing, low, high = terms
        best = _shrunk(weights - slope / curvature, held, fee, closing).clamp_(low, high)
        change, picked = (best - weights).square_().mul_(curvature).max(1, keepdim=True)
        going = Subset.where(change[:, 0] > rows.take(tolerance).square())
        if not going:
            break
        rows, terms = going.within(rows), going.take(terms, 1)
        weights, slope, best, picked = map(going.take, (weights, slope, best, picked))
        best, size = best.gather(1, picked), terms[0]
        step = best - weights.gather(1, picked)
        weights = weights.scatter(1, picked, best)
        slope = torch.addcmul(slope, gram_row(picked[:, 0], rows.index) * size, step * size.gather(1, picked))
        slope.scatter_add_(1, picked, step * terms[1].gather(1, picked))
        rows.put(result, weights)
    return result


def _shrunk(free: Values, held: Values, fee: Values, closing: Values) -> Values:
    """argmin ½ (w - free)² + fee |w - held| + closing |w|"""
    both, between = fee + closing, (fee - closing) * held.sign()
    above = torch.maximum(held.clamp(min=0), free - both)
    return torch.minimum(free + both, torch.maximum(held.clamp(max=0), torch.minimum(free + between, above)))
