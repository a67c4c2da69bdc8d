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

from osmhedge import kernels
from osmhedge.numerics.greeks import PathGreeks

_MOST_DRIFT = 1.0
"""The largest |m| for which the tables hold."""
STEEPNESS = math.sqrt(2 / math.pi)
"""On the boundary (W - G) / c is -1/2, and it rises this fast for each deviation of the step."""
NEAR = 0.3
"""A point counts as on the boundary where that ratio is this close to -1/2."""


@dataclass(frozen=True)
class ExercisePremium:
    """One date's terms. The carry is G(x) - exp(-interest) · G(x + shift), in the coordinates x."""

    years: float
    interest: float
    drift: float
    """m, by which the boundary recedes in a step, in its deviations."""
    shift: Float[Tensor, " coordinate"]

    def tensor(self) -> Tensor:
        return torch.cat([self.shift.new_tensor([self.years, self.interest, self.drift]), self.shift])

    @classmethod
    def from_tensor(cls, tensor: Tensor) -> "ExercisePremium":
        years, interest, drift = tensor[:3].tolist()
        return cls(years, interest, drift, tensor[3:])

    def stretched(self, factor: float) -> "ExercisePremium":
        """The premium of a step that is `factor` times as long."""
        drift = min(max(self.drift * factor**0.5, -_MOST_DRIFT), _MOST_DRIFT)
        return ExercisePremium(self.years * factor, self.interest * factor, drift, self.shift * factor)

    def carry(self, forward: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        return forward(points) - math.exp(-self.interest) * forward(points + self.shift.to(points))

    def price(self, time_value: Tensor, carry: Tensor) -> Tensor:
        """c · P, given W - G and c. Autograd may differentiate it once."""
        table = _table(round(self.drift, 4)).to(time_value)
        return looked_up(table[None, :3], time_value[None], carry[None])[0]

    def greeks(
        self, time_value: PathGreeks, carry: PathGreeks, variance: Callable[[Tensor], Tensor]
    ) -> PathGreeks:
        """c · P with its Greeks, given W - G and c. `variance` turns slopes into a yearly variance."""
        ratio, (start, level, chord, slope, bend, steepness) = self._look_up(time_value.price, carry.price)
        applies = (carry.price > 0).to(ratio)
        level = (level + chord * (ratio - start)) * applies
        slope = (slope + bend * (ratio - start)) * applies
        greeks = time_value.scaled(slope) + carry.scaled(level - ratio * slope)
        if greeks.gamma.shape[1]:
            normal = time_value.delta - ratio[:, None] * carry.delta
            # Where the carry is less than the network's error, the ratio is steeper than theory allows.
            cost = carry.price.clamp(min=1e-100)
            cost = cost.maximum(variance(normal) * self.years / (2 * cost * steepness**2))
            greeks.gamma.addcmul_(
                (applies * bend / cost)[:, None, None] * normal[:, :, None], normal[:, None, :]
            )
        return PathGreeks(carry.price * level, greeks.delta, greeks.gamma)

    def _look_up(self, time_value: Tensor, carry: Tensor) -> tuple[Tensor, Tensor]:
        table = _table(round(self.drift, 4)).to(time_value)
        ratio = (time_value / torch.where(carry > 1e-12, carry, 1e-12)).clamp(table[0, 0], table[0, -1])
        return ratio, table[:, (torch.searchsorted(table[0], ratio.detach(), right=True) - 1).clamp(min=0)]


def boundary_drift(drifts: Tensor, distances: Tensor, forwards: Tensor, carries: Tensor) -> Tensor:
    """m, as the mean over the last axis of its estimates at points near the boundary. It keeps that axis.

    `distances` are (W - G) / c + 1/2. Of two boundaries, that with the larger carry counts more.
    """
    weights = (1 - (distances / NEAR).square()).relu() * (forwards > 0) * (carries > 1e-9)
    weights = weights * (carries / carries.mul(weights > 0).amax(-1, keepdim=True).clamp(min=1e-9)) ** 2
    total = (weights * drifts.nan_to_num(0).clamp(-_MOST_DRIFT, _MOST_DRIFT)).sum(-1, keepdim=True)
    return (total / (weights.sum(-1, keepdim=True) + math.ulp(1.0))).round(decimals=4)


def looked_up(tables: Float[Tensor, "row 3 node"], time_value: Tensor, carry: Tensor) -> Tensor:
    """c · P for each row of paths, from that row's `price_tables`."""
    is_plain = time_value.dtype == torch.float64 and not (time_value.requires_grad or carry.requires_grad)
    if is_plain and kernels.applies(time_value, time_value.numel()):
        from osmhedge.kernels.units import premiums

        prices = time_value.new_empty(time_value.shape)
        premiums(*(x.contiguous().numpy() for x in (tables, time_value, carry, prices)))
        return prices
    ratios, levels, chords = tables.unbind(1)
    ratio = (time_value / carry.clamp(min=1e-12)).clamp(ratios[:, :1], ratios[:, -1:])
    cells = torch.searchsorted(ratios[:, 1:].contiguous(), ratio.detach(), right=True)
    return carry.relu() * torch.addcmul(
        (levels - chords * ratios).gather(1, cells), chords.gather(1, cells), ratio
    )


def price_tables(m: Float[Tensor, "row 1"]) -> Float[Tensor, "row 3 node"]:
    return _tables(m)[:, :3].contiguous()


@lru_cache(maxsize=1024)
def _table(m: float) -> Float[Tensor, "6 node"]:
    return _tables(torch.tensor([[m]], dtype=torch.float64))[0]


def _tables(m: Tensor) -> Float[Tensor, "row 6 node"]:
    """D = (W - G) / c, P, its chords, its first two derivatives in D, and dD/dz."""
    m, cdf = m.where(m.abs() >= 1e-5, 1e-5), torch.special.ndtr
    z = 7 * torch.linspace(0, 1, 768, dtype=m.dtype, device=m.device) ** 1.5
    decay, above, zero = (-2 * m * z).exp(), cdf(-z - m), torch.zeros_like(m)
    first = (above - decay * cdf(m - z)) / m
    second = 2 * (above - m * first)
    pieces = z.diff() * (first[:, 1:] + first[:, :-1]) / 2 - z.diff() ** 2 * second.diff() / 12
    level = torch.cat([-pieces.flip(1).cumsum(1).flip(1), zero], 1)
    rise = -(-2 * m * z).expm1() / m
    ratio, steepness = (z - rise / 2) / m - level, rise - first
    bend = (second * steepness - first * (2 * decay - second)) / steepness**3
    chords = torch.cat([level.diff() / ratio.diff(), zero], 1)
    return torch.stack([ratio, level, chords, first / steepness, bend, steepness], 1)
