"""Correcting the networks at one state, by simulation."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from osmhedge.expectation.inner_simulation import InnerSimulation
from osmhedge.expectation.problem import Problem
from osmhedge.inputs import dates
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
    """What to add to the value of waiting at `t` and `point`, and the root-mean-square noise that is left.

    A short simulation has little noise, but shares the later networks' errors. So where only a payoff is to
    come, a second one goes on to maturity, and corrects what it shows of those.
    """
    simulation = InnerSimulation.of(problem, solution.networks.at, t, solution.terms.status)
    first, doubt = _by_simulation(solution, simulation, point, evaluations, like)
    terms, space = problem.terms, problem.space
    has_one_payoff = len(dates.within(terms.events, t, math.inf)) == 1 and not (
        terms.american or problem.jumps
    )
    is_short = simulation.times[-1] < terms.maturity and space.is_exact and space.size > 1
    if not (has_one_payoff and is_short and problem.steps_far):
        return first, doubt
    corrected, longer = replace(solution, correction=first), replace(simulation, to_maturity=True)
    second, _ = _by_simulation(corrected, longer, point, evaluations, like, simulation)
    return replace(first, delta=first.delta + second.delta, gamma=first.gamma + second.gamma), doubt


def _by_simulation(
    solution: Solution,
    simulation: InnerSimulation,
    point: Tensor,
    evaluations: int,
    like: Tensor,
    scale: InnerSimulation | None = None,
) -> tuple[Correction, PathGreeks]:
    """Simulation and network go through the same differences, so the bias of a difference cancels.

    Each estimate is trusted only as far as its distance from the network exceeds its own noise. The moves of
    the simulation `scale`, if there is one, set the width of the differences.
    """
    problem, t, size = simulation.problem, simulation.time, len(point)
    generator, network = (
        stream(problem.seed, "sharpening", t, *["further"] * simulation.to_maturity),
        solution.waiting(t, point[None], 2),
    )
    is_return = (torch.arange(size) < len(problem.space.leverage)).to(point)
    bent = network.gamma[0] - torch.diag(network.delta[0] * is_return)
    axes = torch.linalg.eigh(bent).eigenvectors.T
    # One state gets many draws, so its differences can be narrower than an error bar's.
    moves = (
        (0.4 if simulation.is_smooth else 1)
        * (scale or simulation).bumps(axes, bent.expand(size, -1, -1))[:, None]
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

    per_move = torch.linalg.inv(2 * moves[:size])
    if simulation.is_smooth:
        (prices, deltas), (_, deltas_around) = misses(point[None], 0.25), misses(point + moves, 0.75)
        # These are deltas in the spots: those in their logarithms change even where gamma is zero.
        slopes = deltas_around * (-moves * is_return).exp()
        deltas, gammas = deltas[:, 0], per_move @ (slopes[:, :size] - slopes[:, size:])
    else:
        # Second differences give gamma along the axes, on which the networks' own has no cross terms.
        prices, _ = misses(torch.cat([point[None], point + moves]), 1)
        middle, up, down = prices.split([1, size, size], 1)
        deltas = (up - down) @ per_move.T
        gammas = 4 * per_move @ torch.diag_embed(up + down - 2 * middle) @ per_move.T
        gammas -= torch.diag_embed(deltas * is_return)
    (price, price_doubt), (delta, delta_doubt), (gamma, gamma_doubt) = map(
        _significant, (prices[:, 0], deltas, (gammas + gammas.mT) / 2)
    )
    reach = simulation.reach.to(point) * math.sqrt(size)
    return (
        Correction(price, delta, gamma + torch.diag(delta * is_return), reach, point),
        PathGreeks(price_doubt[None], delta_doubt[None], gamma_doubt.hypot(_BLURRED * gamma)[None]),
    )


def _significant(replicates: Tensor) -> tuple[Tensor, Tensor]:
    """The replicates' mean, shrunk by its noise, and the error that is then left."""
    mean, noise, share = (
        replicates.mean(0),
        replicates.var(0) / len(replicates),
        draws.significance(replicates),
    )
    return share * mean, (noise + ((1 - share) * mean).square()).sqrt()
