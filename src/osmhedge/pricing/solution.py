"""A trade's value at any time, from the fast solver's networks."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property

import torch
from torch import Tensor

from osmhedge.contracts.events import Choice, Outcome, Party, Statuses, settle
from osmhedge.contracts.terms import Terms
from osmhedge.expectation.continuation import Continuation, ProductInSpace
from osmhedge.inputs import dates
from osmhedge.markets.model import MarketModel
from osmhedge.markets.state_space import StateSpace, chain_rule
from osmhedge.networks.exercise_premium import ExercisePremium
from osmhedge.networks.network import Network
from osmhedge.networks.statuses import DateNetworks
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.beside_barrier import BesideBarrier
from osmhedge.pricing.correction import Correction
from osmhedge.pricing.index_option import IndexOption
from osmhedge.pricing.last_step import LastStep
from osmhedge.pricing.region import Region
from osmhedge.pricing.valuation import Index, OwnStates, Valuation

_BEFORE_A_JUMP, _BEFORE_A_KINK = 0.03, 0.04
BEFORE_A_LEVEL = 0.006
"""Shares of the maturity."""
_QUIET = 0.25
"""The share of the vol at today's state below which a state is quiet."""
DIVIDENDS_OF_ROOM = 3
_SPARSE = 0.05
"""On several factors, few training states lie below this share of a spot that pays cash."""


def later_weight(
    space: StateSpace, times: Sequence[float], kinks: Sequence[float], index: int, t: float
) -> float | None:
    """Of the network after `index`, if one lies before the next kink, which blurs with the root of time."""
    kink = kinks[bisect_right(kinks, times[index] + dates.TOLERANCE)]
    if index + 1 == len(times) or times[index + 1] > kink - dates.TOLERANCE:
        return None
    earlier, now, later = (
        math.sqrt(space.clock.integral(x, kink)) for x in (times[index], t, times[index + 1])
    )
    return (earlier - now) / (earlier - later)


@dataclass(frozen=True)
class Sharpening:
    """A correction at one point. It is whole up to the time `start`, and gone by `end`."""

    correction: Correction
    point: Tensor
    start: float
    end: float


