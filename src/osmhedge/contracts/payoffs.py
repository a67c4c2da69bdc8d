"""What a trade pays, as a function of its underlyings."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.contracts.survey import Survey, directions_of, survey
from osmhedge.inputs.book import Trade
from osmhedge.inputs.errors import InputError, listing
from osmhedge.numerics.greeks import PathGreeks

Spots = Float[Tensor, "path asset"]
PayoffFunction = Callable[[Tensor], Tensor]
"""A user's own payoff: spots (paths, underlyings) to amounts (paths,), in differentiable torch operations."""


class Payoff(ABC):
    """A function of `size` spots."""

    size: int
    non_negative: bool = True

    @abstractmethod
    def __call__(self, spots: Spots) -> Float[Tensor, " path"]: ...

    def greeks(self, states: Tensor, order: int) -> PathGreeks:
        """The payoff and its derivatives. Columns after the first `size` are factors that it ignores."""
        return PathGreeks.by_autograd(lambda x: self(x[:, : self.size]), states, order)

    def jumps(self, spots: Spots) -> bool:
        """Whether the payoff is discontinuous in the region that `spots` cover."""
        return False

    def directions(self, spots: Callable[[], Spots]) -> Float[Tensor, "direction asset"] | None:
        """The combinations of log-spots that the payoff depends on, if they are fewer than the spots."""
        return None

    def forward(self) -> "Option | None":
        """The payoff without its floor at 0, if its expected growth is that of the forwards."""
        return None

    def along_directions(self, spots: Sequence[float]) -> "Payoff | None":
        """The payoff as a function of moves along `directions` from `spots`, if that has a cheaper form."""
        return None

    def on_one_index(self, spots: Sequence[float]) -> tuple[float, float] | None:
        """a and b, if it is (a + b · exp(u))⁺ for the log-return u from `spots`, or that of a direction."""
        return None

    def examined(self, trade: str, spots: Callable[[], Spots]) -> "Payoff":
        """This payoff with what can be learned from trying it, or InputError if it cannot be used."""
        return self


@dataclass(frozen=True)
class Option(Payoff):
    """A call (`sign` 1) or a put (-1) on an index of the spots."""

    sign: float
    strike: float
    weights: tuple[float, ...]
    floor: bool = field(default=True, kw_only=True)
    """False for the forward, which pays the difference whatever its sign."""

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.weights)

    @abstractmethod
    def index(self, spots: Spots, weights: Tensor) -> Float[Tensor, " path"]: ...

    def __call__(self, spots: Spots) -> Tensor:
        return self.paid_on(self.of(spots))

    def of(self, states: Tensor) -> Float[Tensor, " path"]:
        """The index. Columns after the first `size` are factors that it ignores."""
        return self.index(states[:, : self.size], states.new_tensor(self.weights))

    @property
    def is_spread(self) -> bool:
        """Whether the index can be negative."""
        return False

    def paid_on(self, index: Tensor) -> Tensor:
        difference = self.sign * (index - self.strike)
        return difference.relu() if self.floor else difference

    def forward(self) -> "Option":
        return replace(self, floor=False)

    def on_one_index(self, spots: Sequence[float]) -> tuple[float, float] | None:
        level = self._level(spots)
        is_option = level is not None and self.floor and level * self.strike > 0
        return (-self.sign * self.strike, self.sign * level) if level and is_option else None

    def _level(self, spots: Sequence[float]) -> float | None:
        """The index today, if it is in proportion to exp(u)."""
        return self.weights[0] * spots[0] if self.size == 1 else None

    def greeks(self, states: Tensor, order: int) -> PathGreeks:
        # Most indices are piecewise linear, which spares a backward pass for each row of gamma.
        first = super().greeks(states, min(order, 1))
        if order < 2:
            return first
        return PathGreeks(first.price, first.delta, self._gamma(states, first.delta))

    def _gamma(self, states: Tensor, delta: Tensor) -> Tensor:
        return states.new_zeros(*states.shape, states.shape[1])


class Arithmetic(Option):
    """An option on Σ w S. A vanilla is the case of one asset."""

    def index(self, spots: Spots, weights: Tensor) -> Tensor:
        return spots @ weights

    @property
    def is_spread(self) -> bool:
        return min(self.weights) < 0


@dataclass(frozen=True)
class Geometric(Option):
    """An option on `scale` · Π S^w."""

    scale: float = 1.0

    def index(self, spots: Spots, weights: Tensor) -> Tensor:
        return (spots.log() @ weights + math.log(self.scale)).exp()

    def directions(self, spots: Callable[[], Spots]) -> Tensor | None:
        return torch.tensor([self.weights], dtype=torch.float64) if self.size > 1 else None

    def along_directions(self, spots: Sequence[float]) -> Payoff:
        level = self._product(spots)
        return Custom(1, lambda moves: self.paid_on(level * moves[:, 0].exp()), self.floor)

    def _level(self, spots: Sequence[float]) -> float | None:
        return self._product(spots) if self.size > 1 or self.weights[0] == 1 else None

    def _product(self, spots: Sequence[float]) -> float:
        return self.scale * math.exp(
            math.fsum(w * math.log(x) for w, x in zip(self.weights, spots, strict=True))
        )

    def _gamma(self, states: Tensor, delta: Tensor) -> Tensor:
        slope = torch.zeros_like(states)
        slope[:, : self.size] = states.new_tensor(self.weights) / states[:, : self.size]
        gamma = delta[:, :, None] * slope[:, None, :]
        gamma.diagonal(dim1=1, dim2=2)[:, : self.size] -= delta[:, : self.size] / states[:, : self.size]
        return gamma


