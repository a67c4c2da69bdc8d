"""The expectation of a function after one step, with its first two derivatives, from fixed draws."""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.markets.state_space import StateSpace, Transition, chain_rule
from osmhedge.numerics import draws
from osmhedge.numerics.draws import CHUNK, Shocks
from osmhedge.numerics.greeks import PathGreeks, gradient

ValueFunction = Callable[[Tensor], Tensor]
Step = Callable[[Tensor, Tensor], Tensor]
"""From points and shocks."""
Moves = Float[Tensor, "path draw coordinate"]

_BUMP = 0.25
"""Of a factor that is not traded, as a share of its level."""


def line_shocks(space: StateSpace, period: tuple[float, float], count: int, like: Tensor) -> Shocks:
    """For a space of one coordinate. The error at a kink falls with the square of `count`."""
    return draws.evenly_spaced(count, float(space.over(*period).deviations[0]), like)


def expected(
    space: StateSpace,
    value: ValueFunction,
    points: Tensor,
    period: tuple[float, float],
    shocks: Shocks,
    by_values: bool,
) -> PathGreeks:
    """With `by_values`, derivatives come from likelihood ratios, which see jumps; else from gradients."""
    transition = space.transition(*period)

    def of_part(part: Tensor) -> PathGreeks:
        if transition is None:
            return _expected(
                space, value, part, lambda x, shock: space.step(x, *period, shock), shocks, by_values
            )
        if part.shape[1] == 1:
            return _on_a_line(transition, value, part, shocks)
        return _in_the_noise(space, transition, value, part, shocks, by_values)

    found = list(map(of_part, points.split(max(1, CHUNK // shocks.weights.shape[1]))))
    return PathGreeks(
        *(torch.cat([getattr(part, name) for part in found]) for name in ("price", "delta", "gamma"))
    )


def _on_a_line(transition: Transition, value: ValueFunction, points: Tensor, shocks: Shocks) -> PathGreeks:
    """For evenly spaced shocks and a move of any length, by likelihood ratios.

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
    """For a short move, in which a change of the start acts as one shift of all its noise."""

    def later(noise: Tensor) -> Tensor:
        ends = transition.landed(points.clone()[:, None], noise.unflatten(0, (len(points), -1)))
        return value(ends.flatten(0, 1))

    def noisy(shift: Tensor, shock: Tensor) -> Tensor:
        return shift + shock @ transition.root.T.to(shift)

    greeks = _expected(space, later, torch.zeros_like(points), noisy, shocks, by_values)
    sides = (transition.root.norm(dim=1) * torch.tensor([[-1], [1]])).to(points)
    slopes, bends = transition.pulls(points[:, None], sides)
    return chain_rule(greeks, slopes.double().mean(1), bends.double().mean(1))


def _expected(
    space: StateSpace,
    value: ValueFunction,
    points: Tensor,
    step: Step,
    shocks: Shocks,
    by_values: bool,
) -> PathGreeks:
    weights, returns = shocks.weights[0].double() / shocks.weights.shape[1], len(space.leverage)

    def outcomes(points: Tensor) -> tuple[Tensor, ...]:
        """Where the draws lead, the values there, and any gradients: there, and their mean at the start."""
        with torch.inference_mode(False), torch.set_grad_enabled(not by_values):
            start = points.clone().requires_grad_(not by_values)
            following = step(start[:, None, :], shocks.values.clone())
            values = value(following.flatten(0, 1)).unflatten(0, following.shape[:2])
            found = [following, values]
            if not by_values:
                found.append(gradient(values, following))
                found += torch.autograd.grad(following, start, found[-1] * weights[:, None].to(start))
        return tuple(x.detach().double() for x in found)

    following, values, *slopes = outcomes(points)
    moves = following - (weights @ following)[:, None]
    if by_values:
        return _from_values(values, moves, weights)
    gamma = _from_gradients(slopes[0], moves, weights, returns)
    for other in range(returns, points.shape[1]):
        # Such a factor sets the size of the step too, which the moves do not show.
        states = space.states(points)
        bump = torch.nn.functional.one_hot(torch.tensor(other), states.shape[1]).to(states)
        up = space.points(states + bump * (_BUMP * states + 1e-6))
        down = space.points(states - bump * _BUMP * states)
        gamma[:, other] = gamma[:, :, other] = (outcomes(up)[3] - outcomes(down)[3]) / (up - down)[
            :, other, None
        ]
    return PathGreeks(values @ weights, slopes[1], gamma)


def _from_values(values: Tensor, moves: Moves, weights: Tensor) -> PathGreeks:
    price = values @ weights
    covariance = moves.mT @ (moves * weights[:, None])
    is_line = moves.shape[2] == 1
    inverse = (
        1 / covariance.clamp(min=1e-26) if is_line else torch.linalg.pinv(covariance, 1e-9, hermitian=True)
    )
    scores, rest = moves @ inverse, values - price[:, None]
    delta = ((rest * weights)[:, None, :] @ scores)[:, 0]
    rest = (rest - (moves @ delta[:, :, None])[:, :, 0]) * weights
    return PathGreeks(price, delta, scores.mT @ (scores * rest[:, :, None]))


def _from_gradients(gradients: Moves, moves: Moves, weights: Tensor, returns: int) -> Tensor:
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
