"""One date's price, delta and gamma networks, which share their weights."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from osmhedge.contracts.blocks import Block
from osmhedge.quote import Quote


def activations(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """ψ(z) = E(z + ξ)⁺ for a standard normal ξ, and its derivatives Φ and φ.

    A kink blurred by a Gaussian step has exactly this shape, so few units are needed.
    """
    scaled = z.clamp(-8.5, 8.5) * math.sqrt(0.5)
    density = (-scaled * scaled).exp() * (1 / math.sqrt(2 * math.pi))
    slope = scaled.erf() * 0.5 + 0.5
    return torch.addcmul(density, z, slope), slope, density


class _Activation(torch.autograd.Function):
    """ψ, with a backward pass that reuses Φ."""

    @staticmethod
    def forward(ctx: Any, z: Tensor) -> Tensor:
        scaled = z.clamp(-8.5, 8.5).mul_(math.sqrt(0.5))
        slope = scaled.erf().mul_(0.5).add_(0.5)
        ctx.save_for_backward(slope)
        return scaled.square_().neg_().exp_().mul_(1 / math.sqrt(2 * math.pi)).addcmul_(z, slope)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:  # type: ignore[override]
        return gradient * ctx.saved_tensors[0]


@dataclass(frozen=True)
class Jet:
    """Features s with their derivatives: ∇²s = diag(diagonal ∇s) - bend ∇s ∇sᵀ."""

    values: Float[Tensor, "path feature"]
    gradients: Float[Tensor, "path feature coordinate"]
    diagonal: Float[Tensor, "feature coordinate"]
    bend: Float[Tensor, "path feature"]

    @classmethod
    def of(cls, blocks: Sequence[Block], points: Tensor) -> "Jet":
        def padded(tensor: Tensor) -> Tensor:
            missing = points.shape[1] - tensor.shape[-1]
            return torch.nn.functional.pad(tensor, (0, missing)) if missing else tensor

        values, gradients, bends = zip(*(block.derivatives(points) for block in blocks), strict=True)
        diagonals = [padded(block.diagonal).expand(len(block.weights), -1) for block in blocks]
        return cls(
            torch.cat(values, 1), torch.cat([*map(padded, gradients)], 1), torch.cat(diagonals), torch.cat(bends, 1)
        )

    def along(self, direction: Tensor) -> Float[Tensor, "path feature"]:
        return (self.gradients * direction[:, None, :]).sum(2)

    def across(self, first: Tensor, second: Tensor) -> Float[Tensor, "path feature"]:
        """The second derivatives along two directions."""
        straight = (self.gradients * self.diagonal * (first * second)[:, None, :]).sum(2)
        return straight - self.bend * self.along(first) * self.along(second)


def feature_values(blocks: Sequence[Block], points: Tensor) -> Float[Tensor, "path feature"]:
    return torch.cat([block.values(points) for block in blocks], 1)


@dataclass(frozen=True)
class Network:
    """price = output · (ψ(hidden · (s, 1)), s, 1), where s are the centred features of a chart's points.

    The delta and gamma networks are this function's gradient and Hessian, in closed form.
    """

    blocks: tuple[Block, ...]
    centre: Float[Tensor, " feature"]
    hidden: Float[Tensor, "unit feature+1"]
    output: Float[Tensor, " unit+feature+1"]
    region: Float[Tensor, "2 coordinate"]
    """The least and the greatest coordinates that it was trained on."""

    def price(self, points: Tensor) -> Float[Tensor, " path"]:
        """The price alone, which autograd may differentiate once."""
        features = feature_values(self.blocks, points) - self.centre
        units = _Activation.apply(self._inputs(features))
        return self._combine(units, features)

    def quote(self, points: Tensor, order: int) -> Quote:
        """The price, with derivatives in the chart's coordinates."""
        if order == 0:
            return Quote.of(self.price(points))
        jet = Jet.of(self.blocks, points)
        features = jet.values - self.centre
        units, slopes, densities = activations(self._inputs(features))
        weights, heights = self.hidden[:, :-1], self.output[: len(self.hidden), None]
        price = self._combine(units, features)
        first = torch.addmm(self.output[len(self.hidden) : -1], slopes, heights * weights)
        weighted = first[:, :, None] * jet.gradients
        if order == 1:
            return Quote.of(price, weighted.sum(1))
        outer = (heights * weights)[:, :, None] * weights[:, None, :]
        second = (densities @ outer.flatten(1)).unflatten(1, outer.shape[1:])
        torch.diagonal(second, dim1=1, dim2=2).sub_(first * jet.bend)
        gamma = jet.gradients.mT @ (second @ jet.gradients)
        torch.diagonal(gamma, dim1=1, dim2=2).add_((weighted * jet.diagonal).sum(1))
        return Quote(price, weighted.sum(1), gamma)

    def outside(self, points: Tensor) -> Bool[Tensor, " path"]:
        return ((points < self.region[0]) | (points > self.region[1])).any(1)

    def to(self, like: Tensor) -> "Network":
        """This network on the device, and in the precision, of `like`."""
        if (self.output.device, self.output.dtype) == (like.device, like.dtype):
            return self
        tensors = {name: getattr(self, name).to(like) for name in ("centre", "hidden", "output", "region")}
        return replace(self, blocks=tuple(block.to(like) for block in self.blocks), **tensors)

    def _inputs(self, features: Tensor) -> Tensor:
        return torch.addmm(self.hidden[:, -1], features, self.hidden[:, :-1].T)

    def _combine(self, units: Tensor, features: Tensor) -> Tensor:
        count = len(self.hidden)
        return units @ self.output[:count] + features @ self.output[count:-1] + self.output[-1]