class Extreme(Option):
    side: ClassVar[float]
    """1 for the largest w S, and -1 for the smallest."""

    def index(self, spots: Spots, weights: Tensor) -> Tensor:
        levels, is_largest = spots * weights, self.side > 0
        if levels.requires_grad:
            return (levels.max(1) if is_largest else levels.min(1)).values
        if levels.is_cpu and self.size <= 8:  # There a few columns are much faster in turn.
            return reduce(torch.maximum if is_largest else torch.minimum, levels.unbind(1))
        return levels.amax(1) if is_largest else levels.amin(1)


class Maximum(Extreme):
    side = 1.0


class Minimum(Extreme):
    side = -1.0


@dataclass(frozen=True)
class Corridor(Payoff):
    """Pays 1 if every spot lies in [lower, upper], once multiplied by any `scales`. None does not bind."""

    size: int
    lower: float | None
    upper: float | None
    scales: tuple[float, ...] | None = None

    def __call__(self, spots: Spots) -> Tensor:
        spots = _scaled(spots, self.scales)
        inside = torch.ones_like(spots[:, 0], dtype=torch.bool)
        if self.lower is not None:
            inside &= spots.amin(1) >= self.lower
        if self.upper is not None:
            inside &= spots.amax(1) <= self.upper
        return inside.to(spots.dtype)

    def jumps(self, spots: Spots) -> bool:
        return True


@dataclass(frozen=True)
class Custom(Payoff):
    """A user's function. Its jumps and its directions are measured."""

    size: int
    function: PayoffFunction
    non_negative: bool = False
    survey: Survey | None = field(default=None, compare=False, repr=False)

    def examined(self, trade: str, spots: Callable[[], Spots]) -> Payoff:
        sample = spots().clone().requires_grad_()
        subject = f"The payoff function of trade {trade!r}"
        try:
            with torch.enable_grad():
                paid = self.function(sample)
        except Exception as error:
            raise InputError(f"{subject} fails on spots of shape {tuple(sample.shape)}: {error!r}") from error
        if not isinstance(paid, Tensor) or paid.shape != sample.shape[:1]:
            found = f"shape {tuple(paid.shape)}" if isinstance(paid, Tensor) else type(paid).__name__
            raise InputError(f"{subject} returns {found}; expected a tensor of shape ({len(sample)},)")
        if not paid.isfinite().all():
            where = sample[~paid.isfinite()][0].tolist()
            raise InputError(f"{subject} is not finite at the spots {listing(where)}")
        if not paid.requires_grad and paid.double().std() > 0 and not self.jumps(sample.detach()):
            raise InputError(f"{subject} has no gradient; write it in torch operations, without detaching")
        surveyed = survey(self, sample.detach(), self.jumps(sample.detach()))
        return replace(self, non_negative=bool((paid >= 0).all()), survey=surveyed)

    def __call__(self, spots: Spots) -> Tensor:
        return self.function(spots.double()).to(spots.dtype)

    def jumps(self, spots: Spots) -> bool:
        # Halve many segments, keeping the half that changes more: only a jump survives.
        left, right = spots[: len(spots) // 2], spots[len(spots) // 2 :][: len(spots) // 2]
        for _ in range(30):
            middle = (left + right) / 2
            value = self(middle)
            go_left = ((value - self(left)).abs() > (value - self(right)).abs())[:, None]
            left, right = torch.where(go_left, left, middle), torch.where(go_left, middle, right)
        return bool((self(left) - self(right)).abs().max() > 1e-4 * self(spots).std())

    def directions(self, spots: Callable[[], Spots]) -> Tensor | None:
        return None if self.jumps(spots()) else directions_of(self, spots())


OPTIONS: dict[str, type[Option]] = {
    "vanilla": Arithmetic,
    "arithmetic": Arithmetic,
    "geometric": Geometric,
    "max": Maximum,
    "min": Minimum,
}


def payoff_of(trade: Trade, size: int, custom: Mapping[str, PayoffFunction] | None = None) -> Payoff:
    """The payoff of a validated trade that has `size` underlyings."""
    scales = trade.scales
    if trade.payoff == "corridor":
        return Corridor(size, trade.lower, trade.upper, scales)
    if trade.payoff in OPTIONS:
        assert trade.strike is not None
        default = 1.0 if trade.payoff in ("max", "min") else 1 / size
        weights = trade.weights or (default,) * size
        sign = 1.0 if trade.type == "call" else -1.0
        if scales and trade.payoff == "geometric":
            return Geometric(sign, trade.strike, weights, math.prod(map(math.pow, scales, weights)))
        if scales:
            weights = tuple(weight * scale for weight, scale in zip(weights, scales, strict=True))
        return OPTIONS[trade.payoff](sign, trade.strike, weights)
    if custom is None or trade.payoff not in custom:
        raise missing_function(trade)
    function = custom[trade.payoff]
    return Custom(size, partial(_of_scaled, function, scales) if scales else function)


def missing_function(trade: Trade) -> InputError:
    return InputError(
        f"Trade {trade.id!r} has the payoff {trade.payoff!r}, which is not built in. "
        f"Supply its function, payoffs={{{trade.payoff!r}: function}}, or import the module of its Product."
    )


def _scaled(spots: Tensor, scales: tuple[float, ...] | None) -> Tensor:
    return spots * spots.new_tensor(scales) if scales else spots


def _of_scaled(function: PayoffFunction, scales: tuple[float, ...], spots: Tensor) -> Tensor:
    return function(_scaled(spots, scales))
