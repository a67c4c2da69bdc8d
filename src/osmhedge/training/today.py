"""Sharpening today's price and Greeks by simulation."""

import math
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from osmhedge.draws import Shocks
from osmhedge.pricing.evidence import Bounds
from osmhedge.pricing.learned import Correction
from osmhedge.quote import Quote
from osmhedge.seeds import stream
from osmhedge.training.bounds import Continuations, observation_dates, power_of_two
from osmhedge.training.labels import CHUNK, Step
from osmhedge.training.problem import Problem, ValueFunction

_REPLICATES = 16
_BUMP = 0.05
"""The half-width of a difference, in standard deviations of the step."""


def correction(
    problem: Problem,
    continuation: Continuations,
    network: Quote,
    bounds: Bounds | None,
    evaluations: int,
    like: Tensor,
) -> Correction:
    """What to add to `network`, the quote at today's state, given many steps to the first exercise date.

    Each estimate is trusted only as far as its distance from the network exceeds its own noise. The price
    is then kept between the bounds. Under a non-linear driver only the price is sharpened.
    """
    chart, first = problem.chart, observation_dates(problem)[1]
    step = Step(problem, 0.0, first, problem.value(first, continuation(first)), problem.jumps_at(first))
    generator, size = stream(problem.seed, "today"), len(chart.origin)
    origin = chart.origin.to(like)[None]
    bumps = (_BUMP * math.sqrt(first) * chart.vols).to(like)
    neighbours = torch.cat([origin + torch.diag(bumps), origin - torch.diag(bumps)])

    def sample(points: Tensor) -> tuple[Tensor, Tensor]:
        """Replicates of the expected value at each point, and of its pathwise gradient."""
        pairs = power_of_two(evaluations / (4 * _REPLICATES * len(points)), 16, 2**14)
        means = [_mean(step, points, step.shocks(1, pairs, generator, like)) for _ in range(_REPLICATES)]
        return torch.stack([price for price, _ in means]), torch.stack([delta for _, delta in means])

    reach = chart.vols * math.sqrt(size * problem.terms.maturity)
    prices, slopes = sample(origin)
    if not problem.driver.linear:
        prices = prices[:, 0] + _driver_integral(problem, continuation, first, generator, like)
        unchanged = torch.zeros_like(network.delta[0]), torch.zeros_like(network.gamma[0])
        return Correction(_significant(prices - network.price), *unchanged, reach)

    prices_around, slopes_around = sample(neighbours)
    widths = 2 * bumps.double()
    if step.jumps:
        deltas = (prices_around[:, :size] - prices_around[:, size:]) / widths
        gamma = torch.zeros_like(network.gamma[0])
    else:
        deltas = slopes[:, 0]
        gammas = (slopes_around[:, :size] - slopes_around[:, size:]) / widths[:, None]
        gamma = _significant((gammas + gammas.mT) / 2 - network.gamma)
    price = network.price[0] + _significant(prices[:, 0] - network.price)
    if bounds is not None:
        price = price.clamp(bounds.lower, bounds.upper)
    return Correction(price - network.price[0], _significant(deltas - network.delta), gamma, reach)


def _driver_integral(
    problem: Problem, continuation: Continuations, until: float, generator: torch.Generator, like: Tensor
) -> Tensor:
    """Replicates of the discounted integral of the driver's excess, with the networks' prices and deltas."""
    chart = problem.chart
    points = chart.origin.to(like).expand(_REPLICATES * 256, -1)

    def rate(time: float, value: ValueFunction) -> Tensor:
        return problem.discount(time) * problem.excess(time, points, Quote.by_autograd(value, points, 1))

    total = torch.zeros_like(points[:, 0])
    earlier = rate(0.0, problem.value(0.0, continuation(0.0)))
    for time, later in pairwise(time for time in problem.grid if time <= until):
        shock = torch.randn(len(points), chart.shocks(later - time), generator=generator).to(like)
        points = chart.step(points, later - time, shock)
        now = rate(later, problem.value(later, continuation(later)))
        total, earlier = total + (later - time) * (earlier + now) / 2, now
    return total.view(_REPLICATES, -1).mean(1).double()


def _mean(step: Step, points: Tensor, shocks: Shocks) -> tuple[Tensor, Tensor]:
    """The mean outcome from each point under the same shocks, and its gradient."""
    size = max(1, CHUNK // len(points))
    price = torch.zeros_like(points[:, 0], dtype=torch.float64)
    delta = torch.zeros_like(points, dtype=torch.float64)
    for values, weights in zip(shocks.values.split(size, 1), shocks.weights.split(size, 1), strict=True):
        part = Quote.by_autograd(partial(step.mean, shocks=Shocks(values, weights)), points, 1)
        share = weights.shape[1] / shocks.weights.shape[1]
        price += share * part.price
        delta += share * part.delta
    return price, delta


def _significant(replicates: Tensor) -> Tensor:
    """The replicates' mean, shrunk towards zero by its noise (James-Stein)."""
    mean, noise = replicates.mean(0), replicates.var(0).sum() / len(replicates)
    return mean * (1 - noise / mean.square().sum().clamp(min=1e-300)).clamp(min=0)
