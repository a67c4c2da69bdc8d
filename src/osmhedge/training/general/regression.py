"""The OSM losses as one least-squares problem, whose output layer is solved exactly for each hidden layer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge import kernels
from osmhedge.networks.features.soft import activations, normal
from osmhedge.training.optimizers import Linearised

Hidden = Float[Tensor, "unit feature"]
Targets = Float[Tensor, "output row"]

_SHARPEST, _SHARPEST_WITH_GATES = 5, 3
"""How much sharper a unit may be than a kink that is blurred until the next exercise date.

Gates have the shape of a jump, and beside them a sharp unit would only fit the labels' noise.
"""
_GATED_RIDGE = 30.0
"""The ridge on a gated term, over that on a unit.

Gates overlap. With less, their weights grow large and cancel, and rounding then decides where a fit ends.
"""
_LAST_RIDGE = 0.01
"""The share of the ridge that is left in the last solve for the output layer, if there are gates."""
_SAMPLED = 1024
"""A unit's sharpness is measured at this many points."""
_OFFSET_COST = 0.02
"""A feature's offset must earn its change: a whole unit of it has to explain this share of the loss."""
_DOUBLE_PRECISION_WEIGHTS = 100
"""Hidden layers up to this size take their Gauss-Newton matrix in float64."""


@dataclass(frozen=True)
class Rows:
    """A date's regression, in whitened features that end with a column for the constant.

    There is a price row and a slope row for every point, and a curvature row for the first few.
    """

    jets: Float[Tensor, "4 feature path"]
    """The features, and their derivatives: along each point's direction, along its move, and along both."""
    weight: Float[Tensor, " path"]
    """The weight of the price rows. The other rows carry theirs in the direction."""
    emphasis: Float[Tensor, " curved"]
    """A further weight of the curvature rows."""
    blur: float
    """A move's length, over that of the move up to the next exercise date."""
    sharpest: float
    """The length of the move up to the next exercise date, over that of a direction."""
    ridge: float
    """The penalty on the squares of the output weights."""
    gated: Float[Tensor, "4 term path"]
    """Any gates, and then their products with the features, with derivatives as in `jets`."""

    @property
    def features(self) -> Float[Tensor, "path feature"]:
        return self.jets[0].T

    @property
    def moved(self) -> Float[Tensor, "path feature"]:
        return self.jets[2].T

    @cached_property
    def direct(self) -> Float[Tensor, "term row"]:
        """What each feature itself, and then each gated term, contributes to each row."""
        values, along, _, across = torch.cat([self.jets, self.gated], 1) if self.gated.numel() else self.jets
        return torch.cat([values * self.weight, along, across[:, : len(self.emphasis)] * self.emphasis], 1)

    @cached_property
    def direct_gram(self) -> Float[Tensor, "term term"]:
        return _gram(self.direct)


@dataclass(frozen=True)
class Fit:
    """A hidden layer with the best output layer for it, which has a row for each set of targets."""

    rows: Rows
    hidden: Hidden
    output: Float[Tensor, "output column"]
    design: Float[Tensor, "column row"]
    residual: Float[Tensor, "output row"]
    loss: float


def _design(rows: Rows, hidden: Hidden) -> Float[Tensor, "column row"]:
    """What each unit, and then each direct term, contributes to each row."""
    units, curved = hidden @ rows.jets, len(rows.emphasis)
    design = hidden.new_empty(len(hidden) + len(rows.direct), rows.direct.shape[1])
    design[len(hidden) :] = rows.direct
    if kernels.applies(units, len(rows.weight)):
        from osmhedge.kernels.units import design as fill

        fill(units.numpy(), rows.weight.numpy(), rows.emphasis.numpy(), design[: len(hidden)].numpy())
        return design
    values, slopes, densities = activations(units[0])
    _, tangent, shift, bent = units[:, :, :curved]
    curvature = densities[:, :curved] * tangent * shift + slopes[:, :curved] * bent
    design[: len(hidden)] = torch.cat([values * rows.weight, slopes * units[1], curvature * rows.emphasis], 1)
    return design


