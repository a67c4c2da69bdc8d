"""One trade's BSDE, in the coordinates in which it is learned."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from osmhedge import draws
from osmhedge.contracts import dates
from osmhedge.contracts.blocks import Block, Linear
from osmhedge.contracts.features import Outlook
from osmhedge.markets.chart import Chart
from osmhedge.markets.drivers import Driver
from osmhedge.markets.model import MarketModel
from osmhedge.pricing.valuation import Terms, holder_exercises
from osmhedge.quote import Quote
from osmhedge.seeds import stream

ValueFunction = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Problem:
    """All that determines a trade's value. `model` is the market of `terms.factors` alone."""

    terms: Terms
    model: MarketModel
    driver: Driver
    grid: tuple[float, ...]
    seed: int
    """Derived from the run's seed and the trade's terms."""
    whole_market: bool = False
    """Whether the value is learned in all the market's factors, with no reduction."""

    @cached_property
    def probe(self) -> Tensor:
        """Spots that cover the region of interest at maturity."""
        chart = self.model.chart()
        count = max(4096, 64 * len(chart.origin))
        points = scatter(
            chart, self.terms.maturity, self.terms.maturity, count, stream(self.seed, "probe"), chart.origin
        )
        return chart.states(points)[:, : self.terms.payoff.size]

    @cached_property
    def directions(self) -> Tensor | None:
        return None if self.whole_market else self.terms.payoff.directions(self.probe)

    @cached_property
    def chart(self) -> Chart:
        return self.model.chart(self.directions)

    @cached_property
    def jumps(self) -> bool:
        return self.terms.payoff.jumps(self.probe)

    def jumps_at(self, t: float) -> bool:
        """Whether the value at a grid date is discontinuous."""
        return self.jumps and dates.contains(self.terms.exercise_dates, t)

    def examined(self, name: str) -> "Problem":
        """This problem, once the payoff of the trade `name` has been checked where it will be used."""
        payoff = self.terms.payoff.examined(name, lambda: self.probe)
        return replace(self, terms=replace(self.terms, payoff=payoff))

    @cached_property
    def payoff(self) -> ValueFunction:
        payoff, chart = self.terms.payoff, self.chart
        shortcut = None if self.directions is None else payoff.along_directions(self.model.start)
        return shortcut or (lambda points: payoff(chart.states(points)[:, : payoff.size]))

    def discount(self, dt: float) -> float:
        return math.exp(-self.model.market.rate * dt)

    def value(self, t: float, continuation: ValueFunction | None) -> ValueFunction:
        """The value at a grid date before the holder decides. At maturity there is no continuation."""
        if continuation is None:
            return self.payoff
        if not dates.contains(self.terms.exercise_dates, t):
            return continuation

        def reflected(points: Tensor) -> Tensor:
            held, paid = continuation(points), self.payoff(points)
            return torch.where(holder_exercises(held, paid, self.terms.payoff.non_negative), paid, held)

        return reflected

    def excess(self, t: float, points: Tensor, quote: Quote) -> Tensor:
        """The driver's part beyond discounting, for a quote in the chart's coordinates."""
        states = self.chart.states(points)
        delta = self.chart.lift(quote, states).delta
        return self.driver.excess(t, states, quote.price, delta, self.terms.factors)

    def blocks(self, t: float, kink: float, detail: int) -> tuple[Block, ...]:
        """The payoff's features at time `t`, and the coordinates that act only through the dynamics."""
        chart, size = self.chart, self.terms.payoff.size
        own = size if self.directions is None else len(self.directions)
        outlook = Outlook(
            self.model.start[:size],
            chart.covariance[:own, :own],
            chart.trend[:own],
            kink - t,
            self.terms.maturity - t,
            self.probe,
            detail,
        )
        others = torch.eye(len(chart.origin), dtype=torch.float64)[0 if self.whole_market else own :]
        return (*self.terms.payoff.features(outlook), *([Linear(others)] if len(others) else []))


def scatter(
    chart: Chart, t: float, maturity: float, count: int, generator: torch.Generator, like: Tensor
) -> Tensor:
    """Training points for time `t`.

    They mix the risk-neutral and the real-world marginals, widened, from a spread of starting points, so
    that the networks hold along the backtest's paths and when the spots move today.
    """
    size = len(chart.origin)
    uniform = draws.uniforms(1, count, 2 * size + 4, generator, like)[0]
    shock, offset = draws.gaussian(uniform[:, :size]), draws.gaussian(uniform[:, size + 4 :])
    widening, reach, realism, together = ((uniform[:, size : size + 4] + 1) / 2)[:, :, None].unbind(1)
    # Half of the starting points move as the market does, and half with each asset on its own.
    offset = torch.where(together < 0.5, offset @ chart.correlation_root.T.to(like), offset)
    spread = chart.spread(maturity).to(like)
    start = chart.origin.to(like) + reach**2 * spread * offset
    return chart.scatter(t, start, (1 + widening**3 * (0.3 + 0.7 / math.sqrt(size))) * shock, realism.round())
