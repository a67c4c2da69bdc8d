"""A trade's product with the dates and the risk factors that its market gives it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from osmhedge.contracts.catalogue import product_of
from osmhedge.contracts.payoffs import Payoff, PayoffFunction
from osmhedge.contracts.product import Product
from osmhedge.inputs import dates
from osmhedge.inputs.book import Trade
from osmhedge.inputs.market import Market

_SOON = 7 / 365


@dataclass(frozen=True)
class Terms:
    """What a valuation needs of its trade. The id and the quantity are the book's business."""

    product: Product
    factors: tuple[int, ...]
    """The market's risk factors that the value depends on: the underlyings, then their untraded factors."""
    events: tuple[float, ...]
    """The product's events. An American's are the even dates on which a backtest lets its holder decide."""
    ex_dates: tuple[float, ...]
    """The ex-dates of the assets among the factors, up to maturity."""
    status: int = 0
    """The position of today's status."""

    @property
    def payoff(self) -> Payoff:
        return self.product.payoff

    @property
    def american(self) -> bool:
        return self.product.any_time

    @property
    def maturity(self) -> float:
        return self.events[-1]

    @property
    def kinks(self) -> tuple[float, ...]:
        """The dates on which the value may have a kink."""
        if not self.american:
            return self.events
        return dates.merge(self.ex_dates, self.product.binding_events()[:-1], [self.maturity])

    @property
    def decisions(self) -> tuple[float, ...]:
        """The events, and for an American both sides of each drop."""
        return dates.merge(self.events, dates.with_eves(self.ex_dates)) if self.american else self.events

    @property
    def is_free(self) -> bool:
        """Whether nothing can happen between two events."""
        return not self.american and (self.product.barrier is None or not self.product.barrier.is_close)

    def has_event(self, t: float) -> bool:
        """Whether anything can happen at `t`, a touch of the barrier included."""
        if self.american or ((barrier := self.product.barrier) is not None and barrier.watches(t)):
            return 0 <= t <= self.maturity + dates.TOLERANCE
        return dates.contains(self.events, t)

    def is_watched(self, t: float, status: int) -> bool:
        """Whether a barrier that threatens this status is closely watched just after `t`."""
        barrier = self.product.barrier
        return barrier is not None and barrier.threatens(status) and barrier.wait(t) is not None

    def gamma_ends(self, t: float) -> float:
        """The next date on which the gamma that a level causes ends; or else the maturity.

        A barrier's gamma goes on through a date after which it is soon watched again, such as an ex-date or a
        Friday under a daily watch.
        """
        product, barrier = self.product, self.product.barrier

        def ends(time: float) -> bool:
            if barrier is None or barrier.times is None or not barrier.watches(time):
                return bool(product.levels(time))
            return bool(product.levels(time)) or not dates.within(barrier.times, time, time + _SOON)

        later = dates.within(product.binding_events(), t, self.maturity) if product.index else ()
        return next(filter(ends, later), self.maturity)

    def may_jump(self, t: float) -> bool:
        """Whether the value of a product with an `index` can be discontinuous at `t`."""
        barrier = self.product.barrier
        return bool(self.product.levels(t)) or (barrier is not None and barrier.watches(t))

    def with_payoff(self, payoff: Payoff) -> "Terms":
        return replace(self, product=self.product.with_payoff(payoff))


def terms_of(
    trade: Trade,
    market: Market,
    steps: int,
    payoffs: Mapping[str, PayoffFunction] | None = None,
    whole_market: bool = False,
) -> Terms:
    """A validated trade's terms. `steps` sets an American's events."""
    assets, product = trade.assets(market), product_of(trade, market, steps, payoffs)
    if whole_market:
        assets = (*assets, *(i for i in range(len(market.assets)) if i not in assets))
    return Terms(
        product,
        factors_of(market, assets),
        (*product.events()[:-1], trade.maturity),
        tuple(dates.within(market.ex_dates(assets), 0.0, trade.maturity)),
        product.position_of(product.today()),
    )


def factors_of(market: Market, assets: Sequence[int]) -> tuple[int, ...]:
    """These assets' spots, and then their factors that are not traded, both in the order of `assets`."""
    owners = [i for i, asset in enumerate(market.assets) for _ in asset.other_factors]
    return (
        *assets,
        *(len(market.assets) + n for i in assets for n, owner in enumerate(owners) if owner == i),
    )
