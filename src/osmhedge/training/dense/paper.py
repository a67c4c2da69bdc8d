"""The One Step Malliavin scheme as Negyesi and Oosterlee train it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from osmhedge.pricing.dense import Perceptrons
from osmhedge.training.dense.descent import Stage
from osmhedge.training.dense.period import Losses, Minibatch, Period, price_loss
from osmhedge.training.dense.solver import DenseSolver
from osmhedge.training.dense.system import Points, Prices, Slopes

_BASELINE_DRAWS = 3


def malliavin_loss(period: Period, networks: Perceptrons, batch: Minibatch) -> Losses:
    """E|DY(n+1) + Δt (f_x DX + f_y DY + f_z DZ) - Z - DZ ΔW|², with one factor's own move as each D."""
    system, dt = period.system, period.dt
    points = batch.points.detach().requires_grad_()
    following, vols = system.euler_step(points, dt, batch.increments), system.vols(points)
    move = vols * batch.increments
    slope = networks["slope"](batch.points).unflatten(1, system.depends.shape)
    bend = networks["bend"](batch.points).unflatten(1, (*system.depends.shape, system.size))

    later_price, later_slope = period.outcome(following.detach())
    if period.jumps is not None:
        guess = (slope + _times(bend.detach(), move[:, None])).detach()
        later_slope = torch.where(period.jumps, guess, later_slope)
    f_x, f_y, f_slope = _driver_gradients(period, following, later_price, later_slope)
    carried = later_slope + dt * (f_x + f_y[:, :, None] * later_slope)
    # Pulling back through the step applies its Malliavin derivative. Pulling back through the move takes out
    # the part of DZ that comes from the change of σ, which leaves the Hessian.
    cotangents = carried.transpose(0, 1), -slope.detach().transpose(0, 1)
    (label,) = torch.autograd.grad((following, move), points, cotangents, is_grads_batched=True)

    residual = label.transpose(0, 1) - slope - _times(bend, move.detach()[:, None] - dt * f_slope)
    residual = residual * vols.detach()[:, None] * system.depends
    if period.jumps is not None:
        error = _error_of_guess(period, batch, following.detach(), later_price, later_slope)
        residual = torch.where(
            period.jumps, (residual @ system.correlation + error) * system.depends, residual
        )
    return (residual / system.scales[:, None]).square().sum(2).mean(0) * system.maturities


@dataclass(frozen=True, kw_only=True)
class PaperSolver(DenseSolver):
    """Three networks: those of delta and gamma are trained first, and then that of the price."""

    stages = (Stage(("slope", "bend"), malliavin_loss), Stage(("price",), price_loss))
    theta: float = 0.5


def _times(matrices: Tensor, vectors: Tensor) -> Slopes:
    return (matrices @ vectors[..., None])[..., 0]


def _driver_gradients(period: Period, points: Points, price: Prices, slope: Slopes) -> tuple[Tensor, ...]:
    """The driver's derivatives in each of its three arguments, at the period's end."""
    arguments = [x.detach().requires_grad_() for x in (points[:, None].expand_as(slope), price, slope)]
    driver = period.system.driver(period.end, *arguments)
    return torch.autograd.grad(driver.sum(), arguments, materialize_grads=True)


@torch.no_grad()
def _error_of_guess(
    period: Period, batch: Minibatch, following: Points, price: Prices, guess: Slopes
) -> Slopes:
    """A likelihood-ratio label for the later slope, less the networks' guess of it.

    Across a jump no sample has the slope, so the guess stands in for it, and this corrects the guess. By
    Stein's lemma (Y - E Y) ΔW / Δt has the same mean as the correlation matrix times volatility times delta,
    and the same covariance with ΔW. The loss compares in those terms, so that it inverts nothing.
    """
    system, points, dt = period.system, batch.points, period.dt
    others = points.repeat(_BASELINE_DRAWS, 1)
    others = system.euler_step(others, dt, system.increments(dt, len(others), period.generator))
    baseline = period.outcome(others)[0].unflatten(0, (_BASELINE_DRAWS, -1)).mean(0)
    label = (price - baseline)[:, :, None] * batch.increments[:, None] / dt
    # The ratio is unbounded where an Euler step lands next to zero.
    ratio = (system.stretch(following) / system.stretch(points)).clamp(max=4)
    return label - (guess * (ratio * system.vols(points))[:, None]) @ system.correlation
