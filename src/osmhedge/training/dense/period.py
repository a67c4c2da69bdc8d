"""One step of the book's grid: its draws, the values at its end, and the loss of the price equation."""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.contracts.events import Settlement, settle
from osmhedge.contracts.product import statuses_like
from osmhedge.expectation.problem import Problem
from osmhedge.inputs import dates
from osmhedge.numerics.greeks import PathGreeks, gradient
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.dense import Perceptrons
from osmhedge.training.dense.system import Points, Prices, Slopes, System

Losses = Float[Tensor, " trade"]


@dataclass(frozen=True)
class Minibatch:
    points: Points
    increments: Points
    """ΔW, correlated."""


class Period:
    """The step from the grid's date `index` to the next, whose networks are `later`."""

    def __init__(self, system: System, index: int, later: Perceptrons | None, theta: float) -> None:
        self.system, self.theta, self._later = system, theta, later
        self.time, self.end = system.grid[index : index + 2]
        self.dt = self.end - self.time
        self.generator = stream(system.seed, index)
        problems = system.problems
        self.live = system.like.new_tensor([len(problem.grid) - 1 for problem in problems]) > index
        jumping = [problem.jumps_at(self.end) for problem in problems]
        self.jumps = system.like.new_tensor(jumping).bool()[:, None] if any(jumping) else None
        """Which trades' values are discontinuous at the end, if any are."""

    def draw(self, count: int) -> Minibatch:
        points = self.system.scatter(self.time, count, self.generator)
        return Minibatch(points, self.system.increments(self.dt, count, self.generator))

    @torch.no_grad()
    def outcome(self, points: Points) -> tuple[Prices, Slopes]:
        """Values and slopes at the end, which are the payoff's wherever the holder exercises."""
        system = self.system
        if self._later is None:
            slope = points.new_zeros(len(points), *system.depends.shape)
            price = torch.zeros_like(slope[:, :, 0])
        else:
            price, slope = system.evaluate(self._later, points)
        for j, problem in enumerate(system.problems):
            if dates.contains(problem.terms.events, self.end):
                with torch.enable_grad():
                    start = points.detach().requires_grad_()
                    settled = self._settled(problem, price[:, j].clone(), start)
                    cash, ends = settled.cash, settled.ends
                    paid = PathGreeks.of(cash.detach(), gradient(cash, start))
                price[:, j] = paid.price + price[:, j] * ~ends
                slope[:, j] = paid.delta + slope[:, j] * ~ends[:, None]
        return price, slope

    def _settled(self, problem: Problem, held: Tensor, points: Points) -> Settlement:
        states = self.system.own_states(problem, points)
        return settle(problem.terms.product.outcome(self.end, states, statuses_like(states, 0)), held)


def price_loss(period: Period, networks: Perceptrons, batch: Minibatch) -> Losses:
    """E|Y(n+1) - φ + Δt (ϑ f(n) + (1 - ϑ) f(n+1)) - Z ΔW|², in each trade's own units."""
    system, theta, points = period.system, period.theta, batch.points
    following = system.euler_step(points, period.dt, batch.increments)
    later_price, later_slope = period.outcome(following)
    price, slope = system.evaluate(networks, points)
    driver = theta * system.driver(period.time, points[:, None], price, slope)
    if theta < 1:
        if period.jumps is not None:  # A jump's slope is missed by every sample. This date's has its mean.
            later_slope = torch.where(period.jumps, slope.detach(), later_slope)
        driver = driver + (1 - theta) * system.driver(
            period.end, following[:, None], later_price, later_slope
        )
    martingale = (slope * (system.vols(points) * batch.increments)[:, None]).sum(2)
    return ((later_price - price + period.dt * driver - martingale) / system.scales).square().mean(0)
