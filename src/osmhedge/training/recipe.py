"""How the trades of a book are trained: their problems, their states, and their keys in the cache."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch

from osmhedge.contracts.payoffs import PayoffFunction
from osmhedge.contracts.terms import terms_of
from osmhedge.expectation.problem import Problem
from osmhedge.inputs import dates
from osmhedge.inputs.book import Book, Trade
from osmhedge.inputs.market import Market
from osmhedge.inputs.trade import is_stock
from osmhedge.markets.catalogue import BUILT_IN, model_of, own_market
from osmhedge.markets.drivers import DriverFunction, driver_of
from osmhedge.markets.model import MODELS
from osmhedge.numerics.seeds import derive
from osmhedge.pricing.record import TradeRecord
from osmhedge.training.cache import key_of
from osmhedge.training.drawn_states import is_edited, read_states, write_states
from osmhedge.training.solver import Solver
from osmhedge.training.start import Start

_ALWAYS_IN_TERMS = {"payoff", "type", "weights", "strike", "lower", "upper", "maturity", "exercise"}
"""A trade's other fields count only where they are set, so that a new field changes no other trade's seed."""
_STORED_BYTES = 2**28


@dataclass(frozen=True)
class Recipe:
    """How to train, whatever the trade."""

    market: Market
    solver: Solver
    steps: int
    seed: int
    device: torch.device
    bounds: bool
    payoffs: Mapping[str, PayoffFunction] | None
    driver: DriverFunction | None
    trainer: Mapping[str, Any] = field(default_factory=dict)
    """Further arguments of Lightning's Trainer, which change no result."""
    states: Path | None = None
    """The folder that `simulate_book` filled."""
    for_today: bool = False
    starts: Mapping[str, Start] = field(default_factory=dict)
    """An earlier result for some of the trades, by id."""

    def terms(self, trade: Trade) -> str:
        """A trade without its id and quantity, but with its side where that changes the price."""
        underlyings = tuple(self.market.names[i] for i in trade.assets(self.market))
        unused = {"id", "quantity", "as_written", *([] if trade.scales or trade.kind else ["initial"])}
        stated = trade.model_dump(exclude=unused, exclude_defaults=True)
        fields = trade.model_dump(include={*_ALWAYS_IN_TERMS, "underlyings", *stated})
        if driver_of(self.market, self.driver, trade.quantity).side < 0:
            fields["side"] = "buy"
        if fields.get("monitoring") == "daily" and self.market.valuation_date is not None:
            fields["weekday"] = self.market.valuation_date.weekday()
        return repr({**fields, "underlyings": underlyings})

    def only_for(self, trades: Iterable[Trade]) -> "Recipe":
        """This recipe without the starts of other trades, which a worker need not be sent."""
        return replace(self, starts={x.id: self.starts[x.id] for x in trades if x.id in self.starts})

    def stock(self, trade: Trade) -> bytes:
        spot = self.market.assets[trade.assets(self.market)[0]].spot
        return TradeRecord.of_stock(
            spot, self.bounds and driver_of(self.market, self.driver).linear
        ).to_bytes()

    def problems(self, trades: Sequence[Trade]) -> list[Problem]:
        whole_market = self.solver.whole_book or driver_of(self.market, self.driver).reads_all_factors
        all_terms = [terms_of(trade, self.market, self.steps, self.payoffs, whole_market) for trade in trades]
        grid = dates.time_grid(dates.merge(*(terms.events for terms in all_terms)), self.steps)
        return [
            Problem(
                terms,
                model := model_of(own_market(self.market, terms.factors)),
                driver_of(self.market, self.driver, trade.quantity),
                (*(time for time in grid if time < terms.maturity - dates.TOLERANCE), terms.maturity),
                derive(self.seed, "training", self.terms(trade)),
                whole_market,
                model.space() if self.solver.whole_book else None,
                read_states(self.states_file(trade)),
                self.for_today,
                self.starts[trade.id].precedent(self.payoffs) if trade.id in self.starts else None,
            ).examined(trade.id)
            for trade, terms in zip(trades, all_terms, strict=True)
        ]

    def states_file(self, trade: Trade) -> Path | None:
        """The file of a trade's states. Its name is a hash of all that they depend on, so none is stale."""
        if self.states is None:
            return None
        return (
            self.states
            / f"{replace(self, device=torch.device('cpu'), bounds=False).key([trade])}.safetensors"
        )

    def groups(self, book: Book) -> list[tuple[Trade, ...]]:
        """The distinct trades that need networks, in the groups that share them."""
        distinct = {self.terms(trade): trade for trade in reversed(book.trades)}
        trades = [x for _, x in sorted(distinct.items()) if not is_stock(x.payoff, self.payoffs)]
        return [tuple(trades)] if self.solver.whole_book and trades else [(trade,) for trade in trades]

    def is_hashable(self, group: Sequence[Trade]) -> bool:
        """Whether `key` covers all that determines the group's networks. It cannot cover a user's code."""
        return (
            self.driver is None
            and MODELS.get(self.market.model) in BUILT_IN
            and type(self.solver).__module__.startswith("osmhedge.")
            and all(trade.is_built_in and not is_edited(self.states_file(trade)) for trade in group)
        )

    def key(self, trades: Sequence[Trade]) -> str:
        assets = range(len(self.market.assets)) if self.solver.whole_book else trades[0].assets(self.market)
        market = own_market(self.market, assets).model_dump(exclude={"valuation_date"})
        terms = [self.terms(trade) for trade in trades]
        settings = (self.solver, self.steps, self.seed, self.device.type, self.bounds, self.for_today)
        starts = [self.starts[trade.id].digest for trade in trades if trade.id in self.starts]
        return key_of(terms, market, *settings, starts)


def simulate_book(book: Book, recipe: Recipe) -> None:
    """Write each trade's training states to `recipe.states`, for as long as they fit in 256 MB."""
    room = _STORED_BYTES
    for group in recipe.groups(book):
        for trade, problem in zip(group, recipe.problems(group), strict=True):
            states, file = recipe.solver.states(problem), recipe.states_file(trade)
            if (room := room - sum(points.nbytes for points in states.values())) < 0:
                return
            if states and file is not None:
                write_states(file, states)
