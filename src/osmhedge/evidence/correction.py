"""Correcting the networks at one state, by simulation."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from osmhedge.expectation.inner_simulation import InnerSimulation
from osmhedge.expectation.problem import Problem
from osmhedge.numerics import draws
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.correction import Correction
from osmhedge.pricing.evidence import Bounds
from osmhedge.pricing.solution import Solution

_REPLICATES = 16
_BLURRED = 0.1
"""The share of a correction to gamma that its difference may have smoothed away."""


def todays_correction(
    solution: Solution, problem: Problem, bounds: Bounds | None, evaluations: int, like: Tensor
) -> Correction:
    """The bounds rest on paths to maturity, so they have the last word on today's price."""
    origin, start = (x.to(like.device) for x in (problem.space.origin, problem.model.start))
    correction, _ = correction_at(solution, problem, 0.0, origin, evaluations, like)
    if bounds is None:
        return correction
    price = replace(solution, correction=correction).continuation(0.0, start[None], 0).price[0]
    return replace(correction, price=correction.price + bounds.pull(float(price)))


def correction_at(
    solution: Solution, problem: Problem, t: float, point: Tensor, evaluations: int, like: Tensor
) -> tuple[Correction, PathGreeks]:
    """What to add to the value of waiting at `t` and `point`, and the root-mean-square error that is left.

    Simulation and network go through the same differences, so the bias of a difference cancels. Each estimate
    is trusted only as far as its distance from the network exceeds its own noise.
    """
    simulation, size = InnerSimulation.of(problem, solution.networks.at, t, solution.terms.status), len(point)
    generator, network = stream(problem.seed, "sharpening", t), solution.waiting(t, point[None], 2)
    is_return = (torch.arange(size) < len(problem.space.leverage)).to(point)
    bent = network.gamma[0] - torch.diag(network.delta[0] * is_return)
    axes = torch.linalg.eigh(bent).eigenvectors.T
    # One state gets many draws, so its differences can be narrower than an error bar's.
    moves = (
        (0.4 if simulation.is_smooth else 1)
        * simulation.bumps(axes, bent.expand(size, -1, -1))[:, None]
        * axes
    )
    moves = torch.cat([moves, -moves])

    def misses(points: Tensor, share: float) -> tuple[Tensor, Tensor]:
        """Replicates of the simulation less the network: in price, and in delta."""
        budget = share * evaluations / (2 * _REPLICATES * len(points) * simulation.cost)
        pairs, held = draws.power_of_two(budget, 16, 2**14), solution.waiting(t, points, 2)
        shocks = (simulation.shocks(pairs, generator, like) for _ in range(_REPLICATES))
        replicates = [simulation.miss(points.to(like), held, x) for x in shocks]
        return torch.stack([x.price for x in replicates]), torch.stack([x.delta for x in replicates])

    (prices, deltas), (prices_around, deltas_around) = misses(point[None], 0.25), misses(point + moves, 0.75)
    per_move = torch.linalg.inv(2 * moves[:size])
    if simulation.is_smooth:
        # These are deltas in the spots: those in their logarithms change even where gamma is zero.
        slopes = deltas_around * (-moves * is_return).exp()
        deltas, gammas = deltas[:, 0], per_move @ (slopes[:, :size] - slopes[:, size:])
    else:
        deltas = (prices_around[:, :size] - prices_around[:, size:]) @ per_move.T
        gammas = point.new_zeros(_REPLICATES, size, size)
    (price, price_doubt), (delta, delta_doubt), (gamma, gamma_doubt) = map(
        _significant, (prices[:, 0], deltas, (gammas + gammas.mT) / 2)
    )
    reach = simulation.reach.to(point) * math.sqrt(size)
    return (
        Correction(price, delta, gamma + torch.diag(delta * is_return), reach, point),
        PathGreeks(price_doubt[None], delta_doubt[None], gamma_doubt.hypot(_BLURRED * gamma)[None]),
    )


def _significant(replicates: Tensor) -> tuple[Tensor, Tensor]:
    """The replicates' mean, shrunk by its noise, and the error that is then left.

    This is James and Stein's estimator, with a margin that is wider where few entries carry the noise.
    """
    mean, noise = replicates.mean(0), replicates.var(0) / len(replicates)
    margin = 2 + 10 * (noise.square().sum().sqrt() / noise.sum()).nan_to_num(0)
    share = (1 - margin * noise.sum() / mean.square().sum().clamp(min=1e-300)).clamp(min=0)
    return share * mean, (noise + ((1 - share) * mean).square()).sqrt()
