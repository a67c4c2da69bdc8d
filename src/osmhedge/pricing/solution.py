"""A trade's value at any time and state, from the fast solver's networks."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from osmhedge.contracts.events import Choice, Outcome, Party, Statuses, settle
from osmhedge.contracts.terms import Terms
from osmhedge.expectation.continuation import ProductInSpace
from osmhedge.expectation.watch import Watch
from osmhedge.inputs import dates
from osmhedge.markets.model import MarketModel
from osmhedge.markets.state_space import StateSpace, chain_rule
from osmhedge.networks.exercise_premium import ExercisePremium
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.beside_barrier import BesideBarrier
from osmhedge.pricing.blind_spots import BlindSpots, variance_of
from osmhedge.pricing.correction import Correction
from osmhedge.pricing.dated_networks import DatedNetworks
from osmhedge.pricing.index_option import IndexOption
from osmhedge.pricing.region import Region
from osmhedge.pricing.valuation import Index, OwnStates, Valuation


@dataclass(frozen=True, eq=False)
class Solution(Valuation):
    """The networks' value of waiting, mended beside a barrier, corrected, and with an American's premium."""

    terms: Terms
    model: MarketModel
    directions: Tensor | None
    """The combinations of log-spots that the networks read, if they are fewer than the assets."""
    networks: DatedNetworks
    region: Region | None = None
    correction: Correction | None = None
    is_for_today: bool = False

    @classmethod
    def from_tensors(
        cls,
        terms: Terms,
        model: MarketModel,
        by_time: Mapping[float, Mapping[str, Tensor]],
        shared: Mapping[str, Tensor],
    ) -> "Solution":
        space = model.space(directions := shared.get("directions"))
        networks = DatedNetworks(ProductInSpace(terms, space), by_time, *shared["traits"].tolist())
        today = Correction.from_tensors(shared, space.origin, [*by_time, terms.maturity][1])
        region = Region(shared["region"], terms.maturity)
        return cls(terms, model, directions, networks, region, today, "for_today" in shared)

    @property
    def space(self) -> StateSpace:
        return self.networks.space

    @property
    def times(self) -> Sequence[float]:
        return self.networks.grid.times

    def in_status(self, status: int) -> "Solution":
        if status == self.terms.status:
            return self
        return replace(self, terms=replace(self.terms, status=status), correction=None)

    def continuation(self, t: float, states: OwnStates, order: int = 2) -> PathGreeks:
        """An American's value of going on is never below its payoff."""
        return self.value(t, states, order)[0] if self.terms.american else self._going_on(t, states, order)

    def waiting(self, t: float, points: Tensor, order: int) -> PathGreeks:
        """The value of waiting for the next event, or for an American's next date, in the coordinates."""
        greeks = self.networks.waiting(t, points, self.terms.status, order)
        if (beside := self._beside_the_barrier(t)) is not None:
            greeks = beside.mended(greeks, points, order)
        if self.correction is not None and t < self.correction.end:
            greeks += self.correction.greeks(t, points, order)
        return greeks

    def outside(self, t: float, states: OwnStates) -> Tensor:
        if self.region is None or t >= self.terms.maturity - dates.TOLERANCE:
            return super().outside(t, states)
        flags = self.region.outside(self.space, t, self.space.points(states))
        if (beside := self._beside_the_barrier(t)) is not None:
            flags = flags | beside.is_unresolved(states)
        return flags | BlindSpots(self.networks, self.model, t)(states)

    def index_at(self, t: float) -> Index | None:
        return None if self._coming_drop(t) or self._index_option is None else self._index_option.index

    def on_index(self, t: float, points: Tensor, order: int) -> PathGreeks:
        assert self._index_option is not None
        held = self._going_on_index(self._index_option, t, points, order)
        if not self.terms.american:
            return held
        paid = self._index_option.forward(points, order)
        return paid.where(
            settle(Outcome(choice=Choice(Party.HOLDER, paid.price, paid.price > 0)), held.price).ends, held
        )

    def _undecided(self, t: float, states: OwnStates, status: Statuses, order: int) -> PathGreeks:
        return self._by_status(states, status, order, lambda solution, x: solution._going_on(t, x, order))

    def _going_on(self, t: float, states: OwnStates, order: int) -> PathGreeks:
        """The value of a trade that is not ended at `t`, in the risk factors."""
        space, carry = self.space, self.model.carry
        if ex_dates := self._coming_drop(t):
            slopes = PathGreeks.by_autograd(lambda x: carry.dropped(ex_dates[0], x).sum(1), states, 1).delta
            after = self.value(ex_dates[0], carry.dropped(ex_dates[0], states), order)[0]
            return chain_rule(after, slopes, torch.zeros_like(slopes))
        if self._index_option is not None:
            return space.lift(
                self._going_on_index(self._index_option, t, space.points(states), order), states
            )
        greeks = space.lift(self.waiting(t, space.points(states), order), states)
        if self.terms.status == self.terms.product.holder_status and (premium := self.networks.premium(t)):
            greeks += self._premium_greeks(t, premium, greeks, states, order)
        return self.floored(greeks)

    def _going_on_index(self, option: IndexOption, t: float, points: Tensor, order: int) -> PathGreeks:
        """The same in the log-return of an option's one index, which needs no matrix for gamma."""
        greeks = self.waiting(t, points, order)
        if (premium := self.networks.premium(t)) is not None:
            greeks += option.premium(premium, self.space.step_rates(t, t).vol, greeks, points, order)
        return self.floored(greeks)

    def _premium_greeks(
        self, t: float, premium: ExercisePremium, waiting: PathGreeks, states: OwnStates, order: int
    ) -> PathGreeks:
        forward, space, count = self.terms.payoff.forward(), self.space, len(self.model.market.assets)
        assert forward is not None
        growth = torch.ones_like(states[0])
        growth[:count] = (space.states(space.origin + premium.shift.cpu()) / self.model.start)[:count].to(
            states
        )
        now, later = forward.greeks(states, order), forward.greeks(states * growth, order)
        later = chain_rule(later, growth.expand_as(states), torch.zeros_like(states))
        carry = now - later.scaled(math.exp(-premium.interest))
        return premium.greeks(waiting - now, carry, lambda slopes: variance_of(self.model, t, states, slopes))

    def _coming_drop(self, t: float) -> Sequence[float]:
        """The ex-date whose eve is `t`, if there is one. Nothing random is left before its drop."""
        return dates.within(self.terms.ex_dates, t, t + dates.EVE)

    def _beside_the_barrier(self, t: float) -> BesideBarrier | None:
        if (watch := Watch.of(self.terms, self.model)) is None or not self.terms.is_watched(
            t, self.terms.status
        ):
            return None
        return BesideBarrier(self.networks, watch, self.terms.status, t)

    @cached_property
    def _index_option(self) -> IndexOption | None:
        return IndexOption.of(self.terms, self.space, self.directions)
