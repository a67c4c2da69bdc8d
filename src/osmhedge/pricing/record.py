"""One trained trade as bytes: a safetensors file with its description in the header.

Models, the cache and workers all pass trades around in this form. It holds neither an id nor a quantity.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import safetensors.torch
import torch
from torch import Tensor

from osmhedge.contracts.payoffs import Custom, PayoffFunction, missing_function
from osmhedge.inputs.book import STOCK, Trade
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.market import Market
from osmhedge.markets.catalogue import model_of, own_market
from osmhedge.markets.model import MarketModel
from osmhedge.pricing.dense import dense_surfaces
from osmhedge.pricing.evidence import Bounds, DateFit, Evidence
from osmhedge.pricing.learned import ChartedNetwork, LearnedValuation, Surface
from osmhedge.pricing.solution import Solution
from osmhedge.pricing.stock import Stock
from osmhedge.pricing.valuation import Terms, Valuation, terms_of

Tensors = dict[str, Tensor]
SOLUTION = "solution"


def _charted(model: MarketModel, shared: Tensors, by_date: Sequence[Tensors]) -> Sequence[Surface]:
    chart = model.chart(shared.get("directions"))
    return [ChartedNetwork.from_tensors(chart, tensors) for tensors in by_date]


SURFACES: dict[str, Callable[[MarketModel, Tensors, Sequence[Tensors]], Sequence[Surface]]] = {
    "charted": _charted,
    "dense": dense_surfaces,
}


@dataclass(frozen=True)
class TradeRecord:
    kind: str
    """A key of SURFACES, SOLUTION or STOCK."""
    times: tuple[float, ...]
    by_date: tuple[Tensors, ...]
    shared: Tensors
    events: tuple[float, ...]
    whole_market: bool
    """Whether the networks read every risk factor, and not only the trade's own."""
    non_negative: bool
    evidence: Evidence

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
        if self.kind == SOLUTION:
            return Solution.from_tensors(terms, model, self.times, self.shared, self.by_date)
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
        groups = [self.shared, *self.by_date]
        tensors = [tensor.detach().cpu() for group in groups for tensor in group.values()]
        description = {
            "kind": self.kind,
            "times": self.times,
            "exercise_dates": self.events,
            "whole_market": self.whole_market,
            "non_negative": self.non_negative,
            "evidence": asdict(self.evidence),
            "layout": [[(name, str(x.dtype), x.shape) for name, x in group.items()] for group in groups],
        }
        flat = {
            str(dtype): torch.cat([x.flatten() for x in tensors if x.dtype == dtype])
            for dtype in {x.dtype for x in tensors}
        }
        return safetensors.torch.save(flat, {"osmhedge": json.dumps(description)})

    @classmethod
    def from_bytes(cls, data: bytes) -> "TradeRecord":
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
        description = json.loads(header["__metadata__"]["osmhedge"])
        layout = description["layout"]
        pieces = {
            dtype: iter(
                flat.split([torch.Size(s).numel() for g in layout for _, kind, s in g if kind == dtype])
            )
            for dtype, flat in safetensors.torch.load(data).items()
        }
        shared, *by_date = (
            {name: next(pieces[dtype]).view(shape) for name, dtype, shape in g} for g in layout
        )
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
