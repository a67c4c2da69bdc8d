"""Where a date's training points and hidden units go. Both vary smoothly with the trade."""

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.expectation.index_moves import GaussianMoves
from osmhedge.expectation.one_index import IndexSteps, ramp
from osmhedge.networks.features.soft import normal
from osmhedge.networks.one_index import ByPoint, Column, Units

_SHARES = {"later units": 0.6, "kinks": 0.3, "everywhere": 0.1}
"""The shares of the points that lie round each of these."""
_AROUND = 2.5
"""Points spread this many deviations of the step round a kink."""
_MOST_UNITS_A_POINT = 0.6
_CLOSEST = 0.5
"""The least distance of two units, in deviations of the step: no value is sharper than the step leaves it."""
_OVERLAP = 1.0
"""A unit's width over its distance from the next."""
_WIDEST = 0.4
"""The most width of a unit, as a share of its level. A wider one would still bend at a level of zero."""
_FLAT = 1e-7
"""The share of gamma's peak that counts as none."""


def training_points(steps: IndexSteps, kinks: Tensor, low: Column, high: Column, count: int) -> ByPoint:
    """The points are quantiles of a mixture: round the later network's units, round its kinks, and even."""
    levels, widths = steps.later.knots
    is_used, is_kink = steps.later.weights != 0, ~kinks.isnan()
    centres = torch.cat([steps.undropped(levels).log(), kinks.nan_to_num(0)], 1) - steps.moves.mean
    widths = torch.cat([widths * levels / (levels + steps.cash), torch.zeros_like(kinks)], 1)
    widths = widths.hypot(_AROUND * steps.moves.deviations(centres))
    shares = [
        _SHARES[name] * flags.to(low) / flags.sum(1, keepdim=True).clamp(min=1)
        for name, flags in (("later units", is_used), ("kinks", is_kink))
    ]
    units, around = levels.shape[1], 6 * ramp(13, low) - 3
    # Units gather at the strike and at each exercise boundary, and every such cluster has two tails.
    gaps = centres[:, :units].diff().topk(2).indices
    inner = torch.cat([gaps, gaps + 1], 1)
    outwards = around[..., 7:] * low.new_tensor([1, 1, -1, -1])[:, None]
    trials = [
        centres[:, :units],
        (centres.gather(1, inner)[:, :, None] + widths.gather(1, inner)[:, :, None] * outwards).flatten(1),
        (centres[:, [0, units - 1], None] + widths[:, [0, units - 1], None] * around).flatten(1),
        (centres[:, units:, None] + widths[:, units:, None] * around).flatten(1),
        torch.lerp(low, high, ramp(16, low)),
    ]
    places = torch.cat(trials, 1).clamp(low, high).sort().values
    below = normal((places[:, None] - centres[:, :, None]) / widths[:, :, None])[0]
    mass = (torch.cat(shares, 1)[:, None] @ below)[:, 0] + _SHARES["everywhere"] * places / (high - low)
    return _quantiles(places, mass, ramp(count, low))


def hidden_units(
    points: ByPoint, bends: ByPoint, moves: GaussianMoves, width: int
) -> tuple[Units, Units, ByPoint]:
    """Each unit's point and width, and the units' spacing at each of `points`.

    `bends` are gamma's labels. The units' density follows the rate at which gamma turns, times the fourth
    root of its size, which evens out the error.
    """
    gaps, sizes = points.diff(), bends.abs()
    turns = (bends.diff() / gaps).diff().abs() * 2 / (gaps[:, 1:] + gaps[:, :-1])
    least = _FLAT * sizes.amax(1, keepdim=True) + 1e-9
    lesser, usual = sizes[:, 1:].minimum(sizes[:, :-1]), _smoothed(sizes, 3)
    density = (_smoothed(turns, 4) + usual / _WIDEST**2).sqrt() * (usual + least).pow(-0.25)
    counts = density * gaps * (lesser / (lesser + least) + 1e-9) + 1e-12
    most = (gaps / (_CLOSEST * moves.deviations(points[:, 1:]))).clamp(max=_MOST_UNITS_A_POINT)
    for _ in range(2):
        counts = (counts * (width / counts.sum(1, keepdim=True))).minimum(most)
    counts = counts * (width / counts.sum(1, keepdim=True))
    mass = torch.nn.functional.pad(counts.cumsum(1), (1, 0))
    edges = _quantiles(points, mass, 1e-3 + (1 - 2e-3) * ramp(2 * width + 1, points))
    knots = edges[:, 1::2]
    # Beside a stretch with no units, the nearer edge is the better guide.
    left, right = knots - edges[:, :-1:2], edges[:, 2::2] - knots
    spacings = (left + right).minimum(3 * left.minimum(right))
    narrowest = _CLOSEST * moves.deviations(knots).clamp(max=_WIDEST) / 2
    widths = (_OVERLAP * spacings).clamp(max=_WIDEST).maximum(narrowest)
    spacings = torch.nn.functional.pad(gaps / counts, (1, 1), value=_WIDEST).clamp(max=_WIDEST)
    return knots, widths, spacings[:, 1:].minimum(spacings[:, :-1])


def _smoothed(values: Tensor, margin: int) -> Tensor:
    """A moving mean over about two units. It has 2 · `margin` - 7 more entries than `values`."""
    padded = torch.cat([values[:, :1].expand(-1, margin), values, values[:, -1:].expand(-1, margin)], 1)
    return padded.unfold(1, 5, 1).mean(2).unfold(1, 4, 1).mean(2)


def _quantiles(places: Tensor, mass: Tensor, shares: Tensor) -> Float[Tensor, "row share"]:
    wanted = torch.lerp(mass[:, :1], mass[:, -1:], shares)
    right = torch.searchsorted(mass.contiguous(), wanted).clamp(1, mass.shape[1] - 1)
    below, above = mass.gather(1, right - 1), mass.gather(1, right)
    weight = ((wanted - below) / (above - below).clamp(min=1e-300)).clamp(0, 1)
    return places.gather(1, right - 1).lerp(places.gather(1, right), weight)
