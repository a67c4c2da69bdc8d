"""A book as one system of BSDEs, under the real-world drift and in the coordinates of the market's space.

The schemes learn the gradient ("slope") and the Hessian ("bend") in those coordinates, from which Z and DZ
follow by multiplying with σ. So σ, which may be singular, is never inverted.
"""

import math
from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.contracts.terms import factors_of
from osmhedge.expectation.problem import Problem
from osmhedge.markets.catalogue import model_of
from osmhedge.markets.state_space import square_root
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.seeds import derive, stream
from osmhedge.pricing.dense import Perceptrons

Points = Float[Tensor, "path factor"]
Prices = Float[Tensor, "path trade"]
Slopes = Float[Tensor, "path trade factor"]

SAMPLE = 8192
"""How many points measure a size or a statistic."""


class System:
    """Factors are in the market's order, whatever the order of each trade's own. The market is steady."""

    def __init__(self, problems: Sequence[Problem], spread: float, device: torch.device) -> None:
        self.problems, self.like = problems, torch.empty(0, dtype=torch.float32, device=device)
        self.grid = max((problem.grid for problem in problems), key=len)
        self.seed = derive(*(problem.seed for problem in problems))
        self._driver = problems[0].driver
        self._model = model_of(self._driver.market)
        self._space = self._model.space()
        self.size = self._space.size
        self.correlation = self._model.correlation.to(self.like)
        self._root = square_root(self._model.correlation).to(self.like)
        self._vols = self._space.over(0.0, self.grid[-1]).vols
        self._spread = (spread * math.sqrt(self.grid[-1] / 2) * self._vols).to(self.like)

        depends = [[factor in own_factors(problem) for factor in range(self.size)] for problem in problems]
        self.depends = self.like.new_tensor(depends)
        """1 where a trade depends on a factor, and 0 elsewhere."""
        self.scales = torch.stack([self._scale(problem) for problem in problems])
        self.maturities = self.like.new_tensor([problem.terms.maturity for problem in problems])

    def units(self, network: str) -> Tensor:
        """The typical size of each output of a network, and 0 for a derivative that is known to vanish."""
        lengths = self._vols.to(self.like) * (self.maturities * self.depends.sum(1)).sqrt()[:, None]
        per_move = self.depends / lengths
        slope = self.scales[:, None] * per_move
        return {"price": self.scales, "slope": slope, "bend": slope[:, :, None] * per_move[:, None]}[network]

    def scatter(self, t: float, count: int, generator: torch.Generator) -> Points:
        """Real-world states at time `t`.

        Their starts are spread about today's state: a single point has no statistics to normalise by, and
        would leave the networks' derivatives at time 0 arbitrary.
        """
        alone, together, shock = torch.randn(3, count, self.size, generator=generator).to(self.like)
        start = self._space.origin.to(self.like) + self._spread * (alone + together @ self._root.T)
        return self._space.scatter(t, start, shock, torch.ones_like(shock[:, :1]))

    def increments(self, dt: float, count: int, generator: torch.Generator) -> Points:
        """ΔW, correlated as the factors are."""
        shock = torch.randn(count, self.size, generator=generator).to(self.like)
        return shock @ (math.sqrt(dt) * self._root.T)

    def euler_step(self, points: Points, dt: float, increments: Points) -> Points:
        """A real-world Euler step of the risk factors, reflected at zero."""
        states = self._space.states(points)
        change = (
            self._model.drift(0.0, states, real_world=True) * dt
            + self._model.volatility(0.0, states) * increments
        )
        return self._space.points(torch.maximum((states + change).abs(), 1e-6 * states))

    def stretch(self, points: Points) -> Points:
        """Each coordinate's derivative in its risk factor: delta is slope times this."""
        return self._stretch(self._space.states(points))

    def vols(self, points: Points) -> Points:
        """The coordinates' volatilities."""
        states = self._space.states(points)
        return self._stretch(states) * self._model.volatility(0.0, states)

    def driver(
        self, t: float, points: Float[Tensor, "path #trade factor"], price: Prices, slope: Slopes
    ) -> Prices:
        """f under the real-world drift: the risk-neutral one, less delta times the risk premium.

        `points` has a row for each trade, or one for all.
        """
        states = self._space.states(points)
        delta = slope * self._stretch(states.flatten(0, 1)).view_as(states)
        premium = self._model.drift(0.0, states, real_world=True) - self._model.drift(0.0, states)
        linear = -self._model.carry.rate.at(t) * price - (delta * premium).sum(2)
        if self._driver.linear:
            return linear
        # A buyer's value is minus that of a seller of the opposite payoff.
        sides = price.new_tensor([problem.driver.side for problem in self.problems]) * self._driver.side
        spots, prices, deltas = (
            x.flatten(0, 1) for x in (states.expand_as(delta), sides * price, sides[:, None] * delta)
        )
        excess = self._driver.excess(t, (t, t), spots, PathGreeks.of(prices, deltas), tuple(range(self.size)))
        return linear + sides * excess.view_as(price)

    def own_states(self, problem: Problem, points: Points) -> Tensor:
        return self._space.states(points)[:, list(problem.terms.factors)]

    def evaluate(self, networks: Perceptrons, points: Points) -> tuple[Prices, Slopes]:
        """Continuation values and their slopes: the price network's gradient, if there is no other."""
        if "slope" in networks:
            return networks["price"](points), networks["slope"](points).unflatten(1, self.depends.shape)
        price, jacobian = networks["price"].with_jacobian(points)
        return price, jacobian * self.depends

    def _stretch(self, states: Tensor) -> Tensor:
        return self._space.lift(PathGreeks.of(states[:, 0], torch.ones_like(states)), states).delta

    def _scale(self, problem: Problem) -> Tensor:
        """The size of a trade's payoff. Losses are in these units, so that every trade counts alike."""
        points = self.scatter(problem.terms.maturity, SAMPLE, stream(problem.seed, "scale"))
        paid = problem.terms.payoff.greeks(self.own_states(problem, points), 0).price
        size = paid.double().square().mean().sqrt().to(self.like)
        return torch.where(size > 0, size, 1.0)


def own_factors(problem: Problem) -> tuple[int, ...]:
    """The market's factors that a trade's value depends on."""
    if problem.driver.reads_all_factors:
        return problem.terms.factors
    return factors_of(problem.driver.market, problem.terms.factors[: problem.terms.payoff.size])
