"""One trained trade as bytes: a safetensors file with its description in the header.

Models, the cache and workers all pass trades around in this form. It holds neither an id nor a quantity.
"""

import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import safetensors.numpy
import torch
from torch import Tensor

from osmhedge.contracts.payoffs import Custom, PayoffFunction, missing_function
from osmhedge.contracts.terms import Terms, terms_of
from osmhedge.expectation.problem import Problem
from osmhedge.inputs.book import Trade
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.market import Market
from osmhedge.inputs.trade import STOCK
from osmhedge.markets.catalogue import model_of, own_market
from osmhedge.markets.model import MarketModel
from osmhedge.pricing.dense import dense_surfaces
from osmhedge.pricing.evidence import Bounds, DateFit, Evidence
from osmhedge.pricing.simulated import Simulated
from osmhedge.pricing.solution import Solution
from osmhedge.pricing.stock import Stock
from osmhedge.pricing.surfaces import Format1Surface, LearnedValuation, Surface
from osmhedge.pricing.valuation import Valuation

Tensors = dict[str, Tensor]
Stored = Mapping[str, Any]
"""Tensors by name. On their way to bytes they may be NumPy's arrays."""
SOLUTION, SIMULATED = "solution", "simulated"


def _format_1(model: MarketModel, shared: Stored, by_date: Sequence[Stored]) -> Sequence[Surface]:
    space = model.space(shared.get("directions"))
    return [Format1Surface.from_tensors(space, tensors) for tensors in by_date]


SURFACES: dict[str, Callable[[MarketModel, Stored, Sequence[Stored]], Sequence[Surface]]] = {
    "charted": _format_1,
    "dense": dense_surfaces,
}


class _Arrays(Mapping[str, Tensor]):
    """Arrays that become tensors when they are asked for, which most of a large book's never are."""

    def __init__(self, data: dict[str, Any]) -> None:
        self.data = data

    def __getitem__(self, name: str) -> Tensor:
        return torch.from_numpy(self.data[name].copy())

    def __contains__(self, name: object) -> bool:
        return name in self.data

    def __iter__(self) -> Iterator[str]:
        return iter(self.data)

    def __len__(self) -> int:
        return len(self.data)


@dataclass(frozen=True)
class TradeRecord:
    kind: str
    """A key of SURFACES, SOLUTION, SIMULATED or STOCK."""
    times: tuple[float, ...]
    by_date: Sequence[Stored]
    shared: Stored
    """The tensors that belong to no one date."""
    events: tuple[float, ...]
    whole_market: bool
    """Whether the networks read every risk factor, and not only the trade's own."""
    non_negative: bool
    evidence: Evidence

    @classmethod
    def of(
        cls, problem: Problem, kind: str, by_time: Mapping[float, Stored], shared: Stored, evidence: Evidence
    ) -> "TradeRecord":
        """`by_time` has the tensors of each date's networks."""
        terms, payoff, times = problem.terms, problem.terms.payoff, tuple(sorted(by_time))
        shared = dict(shared) | ({} if problem.directions is None else {"directions": problem.directions})
        if isinstance(payoff, Custom):
            shared |= {"sample_spots": problem.probe[:64], "sample_payoffs": payoff(problem.probe[:64])}
        by_date = [by_time[time] for time in times]
        return cls(
            kind, times, by_date, shared, terms.events, problem.whole_market, payoff.non_negative, evidence
        )

    @classmethod
    def of_stock(cls, spot: float, is_bounded: bool) -> "TradeRecord":
        bounds = Bounds(spot, 0.0, spot, 0.0) if is_bounded else None
        return cls(STOCK, (), (), {}, (), False, True, Evidence((), spot, bounds, (), 0.0, 0.0, 0.0))

    def valuation(
        self, trade: Trade, market: Market, payoffs: Mapping[str, PayoffFunction] | None
    ) -> Valuation:
        if self.kind == STOCK:
            return Stock(terms_of(trade, market, 1))
        terms = replace(terms_of(trade, market, 1, payoffs, self.whole_market), events=self.events)
        if terms.product.shares:  # It was trained, so a function of the user's own had taken the name.
            raise missing_function(trade)
        if isinstance(terms.payoff, Custom):
            terms = terms.with_payoff(replace(terms.payoff, non_negative=self.non_negative))
            self._check_function(trade, terms)
        model = model_of(own_market(market, terms.factors))
        if self.kind == SIMULATED:
            return Simulated.from_tensors(terms, model, self.shared)
        if self.kind == SOLUTION:
            return Solution.from_tensors(
                terms, model, dict(zip(self.times, self.by_date, strict=True)), self.shared
            )
        return LearnedValuation(terms, self.times, SURFACES[self.kind](model, self.shared, self.by_date))

    def _check_function(self, trade: Trade, terms: Terms) -> None:
        expected = self.shared["sample_payoffs"]
        if not torch.allclose(terms.payoff(self.shared["sample_spots"]), expected, rtol=1e-5, atol=1e-9):
            raise InputError(
                f"The function given for the payoff {trade.payoff!r} pays other amounts than the one that "
                f"trade {trade.id!r} was trained on. Supply that function, or train again."
            )

    def to_bytes(self) -> bytes:
        """Every tensor lies in one of two flat arrays, as thousands of small entries would load slowly."""
        groups = [
            {name: x.detach().cpu().numpy() if isinstance(x, Tensor) else x for name, x in group.items()}
            for group in (self.shared, *self.by_date)
        ]
        arrays = [array for group in groups for array in group.values()]
        description = {
            "kind": self.kind,
            "times": self.times,
            "exercise_dates": self.events,
            "whole_market": self.whole_market,
            "non_negative": self.non_negative,
            "evidence": asdict(self.evidence),
            "layout": [
                [(name, f"torch.{x.dtype}", x.shape) for name, x in group.items()] for group in groups
            ],
        }
        flat = {
            f"torch.{dtype}": np.concatenate([x.ravel() for x in arrays if x.dtype == dtype])
            for dtype in {x.dtype for x in arrays}
        }
        return safetensors.numpy.save(flat, {"osmhedge": json.dumps(description)})

    @classmethod
    def from_bytes(cls, data: bytes) -> "TradeRecord":
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
        description = json.loads(header["__metadata__"]["osmhedge"])
        flat, shared_and_dates = safetensors.numpy.load(data), []
        for group in description["layout"]:
            shared_and_dates.append(arrays := _Arrays({}))
            for name, dtype, shape in group:
                size = math.prod(shape)
                arrays.data[name], flat[dtype] = flat[dtype][:size].reshape(shape), flat[dtype][size:]
        shared, *by_date = shared_and_dates
        evidence = description["evidence"]
        return cls(
            description["kind"],
            tuple(description["times"]),
            tuple(by_date),
            shared,
            tuple(description["exercise_dates"]),
            description["whole_market"],
            description["non_negative"],
            Evidence(
                tuple(DateFit(**fit) for fit in evidence["fits"]),
                evidence["network_price"],
                evidence["bounds"] and Bounds(**evidence["bounds"]),
                tuple(evidence["warnings"]),
                *(evidence.get(f"{name}_error") for name in ("price", "delta", "gamma")),
            ),
        )
