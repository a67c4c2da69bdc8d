"""Running every strategy at every frequency along some paths. The backtest and the replay both use this."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.simulation.account import Account
from osmhedge.hedging.simulation.open_trades import Chances, OpenTrades, States, View
from osmhedge.hedging.simulation.schedule import Date, Schedule
from osmhedge.hedging.weights.hedges import Hedges, Position
from osmhedge.hedging.weights.solve import Holdings, Situation
from osmhedge.inputs.errors import InputError
from osmhedge.markets.carry import Carry
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.subset import Subset
from osmhedge.pricing.pricer import Pricer

ByAccount = Float[Tensor, "strategy frequency path"]
Observer = Callable[[Date, States, OpenTrades, Mapping[tuple[int, int], Account]], None]
"""An observer is shown the trades, and the accounts by (strategy, frequency), at the end of each date."""


@dataclass(frozen=True)
class Hedged:
    """The outcome of a run. Amounts are discounted to time 0."""

    marks: Float[Tensor, "strategy frequency marked_date path"]
    """The PnL so far, with everything that is open marked at model prices."""
    costs: ByAccount
    turnover: ByAccount
    largest: ByAccount
    paid_at: Float[Tensor, "policy trade path"]
    watched: Bool[Tensor, "watched_date 2 trade path"]
    """Where each trade was open, and where it was outside its trained region too."""
    opening: Float[Tensor, "strategy option"]
    """The units held after the first date, on the first path and at the highest frequency."""

    def require_finite(self) -> None:
        if not self.marks.isfinite().all():
            raise InputError(
                "The PnL is not finite on some paths: prices went too far from today's market for the "
                "pricer, or an option lost all its gamma while hedge.damping was 0."
            )


@dataclass(frozen=True)
class Hedger:
    pricer: Pricer
    settings: HedgeSettings
    hedges: Hedges
    schedule: Schedule

    def run(
        self,
        walk: Iterable[States],
        watch: bool = True,
        observe: Observer | None = None,
        chances: Chances | None = None,
    ) -> Hedged:
        """Hedge along `walk`, which has the states on each of the schedule's dates.

        Without `chances`, a continuous barrier is touched only if a state shows it.
        """
        days = zip(self.schedule.dates, walk, strict=True)
        with torch.no_grad():
            run = _Run(self, *next(days), watch, observe, chances)
            for date, states in days:
                run.advance(date, states)
        return run.outcome()


class _Run:
    """The trades and the accounts during one run. In it, s is a strategy's position and f a frequency's."""

    def __init__(
        self,
        hedger: Hedger,
        date: Date,
        states: States,
        watch: bool,
        observe: Observer | None,
        chances: Chances | None,
    ) -> None:
        self._schedule, self._hedges, market = hedger.schedule, hedger.hedges, hedger.pricer.market
        self._assets, self._time, self._watch = len(market.assets), date.time, watch
        self._carry, self._states, self._observe = Carry(market), states, observe
        self._terms = [valuation.terms for valuation in hedger.pricer.valuations]
        self._option_needs: dict[tuple[int, int], PathGreeks] = {}
        """By (s, f), the need that the options offset on this date, if some trade counts only in part."""
        self._policy_of, self._strategies = hedger.schedule.policy_of, hedger.hedges.strategies
        self._book = OpenTrades(hedger.pricer, max(self._policy_of) + 1, date.time, states, chances)
        self._accounts = {
            (s, f): Account(
                self._carry,
                market.spread,
                hedger.settings,
                len(strategy.solve.chosen),
                hedger.hedges.precision,
                states[:, 0],
            )
            for (s, strategy), f in product(enumerate(self._strategies), range(len(self._policy_of)))
        }
        self._marks: list[Tensor] = []
        self._watched: list[Tensor] = []
        self._settle(date, states, {}, opening=True)
        self._opening = states.new_zeros(len(self._strategies), len(self._hedges.options))
        for s, (strategy, units) in enumerate(zip(self._strategies, self._opening, strict=True)):
            units[strategy.solve.columns] = self._accounts[s, len(self._policy_of) - 1].options[0].to(units)

    def advance(self, date: Date, states: States) -> None:
        income = self._carry.income(self._time, date.time, self._states, states)
        for account in self._accounts.values():
            account.accrue(self._time, date.time, income)
        self._book.accrue(income)
        expired = self._hedges.options.live(self._time) & ~self._hedges.options.live(date.time)
        masks = {s: expired[strategy.solve.chosen] for s, strategy in enumerate(self._strategies)}
        self._time, self._states = date.time, states
        self._settle(date, states, {s: mask.to(states.device) for s, mask in masks.items() if mask.any()})

    def outcome(self) -> Hedged:
        accounts = self._accounts.values()
        costs, turnover, largest = (
            self._stack([getattr(account, name) for account in accounts])
            for name in ("costs", "turnover", "largest")
        )
        nothing = self._book.open.new_zeros(0, 2, *self._book.open.shape[1:])
        watched = torch.stack(self._watched) if self._watched else nothing
        return Hedged(
            torch.stack(self._marks, 2), costs, turnover, largest, self._book.paid_at, watched, self._opening
        )

    def _settle(self, date: Date, states: States, expiring: dict[int, Tensor], opening: bool = False) -> None:
        """Settle the trades' events and the options that expire, and rebalance the paths that are due."""
        book, before = self._book, self._book.count.clone()
        is_full = bool(date.rebalancing or date.marked or expiring)
        if date.watched and self._watch:
            self._watched.append(book.outside(date.time, states))
        book.settle(date, states)
        rows = Subset.where((before > 0 if is_full else book.count < before).any(0))
        situations = self._situations(date, states, rows, bool(expiring)) if rows else []
        if opening and rows:
            # A trade that is exercised at once pays just what it cost.
            book.cash.zero_()
            for policy, situation in enumerate(situations):
                rows.add(book.cash[policy], situation.need.price)
        for (_, f), account in self._accounts.items():
            account.bank += book.cash[self._policy_of[f]]
        book.cash.zero_()
        for policy, situation in enumerate(situations):
            due = rows.take(book.count[policy] < before[policy])
            for s in range(len(self._strategies)) if situation.need.delta.shape[1] else ():
                self._rebalance(date, s, policy, situation, rows, due, expiring.get(s))
        if date.marked:
            self._mark(date.time, situations, rows)
        if self._observe:
            self._observe(date, states, book, self._accounts)

    def _situations(self, date: Date, states: States, rows: Subset, expiring: bool) -> list[Situation]:
        """One situation for each exercise policy. A policy in which nothing can be due gets prices only."""
        busy = {self._policy_of[f] for f in date.rebalancing}.union(*date.events.values())
        policies = range(len(self._book.open))
        orders = [
            self._hedges.order if policy in busy or date.binding or expiring else 0 for policy in policies
        ]
        states = rows.take(states)
        views: dict[tuple[int, int], View] = {}
        may_trade, has_options = bool(date.events or expiring), len(self._hedges.options) > 0
        ends = [x.gamma_ends(date.time) for x in self._terms] if has_options and any(orders) else []
        for s, f in self._accounts:
            if orders[self._policy_of[f]] and (may_trade or f in date.rebalancing):
                period = self._schedule.periods[f]
                if fractions := self._strategies[s].fractions(ends, date.time, period):
                    views[s, f] = self._policy_of[f], fractions
        distinct = list(dict.fromkeys(views.values()))
        needs = self._book.needs(date.time, states, rows, orders, distinct)
        self._option_needs = {key: needs[len(policies) + distinct.index(view)] for key, view in views.items()}
        options = self._hedges.options.greeks(date.time, states.to(self._hedges.precision))
        maps = self._hedges.vega_maps
        vegas = self._book.vegas(date.time, states, rows, maps) if maps and any(orders) else None
        return [
            Situation(date.time, states, needs[p], options, vega=None if vegas is None else vegas[p])
            for p in policies
        ]

    def _rebalance(
        self,
        date: Date,
        s: int,
        policy: int,
        now: Situation,
        rows: Subset,
        ended: Tensor,
        expiring: Tensor | None,
    ) -> None:
        """Trade one strategy's accounts in one policy. Frequencies share a target where they can."""
        strategy, spots = self._strategies[s], now.states[:, : self._assets]
        prices, targets = now.options.price[:, strategy.solve.columns], dict[int | None, Position]()
        for f in (f for f, its_policy in enumerate(self._policy_of) if its_policy == policy):
            account, is_due = self._accounts[s, f], ended
            if expiring is not None:
                is_due = is_due | rows.take(account.holds(expiring))
                account.collect(rows, expiring, prices)
            if due := Subset.all(is_due) if f in date.rebalancing else Subset.where(is_due):
                option_need, held = self._option_needs.get((s, f)), None
                if strategy.band is not None:
                    # Where every trade has ended there is nothing to wait for, so the target is as from cash.
                    is_open = rows.take(self._book.count[policy] > 0)[:, None]
                    held = Holdings(rows.take(account.shares) * is_open, rows.take(account.options) * is_open)
                key = f if strategy.solve.uses_period or option_need or held else None
                if key not in targets:
                    period = self._schedule.periods[f]
                    targets[key] = strategy.position(replace(now, held=held), period, option_need)
                target = targets[key]
                target = Position(due.take(target.shares), due.take(target.options), due.take(target.largest))
                account.trade(date.time, due.within(rows), target, due.take(spots), due.take(prices))

    def _mark(self, t: float, situations: list[Situation], rows: Subset) -> None:
        """Record the PnL so far. Outside `rows` every trade has ended, and everything is in the bank."""
        marks = [account.bank.clone() for account in self._accounts.values()]
        for mark, ((s, f), account) in zip(marks, self._accounts.items(), strict=True) if rows else ():
            now = situations[self._policy_of[f]]
            prices = now.options.price[:, self._strategies[s].solve.columns]
            rows.add(mark, account.value(rows, now.states[:, : self._assets], prices) - now.need.price)
        self._marks.append(self._stack(marks) * self._carry.discount(0.0, t))

    def _stack(self, amounts: list[Tensor]) -> ByAccount:
        return torch.stack(amounts).unflatten(0, (len(self._strategies), -1))
