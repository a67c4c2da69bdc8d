"""A trade's value at any time, from the fast solver's networks."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property

import torch
from torch import Tensor

from osmhedge.contracts import dates
from osmhedge.contracts.payoffs import Payoff
from osmhedge.markets.chart import Chart, chain_rule
from osmhedge.markets.model import MarketModel
from osmhedge.numerics import draws
from osmhedge.numerics.draws import Shocks
from osmhedge.numerics.quote import Quote
from osmhedge.numerics.seeds import stream
from osmhedge.pricing import quadrature
from osmhedge.pricing.correction import Correction
from osmhedge.pricing.network import Network
from osmhedge.pricing.premium import Premium
from osmhedge.pricing.quadrature import ValueFunction
from osmhedge.pricing.region import Region
from osmhedge.pricing.valuation import OwnStates, Terms, Valuation, holder_exercises

_BEFORE_A_JUMP = 0.03
_CLEAR_OF_KINKS = 0.01
"""Where the last network's gradient is within this share of the next date's, no kink is near."""


def in_chart(payoff: Payoff, model: MarketModel, chart: Chart) -> ValueFunction:
    """A payoff as a function of a chart's points."""
    is_reduced = len(chart.leverage) < payoff.size
    shortcut = payoff.along_directions(model.start[: payoff.size]) if is_reduced else None
    return shortcut or (lambda points: payoff(chart.states(points)[:, : payoff.size]))


def reflected(continuation: ValueFunction | None, payoff: ValueFunction, non_negative: bool) -> ValueFunction:
    """The value on an exercise date, before the holder decides. At maturity there is no continuation."""
    if continuation is None:
        return payoff

    def value(points: Tensor) -> Tensor:
        held, paid = continuation(points), payoff(points)
        return torch.where(holder_exercises(held, paid, non_negative), paid, held)

    return value


@dataclass(frozen=True)
class Continuation:
    """The value at one date to a holder who does not exercise, as a function of a chart's points."""

    waiting: ValueFunction
    """The value of waiting for the next date."""
    premium: Premium | None = None
    """What an American's right to exercise before then adds."""
    forward: ValueFunction | None = None

    def __call__(self, points: Tensor) -> Tensor:
        waiting = self.waiting(points)
        return waiting if self.premium is None else waiting + self.added(points, waiting)

    def added(self, points: Tensor, waiting: Tensor) -> Tensor:
        if self.premium is None or self.forward is None:
            return torch.zeros_like(waiting)
        return self.premium.price(waiting - self.forward(points), self.premium.carry(self.forward, points))


@dataclass(frozen=True)
class Sharpening:
    """A correction at one point. It is whole up to the time `start`, and gone by `end`."""

    correction: Correction
    point: Tensor
    start: float
    end: float


