"""The expectation of a function after one step, with its first two derivatives, from fixed draws."""

import math
from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.markets.chart import Chart
from osmhedge.numerics import draws
from osmhedge.numerics.draws import CHUNK, Shocks
from osmhedge.numerics.quote import Quote, gradient

ValueFunction = Callable[[Tensor], Tensor]
Moves = Float[Tensor, "path draw coordinate"]


def line_shocks(chart: Chart, dt: float, count: int, like: Tensor) -> Shocks:
    """For a chart of one coordinate. The error at a kink falls with the square of `count`."""
    return draws.evenly_spaced(count, float(chart.vols[0]) * math.sqrt(dt), like)


def expected(
    chart: Chart, value: ValueFunction, points: Tensor, dt: float, shocks: Shocks, by_values: bool
) -> Quote:
    """With `by_values`, derivatives come from likelihood ratios, which see jumps; else from gradients."""
    weights = shocks.weights[0] / shocks.weights.shape[1]
    parts = []
    for part in points.split(max(1, CHUNK // len(weights))):
        with torch.inference_mode(False), torch.set_grad_enabled(not by_values):
            start = part[:, None, :].repeat(1, len(weights), 1).requires_grad_(not by_values)
            following = chart.step(start, dt, shocks.values.clone())
            values = value(following.flatten(0, 1)).unflatten(0, following.shape[:2])
            gradients = None if by_values else gradient(values, start)
        moves, values = following.detach().double(), values.detach().double()
        moves, odds = moves - (weights.double() @ moves)[:, None], weights.double()
        parts.append(
            _from_values(values, moves, odds)
            if gradients is None
            else Quote(values @ odds, *_from_gradients(gradients.double(), moves, odds, len(chart.leverage)))
        )
    return Quote(
        *(torch.cat([getattr(part, name) for part in parts]) for name in ("price", "delta", "gamma"))
    )


def _from_values(values: Tensor, moves: Moves, weights: Tensor) -> Quote:
    price = values @ weights
    covariance = moves.mT @ (moves * weights[:, None])
    is_line = moves.shape[2] == 1
    inverse = (
        1 / covariance.clamp(min=1e-26) if is_line else torch.linalg.pinv(covariance, 1e-9, hermitian=True)
    )
    scores, rest = moves @ inverse, values - price[:, None]
    delta = ((rest * weights)[:, None, :] @ scores)[:, 0]
    rest = (rest - (moves @ delta[:, :, None])[:, :, 0]) * weights
    return Quote(price, delta, scores.mT @ (scores * rest[:, :, None]))


def _from_gradients(gradients: Moves, moves: Moves, weights: Tensor, returns: int) -> tuple[Tensor, Tensor]:
    """Gamma is the symmetric matrix that best turns the moves into the changes of the deltas.

    At a kink those change along one direction only, and moves across it would add nothing but noise.
    The first `returns` coordinates are logarithms, whose slopes change even where the deltas do not.
    """
    is_return = (torch.arange(moves.shape[2], device=moves.device) < returns).to(moves)
    slope, deltas = weights @ gradients, gradients * (-moves * is_return).exp()
    deltas = deltas - (weights @ deltas)[:, None]
    spreads, ways = torch.linalg.eigh(deltas.mT @ (deltas * weights[:, None]))
    moves = moves @ (ways * (spreads > 1e-5 * spreads[:, -1:])[:, None]) @ ways.mT
    weighted = moves * weights[:, None]
    variances, axes = torch.linalg.eigh(moves.mT @ weighted)
    cross = axes.mT @ (deltas.mT @ weighted) @ axes
    sums = variances[:, :, None] + variances[:, None, :] + 1e-7 * variances[:, -1:, None] + 1e-300
    return slope, axes @ ((cross + cross.mT) / sums) @ axes.mT + torch.diag_embed(slope * is_return)
