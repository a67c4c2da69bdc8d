"""The features with which a date's networks start."""

import torch
from torch import Tensor

from osmhedge.expectation.problem import Problem
from osmhedge.networks.features.blocks import Block, GeometricMean, Linear, Sum
from osmhedge.networks.features.designed import Diffusion
from osmhedge.networks.features.of_payoffs import payoff_features


def starting_features(
    problem: Problem, t: float, detail: int, soonest: float
) -> tuple[list[Block], list[Block]]:
    """The features that the networks at time `t` must have, and the candidates for more.

    The value is as sharp as if an event came at `soonest`.
    """
    space, terms, reduction = problem.space, problem.terms, problem.payoff_directions
    if reduction is not None and problem.directions is None:
        return [
            GeometricMean(reduction),
            Linear(reduction),
            *_beyond_the_payoff(problem, reduction, t, detail),
        ], []
    size, moves = terms.payoff.size if reduction is None else len(reduction), space.over(t, terms.maturity)
    clock_speed = space.clock.integral(t, terms.maturity) / moves.years
    diffusion = Diffusion(
        problem.model.start[: terms.payoff.size],
        moves.covariance[:size, :size],
        (moves.trend + (space.forward_drift(t, terms.maturity) - moves.growth))[:size],
        space.clock.integral(t, soonest) / clock_speed,
        moves.years,
        detail,
        is_sharp=terms.product.has_levels,
    )
    blocks, candidates = payoff_features(terms.payoff, diffusion)
    if space.size > size or (problem.driver.reads_all_factors and problem.directions is None and size > 1):
        # These coordinates act only through the dynamics or the driver.
        blocks.append(Linear(torch.eye(space.size, dtype=torch.float64)))
    return blocks, candidates


def _beyond_the_payoff(problem: Problem, reduction: Tensor, t: float, detail: int) -> list[Block]:
    """Features for a value that, through the driver or the market, depends on more than the payoff does."""
    size, carry = problem.space.size, problem.model.carry
    if problem.driver.reads_all_factors or size <= detail:
        return [Linear(torch.eye(size, dtype=torch.float64))]
    # A cash dividend takes more of a low spot. To second order that is a basket less a log-return.
    taken = carry.cash(t, problem.terms.maturity).sum(0) / carry.spots
    weights = reduction * (taken if taken.any() else 1.0)
    weights = weights / weights.abs().sum(1, keepdim=True).clamp(min=1e-300)
    return [Linear(weights), Sum(weights)]