@dataclass(frozen=True, eq=False)
class Solution(Valuation):
    """Networks at `times`, which start at 0, include every exercise date, and stop short of maturity."""

    terms: Terms
    model: MarketModel
    directions: Tensor | None
    times: Sequence[float]
    by_date: Sequence[Mapping[str, Tensor]]
    jumps: bool
    """Whether the payoff is discontinuous."""
    linear: bool
    """Whether values are discounted expectations."""
    region: Region | None = None
    sharpening: Sharpening | None = None

    @cached_property
    def chart(self) -> Chart:
        return self.model.chart(self.directions)

    def continuation(self, t: float, states: OwnStates, order: int = 2) -> Quote:
        quote = self.chart.lift(self.waiting(t, self.chart.points(states), order), states)
        if not self.terms.american:
            return self.floored(quote)
        if (premium := self._premium(t)) is not None:
            quote += self._premium_quote(premium, quote, states, order)
        paid = self.terms.payoff.quote(states, order)
        exercise = holder_exercises(quote.price, paid.price, self.terms.payoff.non_negative)
        return self.floored(paid.where(exercise, quote))

    def outside(self, t: float, states: OwnStates) -> Tensor:
        if self.region is None or t >= self.terms.maturity - dates.TOLERANCE:
            return super().outside(t, states)
        return self.region.outside(self.chart, t, self.chart.points(states)) | self._is_just_before_a_jump(t)

    def _is_just_before_a_jump(self, t: float) -> bool:
        """On several assets neither the networks nor a step resolve gamma there."""
        if not self.jumps or len(self.chart.origin) == 1:
            return False
        kink = self._kink(self._index(t))
        since = max(
            (x for x in self.terms.exercise_dates if x < kink and not self.terms.american), default=0.0
        )
        return kink - t < min(_BEFORE_A_JUMP * self.terms.maturity, (kink - since) / 10)

    def at(self, time: float) -> Continuation | None:
        """At one of `times`, in either precision and without any sharpening. None at maturity."""
        if time >= self.terms.maturity - dates.TOLERANCE:
            return None
        return Continuation(self._network(self._index(time)).pricer(), self._premium(time), self._forward)

    def waiting(self, t: float, points: Tensor, order: int) -> Quote:
        """The value of waiting for the next exercise date, or an American's next date, in the chart."""
        index = self._index(t)
        if t <= self.times[index] + dates.TOLERANCE:
            quote = self._network(index).to(points).quote(points, order)
        elif (weight := self._weight(index, t)) is None:
            quote = self._just_before_a_date(index, t, points, order)
        else:
            earlier, later = (self._carried(k, t, points, order) for k in (index, index + 1))
            quote = earlier.lerp(later, weight)
        if (local := self.sharpening) is not None and t < local.end:
            share = 1 - max(t - local.start, 0) / (local.end - local.start)
            quote += local.correction.quote(points - local.point.to(points), order).scaled(share)
        return quote

    def sharpened(self, sharpening: Sharpening | None) -> "Solution":
        return replace(self, sharpening=sharpening)

    def shared_tensors(self) -> dict[str, Tensor]:
        """What `from_tensors` needs beside each date's."""
        assert self.region is not None and self.sharpening is not None
        today = {f"today.{name}": tensor for name, tensor in asdict(self.sharpening.correction).items()}
        return {"region": self.region.limits, "traits": torch.tensor([self.jumps, self.linear]), **today}

    @classmethod
    def from_tensors(
        cls,
        terms: Terms,
        model: MarketModel,
        times: Sequence[float],
        shared: Mapping[str, Tensor],
        by_date: Sequence[Mapping[str, Tensor]],
    ) -> "Solution":
        jumps, linear = shared["traits"].tolist()
        region = Region(shared["region"], terms.maturity)
        solution = cls(terms, model, shared.get("directions"), times, by_date, jumps, linear, region)
        return solution.sharpened_today(
            Correction(*(shared[f"today.{field.name}"] for field in fields(Correction)))
        )

    def sharpened_today(self, correction: Correction) -> "Solution":
        return self.sharpened(
            Sharpening(correction, self.chart.origin, 0.0, (*self.times, self.terms.maturity)[1])
        )

    @cached_property
    def _networks(self) -> dict[int, Network]:
        return {}

    def _network(self, index: int) -> Network:
        if index not in self._networks:
            self._networks[index] = Network.from_tensors(self.by_date[index])
        return self._networks[index]

    @cached_property
    def _forward(self) -> ValueFunction | None:
        forward = self.terms.payoff.forward()
        return None if forward is None else in_chart(forward, self.model, self.chart)

    def _index(self, t: float) -> int:
        return bisect_right(self.times, t + dates.TOLERANCE) - 1

    def _kink(self, index: int) -> float:
        """The next date on which the value has a kink."""
        kinks = (self.terms.maturity,) if self.terms.american else self.terms.exercise_dates
        return kinks[bisect_right(kinks, self.times[index] + dates.TOLERANCE)]

    def _weight(self, index: int, t: float) -> float | None:
        """Of the later network, if one lies before the next kink. A kink blurs with the root of the time."""
        kink = self._kink(index)
        if index + 1 == len(self.times) or self.times[index + 1] > kink - dates.TOLERANCE:
            return None
        earlier, now, later = (math.sqrt(kink - x) for x in (self.times[index], t, self.times[index + 1]))
        return (earlier - now) / (earlier - later)

    def _carried(self, index: int, t: float, points: Tensor, order: int) -> Quote:
        """A network, moved to `t` as if nothing were random. An American's boundary stays where it is."""
        years = 0.0 if self.terms.american else self.times[index] - t
        quote = self._network(index).to(points).quote(points + years * self.chart.growth.to(points), order)
        return quote.scaled(self._discount(years))

    def _discount(self, years: float) -> float:
        return math.exp(-self.model.market.rate * years)

    def _just_before_a_date(self, index: int, t: float, points: Tensor, order: int) -> Quote:
        """After the last network gamma has no bound, so each state takes the one step itself."""
        kink, payoff = self._kink(index), self.terms.payoff
        left, last = kink - t, kink - self.times[index]
        value = reflected(self.at(kink), in_chart(payoff, self.model, self.chart), payoff.non_negative)
        by_values = self.jumps or points.shape[1] == 1
        near = torch.ones_like(points[:, 0], dtype=torch.bool)
        if not by_values:
            slope = self._carried(index, t, points, 1).delta
            final = Quote.by_autograd(value, points + left * self.chart.growth.to(points), 1)
            change = (slope - self._discount(left) * final.delta).norm(dim=1)
            near = change > _CLEAR_OF_KINKS * (slope.norm(dim=1) + self._typical_slope)

        def step(years: float) -> Quote:
            quote = Quote(*(points.new_zeros(len(points), *[points.shape[1]] * n) for n in range(3)))
            for rows, is_near in ((near, True), (~near, False)):
                if rows.any():
                    shocks = self._shocks(years, kink, is_near, points)
                    found = quadrature.expected(self.chart, value, points[rows], years, shocks, by_values)
                    quote.price[rows], quote.delta[rows], quote.gamma[rows] = (
                        found.price,
                        found.delta,
                        found.gamma,
                    )
            return quote.scaled(self._discount(years)).up_to(order)

        if self.linear:
            return step(left)
        # What the driver adds beyond discounting is in proportion to the time.
        return step(left) + (self._network(index).to(points).quote(points, order) - step(last)).scaled(
            left / last
        )

    @cached_property
    def _typical_slope(self) -> float:
        return float(
            self._network(0).quote(self.chart.origin.to(self._network(0).output)[None], 1).delta.norm()
        )

    def _shocks(self, years: float, kink: float, is_near: bool, like: Tensor) -> Shocks:
        """Clear of kinks a few draws are exact. Dates that follow each other closely leave slight kinks."""
        size = like.shape[1]
        if size == 1:
            return quadrature.line_shocks(self.chart, years, 2048 if self.jumps else 96, like)
        following = min((x for x in self.terms.exercise_dates if x > kink), default=math.inf)
        each = (
            1024
            if self.jumps
            else 2
            if not is_near
            else 128
            if dates.is_marked(kink, following, self.terms.maturity)
            else 32
        )
        pairs = draws.power_of_two(each * size, 16, 2048 if self.jumps or following == math.inf else 512)
        return draws.antithetic(1, pairs, self.chart.shocks(years), stream("last step"), like)

    def _premium(self, t: float) -> Premium | None:
        index = self._index(t)
        if "premium" not in self.by_date[index]:
            return None
        earlier = self.by_date[index]["premium"]
        if (weight := self._weight(index, t)) is not None:
            return Premium.from_tensor(earlier.lerp(self.by_date[index + 1]["premium"], max(weight, 0.0)))
        maturity = self.terms.maturity
        return Premium.from_tensor(earlier).stretched((maturity - t) / (maturity - self.times[index]))

    def _premium_quote(self, premium: Premium, waiting: Quote, states: OwnStates, order: int) -> Quote:
        forward, chart, count = self.terms.payoff.forward(), self.chart, len(self.model.market.assets)
        assert forward is not None
        growth = torch.ones_like(states[0])
        growth[:count] = (chart.states(chart.origin + premium.shift.cpu()) / self.model.start)[:count].to(
            states
        )
        now, later = forward.quote(states, order), forward.quote(states * growth, order)
        later = chain_rule(later, growth.expand_as(states), torch.zeros_like(states))

        def variance(slopes: Tensor) -> Tensor:
            risks = slopes * self.model.volatility(states)
            return (risks @ self.model.correlation.to(states) * risks).sum(1)

        return premium.quote(waiting - now, now - later.scaled(math.exp(-premium.interest)), variance)
