"""What happens on each date of a backtest or a replay."""

from bisect import bisect_left
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from osmhedge.inputs import dates
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.market import Market
from osmhedge.pricing.pricer import Pricer


@dataclass
class Date:
    time: float
    rebalancing: list[int] = field(default_factory=list)
    """The positions of the frequencies that rebalance on this date."""
    events: dict[int, list[int]] = field(default_factory=dict)
    """For each trade that has an event, the policies in which its choice may be made."""
    binding: bool = False
    """Whether some trade has an event here that needs nobody's choice, such as a coupon or a maturity."""
    marked: bool = False
    """Whether the PnL so far is recorded."""
    watched: bool = False
    """Whether states are checked against the trained region."""


@dataclass(frozen=True)
class Schedule:
    """The dates of a run. An exercise policy is a rule for the dates on which holders may decide.

    Under `hedge.exercise=rebalance_dates` each frequency may need its own policy. Otherwise all share one.
    """

    dates: tuple[Date, ...]
    policy_of: tuple[int, ...]
    """The exercise policy of each frequency."""
    periods: tuple[float, ...]
    """Each frequency's usual time between rebalancings."""

    @classmethod
    def of(
        cls,
        pricer: Pricer,
        times: Sequence[float],
        rebalancings: Sequence[Sequence[float]],
        any_date: bool,
        marked: Collection[float],
        watched: Collection[float],
    ) -> "Schedule":
        """The hedge opens at `times[0]`, with any exercise of Americans. `rebalancings` are by frequency."""
        terms = [valuation.terms for valuation in pricer.valuations]
        shared = any_date or all(len(t.events) == 1 and not t.american for t in terms)
        policy_of = tuple(0 if shared else f for f in range(len(rebalancings)))
        calendar = _Calendar(times)
        for f, rebalancing in enumerate(rebalancings):
            for date in calendar.on([times[0], *calendar.later(rebalancing)]):
                date.rebalancing.append(f)
        for j, term in enumerate(terms):
            watch: Sequence[float] = ()
            if barrier := term.product.barrier:
                watch = dates.within(times, 0, term.maturity) if barrier.times is None else barrier.times
            for date in calendar.on(calendar.later([*term.product.binding_events(), *watch])):
                date.events[j], date.binding = [], True
            for policy in sorted(set(policy_of)):
                allowed = term.decisions if any_date else filter(term.has_event, rebalancings[policy])
                at_once = [times[0]] * (term.american and times[0] < term.maturity - dates.TOLERANCE)
                early = [time for time in allowed if time < term.maturity - dates.TOLERANCE]
                for date in calendar.on([*at_once, *calendar.later(early)]):
                    date.events.setdefault(j, []).append(policy)
        # Dividends are paid on the spots of their eves, so those must be among the times.
        calendar.on(dividend_dates(pricer.market, times[0], times[-1]))
        for date in calendar.on(marked):
            date.marked = True
        for date in calendar.on(watched):
            date.watched = True
        periods = tuple((times[-1] - times[0]) / max(len(calendar.later(r)), 1) for r in rebalancings)
        return cls(calendar.dates, policy_of, periods)


class _Calendar:
    def __init__(self, times: Sequence[float]) -> None:
        self._times, self.dates = times, tuple(map(Date, times))

    def later(self, times: Collection[float]) -> list[float]:
        """Those of `times` that are after the first date, up to the last."""
        return [t for t in times if self._times[0] + dates.TOLERANCE < t <= self._times[-1] + dates.TOLERANCE]

    def on(self, times: Collection[float]) -> list[Date]:
        for time in times:
            if not dates.contains(self._times, time):
                raise missing_date(time)
        return [self.dates[bisect_left(self._times, time - dates.TOLERANCE)] for time in times]


def dividend_dates(market: Market, start: float, end: float) -> list[float]:
    """The ex-dates of a period, each with its eve: the instant before the drop."""
    return dates.with_eves(dates.within(market.ex_dates(), start + dates.EVE, end))


def missing_date(time: float) -> InputError:
    return InputError(
        f"The scenarios have no date at t={time:g}, which the hedge needs. "
        "Make them from the same book, hedge settings and grid.steps."
    )
