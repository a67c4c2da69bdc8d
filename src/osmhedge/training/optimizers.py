"""Gauss-Newton optimizers. With errors r and their Jacobian J, a step changes the weights by -(JᵀJ)⁻¹ Jᵀr."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.optim import Optimizer

_TRIALS = 6


class GaussNewton(Optimizer):
    """The exact step for a batch of linear least-squares problems, whose weights are (problem, weight)."""

    def __init__(self, weights: Tensor, ridge: float) -> None:
        """`ridge` is relative to the diagonal of JᵀJ."""
        super().__init__([weights], {"ridge": ridge})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """`closure` gives Jᵀ and r, as (problem, weight, row) and (problem, 1, row). Returns the new r."""
        (group,) = self.param_groups
        (weights,), (jacobian, errors) = group["params"], closure()
        gram = jacobian @ jacobian.mT
        norms = gram.diagonal(dim1=1, dim2=2).rsqrt()[:, :, None]
        gram = gram * norms * norms.mT
        gram.diagonal(dim1=1, dim2=2).add_(group["ridge"])
        factor = torch.linalg.cholesky_ex(gram).L
        change, left = torch.zeros_like(norms), errors
        for _ in range(2):  # The second round wins back the digits that the normal equations lose.
            change -= norms * torch.cholesky_solve(norms * (left @ jacobian.mT).mT, factor)
            left = change.mT @ jacobian + errors
        weights += change[:, :, 0]
        return left


@dataclass(frozen=True)
class Linearised:
    """A loss to second order, in the flattened `parameters`."""

    parameters: Sequence[Tensor]
    loss: float
    gradient: Float[Tensor, " weight"]
    matrix: Float[Tensor, "weight weight"]
    """JᵀJ"""
    floor: Float[Tensor, " weight"]
    scale: Float[Tensor, " weight"]
    """The matrix's diagonal gains `floor`, and `scale` times the damping."""


class DampedGaussNewton(Optimizer):
    """Levenberg and Marquardt's method: the damping rises until a step lowers the loss, and then falls."""

    def __init__(self, parameters: Iterable[Tensor], damping: float = 1e-4) -> None:
        super().__init__(parameters, {"damping": damping})
        self._linearised: Linearised | None = None

    def linearise(self, linearised: Linearised) -> None:
        """Call this before each `step`, where other optimizers need `backward`. It sets the gradients."""
        self.zero_grad()
        self._linearised = linearised
        for parameter, gradient in self._by_parameter(linearised.gradient):
            parameter.grad = gradient

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> Any:
        """`closure` gives the loss at the current parameters. Returns the new loss, which is never higher."""
        assert self._linearised is not None and closure is not None
        (group,), known = self.param_groups, self._linearised
        before = [parameter.clone() for parameter in known.parameters]
        for _ in range(_TRIALS):
            damped = known.matrix + torch.diag(known.floor + group["damping"] * known.scale)
            factor, failed = torch.linalg.cholesky_ex(damped)
            if not failed:
                for parameter, change in self._by_parameter(
                    torch.cholesky_solve(known.gradient[:, None], factor)[:, 0]
                ):
                    parameter -= change
                if (loss := closure()) < known.loss:
                    group["damping"] = max(group["damping"] / 4, 1e-9)
                    return loss
                for parameter, values in zip(known.parameters, before, strict=True):
                    parameter.copy_(values)
            group["damping"] *= 6
        return known.loss

    def _by_parameter(self, flat: Tensor) -> Iterable[tuple[Tensor, Tensor]]:
        assert self._linearised is not None
        parameters = self._linearised.parameters
        parts = flat.split([parameter.numel() for parameter in parameters])
        return (
            (parameter, part.view_as(parameter)) for parameter, part in zip(parameters, parts, strict=True)
        )
