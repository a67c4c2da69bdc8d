"""The value of waiting at any time. It is interpolated between two dates' networks, or it takes a step."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor

from osmhedge.expectation.continuation import Continuation, ProductInSpace
from osmhedge.expectation.precedent import Precedent
from osmhedge.expectation.step import Step
from osmhedge.inputs import dates
from osmhedge.markets.state_space import chain_rule
from osmhedge.networks.exercise_premium import ExercisePremium
from osmhedge.networks.network import Network
from osmhedge.networks.statuses import DateNetworks
from osmhedge.numerics import draws
from osmhedge.numerics.draws import Shocks
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.date_grid import DateGrid

_CLEAR_OF_KINKS = 0.01
"""Where the last network's gradient is within this share of the next date's, no kink is near."""
_NODES = {"jump": 2048, "kink": 96}
"""The nodes of a last step that takes one shock."""
_FURTHER = 2.0
"""Its nodes reach this much further than a label's, as gamma divides their error by a spot, however tiny."""
_PAIRS_A_COORDINATE = {"jump": 1024, "marked kink": 128, "slight kink": 32, "clear": 2}
_MOST_PAIRS = {"network": 512, "payoff": 2048}
"""The most pairs of draws in a last step, by what each draw evaluates."""


class DatedNetworks:
    """A trade's networks at all its dates, in all its statuses. Points and Greeks are in its state space."""

    def __init__(
        self,
        product: ProductInSpace,
        by_time: Mapping[float, Mapping[str, Tensor]],
        jumps: bool,
        linear: bool,
        is_curved: bool = False,
    ) -> None:
        """`jumps` says whether the value is discontinuous, and `linear` whether the driver only discounts."""
        self.product, self.space, self.terms = product, product.space, product.terms
        self.grid = DateGrid(tuple(by_time), self.terms.kinks, self.space.clock, is_curved)
        self.jumps, self.linear = jumps, linear
        self._tensors, self._read = tuple(by_time.values()), dict[int, DateNetworks]()

    @property
    def precedent(self) -> Precedent:
        return Precedent(self.product, dict(zip(self.grid.times, self._tensors, strict=True)))

    def at(self, time: float) -> Continuation | None:
        """The continuation at one of the dates, in either precision. It is None at maturity."""
        if time >= self.terms.maturity - dates.TOLERANCE:
            return None
        return self.product.continuation(self._date(self.grid.index(time)))

    def dates_used(self, t: float) -> Sequence[float]:
        """The dates whose networks give the value at `t`. There are none in a last step to an event."""
        return [self.grid.times[index] for index in self.grid.weights(t)]

    def waiting(self, t: float, points: Tensor, status: int, order: int) -> PathGreeks:
        """The value of waiting for the next event, or an American's next date, clear of any barrier."""
        if not (weights := self.grid.weights(t)):
            return self._last_step(t, points, status, order)
        if len(weights) == 1:
            return self._network(self.grid.index(t), status, points).greeks(points, order)
        first, *others = (self._carried(n, t, points, status, order).scaled(x) for n, x in weights.items())
        return sum(others, first)

    def premium(self, t: float) -> ExercisePremium | None:
        """The terms of an American's premium at `t`, if it has one."""
        index, weights = self.grid.index(t), self.grid.weights(t)
        if "premium" not in self._tensors[index]:
            return None
        earlier = self._tensors[index]["premium"]
        if len(weights) == 2:
            return ExercisePremium.from_tensor(
                earlier.lerp(self._tensors[index + 1]["premium"], weights[index + 1])
            )
        kink = self.grid.kink_after(t)
        return ExercisePremium.from_tensor(earlier).stretched((kink - t) / (kink - self.grid.times[index]))

    def _date(self, index: int) -> DateNetworks:
        if index not in self._read:
            self._read[index] = self.product.networks(self._tensors[index])
        return self._read[index]

    def _network(self, index: int, status: int, like: Tensor) -> Network:
        return self._date(index).of(status).to(like)

    def _carried(self, index: int, t: float, points: Tensor, status: int, order: int) -> PathGreeks:
        """A date's network, moved to `t` along the forwards. An exercise boundary or a barrier stays put."""
        network, time = self._network(index, status, points), self.grid.times[index]
        if self.terms.american or self.terms.is_watched(t, status):
            return network.greeks(points, order)
        moved, slopes = self.space.carried(points, t, time)
        greeks = network.greeks(moved, order, self.space.carry.discount(t, time))
        return greeks if slopes is None else chain_rule(greeks, slopes, slopes - slopes**2)

    def _last_step(self, t: float, points: Tensor, status: int, order: int) -> PathGreeks:
        """Just before a kink gamma has no bound, so each state takes the step to the kink itself."""
        index, kink, space = self.grid.index(t), self.grid.kink_after(t), self.space
        value = self.product.value(kink, self.at(kink), status)
        by_values = self._jumps_at(kink) or (space.steps_far and space.size == 1)
        near = torch.ones_like(points[:, 0], dtype=torch.bool)
        if not by_values:
            slope = self._carried(index, t, points, status, 1).delta
            ahead = points + ((kink - t) * space.forward_drift(t, kink)).to(points)
            final = PathGreeks.by_autograd(value, ahead, 1).delta * space.carry.discount(t, kink)
            near = (slope - final).norm(dim=1) > _CLEAR_OF_KINKS * (slope.norm(dim=1) + self._typical_slope)

        def stepped(start: float) -> PathGreeks:
            step, greeks = Step(space, start, kink), PathGreeks.zeros(points, 2)
            for rows, is_near in ((near, True), (~near, False)):
                if rows.any():
                    greeks.put(
                        rows, step.greeks(value, points[rows], self._shocks(step, is_near, points), by_values)
                    )
            return greeks.up_to(order)

        if self.linear:
            return stepped(t)
        # What the driver adds beyond discounting is in proportion to the time.
        last = self.grid.times[index]
        added = self._network(index, status, points).greeks(points, order) - stepped(last)
        return stepped(t) + added.scaled((kink - t) / (kink - last))

    def _jumps_at(self, kink: float) -> bool:
        """Whether a last step meets a jump, or the edge of a close barrier. An exercise date has neither."""
        product = self.terms.product
        return bool(product.every_level(kink)) if product.has_levels else self.jumps

    def _shocks(self, step: Step, is_near: bool, like: Tensor) -> Shocks:
        """Fixed shocks for a last step. States that are not near a kink need few."""
        space, terms, jumps = self.space, self.terms, self._jumps_at(step.end)
        size = space.size if space.transition(*step.period) else space.shocks(*step.period)
        if size == 1:
            return step.nodes(_NODES["jump" if jumps else "kink"], like, _FURTHER * space.is_exact)
        following = min(dates.within(terms.events, step.end, math.inf), default=math.inf)
        kink = (
            "marked kink"
            if terms.american or dates.is_marked(step.end, following, terms.maturity)
            else "slight kink"
        )
        each = _PAIRS_A_COORDINATE["jump" if jumps else kink if is_near else "clear"]
        most = _MOST_PAIRS["payoff" if jumps or following == math.inf else "network"]
        return draws.antithetic(
            1, draws.power_of_two(each * space.size, 16, most), size, stream("last step"), like
        )

    @cached_property
    def _typical_slope(self) -> float:
        network = self._date(0).of(self.terms.status)
        return float(network.greeks(self.space.origin.to(network.output)[None], 1).delta.norm())
