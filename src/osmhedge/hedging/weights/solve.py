"""What every solve for option weights is given, and the arithmetic that the solves share.

A cash Greek is a derivative multiplied by the spots that it is taken in: spot · delta, and spot² · gamma.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.strategies import Pair
from osmhedge.markets.catalogue import model_of
from osmhedge.markets.formulas.options import OptionGreeks, Options, Values, columns
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.sums import add_at
from osmhedge.risks.option_vegas import OptionVegas

if TYPE_CHECKING:
    from osmhedge.hedging.weights.band import Band

_BLOCK_NUMBERS = 2**20
"""A solve with a matrix for each path takes paths in blocks of about this many numbers."""
_ALL = slice(None)


@dataclass(frozen=True)
class Holdings:
    """The units held of each share and of each hedge option."""

    shares: Float[Tensor, "path asset"]
    options: Values


@dataclass(frozen=True)
class Situation:
    """What a strategy sees on one date, on many paths."""

    time: float
    states: Float[Tensor, "path factor"]
    need: PathGreeks
    """Minus the book's value and cash Greeks: what the hedge has to buy."""
    options: OptionGreeks
    """The model price and the cash Greeks of one unit of each hedge option."""
    held: Holdings | None = None
    """What a strategy with a band holds already."""
    vega: Float[Tensor, "path asset"] | None = None
    """Minus the book's vega in each asset, if a strategy needs it."""

    def part(self, rows: slice = _ALL, columns: slice | Tensor = _ALL) -> "Situation":
        """The same on some `rows` of the paths, with some `columns` of `options`. `held` keeps all of its."""
        need = PathGreeks(self.need.price[rows], self.need.delta[rows], self.need.gamma[rows])
        greeks = {name: part[rows, columns] for name, part in vars(self.options).items() if part is not None}
        held = self.held and Holdings(self.held.shares[rows], self.held.options[rows])
        vega = None if self.vega is None else self.vega[rows]
        return Situation(self.time, self.states[rows], need, OptionGreeks(**greeks), held, vega)


@dataclass(frozen=True)
class Task:
    """What one strategy asks of its solve."""

    settings: HedgeSettings
    options: Options
    """The options of all the strategies. The vanillas come first."""
    vegas: OptionVegas
    chosen: list[int]
    """The columns of `options` that this strategy may hold, in ascending order."""
    targets: list[Pair]
    """The entry of the gamma matrix that each chosen option hedges."""
    unlisted: list[int]
    """The positions among `chosen` of the options that are not listed."""
    conditions: Sequence[Pair]
    most: int | None
    band: "Band | None"
    horizon: float
    """The book's longest maturity."""