@dataclass(frozen=True, eq=False)
class Solution(Valuation):
    """Networks at `times`, which start at 0, include every event, and stop short of maturity."""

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
    _networks: dict[int, DateNetworks] = field(default_factory=dict, repr=False)
    """Those read so far, by date."""

    @cached_property
    def space(self) -> StateSpace:
        return self.model.space(self.directions)

    @cached_property
    def product(self) -> ProductInSpace:
        return ProductInSpace(self.terms, self.space)

    def in_status(self, status: int) -> "Solution":
        if status == self.terms.status:
            return self
        if status not in self._others:
            self._others[status] = replace(self, terms=replace(self.terms, status=status), sharpening=None)
        return self._others[status]

    def continuation(self, t: float, states: OwnStates, order: int = 2) -> PathGreeks:
        """An American's is never below its payoff."""
        return self.value(t, states, order)[0] if self.terms.american else self._going_on(t, states, order)

    def _undecided(self, t: float, states: OwnStates, status: Statuses, order: int) -> PathGreeks:
        return self._by_status(states, status, order, lambda own, x: own._going_on(t, x, order))

    def _going_on(self, t: float, states: OwnStates, order: int) -> PathGreeks:
        if ex_dates := dates.within(self.terms.ex_dates, t, t + dates.EVE):
            # On its eve nothing random is left before a drop.
            after = self.model.carry.dropped(ex_dates[0], states)
            slopes = PathGreeks.by_autograd(
                lambda x: self.model.carry.dropped(ex_dates[0], x).sum(1), states, 1
            ).delta
            return chain_rule(self.value(ex_dates[0], after, order)[0], slopes, torch.zeros_like(slopes))
        if self._index_option is not None:
            return self.space.lift(self._going_on_index(t, self.space.points(states), order), states)
        greeks = self.space.lift(self.waiting(t, self.space.points(states), order), states)
        if (premium := self._premium(t)) is not None:
            greeks += self._premium_greeks(t, premium, greeks, states, order)
        return self.floored(greeks)

    def index_at(self, t: float) -> Index | None:
        is_eve = dates.within(self.terms.ex_dates, t, t + dates.EVE)
        return None if is_eve or self._index_option is None else self._index_option.index

    def on_index(self, t: float, points: Tensor, order: int) -> PathGreeks:
        held = self._going_on_index(t, points, order)
        if not self.terms.american or self._index_option is None:
            return held
        paid = self._index_option.forward(points, order)
        chosen = settle(Outcome(choice=Choice(Party.HOLDER, paid.price, paid.price > 0)), held.price).ends
        return paid.where(chosen, held)

    def _going_on_index(self, t: float, points: Tensor, order: int) -> PathGreeks:
        greeks = self.waiting(t, points, order)
        if (premium := self._premium(t)) is not None and self._index_option is not None:
            greeks += self._index_option.premium(
                premium, self.space.step_rates(t, t).vol, greeks, points, order
            )
        return self.floored(greeks)

    @cached_property
    def _index_option(self) -> IndexOption | None:
        return IndexOption.of(self.terms, self.space, self.directions)

    def outside(self, t: float, states: OwnStates) -> Tensor:
        if self.region is None or t >= self.terms.maturity - dates.TOLERANCE:
            return super().outside(t, states)
        if self._is_just_before_a_jump(t):
            return ~super().outside(t, states)
        is_beyond = self.region.outside(self.space, t, self.space.points(states))
        is_beyond = is_beyond | self._is_too_quiet(t, states) | self._is_about_to_jump(t, states)
        if self._is_watched(t):
            is_beyond = is_beyond | self._beside_the_barrier(t).is_unresolved(states)
        return is_beyond | self.is_near_ruin(t, states) if self.terms.ex_dates else is_beyond

    def is_near_ruin(self, t: float, states: OwnStates) -> Tensor:
        """Where a coming cash dividend takes much of a spot. The value has a kink where it takes all."""
        least = DIVIDENDS_OF_ROOM * self.model.carry.largest_cash(t, self.terms.maturity).to(states)
        if not self.space.is_one_gaussian:
            least = least.maximum(_SPARSE * self.model.carry.spots.to(states) * (least > 0))
        return (states[:, : len(least)] < least).any(1)

    def _is_too_quiet(self, t: float, states: OwnStates) -> Tensor | bool:
        """Just before a date, a vol near zero leaves the kink sharper than any network."""
        maturity, count = self.terms.maturity, len(self.model.market.assets)
        kink = self._kink(self._index(t))
        if self.space.is_exact or kink - t > _BEFORE_A_KINK * maturity:
            return False
        own, usual = (
            (self.model.volatility(t, x) / x)[..., :count] for x in (states, self.model.start.to(states))
        )
        return (own < _QUIET * usual).any(1)

    def _is_about_to_jump(self, t: float, states: OwnStates) -> Tensor | bool:
        """On several assets, beside a level and nearer to its date than errors were measured."""
        product, kink = self.terms.product, self._kink(self._index(t))
        since = max((x for x in self._kinks if x < kink), default=0.0)
        is_soon = kink - t < min(BEFORE_A_LEVEL * self.terms.maturity, (kink - since) / 4) - dates.TOLERANCE
        if (
            product.index is None
            or product.size == 1
            or not is_soon
            or not (levels := product.every_level(kink))
        ):
            return False
        index = PathGreeks.by_autograd(product.index.of, states, 1)
        risks = index.delta * self.model.volatility(t, states)
        deviations = ((risks @ self.model.correlation.to(risks) * risks).sum(1) * (kink - t)).sqrt()
        return (index.price[:, None] - states.new_tensor(levels)).abs().amin(1) < 3 * deviations

    def _is_just_before_a_jump(self, t: float) -> bool:
        """On several assets neither the networks nor a step resolve gamma there."""
        if not self.jumps or self.space.size == 1:
            return False
        kink = self._kink(self._index(t))
        if self.terms.product.has_levels:
            return not self._dates_used(t) and self.terms.may_jump(kink)
        since = max((x for x in self._kinks if x < kink), default=0.0)
        return kink - t < min(_BEFORE_A_JUMP * self.terms.maturity, (kink - since) / 10)

    def at(self, time: float) -> Continuation | None:
        """At one of `times`, in either precision and without any sharpening. None at maturity."""
        if time >= self.terms.maturity - dates.TOLERANCE:
            return None
        return self.product.continuation(self._date(self._index(time)))

    def waiting(self, t: float, points: Tensor, order: int) -> PathGreeks:
        """The value of waiting for the next event, or an American's next date, in the space."""
        greeks = self.by_networks(t, points, order)
        if self._is_watched(t):
            greeks = self._beside_the_barrier(t).mended(greeks, points, order)
        if (local := self.sharpening) is not None and t < local.end:
            share = 1 - max(t - local.start, 0) / (local.end - local.start)
            greeks += local.correction.greeks(points - local.point.to(points), order).scaled(share)
        return greeks

    def by_networks(self, t: float, points: Tensor, order: int) -> PathGreeks:
        """`waiting`, for states that are clear of any barrier, and with no sharpening."""
        index = self._index(t)
        if t <= self.times[index] + dates.TOLERANCE:
            return self._network(index).to(points).greeks(points, order)
        if (weight := self._weight(index, t)) is None:
            return self._just_before_a_date(index, t, points, order)
        earlier, later = (self._carried(k, t, points, order) for k in (index, index + 1))
        return earlier.lerp(later, weight)

    def _dates_used(self, t: float) -> Sequence[float]:
        """Those whose networks give the value at `t`. There are none in a last step to an event."""
        index = self._index(t)
        if t <= self.times[index] + dates.TOLERANCE:
            return self.times[index : index + 1]
        return () if self._weight(index, t) is None else self.times[index : index + 2]

    def _is_watched(self, t: float) -> bool:
        return self.terms.is_watched(t, self.terms.status)

    def _beside_the_barrier(self, t: float) -> BesideBarrier:
        return BesideBarrier(
            self.product,
            self.model,
            t,
            self._dates_used(t),
            lambda status: self.in_status(status).by_networks,
        )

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
            Correction(*(shared[f"today.{part.name}"] for part in fields(Correction)))
        )

    def sharpened_today(self, correction: Correction) -> "Solution":
        return self.sharpened(
            Sharpening(correction, self.space.origin, 0.0, (*self.times, self.terms.maturity)[1])
        )

    @cached_property
    def _others(self) -> dict[int, "Solution"]:
        return {}

    @cached_property
    def _kinks(self) -> tuple[float, ...]:
        return self.terms.kinks

    def _date(self, index: int) -> DateNetworks:
        if index not in self._networks:
            self._networks[index] = self.product.networks(self.by_date[index])
        return self._networks[index]

    def _network(self, index: int) -> Network:
        return self._date(index).of(self.terms.status)

    def _index(self, t: float) -> int:
        return bisect_right(self.times, t + dates.TOLERANCE) - 1

    def _kink(self, index: int) -> float:
        """The next date on which the value has a kink."""
        return self._kinks[bisect_right(self._kinks, self.times[index] + dates.TOLERANCE)]

    def _weight(self, index: int, t: float) -> float | None:
        return later_weight(self.space, self.times, self._kinks, index, t)

    def _carried(self, index: int, t: float, points: Tensor, order: int) -> PathGreeks:
        """A network, moved to `t` as if nothing were random. A boundary or a barrier stays put."""
        network, time = self._network(index).to(points), self.times[index]
        if self.terms.american or self._is_watched(t):
            return network.greeks(points, order)
        moved, slopes = self.space.carried(points, t, time)
        greeks = network.greeks(moved, order, self.model.discount(t, time))
        return greeks if slopes is None else chain_rule(greeks, slopes, slopes - slopes**2)

    def _just_before_a_date(self, index: int, t: float, points: Tensor, order: int) -> PathGreeks:
        kink, last, maturity = self._kink(index), self.times[index], self.terms.maturity
        following = min((x for x in self.terms.events if x > kink + dates.TOLERANCE), default=math.inf)
        is_marked = self.terms.american or dates.is_marked(kink, following, maturity)
        value = self.product.value(kink, self.at(kink), self.terms.status)
        step = LastStep(self.space, value, kink, self.jumps, is_marked, following == math.inf)
        near = torch.ones_like(points[:, 0], dtype=torch.bool)
        if not step.by_values:
            near = step.near(t, points, self._carried(index, t, points, 1).delta, self._typical_slope)
        greeks = step.greeks(t, points, near, order)
        if self.linear:
            return greeks
        # What the driver adds beyond discounting is in proportion to the time.
        added = self._network(index).to(points).greeks(points, order) - step.greeks(last, points, near, order)
        return greeks + added.scaled((kink - t) / (kink - last))

    @cached_property
    def _typical_slope(self) -> float:
        return float(
            self._network(0).greeks(self.space.origin.to(self._network(0).output)[None], 1).delta.norm()
        )

    def _premium(self, t: float) -> ExercisePremium | None:
        index = self._index(t)
        if "premium" not in self.by_date[index] or self.terms.status != self.terms.product.holder_status:
            return None
        earlier = self.by_date[index]["premium"]
        if (weight := self._weight(index, t)) is not None:
            return ExercisePremium.from_tensor(
                earlier.lerp(self.by_date[index + 1]["premium"], max(weight, 0.0))
            )
        kink = self._kink(index)
        return ExercisePremium.from_tensor(earlier).stretched((kink - t) / (kink - self.times[index]))

    def _premium_greeks(
        self, t: float, premium: ExercisePremium, waiting: PathGreeks, states: OwnStates, order: int
    ) -> PathGreeks:
        forward, space, count = self.terms.payoff.forward(), self.space, len(self.model.market.assets)
        assert forward is not None
        growth = torch.ones_like(states[0])
        forwards = space.states(space.origin + premium.shift.cpu()) / self.model.start
        growth[:count] = forwards[:count].to(states)
        now, later = forward.greeks(states, order), forward.greeks(states * growth, order)
        later = chain_rule(later, growth.expand_as(states), torch.zeros_like(states))

        def variance(slopes: Tensor) -> Tensor:
            risks = slopes * self.model.volatility(t, states)
            return (risks @ self.model.correlation.to(states) * risks).sum(1)

        return premium.greeks(waiting - now, now - later.scaled(math.exp(-premium.interest)), variance)
