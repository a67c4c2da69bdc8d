"""The OSM losses as one least-squares problem, solved by Gauss-Newton steps with variable projection."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.features.soft import activations

Hidden = Float[Tensor, "unit feature"]

_SHARPEST = 5
"""How much sharper a unit may be than a kink that is blurred until the next exercise date."""
_OFFSET_COST = 0.02
_DOUBLE_PRECISION_WEIGHTS = 100
"""Hidden layers up to this size take their Gauss-Newton matrix in float64."""


@dataclass(frozen=True)
class Rows:
    """A date's regression, in whitened features that end with a column for the constant.

    There is a price row and a slope row for every point, and a curvature row for the first few.
    """

    features: Float[Tensor, "path feature"]
    weight: Float[Tensor, " path"]
    """Of the price rows. The other rows carry theirs in `along` and `across`."""
    along: Float[Tensor, "path feature"]
    """The features' derivative along each point's direction."""
    moved: Float[Tensor, "path feature"]
    """Their derivative along each point's one-step move."""
    across: Float[Tensor, "curved feature"]
    """Their second derivative along both."""
    emphasis: Float[Tensor, " curved"]
    """A further weight of the curvature rows."""
    blur: float
    """A move's length, over that of the move up to the next exercise date."""
    sharpest: float
    """The length of the move up to the next exercise date, over that of a direction."""
    ridge: float


@dataclass(frozen=True)
class Fit:
    """A hidden layer with the best output layer for it."""

    rows: Rows
    hidden: Hidden
    output: Float[Tensor, " column"]
    design: Float[Tensor, "row column"]
    residual: Float[Tensor, " row"]
    loss: float


def _design(rows: Rows, hidden: Hidden) -> Tensor:
    """What each unit, and then each feature, contributes to each row."""
    paths, curved, width = len(rows.features), len(rows.across), len(hidden)
    units, slopes, densities = activations(rows.features @ hidden.T)
    along = rows.along @ hidden.T
    design = hidden.new_empty(2 * paths + curved, sum(hidden.shape))
    price, slope, curvature = design.split([paths, paths, curved])
    price[:, :width], price[:, width:] = (
        units.mul_(rows.weight[:, None]),
        rows.features * rows.weight[:, None],
    )
    slope[:, :width], slope[:, width:] = slopes * along, rows.along
    bent = densities[:curved] * along[:curved] * (rows.moved[:curved] @ hidden.T)
    curvature[:, :width], curvature[:, width:] = (
        bent.addcmul_(slopes[:curved], rows.across @ hidden.T),
        rows.across,
    )
    curvature.mul_(rows.emphasis[:, None])
    return design


def _penalty(rows: Rows, hidden: Hidden) -> Tensor:
    """The ridge on each output weight, which for a unit acts on its slope."""
    steepness = hidden[:, :-1].square().sum(1) + 1
    return rows.ridge * torch.cat([steepness, hidden.new_full((hidden.shape[1],), 1e-2)])


