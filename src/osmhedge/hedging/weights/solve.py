"""What every rule for option weights is given, and what it returns."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.markets.catalogue import model_of
from osmhedge.markets.formulas.options import OptionQuotes, Options, Values, columns
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.sums import add_at

BLOCK_NUMBERS = 2**20
"""A solve with a matrix for each path takes paths in blocks of about this many numbers."""


@dataclass(frozen=True)
class Holdings:
    """In units."""

    shares: Float[Tensor, "path asset"]
    options: Values


@dataclass(frozen=True)
class Situation:
    """One date on many paths."""

    time: float
    states: Float[Tensor, "path factor"]
    need: PathGreeks
    """Minus the book's value and cash Greeks: what the hedge has to buy."""
    quotes: OptionQuotes
    lasting: PathGreeks | None = None
    """The need with each trade counted at the strategy's fraction of it, if that is not all of each."""
    held: Holdings | None = None
    """What the strategy holds, if anything."""
    vega: Float[Tensor, "path asset"] | None = None
    """Minus the book's, if a strategy needs it."""

    def part(self, rows: slice) -> "Situation":
        need = PathGreeks(self.need.price[rows], self.need.delta[rows], self.need.gamma[rows])
        held = self.held and Holdings(self.held.shares[rows], self.held.options[rows])
        quotes, vega = select(self.quotes, rows, slice(None)), None if self.vega is None else self.vega[rows]
        return Situation(self.time, self.states[rows], need, quotes, held=held, vega=vega)


class Solve(ABC):
    """Finds how many of each of the `chosen` options to hold."""

    order = 2
    """The highest of the book's derivatives that it reads."""
    uses_period = False
    """Whether the weights depend on the time to the next rebalancing."""
    well_conditioned = False
    """Whether quotes in float32 will do."""

    def __init__(self, options: Options, chosen: list[int], damping: float) -> None:
        self.chosen = torch.tensor(chosen, dtype=torch.long)
        self.columns = columns_of(chosen)
        self.first, self.second = options.first[self.chosen], options.second[self.chosen]
        self.most = len(chosen)
        """How many options it holds at once."""
        self._options, self._damping = options, damping
        self._model, assets = model_of(options.market), len(options.market.assets)
        # The extra row and column are those of a vanilla's second asset, cash.
        longest = float(options.maturity.max()) if len(options) else 1.0
        typical = self._model.space().over(0.0, longest).covariance[:assets, :assets]
        self._covariance = covariance = torch.nn.functional.pad(typical, (0, 1, 0, 1))
        i, j = self.first, self.second
        self._variance = (covariance[i, i] + covariance[j, j] - 2 * covariance[i, j]).clamp(min=1e-18)

    @abstractmethod
    def __call__(self, situation: Situation, period: float) -> Values:
        """`situation.quotes` holds the chosen options only."""

    def fraction(self, left: float, t: float, period: float) -> float:
        """How much of a trade that ends in `left` years the options should offset."""
        return 1.0

    def exposure(self, weights: Values, situation: Situation) -> PathGreeks:
        """The value and cash Greeks of these weights of the options in `situation.quotes`."""
        quotes, factors = situation.quotes, situation.states.shape[1]
        i, j, side = self.first, self.second, len(self._covariance)
        own, cross, other = quotes.second_order()
        gamma = weights.new_zeros(len(weights), side * side)
        for row, column, entry in ((i, i, own), (i, j, cross), (j, i, cross), (j, j, other)):
            add_at(gamma, 1, row * side + column, weights * entry)
        gamma = gamma.unflatten(1, (side, side))[:, :factors, :factors]
        return PathGreeks((weights * quotes.price).sum(1), self.delta(weights, quotes)[:, :factors], gamma)

    def delta(self, weights: Values, quotes: OptionQuotes) -> Tensor:
        """Their cash deltas by asset, and in one more column."""
        total = weights.new_zeros(len(weights), len(self._covariance))
        add_at(total, 1, self.first, weights * quotes.delta)
        add_at(total, 1, self.second, weights * quotes.second_delta)
        return total

    def _pairs(self, i: Tensor, j: Tensor) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
        """Each pair's place in the flat gamma matrix, and each side's asset and regression coefficient."""
        covariance = self._covariance
        product = covariance[i, i] * covariance[j, j] + covariance[i, j] ** 2
        sides = [(a, 2 * covariance[i, j] * covariance[b, b] / product) for a, b in ((i, j), (j, i))]
        return i * (len(covariance) - 1) + j, sides

    def _diagonal(self, gamma: Tensor, unpaired: Tensor) -> Float[Tensor, "path asset"]:
        """Each asset's own gamma, with its part of the cross-gammas of these (2, pair) assets."""
        diagonal, (place, sides) = gamma.diagonal(dim1=1, dim2=2).clone(), self._pairs(*unpaired)
        for asset, share in sides if len(place) else ():
            add_at(diagonal, 1, asset, columns(gamma.flatten(1), place) * share.to(gamma))
        return diagonal

    def _floor(self, situation: Situation) -> Values:
        """ε: the damping times the cash gamma that each option would have at the money."""
        left = (self._options.maturity[self.chosen] - situation.time).clamp(min=1e-12)
        share = self._damping / (2 * math.pi * self._variance * left).sqrt()
        return situation.quotes.spot * share.to(situation.quotes.spot)

    def _in_blocks(self, situation: Situation, numbers: int) -> list[Situation]:
        size = max(1, BLOCK_NUMBERS // max(numbers, 1))
        return [situation.part(slice(n, n + size)) for n in range(0, len(situation.states), size)]


class NoOptions(Solve):
    order = 1
    well_conditioned = True

    def __init__(self, options: Options) -> None:
        super().__init__(options, [], 0.0)

    def __call__(self, situation: Situation, period: float) -> Values:
        return situation.quotes.price


def difference(first: PathGreeks, second: PathGreeks) -> PathGreeks:
    return PathGreeks(first.price - second.price, first.delta - second.delta, first.gamma - second.gamma)


def cash_units(states: Float[Tensor, "path factor"], assets: int) -> Float[Tensor, "path factor"]:
    """What turns a derivative into a cash one: the spot for an asset, and 1 for any other factor."""
    return torch.nn.functional.pad(states[:, :assets], (0, states.shape[1] - assets), value=1.0)


def columns_of(chosen: list[int]) -> slice | Tensor:
    """An index for these columns that copies nothing where they are a run."""
    start = chosen[0] if chosen else 0
    is_run = chosen == list(range(start, start + len(chosen)))
    return slice(start, start + len(chosen)) if is_run else torch.tensor(chosen)


def select(quotes: OptionQuotes, rows: slice, columns: slice | Tensor) -> OptionQuotes:
    parts = {field.name: getattr(quotes, field.name) for field in fields(quotes)}
    return OptionQuotes(**{name: part[rows, columns] for name, part in parts.items() if part is not None})
