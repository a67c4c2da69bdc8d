"""Sharpening today's price and Greeks by simulation."""

import math
from functools import partial

import torch
from torch import Tensor

from osmhedge import draws
from osmhedge.draws import Shocks
from osmhedge.pricing.evidence import Bounds
from osmhedge.pricing.learned import Correction
from osmhedge.quote import Quote
from osmhedge.seeds import stream
from osmhedge.training.bounds import Continuations, observation_dates, power_of_two
from osmhedge.training.labels import CHUNK, Step
from osmhedge.training.problem import Problem

_REPLICATES = 16
_SHORT = 0.045
_BUMP, _BUMP_ACROSS_A_JUMP = 0.05, 0.15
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
    bumps = ((_BUMP_ACROSS_A_JUMP if step.jumps else _BUMP) * math.sqrt(first) * chart.vols).to(like)
    neighbours = torch.cat([origin + torch.diag(bumps), origin - torch.diag(bumps)])

    def sample(points: Tensor) -> tuple[Tensor, Tensor]:
        """Replicates of the expected value at each point, and of its pathwise gradient."""
        pairs = power_of_two(evaluations / (4 * _REPLICATES * len(points)), 16, 2**14)
        means = [_mean(step, points, step.shocks(1, pairs, generator, like)) for _ in range(_REPLICATES)]
        return torch.stack([price for price, _ in means]), torch.stack([delta for _, delta in means])

    prices, slopes = sample(origin)
    if not problem.driver.linear:
        prices = prices + _driver_integral(problem, continuation, first, generator, like)[:, None]
    price = network.price[0] + _significant(prices[:, 0] - network.price)
    if bounds is not None:
        price = price.clamp(bounds.lower, bounds.upper)

    delta, gamma = torch.zeros_like(network.delta[0]), torch.zeros_like(network.gamma[0])
    # After a short step the simulation would only echo the next date's network.
    if problem.driver.linear and first > _SHORT * problem.terms.maturity:
        prices_around, slopes_around = sample(neighbours)
        widths = 2 * bumps.double()
        if step.jumps:
            delta = _significant((prices_around[:, :size] - prices_around[:, size:]) / widths - network.delta)
        else:
            delta = _significant(slopes[:, 0] - network.delta)
            gammas = (slopes_around[:, :size] - slopes_around[:, size:]) / widths[:, None]
            gamma = _significant((gammas + gammas.mT) / 2 - network.gamma)
    reach = chart.reach(problem.terms.maturity) * math.sqrt(size)
    return Correction(price - network.price[0], delta, gamma, reach)


def _driver_integral(
    problem: Problem, continuation: Continuations, until: float, generator: torch.Generator, like: Tensor
) -> Tensor:
    """Replicates of the discounted integral of the driver's excess, with the networks' prices and deltas."""
    chart, times = problem.chart, [time for time in problem.grid if time <= until]
    rates = []
    for time in times:
        shocks = draws.antithetic(_REPLICATES, 128, chart.shocks(time), generator, like)
        points = chart.origin.to(like).expand(shocks.weights.numel(), -1)
        points = chart.step(points, time, shocks.values.flatten(0, 1)) if time else points
        quote = Quote.by_autograd(problem.value(time, continuation(time)), points, 1)
        excess = problem.excess(time, points, quote).view_as(shocks.weights)
        rates.append(problem.discount(time) * (excess * shocks.weights).mean(1).double())
    return torch.trapezoid(torch.stack(rates), rates[0].new_tensor(times), dim=0)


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
    """The replicates' mean, shrunk towards zero by its noise: James-Stein, with a margin."""
    mean, noise = replicates.mean(0), replicates.var(0).sum() / len(replicates)
    return mean * (1 - 3 * noise / mean.square().sum().clamp(min=1e-300)).clamp(min=0)
