"""One date's price, delta and gamma networks, which share their weights."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from osmhedge import kernels
from osmhedge.networks.features import soft
from osmhedge.networks.features.blocks import (
    Block,
    GeometricMean,
    Linear,
    Norm,
    Sum,
    feature_derivatives,
    feature_values,
)
from osmhedge.networks.features.fused import packed
from osmhedge.networks.features.gates import Beyond, Untouched, gated_pairs
from osmhedge.networks.features.soft import activations, normal
from osmhedge.numerics.greeks import PathGreeks

_LAYERS = ("centre", "hidden", "output")
_MOST_FUSED_GAMMA = 16
"""In more coordinates, matrix products make gamma faster than the kernel does."""
_SOFT = (soft.SoftExtreme, soft.SoftRank, soft.Kinks, soft.Steps, soft.SoftBox, soft.Orthant)
BLOCKS: dict[str, type[Block]] = {"Product": GeometricMean} | {
    kind.__name__: kind for kind in (Linear, Sum, Norm, *_SOFT, Beyond, Untouched)
}
"""The kinds of block, by the names that they have in a stored model."""
_NAMES = {kind: name for name, kind in BLOCKS.items()}


class _Activation(torch.autograd.Function):
    """The unit ψ(z) = E(z + ξ)⁺ for a standard normal ξ, with a backward pass that reuses its slope Φ(z)."""

    @staticmethod
    def forward(ctx: Any, z: Tensor) -> Tensor:
        slope, density = normal(z)
        ctx.save_for_backward(slope)
        return density.addcmul_(z, slope)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:  # type: ignore[override]
        return gradient * ctx.saved_tensors[0]


class _Fused(torch.autograd.Function):
    """A price whose gradient a kernel gives with it."""

    @staticmethod
    def forward(ctx: Any, points: Tensor, greeks: Callable[[Tensor], PathGreeks]) -> Tensor:
        result = greeks(points)
        ctx.save_for_backward(result.delta)
        return result.price

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        return gradient[:, None] * ctx.saved_tensors[0], None


@dataclass(frozen=True)
class Network:
    """price = output · (ψ(hidden · (s, 1)), s, 1, p), where s are the centred features of a space's points.

    p are the products of any gates with the features. The delta and gamma networks are this function's
    gradient and Hessian, in closed form.
    """

    blocks: tuple[Block, ...]
    centre: Float[Tensor, " feature"]
    hidden: Float[Tensor, "unit feature+1"]
    output: Float[Tensor, " column"]

    @cached_property
    def pairs(self) -> Int[Tensor, "product 2"]:
        gates = sum(len(block.powers) for block in self.blocks if isinstance(block, Beyond))
        return gated_pairs(len(self.centre), gates).to(self.output.device)

    def price(self, points: Tensor) -> Float[Tensor, " path"]:
        """The price alone, which autograd may differentiate once."""
        if self._is_fused(points, 1):
            if points.requires_grad and torch.is_grad_enabled():
                return _Fused.apply(points, partial(self._fused, order=1))
            return self._fused(points, 0).price
        features = feature_values(self.blocks, points) - self.centre
        units = _Activation.apply(self._inputs(features))
        return self._terms(units, features) @ self.output

    def prices(self, points: Tensor, outputs: Float[Tensor, "output column"]) -> Float[Tensor, "path output"]:
        """The price under each of several output layers."""
        if not self._is_fused(points, 0):
            features = feature_values(self.blocks, points) - self.centre
            return self._terms(activations(self._inputs(features))[0], features) @ outputs.T
        from osmhedge.kernels.networks import prices

        by_output = points.new_empty(len(outputs), len(points))
        prices(*(self._arrays or ())[:-1], outputs.numpy(), points.contiguous().numpy(), by_output.numpy())
        return by_output.T

    def pricer(self) -> Callable[[Tensor], Tensor]:
        """`price`, for points in any precision and on any device."""
        copy = cache(lambda dtype, device: self.to(torch.empty(0, dtype=dtype, device=device)))
        return lambda points: copy(points.dtype, points.device).price(points)

    def greeks(self, points: Tensor, order: int, scale: float = 1.0) -> PathGreeks:
        """The price times `scale`, with derivatives in the space's coordinates."""
        if self._is_fused(points, order):
            return self._fused(points, order, scale)
        if scale != 1:
            return replace(self, output=self.output * scale).greeks(points, order)
        if order < 2:
            return PathGreeks.by_autograd(self.price, points, order)
        part = feature_derivatives(self.blocks, points)
        features = part.values - self.centre
        units, slopes, densities = activations(self._inputs(features))
        weights, heights = self.hidden[:, :-1], self.output[: len(self.hidden), None]
        squares, direct = self.squares(self.output), self.output[len(self.hidden) :][: len(self.centre)]
        first = torch.addmm(direct + features @ squares, slopes, heights * weights)[:, :, None]
        outer = (heights * weights)[:, :, None] * weights[:, None, :]
        second = (densities @ outer.flatten(1)).unflatten(1, outer.shape[1:]) + squares
        gradients = part.gradients.contiguous()
        half = (second @ gradients).mul_(0.5)
        if part.axis is None:
            half = gradients.mT @ half.addcmul_(first, part.cross, value=-1)
        else:
            half = torch.baddbmm(gradients.mT @ half, part.axis.mT, first * part.cross, alpha=-1)
        gamma = half + half.mT
        torch.diagonal(gamma, dim1=1, dim2=2).add_((first * part.diagonal).sum(1))
        return PathGreeks(self._terms(units, features) @ self.output, (first * gradients).sum(1), gamma)

    def squares(self, output: Tensor) -> Float[Tensor, "feature feature"]:
        """The Hessian, in the features, of the products under this output layer."""
        half = output.new_zeros(len(self.centre), len(self.centre))
        half[self.pairs[:, 0], self.pairs[:, 1]] = output[sum(self.hidden.shape) :]
        return half + half.T

    def tensors(self) -> dict[str, Tensor]:
        blocks = {f"block{n}.{_NAMES[type(block)]}": block.tables() for n, block in enumerate(self.blocks)}
        return {**blocks, **{name: getattr(self, name) for name in _LAYERS}}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> "Network":
        names = sorted(
            (name for name in tensors if name.startswith("block")), key=lambda x: int(x[5:].split(".")[0])
        )
        blocks = tuple(BLOCKS[name.split(".")[1]](*tensors[name]) for name in names)
        return cls(blocks, *(tensors[name] for name in _LAYERS))

    def to(self, like: Tensor) -> "Network":
        """This network on the device, and in the precision, of `like`."""
        if (self.output.device, self.output.dtype) == (like.device, like.dtype):
            return self
        tensors = {name: getattr(self, name).to(like) for name in _LAYERS}
        return replace(self, blocks=tuple(block.to(like) for block in self.blocks), **tensors)

    def _is_fused(self, points: Tensor, order: int) -> bool:
        is_small = order < 2 or points.shape[1] <= _MOST_FUSED_GAMMA
        return is_small and kernels.applies(points, len(points)) and self._arrays is not None

    @cached_property
    def _arrays(self) -> tuple[Any, ...] | None:
        blocks = packed(self.blocks)
        layers = (self.centre, self.hidden, self.pairs, self.output)
        return blocks and (*blocks, *(x.contiguous().numpy() for x in layers))

    def _fused(self, points: Tensor, order: int, scale: float = 1.0) -> PathGreeks:
        from osmhedge.kernels.networks import quotes

        count, size = points.shape
        parts = [points.new_empty(count, *[size * (n <= order)] * n) for n in range(3)]
        *network, output = self._arrays or ()
        inputs, *arrays = (x.numpy() for x in (points.detach().contiguous(), *parts))
        quotes(*network, output * scale, inputs, order, *arrays)
        return PathGreeks(*parts)

    def _inputs(self, features: Tensor) -> Tensor:
        return torch.addmm(self.hidden[:, -1], features, self.hidden[:, :-1].T)

    def _terms(self, units: Tensor, features: Tensor) -> Float[Tensor, "path column"]:
        products = features[:, self.pairs[:, 0]] * features[:, self.pairs[:, 1]]
        return torch.cat([units, features, torch.ones_like(features[:, :1]), products], 1)
