"""The book on many paths: each trade's status, what it pays, and the open trades' summed Greeks."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from osmhedge.contracts.events import Settlement, settle
from osmhedge.expectation.lifecycle import Lifecycle
from osmhedge.expectation.watch import Watch
from osmhedge.hedging.simulation.schedule import Date
from osmhedge.hedging.weights.solve import cash_units
from osmhedge.inputs import dates
from osmhedge.markets.formulas.options import columns
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.subset import Subset
from osmhedge.pricing.index_sums import GROUP, add_index_options
from osmhedge.pricing.pricer import Pricer
from osmhedge.pricing.valuation import Valuation
from osmhedge.risks.vega_map import VegaMap

_PIECE_NUMBERS = 2**21
"""A trade on many assets is evaluated on a few hundred paths at a time."""

States = Float[Tensor, "path factor"]
Chances = Callable[[], Float[Tensor, " path"]]
"""A function that gives each path a uniform draw."""
View = tuple[int, tuple[float, ...]]
"""A policy, and a fraction of each trade."""


class OpenTrades:
    """Each trade is evaluated once a date, for all policies, and only on the paths where it is open."""

    def __init__(
        self, pricer: Pricer, policies: int, t: float, states: States, chances: Chances | None = None
    ) -> None:
        """The trades that mature after `t` start open."""
        self._valuations, self._assets = pricer.valuations, len(pricer.market.assets)
        self._quantities = [trade.quantity for trade in pricer.book.trades]
        self._factors = [torch.tensor(v.terms.factors, device=states.device) for v in self._valuations]
        self._all_factors = tuple(range(states.shape[1]))
        shape = (policies, len(self._valuations), len(states))
        self.open = states.new_zeros(shape, dtype=torch.bool)
        self.open[:, self._unexpired(t)] = True
        self.count = self.open.sum(1)
        """(policy, path) How many trades are open."""
        self.paid_at = states.new_full(shape, -1.0)
        """(policy, trade, path) When each trade ended with a payment, or -1."""
        self.cash = states.new_zeros(policies, len(states))
        """(policy, path) Payments that the accounts have yet to collect."""
        self._lives = []
        for valuation, factors in zip(self._valuations, self._factors, strict=True):
            watch = Watch.in_market(valuation.terms, pricer.market)
            start = _bridged_states(watch, columns(states, factors))
            self._lives.append(Lifecycle(valuation.settled, t, start, valuation.terms.status, watch))
        self.status = [life.status.clone() for life in self._lives]
        """Each trade's status on every path. A choice can only end a trade, so all policies share it."""
        self._chances = chances if any(life.states.shape[1] for life in self._lives) else None
        self.flows: dict[int, Tensor] = {}
        """For each trade, what the latest date's event paid the book on each path, in the first policy."""

    def accrue(self, income: Float[Tensor, "path asset"]) -> None:
        """Collect the dividends of the book's shares."""
        for j, valuation in enumerate(self._valuations):
            if shares := valuation.terms.product.shares:
                self.cash += (
                    self._quantities[j] * shares * income[:, valuation.terms.factors[0]] * self.open[:, j]
                )

    def settle(self, date: Date, states: States) -> None:
        self.flows, lots = {}, self._chances() if self._chances else None
        for j, choosing in date.events.items():
            life = self._lives[j]
            life.keep(self.open[:, j].any(0)[life.rows])
            if not (rows := Subset(life.rows, len(states))):
                continue
            factors = columns(rows.take(states), self._factors[j])
            chosen = life.advance(
                date.time,
                factors,
                life.touches(date.time, factors, None if lots is None else rows.take(lots)),
            )
            life.states = _bridged_states(life.watch, factors)
            unchosen = settle(replace(chosen.outcome, choice=None), chosen.held)
            self.flows[j] = torch.zeros_like(self.cash[0])
            for policy in range(len(self.open)):
                self._book(date.time, policy, j, rows, chosen if policy in choosing else unchosen)
            rows.put(self.status[j], life.status)

    def needs(
        self,
        t: float,
        states: States,
        rows: Subset,
        orders: list[int],
        views: Sequence[View] = (),
    ) -> list[PathGreeks]:
        """Minus the open trades' value and cash Greeks in each policy, to its order.

        The same for each of `views` follows. `states` are those of `rows`.
        """
        whole = (1.0,) * len(self._valuations)
        views = [*((policy, whole) for policy in range(len(orders))), *views]
        orders = [orders[policy] for policy, _ in views]
        totals = [PathGreeks.zeros(states, order) for order in orders]
        indexed = {j for j in self._unexpired(t) if self._valuations[j].index_at(t) is not None}
        for j in (j for j in self._unexpired(t) if j not in indexed):
            live = Subset.where(rows.take(self.open[:, j].any(0)))
            size = max(64, _PIECE_NUMBERS // max(256, len(self._factors[j]) ** 2))
            for start in range(0, len(live), size):
                piece = Subset(live.index[start : start + size], live.total)
                factors, paths = columns(piece.take(states), self._factors[j]), piece.within(rows)
                greeks = self._valuations[j].held(t, factors, paths.take(self.status[j]), max(orders))
                for (policy, fractions), total in zip(views, totals, strict=True):
                    self._add(
                        total, j, piece, greeks, fractions[j] * paths.take(self.open[policy, j]).to(states)
                    )
        units = cash_units(states, self._assets)
        for total, order in zip(totals, orders, strict=True):
            if order >= 1:
                total.delta.mul_(units)
            if order == 2:
                total.gamma.mul_(units[:, :, None]).mul_(units[:, None, :])
        # Trades on one asset go together, as their gammas are diagonal.
        ordered = sorted(indexed, key=lambda j: (len(self._factors[j]), j))
        for group in (ordered[start : start + GROUP] for start in range(0, len(ordered), GROUP)):
            sizes = states.new_tensor(
                [[-self._quantities[j] * shares[j] for j in group] for _, shares in views]
            )
            is_open = rows.take(self.open[:, group], 2)[[policy for policy, _ in views]]
            add_index_options(
                totals, sizes[:, :, None] * is_open, [self._valuations[j] for j in group], t, states
            )
        return totals

    def vegas(
        self, t: float, states: States, rows: Subset, maps: Sequence[VegaMap]
    ) -> Float[Tensor, "policy path asset"]:
        """Minus the open trades' vegas. `states` are those of `rows`."""
        totals = states.new_zeros(len(self.open), *states.shape)
        for j in self._unexpired(t):
            if live := Subset.where(rows.take(self.open[:, j].any(0))):
                factors, paths = columns(live.take(states), self._factors[j]), live.within(rows)
                vegas = maps[j](t, factors, self._valuations[j].held(t, factors, paths.take(self.status[j])))
                for total, is_open in zip(totals, self.open[:, j], strict=True):
                    weight = -self._quantities[j] * paths.take(is_open).to(states)
                    self._scatter(total, j, live, self._factors[j], vegas, weight)
        return totals

    def outside(self, t: float, states: States) -> Bool[Tensor, "2 trade path"]:
        """Where each trade is open in the last policy, and where it is then outside its trained region."""
        flags = states.new_zeros((2, *self.open.shape[1:]), dtype=torch.bool)
        flags[0] = self.open[-1]
        for j in self._unexpired(t):
            flags[1, j] = flags[0, j] & self._valuations[j].outside(t, columns(states, self._factors[j]))
        return flags

    def _unexpired(self, t: float) -> list[int]:
        return [j for j, v in enumerate(self._valuations) if t < v.terms.maturity - dates.TOLERANCE]

    def _book(self, t: float, policy: int, j: int, rows: Subset, settled: Settlement) -> None:
        is_open = rows.take(self.open[policy, j])
        paid, ending = settled.cash * is_open, settled.ends & is_open
        rows.add(self.cash[policy], self._quantities[j] * paid)
        if policy == 0:
            rows.put(self.flows[j], self._quantities[j] * paid)
        rows.add(self.count[policy], -ending.long())
        rows.put(
            self.paid_at[policy, j], rows.take(self.paid_at[policy, j]).masked_fill(ending & (paid != 0), t)
        )
        rows.put(self.open[policy, j], is_open & ~ending)

    def _add(self, total: PathGreeks, j: int, rows: Subset, greeks: PathGreeks, fraction: Tensor) -> None:
        weight, factors = -self._quantities[j] * fraction, self._factors[j]
        rows.add(total.price, weight * greeks.price)
        if total.delta.shape[1]:
            self._scatter(total.delta, j, rows, factors, greeks.delta, weight)
        if total.gamma.shape[1]:
            places = (factors[:, None] * len(self._all_factors) + factors).flatten()
            self._scatter(total.gamma.flatten(1), j, rows, places, greeks.gamma.flatten(1), weight)

    def _scatter(
        self, total: Tensor, j: int, rows: Subset, places: Tensor, values: Tensor, weight: Tensor
    ) -> None:
        """total[rows, places] += weight · values"""
        if self._valuations[j].terms.factors != self._all_factors:
            flat = (rows.index[:, None] * total.shape[1] + places).flatten()
            total.view(-1).scatter_add_(0, flat, (values * weight[:, None]).flatten())
        elif len(rows) == rows.total:
            total.addcmul_(values, weight[:, None])
        else:
            rows.add(total, values * weight[:, None])


def _bridged_states(watch: Watch | None, factors: Tensor) -> Tensor:
    """Only a continuous barrier needs a trade's last states, which for a whole book would fill the memory."""
    return (
        factors if watch is not None and watch.barrier.times is None else factors.new_empty(len(factors), 0)
    )


def premiums(pricer: Pricer, t: float, state: Float[Tensor, "1 factor"]) -> list[float]:
    """Each trade's quantity times its price at `t`, where only an American may be exercised; 0 once ended."""

    def price(valuation: Valuation) -> float:
        factors = state[:, list(valuation.terms.factors)]
        greeks = (
            valuation.value(t, factors, 0)[0]
            if valuation.terms.american
            else valuation.continuation(t, factors, 0)
        )
        return float(greeks.price)

    return [
        trade.quantity * price(valuation) if t < trade.maturity - dates.TOLERANCE else 0.0
        for trade, valuation in zip(pricer.book.trades, pricer.valuations, strict=True)
    ]


def gross_premium(pricer: Pricer, paid: Sequence[float]) -> float:
    """The options' `premiums` added without sign. The price of a share is no premium."""
    return math.fsum(
        abs(amount) for amount, v in zip(paid, pricer.valuations, strict=True) if not v.terms.product.shares
    )


def warnings_of(pricer: Pricer, trades: Iterable[int]) -> tuple[str, ...]:
    """The warnings on the accuracy of the trades at these positions, each after its trade's id."""
    ids = pricer.ids
    return tuple(
        f"{ids[j]}: {text}" for j in trades if pricer.evidence for text in pricer.evidence[j].warnings
    )
