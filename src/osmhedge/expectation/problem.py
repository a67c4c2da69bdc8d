"""One trade's BSDE, in the coordinates in which it is learned."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.contracts.terms import Terms
from osmhedge.expectation.continuation import ProductInSpace
from osmhedge.expectation.precedent import Precedent
from osmhedge.expectation.states import scatter
from osmhedge.expectation.tuning import Tuning, tuning_of
from osmhedge.expectation.watch import Watch
from osmhedge.inputs import dates
from osmhedge.markets.carry import RUINED
from osmhedge.markets.drivers import Driver, Period
from osmhedge.markets.model import MarketModel
from osmhedge.markets.state_space import StateSpace
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.seeds import stream

NEGLIGIBLE = 0.02
"""A value or a Greek is judged against at least this share of an at-the-money option's."""
_SHARP_CHANGE, _MOST_CHANGES = math.log(2), 24
"""A change of the variance is sharp if it doubles or halves it, and so many of those count at most."""


@dataclass(frozen=True)
class Problem:
    """All that determines a trade's value. `model` is the market of `terms.factors` alone."""

    terms: Terms
    model: MarketModel
    driver: Driver
    grid: tuple[float, ...]
    """The dates of the scheme, from 0 to the maturity. They include every event."""
    seed: int
    """The trade's own seed, which is derived from the run's seed and the trade's terms."""
    whole_market: bool = False
    """Whether the networks read all the market's factors."""
    given_space: StateSpace | None = None
    """The state space of existing networks, or one that a solver insists on. Else the smallest is found."""
    states: Mapping[str, Tensor] = field(default_factory=dict, compare=False, repr=False)
    """What `Solver.states` gave, if it was asked before training."""
    for_today: bool = False
    """Whether only today's figures are wanted."""
    precedent: Precedent | None = field(default=None, compare=False, repr=False)

    @cached_property
    def _probe_states(self) -> Tensor:
        space, maturity = self.model.space(), self.terms.maturity
        count = max(4096, 64 * space.size)
        return space.states(
            scatter(space, maturity, maturity, count, stream(self.seed, "probe"), space.origin)
        )

    @property
    def probe(self) -> Tensor:
        """Spots that cover the region of interest at maturity."""
        return self._probe_states[:, : self.terms.payoff.size]

    @cached_property
    def payoff_directions(self) -> Tensor | None:
        """The combinations of log-spots that the payoff depends on, if they are fewer than its assets."""
        payoff = self.terms.payoff
        return payoff.directions(lambda: self.probe) if self.given_space is None and payoff.size > 1 else None

    @cached_property
    def directions(self) -> Tensor | None:
        """The combinations of log-spots that the value depends on, if they are fewer than the assets."""
        rows, size, assets = self.payoff_directions, self.terms.payoff.size, len(self.model.market.assets)
        if not self.model.reduces:
            return None
        if self.given_space or not self.driver.reads_all_factors or (rows is None and size == assets):
            return rows
        padded = torch.nn.functional.pad(
            torch.eye(size).double() if rows is None else rows, (0, assets - size)
        )
        return padded if self._driver_keeps_to(self.model.space(padded)) else None

    def _driver_keeps_to(self, space: StateSpace) -> bool:
        """Whether the driver is the same at all states that have the same point in a reduced space."""
        generator, states = stream(self.seed, "driver"), self._probe_states
        points, paid = space.points(states), self.terms.payoff(self.probe)
        for t in self.grid[:: max(1, len(self.grid) // 16)]:
            noise = torch.randn(len(points), 1 + points.shape[1], generator=generator).to(points)
            noise = noise * paid.abs().mean() * (2 * torch.randn(len(points), 1, generator=generator)).exp()
            greeks = PathGreeks.of(noise[:, 0], noise[:, 1:])
            first, second = (
                self.driver.excess(t, (t, t), x, space.lift(greeks, x), self.terms.factors)
                for x in (states, space.states(points))
            )
            if not ((first - second).abs() <= 1e-9 * noise.abs().sum(1)).all():
                return False
        return True

    @cached_property
    def space(self) -> StateSpace:
        return self.given_space or self.model.space(self.directions)

    @cached_property
    def tuning(self) -> Tuning:
        return tuning_of(self.space)

    @property
    def steps_far(self) -> bool:
        """Whether one step of any length gives the value, with no need of the dates between."""
        return self.space.steps_far and self.driver.linear

    @property
    def is_marked_only(self) -> bool:
        """Whether fewer networks will do, as only today's figures are wanted and steps can be long."""
        return self.for_today and self.steps_far and not self.terms.american

    @cached_property
    def jumps(self) -> bool:
        """Whether the value is discontinuous on any date."""
        return self.terms.product.has_levels or self.terms.payoff.jumps(self.probe)

    def jumps_at(self, t: float) -> bool:
        """Whether the value at a grid date is discontinuous."""
        if self.terms.product.has_levels:
            return self.terms.may_jump(t)
        return self.jumps and dates.contains(self.terms.events, t)

    @cached_property
    def groups(self) -> Sequence[Sequence[int]]:
        """The statuses that share networks. Under a non-linear driver each status has its own."""
        groups = self.terms.product.status_groups()
        return groups if self.driver.linear else [[status] for group in groups for status in group]

    def examined(self, name: str) -> "Problem":
        """This problem, once the payoff of the trade `name` has been checked where it will be used."""
        payoff = self.terms.payoff.examined(name, lambda: self.probe)
        return replace(self, terms=self.terms.with_payoff(payoff))

    @cached_property
    def product(self) -> ProductInSpace:
        return ProductInSpace(self.terms, self.space)

    @cached_property
    def watch(self) -> Watch | None:
        return Watch.of(self.terms, self.model)

    @cached_property
    def breaks(self) -> Sequence[float]:
        """The market's breaks. A close barrier adds sharp changes of vol, such as a day of earnings."""
        barrier, clock, maturity = self.terms.product.barrier, self.space.clock, self.terms.maturity
        if barrier is None or not barrier.is_close:
            return self.space.breaks(maturity)
        changes = (abs(math.log(b / a)) for a, b in pairwise(clock.forwards))
        sharp = sorted(
            (size, knot)
            for size, knot in zip(changes, clock.knots[1:], strict=True)
            if size > _SHARP_CHANGE and knot < 0.99 * maturity
        )
        return dates.merge(self.space.breaks(maturity), (knot for _, knot in sharp[-_MOST_CHANGES:]))

    def gains_before(self, ex_date: float) -> bool:
        """Whether exercising just before a drop can pay more than just after it."""
        before, payoff = self._probe_states, self.terms.payoff
        return bool(
            (payoff(self.probe) > payoff(self.model.carry.dropped(ex_date, before)[:, : payoff.size])).any()
        )

    @cached_property
    def floors(self) -> Float[Tensor, " 3"]:
        """The least price, delta and gamma that errors are judged against: noise in nothing is no fault."""
        spots = self.model.start[: self.terms.payoff.size]
        # Where dividends took a whole spot, a geometric mean's slope is huge.
        is_left = (self.probe > RUINED * spots).all(1) | ~self.model.carry.amounts.any()
        paid = self.terms.payoff.greeks(self.probe[is_left] if is_left.any() else self.probe, 1)
        move = float(
            self.space.reach(0.0, self.terms.maturity)[: len(self.space.leverage)].mean().clamp(max=1)
        )
        if len(slopes := paid.delta[paid.delta.any(1)]):
            delta, price = slopes.norm(dim=1).median(), (slopes * spots).norm(dim=1).median() * move
        else:
            price = paid.price.abs().max()
            delta = price / (move * spots.mean())
        at_the_money = 0.4 * torch.stack([price, delta, delta / (move * spots.mean())])
        return NEGLIGIBLE * at_the_money.clamp(min=1e-30)

    @cached_property
    def diversification(self) -> float:
        """How many times more the payoff changes if its assets move with the market than each on its own."""
        size = self.terms.payoff.size
        if self.directions is not None or size < 3:
            return 1.0
        slopes = torch.nn.functional.normalize(self.terms.payoff.greeks(self.probe, 1).delta * self.probe)
        together = (slopes @ self.model.correlation[:size, :size] * slopes).sum() / slopes.square().sum()
        return math.sqrt(float(together.nan_to_num(1.0).clamp(min=1)))

    def excess(self, t: float, period: Period, points: Tensor, greeks: PathGreeks) -> Tensor:
        """The driver's part beyond discounting, given the Greeks in the coordinates."""
        states = self.space.states(points)
        return self.driver.excess(t, period, states, self.space.lift(greeks, states), self.terms.factors)