class Solve(ABC):
    """Finds how many units to hold of each of a strategy's options."""

    order = 2
    """The highest of the book's derivatives that it reads."""
    uses_period = False
    """Whether the weights depend on the time to the next rebalancing."""
    uses_vega = False
    """Whether it reads `Situation.vega`."""
    well_conditioned = False
    """Whether the options' Greeks may be in float32."""

    def __init__(self, task: Task) -> None:
        options, chosen = task.options, task.chosen
        self._task, self._model = task, model_of(options.market)
        self.assets = assets = len(options.market.assets)
        self.most = min(task.most or len(chosen), len(chosen))
        self.chosen = torch.tensor(chosen, dtype=torch.long)
        start = chosen[0] if chosen else 0
        is_run = chosen == list(range(start, start + len(chosen)))
        self.columns = slice(start, start + len(chosen)) if is_run else self.chosen
        """An index for the chosen columns, which copies nothing if they are consecutive."""
        self._first, self._second = i, j = options.first[self.chosen], options.second[self.chosen]
        self._maturity = options.maturity[self.chosen]
        longest = float(options.maturity.max()) if len(options) else 1.0
        typical = self._model.space().over(0.0, longest).covariance[:assets, :assets]
        # The extra row and column are those of a vanilla's second asset, which is cash.
        self._covariance = covariance = torch.nn.functional.pad(typical, (0, 1, 0, 1))
        self._variance = (covariance[i, i] + covariance[j, j] - 2 * covariance[i, j]).clamp(min=1e-18)
        """For each option, the variance per year of the log of its first asset over its second."""

    @abstractmethod
    def __call__(self, now: Situation, period: float) -> Values:
        """The weights to hold for the next `period` years. `now.options` has the chosen options only."""

    def fraction(self, left: float, t: float, period: float) -> float:
        """The fraction of a trade that ends in `left` years that the options should offset."""
        return 1.0

    def exposure(self, weights: Values, now: Situation) -> PathGreeks:
        """The value and the cash Greeks of holding `weights` of the chosen options."""
        factors, side = now.states.shape[1], self.assets + 1
        i, j, (first, cross, second) = self._first, self._second, now.options.second_order()
        gamma = weights.new_zeros(len(weights), side * side)
        for row, column, entry in ((i, i, first), (i, j, cross), (j, i, cross), (j, j, second)):
            add_at(gamma, 1, row * side + column, weights * entry)
        gamma = gamma.unflatten(1, (side, side))[:, :factors, :factors]
        delta = self.delta(weights, now.options)[:, :factors]
        return PathGreeks((weights * now.options.price).sum(1), delta, gamma)

    def delta(self, weights: Values, options: OptionGreeks) -> Tensor:
        """(path, asset + 1) The cash deltas of `weights`. Under Heston the last column is their vega."""
        total = weights.new_zeros(len(weights), self.assets + 1)
        add_at(total, 1, self._first, weights * options.delta)
        add_at(total, 1, self._second, weights * options.second_delta)
        return total

    def _cross_regressions(self, i: Tensor, j: Tensor) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
        """How puts can stand in for the cross-gammas of the pairs of assets (i, j).

        A cross-gamma earns 2 xᵢ xⱼ for returns x. The result is each pair's place in the flat gamma matrix,
        and for i and then j, the asset with the coefficient of its x² in the regression of 2 xᵢ xⱼ.
        """
        covariance = self._covariance
        product = covariance[i, i] * covariance[j, j] + covariance[i, j] ** 2
        sides = [(a, 2 * covariance[i, j] * covariance[b, b] / product) for a, b in ((i, j), (j, i))]
        return i * self.assets + j, sides

    def _diagonal(self, gamma: Tensor) -> Float[Tensor, "path asset"]:
        """Each asset's own gamma, plus its part of the cross-gammas that no chosen option hedges."""
        diagonal, (place, sides) = gamma.diagonal(dim1=1, dim2=2).clone(), self._unpaired
        for asset, share in sides if len(place) else ():
            add_at(diagonal, 1, asset, columns(gamma.flatten(1), place) * share.to(gamma))
        return diagonal

    @cached_property
    def _unpaired(self) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
        pairs = sorted((i, j) for i, j in set(self._task.conditions) - set(self._task.targets) if i != j)
        return self._cross_regressions(*torch.tensor(pairs, dtype=torch.long).reshape(-1, 2).T)

    def _floor(self, now: Situation) -> Values:
        """ε: `hedge.damping` times the cash gamma that each option would have at the money."""
        left = (self._maturity - now.time).clamp(min=1e-12)
        share = self._task.settings.damping / (2 * math.pi * self._variance * left).sqrt()
        return now.options.spot * share.to(now.options.spot)

    def _in_blocks(self, now: Situation, numbers: int) -> list[Situation]:
        """`now`, split by paths, for a solve that needs so many `numbers` on each path."""
        size = max(1, _BLOCK_NUMBERS // max(numbers, 1))
        return [now.part(slice(n, n + size)) for n in range(0, len(now.states), size)]


class NoOptions(Solve):
    order = 1
    well_conditioned = True

    def __call__(self, now: Situation, period: float) -> Values:
        return torch.zeros_like(now.options.price)


def cash_units(states: Float[Tensor, "path factor"], assets: int) -> Float[Tensor, "path factor"]:
    """What turns a derivative into a cash one: the spot for an asset, and 1 for any other factor."""
    return torch.nn.functional.pad(states[:, :assets], (0, states.shape[1] - assets), value=1.0)


def in_cash(greeks: PathGreeks, states: Float[Tensor, "path factor"], assets: int) -> PathGreeks:
    units = cash_units(states, assets)
    return PathGreeks(greeks.price, greeks.delta * units, greeks.gamma * units[:, :, None] * units[:, None])


def widened(greeks: PathGreeks, factors: Sequence[int], states: Float[Tensor, "path factor"]) -> PathGreeks:
    """A trade's Greeks in its own `factors`, with zeros for the market's other factors."""
    index, wide = torch.tensor(factors, device=states.device), PathGreeks.zeros(states, 2)
    wide.delta[:, index], wide.gamma[:, index[:, None], index] = greeks.delta, greeks.gamma
    return PathGreeks(greeks.price, wide.delta, wide.gamma)
