"""Small shifts of a market's vols, rate and dividends, and what each does to its dynamics."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.inputs import dates
from osmhedge.inputs.assets import Underlying
from osmhedge.inputs.curves import shifted
from osmhedge.inputs.market import Market
from osmhedge.markets.model import MarketModel

SHIFT = 1e-5
RATE, DIVIDENDS, VOLS = range(3)
"""The positions of the first three shifts. A shift of each bucket of vols follows them."""
_MOST_BUCKETS = 24


def with_vols_shifted(market: Market, shift: float = SHIFT) -> Market:
    return _with_assets(market, [asset.shifted_vol(shift) for asset in market.assets])


class Shifts:
    """Each shift moves all assets at once. An asset's own factors then show what its own shift would do."""

    def __init__(self, model: MarketModel, horizon: float | None) -> None:
        """The vols are shifted by tenor up to `horizon`, if there is one."""
        self.model, self._known = model, dict[float, tuple[Tensor, Tensor, Tensor]]()
        self.buckets = [_buckets(asset, horizon) if horizon else [] for asset in model.market.assets]
        """Each asset's groups of tenors."""

    @cached_property
    def models(self) -> list[MarketModel]:
        return list(map(self.model.nudged, self.markets(SHIFT)))

    def markets(self, size: float) -> list[Market]:
        """The market after each shift of this size."""
        market = self.model.market
        paying = [x.model_copy(update={"dividend": shifted(x.dividend, size)}) for x in market.assets]
        markets = [
            market.model_copy(update={"rate": shifted(market.rate, size)}),
            _with_assets(market, paying),
            with_vols_shifted(market, size),
        ]
        for n in range(max(map(len, self.buckets))):
            pairs = zip(market.assets, self.buckets, strict=True)
            assets = [x.shifted_vol(size, buckets[n]) if buckets[n:] else x for x, buckets in pairs]
            markets.append(_with_assets(market, assets))
        return markets

    @cached_property
    def knots(self) -> Sequence[float]:
        """The times at which the dynamics, or a shift's effect, may jump."""
        tenors = (x.vol_tenors() for x in self.model.market.assets)
        return dates.merge([0.0], self.model.carry.rate.knots, self.model.carry.yields.knots, *tenors)

    @cached_property
    def is_lognormal(self) -> bool:
        return self.model.space().is_exact

    def at(self, t: float, states: Tensor) -> tuple[Tensor, Float[Tensor, "shift path factor"], Tensor]:
        """The vols; and for each shift, per unit of it, the change of those and of the drifts."""
        vols, drifts = self.model.volatility(t, states), self.model.drift(t, states)
        moved = [
            torch.stack([x.volatility(t, states) - vols, x.drift(t, states) - drifts]) for x in self.models
        ]
        changes = torch.stack(moved, 1) / SHIFT
        return vols, changes[0], changes[1]

    def at_the_start(self, t: float) -> tuple[Tensor, Tensor, Tensor]:
        """What `at` gives at today's state, on the CPU, for a model that is the same between knots."""
        if (knot := self.knots[bisect_left(self.knots, t) - 1]) not in self._known:
            self._known[knot] = self.at(knot, self.model.start[None])
        return self._known[knot]

    @cached_property
    def owners(self) -> Float[Tensor, "factor asset"]:
        """Which asset each factor belongs to."""
        assets = self.model.market.assets
        places = [*range(len(assets)), *(i for i, asset in enumerate(assets) for _ in asset.other_factors)]
        return torch.eye(len(assets), dtype=torch.float64)[places]


def _with_assets(market: Market, assets: Sequence[Underlying]) -> Market:
    return market.model_copy(update={"assets": tuple(assets)})


def _buckets(asset: Underlying, horizon: float) -> list[Sequence[float]]:
    tenors = asset.vol_tenors()
    tenors = tenors[: bisect_left(tenors, horizon - dates.TOLERANCE) + 1]
    size = max(1, math.ceil(len(tenors) / _MOST_BUCKETS))
    return [tenors[n : n + size] for n in range(0, len(tenors), size)]