def _penalty(rows: Rows, hidden: Hidden) -> Tensor:
    """The ridge on each output weight, which for a unit acts on its slope."""
    steepness = hidden[:, :-1].square().sum(1) + 1
    features, gated = (
        hidden.new_full((hidden.shape[1],), 1e-2),
        hidden.new_full((rows.gated.shape[1],), _GATED_RIDGE),
    )
    return rows.ridge * torch.cat([steepness, features, gated])


def _normal_equations(rows: Rows, hidden: Hidden, targets: Targets) -> tuple[Tensor, Tensor, Tensor]:
    design, count = _design(rows, hidden), targets.shape[1]
    mixed = design[: len(hidden)] @ rows.direct.T
    of_units = torch.cat([_gram(design[: len(hidden)]), mixed], 1)
    gram = torch.cat([of_units, torch.cat([mixed.T, rows.direct_gram], 1)]) / count
    gram.diagonal().mul_(1 + 1e-13).add_(_penalty(rows, hidden))
    return design, gram, design @ targets.T / count


def solve_output(rows: Rows, hidden: Hidden, targets: Targets) -> Fit:
    """The output layer by ridge least squares."""
    design, gram, moments = _normal_equations(rows, hidden, targets)
    output = torch.linalg.solve_ex(gram, moments).result.T
    residual = output @ design - targets
    loss = residual.square().mean() + _penalty(rows, hidden) @ output.square().mean(0)
    return Fit(rows, hidden, output, design, residual, float(loss))


def polished(fit: Fit, targets: Targets) -> Fit:
    """The output layer with little ridge. The ridge steadies the hidden layer's steps, but blunts gamma."""
    if not fit.rows.gated.numel():
        return fit
    return solve_output(replace(fit.rows, ridge=_LAST_RIDGE * fit.rows.ridge), fit.hidden, targets)


def sharpness(rows: Rows, hidden: Hidden) -> Float[Tensor, " unit"]:
    """How much each unit's input moves up to the next exercise date, where the unit bends."""
    inputs, change = hidden @ rows.jets[::2, :, :_SAMPLED]
    nearness, change = (1 + inputs.square_()).square_().reciprocal_(), change.square_()
    return ((nearness * change).sum(1) / nearness.sum(1)).sqrt() / rows.blur


def blunt(rows: Rows, hidden: Hidden) -> Hidden:
    """Widen units that are sharper than the value can be: they would hide spikes of gamma between points."""
    most = _SHARPEST_WITH_GATES if rows.gated.numel() else _SHARPEST
    return hidden * (most / sharpness(rows, hidden)).clamp(max=1)[:, None]


def select(rows: Rows, candidates: Tensor, targets: Targets, width: int) -> Tensor:
    """The best `width` of the candidate units, by dropping the least useful one at a time."""
    _, gram, moments = _normal_equations(rows, candidates, targets)
    scale = gram.diagonal().rsqrt()
    gram = gram * scale * scale[:, None]
    gram.diagonal().add_(1e-11)
    inverse = torch.linalg.inv_ex(gram).inverse
    output = inverse @ (moments * scale[:, None])
    barred = torch.zeros_like(scale)
    barred[len(candidates) :] = torch.inf
    for _ in range(len(candidates) - width):  # The unit's position stays a tensor, so a GPU need not wait.
        uses = output.square().sum(1) / inverse.diagonal().abs().clamp(min=1e-30) + barred
        row = inverse.index_select(0, worst := uses.argmin(0, keepdim=True))[0]
        column = row / row.index_select(0, worst)
        output = torch.addr(output, column, output.index_select(0, worst)[0], alpha=-1)
        inverse = torch.addr(inverse, column, row, alpha=-1)
        barred.index_fill_(0, worst, torch.inf)
    return candidates[barred[: len(candidates)].argsort(stable=True)[:width]]


