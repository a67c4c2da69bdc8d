"""Where a date's hidden units start: from other dates' networks, or anew where the fit is worst."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from osmhedge.expectation.precedent import Earlier
from osmhedge.expectation.problem import Problem
from osmhedge.inputs import dates
from osmhedge.networks.features.blocks import feature_values
from osmhedge.networks.network import Network
from osmhedge.numerics import draws
from osmhedge.pricing.record import Tensors
from osmhedge.training.general import regression
from osmhedge.training.general.regression import Fit, Hidden, Rows
from osmhedge.training.schedule import FitDate

_STEEPNESS_IN_1D, _STEEPNESS = 1.5, 1.3
"""The sharpest new unit, over a kink that is blurred until the next event. A blunter one would miss it."""


class Origins(NamedTuple):
    """The results from which a date's fit may start. They are empty or None where there are none."""

    parent: Tensors
    analogue: Tensors
    earlier: Earlier | None


def inherited_units(
    problem: Problem,
    date: FitDate,
    is_watched: bool,
    rows: Rows,
    points: Tensor,
    origins: Origins,
) -> Hidden:
    """Transfer learning: an earlier day's units, or those of the date's parent and analogue, carried here."""
    parent, analogue, earlier = origins
    space, terms, left, units = (
        problem.space,
        problem.terms,
        problem.space.clock.integral,
        [rows.features[:0]],
    )

    def carry(tensors: Mapping[str, Tensor], ahead: Tensor, blur: float) -> None:
        """Take a network's units at the points `ahead`, in this date's features, blurred for this long."""
        network = Network.from_tensors(tensors).to(points)
        inputs = (feature_values(network.blocks, ahead) - network.centre) @ network.hidden[
            :, :-1
        ].T + network.hidden[:, -1]
        basis = rows.features * rows.weight[:, None].square()
        gram = basis.T @ rows.features
        gram.diagonal().add_(1e-9)
        hidden = torch.linalg.solve(gram, basis.T @ inputs).T
        # Where the vol varies, a unit may be sharp because it lies where the vol is low.
        share = space.is_exact * blur / left(date.time, date.kink)
        variance = (1 + share * regression.sharpness(rows, hidden).square()).clamp(
            min=1 / (1 - min(share, 0))
        )
        units.append(regression.blunt(rows, hidden / variance.sqrt()[:, None]))

    if earlier is not None and problem.precedent is not None:
        blur = (
            0.0 if is_watched or terms.american else left(date.time, date.kink) * (1 - earlier.variance_left)
        )
        carry(earlier.tensors, problem.precedent.points(problem.product, points), blur)
        return units[-1]
    if date.parent is not None:
        # An American's boundary neither drifts nor blurs, and nor does a barrier.
        if is_watched or (terms.american and not dates.contains(terms.kinks, date.source)):
            carry(parent, points, 0.0)
        else:
            carry(parent, space.carried(points, date.time, date.parent)[0], left(date.time, date.parent))
    if date.analogue is not None:
        sooner = left(date.analogue, dates.within(terms.events, date.analogue, terms.maturity)[0])
        carry(analogue, points, 0.0 if is_watched else left(date.time, date.kink) - sooner)
    return torch.cat(units)


def new_units(fit: Fit, whitening: Tensor, count: int, is_1d: bool, generator: torch.Generator) -> Hidden:
    """Each unit bends at a badly fitted point, along a feature or an old unit, at a random sharpness."""
    rows, normalize = fit.rows, torch.nn.functional.normalize
    errors = fit.residual[:, : 2 * len(rows.features)].unflatten(1, (2, -1)).square().sum((0, 1))
    chosen = draws.choose(errors, count, generator)
    known = torch.cat([torch.linalg.pinv(whitening).T, fit.hidden[:, :-1]])
    facing = known[torch.randint(len(known), (count,), generator=generator).to(known.device)]
    noise = torch.randn(count, facing.shape[1] + 1, generator=generator).to(facing)
    # Each is turned a little, except in one coordinate, whose features differ by orders of magnitude.
    facing = normalize(
        normalize(facing) + (not is_1d) * noise[:, 1:] * (1.5 * noise[:, :1] - 3).exp().clamp(max=1)
    )
    units = torch.cat([facing, -(facing * rows.features[chosen, :-1]).sum(1, keepdim=True)], 1)
    share = torch.rand(count, generator=generator).to(units)
    if is_1d:
        steepest = rows.blur / (rows.moved[chosen] * units).sum(1).abs().clamp(min=1e-12)
        steepness = _STEEPNESS_IN_1D * steepest * (min(rows.sharpest, 1) / 3) ** share**2
    else:
        steepness = _STEEPNESS * (30 / regression.sharpness(rows, 30 * units)).clamp(1, 1e5) ** share.sqrt()
    return regression.blunt(rows, units * steepness[:, None])
