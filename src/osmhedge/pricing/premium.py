"""What an American's right to exercise between two dates is worth.

Let W be the value of waiting for the next date, Δ later, G the payoff without its floor, and c what holding
G for that long costs in interest and dividends. The holder is paid that carry for the time spent in the
exercise region. For a state z deviations from a boundary that is flat on the scale of one step, and which
recedes by m deviations in it, that is c · P(z), with P(z) = ∫₀¹ Φ(-(z + m u) / √u) du. Smooth pasting gives
the time value, W + c P - G = c (z / m - (1 - exp(-2 m z)) / (2 m²)). So (W - G) / c determines z, and the
premium. The value then meets the payoff with the same delta, and gamma jumps there as it should.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.numerics.quote import Quote


@dataclass(frozen=True)
class Premium:
    """One date's. The carry is G(x) - exp(-interest) · G(x + shift), in a chart's coordinates."""

    years: float
    interest: float
    drift: float
    """m"""
    shift: Float[Tensor, " coordinate"]

    def tensor(self) -> Tensor:
        return torch.cat([self.shift.new_tensor([self.years, self.interest, self.drift]), self.shift])

    @classmethod
    def from_tensor(cls, tensor: Tensor) -> "Premium":
        years, interest, drift = tensor[:3].tolist()
        return cls(years, interest, drift, tensor[3:])

    def stretched(self, factor: float) -> "Premium":
        """For a step that is `factor` times as long."""
        return Premium(
            self.years * factor, self.interest * factor, self.drift * factor**0.5, self.shift * factor
        )

    def carry(self, forward: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        return forward(points) - math.exp(-self.interest) * forward(points + self.shift.to(points))

    def price(self, time_value: Tensor, carry: Tensor) -> Tensor:
        """c · P, given W - G and c. Autograd may differentiate it once."""
        ratio, (start, level, slope, *_) = self._look_up(time_value, carry)
        return carry.relu() * (level + slope * (ratio - start))

    def quote(self, time_value: Quote, carry: Quote, variance: Callable[[Tensor], Tensor]) -> Quote:
        """`variance` gives that of a year's change of a function, from its gradient."""
        ratio, (start, level, chord, slope, bend, steepness) = self._look_up(time_value.price, carry.price)
        applies = (carry.price > 0).to(ratio)
        level = (level + chord * (ratio - start)) * applies
        slope = (slope + bend * (ratio - start)) * applies
        quote = time_value.scaled(slope) + carry.scaled(level - ratio * slope)
        if quote.gamma.shape[1]:
            normal = time_value.delta - ratio[:, None] * carry.delta
            # Where the carry is less than the network's error, the ratio is steeper than theory allows.
            cost = carry.price.clamp(min=1e-100)
            cost = cost.maximum(variance(normal) * self.years / (2 * cost * steepness**2))
            quote.gamma.addcmul_(
                (applies * bend / cost)[:, None, None] * normal[:, :, None], normal[:, None, :]
            )
        return Quote(carry.price * level, quote.delta, quote.gamma)

    def _look_up(self, time_value: Tensor, carry: Tensor) -> tuple[Tensor, Tensor]:
        table = _table(round(self.drift, 4)).to(time_value)
        ratio = (time_value / torch.where(carry > 1e-12, carry, 1e-12)).clamp(table[0, 0], table[0, -1])
        return ratio, table[:, (torch.searchsorted(table[0], ratio.detach(), right=True) - 1).clamp(min=0)]


@lru_cache(maxsize=1024)
def _table(m: float) -> Float[Tensor, "6 node"]:
    """Rows of D = (W - G) / c, P, its chords, its first two derivatives in D, and dD/dz."""
    m, cdf = m or 1e-5, torch.special.ndtr
    z = 7 * torch.linspace(0, 1, 768, dtype=torch.float64) ** 1.5
    decay = (-2 * m * z).exp()
    first = (cdf(-z - m) - decay * cdf(m - z)) / m
    second = 2 * (cdf(-z - m) - m * first)
    pieces = z.diff() * (first[1:] + first[:-1]) / 2 - z.diff() ** 2 * second.diff() / 12
    level = torch.cat([-pieces.flip(0).cumsum(0).flip(0), z[:1]])
    rise = -(-2 * m * z).expm1() / m
    ratio, steepness = (z - rise / 2) / m - level, rise - first
    bend = (second * steepness - first * (2 * decay - second)) / steepness**3
    chords = torch.cat([level.diff() / ratio.diff(), z[:1]])
    return torch.stack([ratio, level, chords, first / steepness, bend, steepness])