def jacobian(fit: Fit, out: Float[Tensor, "unit feature row"]) -> None:
    """The rows' derivatives in the hidden layer, for output weights of 1, in the precision of `out`."""
    rows, hidden, curved = fit.rows, fit.hidden, len(fit.rows.emphasis)
    jets, weight, emphasis = (x.to(out) for x in (rows.jets, rows.weight, rows.emphasis))
    units = hidden.to(out) @ jets
    if kernels.applies(units, len(weight)):
        from osmhedge.kernels.units import jacobian as fill

        fill(*(x.numpy() for x in (units, jets, weight, emphasis, out)))
        return
    slopes, densities = normal(units[0])
    price, slope, curvature = out.split([len(weight), len(weight), curved], 2)
    torch.mul((slopes * weight)[:, None], jets[0], out=price)
    torch.mul((densities * units[1])[:, None], jets[0], out=slope)
    slope.addcmul_(slopes[:, None], jets[1])
    (inputs, tangent, shift, bent), densities = units[:, :, :curved], densities[:, :curved]
    factors = [densities * (bent - inputs * tangent * shift), densities * shift, densities * tangent]
    factors.append(slopes[:, :curved])
    curvature.copy_(torch.einsum("jkn,jfn->kfn", torch.stack(factors) * emphasis, jets[:, :, :curved]))


def _gram(matrix: Tensor) -> Tensor:
    """matrix matrixᵀ. NumPy sees that it is symmetric, and does half the work."""
    if not kernels.applies(matrix):
        return matrix @ matrix.T
    array = matrix.numpy()
    return torch.from_numpy(array @ array.T)


def _gram_and_gradient(fit: Fit, offsets: Tensor | None, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The Gauss-Newton matrix and the gradient: in any offsets, the hidden layer, and each output's weights.

    The outputs' derivatives in the hidden layer differ only by their weights, so one product serves all.
    """
    (outputs, columns), length, weights = fit.output.shape, fit.residual.shape[1], fit.hidden.numel()
    first = 0 if offsets is None else offsets.shape[1]
    derivatives = fit.residual.new_empty(outputs * first + weights + columns, length, dtype=dtype)
    of_offsets, hidden, design = derivatives.split([outputs * first, weights, columns])
    jacobian(fit, hidden.unflatten(0, fit.hidden.shape))
    design.copy_(fit.design)
    if offsets is not None:
        of_offsets.copy_(offsets.flatten(0, 1))
    products, pulls = _gram(derivatives).double(), (fit.residual.to(derivatives) @ derivatives.T).double()
    count, places = first + weights, torch.arange(len(derivatives), device=derivatives.device)
    size = count + outputs * columns
    gram, gradient = products.new_zeros(size, size), products.new_zeros(size)
    for k, heights in enumerate(fit.output[:, : len(fit.hidden)]):
        used = torch.cat([places[k * first : (k + 1) * first], places[outputs * first :]])
        scale = torch.nn.functional.pad(
            heights.repeat_interleave(fit.hidden.shape[1]), (first, columns), value=1
        )
        part = (products if outputs == 1 or not first else products[used][:, used]) * scale * scale[:, None]
        last = slice(count + k * columns, count + (k + 1) * columns)
        gram[:count, :count] += part[:count, :count]
        gram[last, :count], gram[last, last] = part[count:, :count], part[count:, count:]
        gram[:count, last] = part[:count, count:]
        gradient[:count] += (pulls[k, used] * scale)[:count]  # The output layer is at its optimum.
    return gram / fit.residual.numel(), gradient / fit.residual.numel()


def linearised(fit: Fit, parameters: Sequence[Tensor], offsets: Tensor | None = None) -> Linearised:
    """The loss to second order in `parameters`: any offsets, the hidden layer and the output layer.

    `offsets` has the (output, offset, row) derivatives of the rows in the features' offsets.
    """
    is_small = offsets is None and fit.hidden.numel() <= _DOUBLE_PRECISION_WEIGHTS
    first, outputs = 0 if offsets is None else offsets.shape[1], len(fit.output)
    gram, gradient = _gram_and_gradient(fit, offsets, torch.float64 if is_small else torch.float32)
    count, diagonal = first + fit.hidden.numel(), gram.diagonal()
    scale = torch.zeros_like(diagonal)
    scale[:count] = diagonal[:count] + 0.05 * diagonal[first:count].median() + 1e-30
    floor = diagonal * (1e-12 if is_small else 1e-6)
    floor[count:] += _penalty(fit.rows, fit.hidden).repeat(outputs) / outputs
    floor[:first] += _OFFSET_COST * fit.loss
    return Linearised(parameters, fit.loss, gradient, gram, floor, scale)
