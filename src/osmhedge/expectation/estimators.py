"""Estimators of an expectation over one step with its gradient and Hessian, on fixed shocks."""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.markets.drivers import Period
from osmhedge.markets.state_space import StateSpace, Transition, chain_rule
from osmhedge.numerics.draws import Shocks
from osmhedge.numerics.greeks import PathGreeks, gradient

ValueFunction = Callable[[Tensor], Tensor]
Landing = Callable[[Tensor, Tensor], Tensor]
"""A function that gives the ends of a step from its starts and its shocks."""
Spreads = Float[Tensor, "path draw coordinate"]
"""The ends of the draws, less their mean."""

_BUMP = 0.25
"""Half the width of a difference in a factor that is not traded, as a share of its level."""


def estimated(
    space: StateSpace, value: ValueFunction, points: Tensor, period: Period, shocks: Shocks, by_values: bool
) -> PathGreeks:
    """`Step.greeks`, without the discount."""
    if (transition := space.transition(*period)) is None:
        return _by_regression(space, value, points, lambda x, z: space.step(x, *period, z), shocks, by_values)
    if space.size == 1:
        return _by_parts(transition, value, points, shocks)
    return _in_the_noise(space, transition, value, points, shocks, by_values)


def _by_parts(transition: Transition, value: ValueFunction, points: Tensor, shocks: Shocks) -> PathGreeks:
    """Likelihood ratios for one coordinate under a local vol, on evenly spaced shocks, over any period.

    A change of the start acts as a change of the shock ξ, with the derivatives R and U. So for the later
    value g(ξ), delta is E[R g'] and gamma is E[R² g'' + U g']. Integration by parts takes them off g.
    """
    normal, deviation = shocks.values[0, :, 0].double(), float(transition.root)
    weights = shocks.weights[0].double() / len(normal)
    starts, noise = points[:, None].double(), deviation * normal[:, None]
    ends, slopes, bends = (
        x[..., 0] for x in (transition.landed(starts, noise), *transition.pulls(starts, noise))
    )
    values = value(ends.reshape(-1, 1).to(points)).detach().view_as(ends).double()

    def by_parts(factor: Tensor) -> Tensor:
        return (
            normal * factor - torch.gradient(factor, spacing=float(normal[1] - normal[0]), dim=1)[0]
        ) / deviation

    # The spot's own mean is known, as are its derivatives, so the part that is linear in it needs no ratio.
    gains = (ends - transition.forwards(starts[:, 0])).expm1()
    rest, spread = (x - (x @ weights)[:, None] for x in (values, gains))
    amounts = (rest * spread) @ weights / (spread.square() @ weights).clamp(min=1e-300)
    price, rest = (values - amounts[:, None] * gains) @ weights, (rest - amounts[:, None] * spread) * weights
    delta = (rest * by_parts(slopes)).sum(1) + amounts
    gamma = (rest * by_parts(by_parts(slopes.square()) + bends)).sum(1) + amounts
    return PathGreeks(price, delta[:, None], gamma[:, None, None])


def _in_the_noise(
    space: StateSpace,
    transition: Transition,
    value: ValueFunction,
    points: Tensor,
    shocks: Shocks,
    by_values: bool,
) -> PathGreeks:
    """For a short move under local vols, where a change of the start acts as one shift of all its noise."""

    def later(noise: Tensor) -> Tensor:
        ends = transition.landed(points.clone()[:, None], noise.unflatten(0, (len(points), -1)))
        return value(ends.flatten(0, 1))

    def noisy(shift: Tensor, shock: Tensor) -> Tensor:
        return shift + shock @ transition.root.T.to(shift)

    greeks = _by_regression(space, later, torch.zeros_like(points), noisy, shocks, by_values)
    sides = (transition.root.norm(dim=1) * torch.tensor([[-1], [1]])).to(points)
    slopes, bends = transition.pulls(points[:, None], sides)
    return chain_rule(greeks, slopes.double().mean(1), bends.double().mean(1))


def _by_regression(
    space: StateSpace,
    value: ValueFunction,
    points: Tensor,
    step: Landing,
    shocks: Shocks,
    by_values: bool,
) -> PathGreeks:
    """The derivatives come from regressing the values, or their gradients, on the moves."""
    weights, returns = shocks.weights[0].double() / shocks.weights.shape[1], len(space.leverage)

    def outcomes(points: Tensor) -> tuple[Tensor, ...]:
        """The ends and their values; and, if wanted, the gradients there and their mean at the start."""
        with torch.inference_mode(False), torch.set_grad_enabled(not by_values):
            start = points.clone().requires_grad_(not by_values)
            ends = step(start[:, None, :], shocks.values.clone())
            values = value(ends.flatten(0, 1)).unflatten(0, ends.shape[:2])
            results = [ends, values]
            if not by_values:
                results.append(gradient(values, ends))
                results += torch.autograd.grad(ends, start, results[-1] * weights[:, None].to(start))
        return tuple(x.detach().double() for x in results)

    ends, values, *slopes = outcomes(points)
    moves = ends - (weights @ ends)[:, None]
    if by_values:
        return _from_values(values, moves, weights)
    gamma = _from_gradients(slopes[0], moves, weights, returns)
    for other in range(returns, points.shape[1]):
        # Such a factor sets the size of the step too, which the moves do not show.
        states = space.states(points)
        bump = torch.nn.functional.one_hot(torch.tensor(other), states.shape[1]).to(states)
        up = space.points(states + bump * (_BUMP * states + 1e-6))
        down = space.points(states - bump * _BUMP * states)
        change = outcomes(up)[3] - outcomes(down)[3]
        gamma[:, other] = gamma[:, :, other] = change / (up - down)[:, other, None]
    return PathGreeks(values @ weights, slopes[1], gamma)


def _from_values(values: Tensor, moves: Spreads, weights: Tensor) -> PathGreeks:
    """Likelihood ratios: with the scores s = C⁻¹ · move, delta is E[V s] and gamma is E[V (s sᵀ - C⁻¹)]."""
    price = values @ weights
    covariance = moves.mT @ (moves * weights[:, None])
    if moves.shape[2] == 1:
        inverse = 1 / covariance.clamp(min=1e-26)
    else:
        inverse = torch.linalg.pinv(covariance, 1e-9, hermitian=True)
    scores, rest = moves @ inverse, values - price[:, None]
    delta = ((rest * weights)[:, None, :] @ scores)[:, 0]
    rest = (rest - (moves @ delta[:, :, None])[:, :, 0]) * weights
    return PathGreeks(price, delta, scores.mT @ (scores * rest[:, :, None]))


def _from_gradients(gradients: Spreads, moves: Spreads, weights: Tensor, returns: int) -> Tensor:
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
    return axes @ ((cross + cross.mT) / sums) @ axes.mT + torch.diag_embed(slope * is_return)