def _normal_equations(rows: Rows, hidden: Hidden, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    design = _design(rows, hidden)
    gram = design.T @ design / len(design)
    gram.diagonal().mul_(1 + 1e-13).add_(_penalty(rows, hidden))
    return design, gram, targets @ design / len(design)


def solve_output(rows: Rows, hidden: Hidden, targets: Tensor) -> Fit:
    """The output layer by ridge least squares."""
    design, gram, moments = _normal_equations(rows, hidden, targets)
    output = torch.linalg.solve_ex(gram, moments).result
    residual = design @ output - targets
    loss = residual.square().mean() + _penalty(rows, hidden) @ output.square()
    return Fit(rows, hidden, output, design, residual, float(loss))


def sharpness(rows: Rows, hidden: Hidden) -> Float[Tensor, " unit"]:
    """How much each unit's input moves up to the next exercise date, where the unit bends."""
    nearness = 1 / (1 + (rows.features[:1024] @ hidden.T).square()).square()
    change = (rows.moved[:1024] @ hidden.T).square()
    return ((nearness * change).sum(0) / nearness.sum(0)).sqrt() / rows.blur


def blunt(rows: Rows, hidden: Hidden) -> Hidden:
    """Widen units that are sharper than the value can be: they would hide spikes of gamma between points."""
    return hidden * (_SHARPEST / sharpness(rows, hidden)).clamp(max=1)[:, None]


def select(rows: Rows, candidates: Tensor, targets: Tensor, width: int) -> Tensor:
    """The best `width` of the candidate units, by dropping the least useful one at a time."""
    _, gram, moments = _normal_equations(rows, candidates, targets)
    scale = gram.diagonal().rsqrt()
    gram = gram * scale * scale[:, None]
    gram.diagonal().add_(1e-11)
    inverse = torch.linalg.inv_ex(gram).inverse
    output = inverse @ (moments * scale)
    barred = torch.zeros_like(output)
    barred[len(candidates) :] = torch.inf
    for _ in range(len(candidates) - width):
        worst = int((output.square() / inverse.diagonal().abs().clamp(min=1e-30) + barred).argmin())
        column = inverse[worst] / inverse[worst, worst]
        output = output - column * output[worst]
        inverse = torch.addr(inverse, column, inverse[worst], alpha=-1)
        barred[worst] = torch.inf
    return candidates[barred[: len(candidates)] == 0]


def jacobian(rows: Rows, fit: Fit, dtype: torch.dtype) -> Float[Tensor, "weight row"]:
    """The rows' derivatives in the hidden layer, and then in the output layer. Rows run fastest in memory."""
    features, along, moved, across = (
        tensor.T.to(dtype).contiguous() for tensor in (rows.features, rows.along, rows.moved, rows.across)
    )
    hidden, paths, curved = fit.hidden.to(dtype), len(rows.features), len(rows.across)
    inputs, tangent = hidden @ features, hidden @ along
    heights = fit.output[: len(hidden), None].to(dtype)
    slopes, densities = (heights * x for x in activations(inputs)[1:])

    result = features.new_empty(hidden.numel() + len(fit.output), len(fit.design))
    result[hidden.numel() :] = fit.design.T
    price, slope, curvature = (
        result[: hidden.numel()].unflatten(0, hidden.shape).split([paths, paths, curved], 2)
    )
    torch.mul((slopes * rows.weight.to(dtype))[:, None], features, out=price)
    torch.mul((densities * tangent)[:, None], features, out=slope)
    slope.addcmul_(slopes[:, None], along)

    inputs, tangent, slopes, densities, features, along, moved = (
        x[:, :curved] for x in (inputs, tangent, slopes, densities, features, along, moved)
    )
    shift = hidden @ moved
    torch.mul((densities * (hidden @ across - inputs * tangent * shift))[:, None], features, out=curvature)
    for factor, vector in ((densities * shift, along), (densities * tangent, moved), (slopes, across)):
        curvature.addcmul_(factor[:, None], vector)
    curvature.mul_(rows.emphasis.to(dtype))
    return result


def _gram(matrix: Tensor) -> Tensor:
    """matrix matrixᵀ, computing little more than one triangle."""
    gram = matrix.new_empty(len(matrix), len(matrix))
    for start in range(0, len(matrix), 96):
        band = matrix[start : start + 96] @ matrix[start:].T
        gram[start : start + 96, start:], gram[start:, start : start + 96] = band, band.T
    return gram


def gauss_newton(
    fit: Fit, targets: Tensor, damping: float, features: tuple[Tensor, Callable[[Tensor], Rows]] | None = None
) -> tuple[Fit, float, Tensor | None]:
    """One Levenberg-Marquardt step: a fit that is no worse, the next damping, and the features' change.

    It moves the hidden layer. Given the rows' derivatives in the features' offsets, and a function from a
    change of those to new rows, it moves them too.
    """
    rows, is_small = fit.rows, features is None and fit.hidden.numel() <= _DOUBLE_PRECISION_WEIGHTS
    derivatives = jacobian(rows, fit, torch.float64 if is_small else torch.float32)
    if features is not None:
        derivatives = torch.cat([features[0], derivatives])
    count = len(derivatives) - len(fit.output)
    first = count - fit.hidden.numel()
    gram = _gram(derivatives).double() / len(targets)
    gradient = (derivatives @ fit.residual.to(derivatives)).double() / len(targets)
    gradient[count:] = 0  # The output layer is at its optimum.
    diagonal = gram.diagonal()
    scale = torch.zeros_like(diagonal)
    scale[:count] = diagonal[:count] + 0.05 * diagonal[first:count].median() + 1e-30
    floor = diagonal * (1e-12 if is_small else 1e-6)
    floor[count:] += _penalty(rows, fit.hidden)
    # An offset must earn its change: a whole unit of it has to explain this much of the loss.
    floor[:first] += _OFFSET_COST * fit.loss

    for _ in range(6):
        factor, failed = torch.linalg.cholesky_ex(gram + torch.diag(floor + damping * scale))
        if not failed:
            change = -torch.cholesky_solve(gradient[:, None], factor)[:count, 0]
            moved = rows if features is None else features[1](change[:first])
            trial = solve_output(
                moved, blunt(moved, fit.hidden + change[first:].view_as(fit.hidden)), targets
            )
            if trial.loss < fit.loss:
                return trial, max(damping / 4, 1e-9), change[:first]
        damping *= 6
    return fit, damping, None
