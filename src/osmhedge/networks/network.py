"""One date's price, delta and gamma networks, which share their weights."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge import kernels
from osmhedge.networks.features.blocks import Block, feature_derivatives, feature_values
from osmhedge.networks.features.fused import packed
from osmhedge.networks.features.soft import BLOCKS, activations, normal
from osmhedge.numerics.greeks import PathGreeks

_LAYERS = ("centre", "hidden", "output")
_MOST_FUSED_GAMMA = 16
"""In more coordinates, matrix products make gamma faster than the kernel does."""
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
    """price = output · (ψ(hidden · (s, 1)), s, 1), where s are the centred features of a space's points.

    The delta and gamma networks are this function's gradient and Hessian, in closed form.
    """

    blocks: tuple[Block, ...]
    centre: Float[Tensor, " feature"]
    hidden: Float[Tensor, "unit feature+1"]
    output: Float[Tensor, " unit+feature+1"]

    def price(self, points: Tensor) -> Float[Tensor, " path"]:
        """The price alone, which autograd may differentiate once."""
        if self._is_fused(points, 1):
            if points.requires_grad and torch.is_grad_enabled():
                return _Fused.apply(points, partial(self._fused, order=1))
            return self._fused(points, 0).price
        features = feature_values(self.blocks, points) - self.centre
        units = _Activation.apply(self._inputs(features))
        return self._combine(units, features)

    def prices(self, points: Tensor, outputs: Float[Tensor, "output column"]) -> Float[Tensor, "path output"]:
        """The price under each of several output layers."""
        if not self._is_fused(points, 0):
            features = feature_values(self.blocks, points) - self.centre
            terms = torch.cat([activations(self._inputs(features))[0], features], 1)
            return torch.addmm(outputs[:, -1], terms, outputs[:, :-1].T)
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
        first = torch.addmm(self.output[len(self.hidden) : -1], slopes, heights * weights)[:, :, None]
        outer = (heights * weights)[:, :, None] * weights[:, None, :]
        second = (densities @ outer.flatten(1)).unflatten(1, outer.shape[1:])
        gradients = part.gradients.contiguous()
        half = (second @ gradients).mul_(0.5)
        if part.axis is None:
            half = gradients.mT @ half.addcmul_(first, part.cross, value=-1)
        else:
            half = torch.baddbmm(gradients.mT @ half, part.axis.mT, first * part.cross, alpha=-1)
        gamma = half + half.mT
        torch.diagonal(gamma, dim1=1, dim2=2).add_((first * part.diagonal).sum(1))
        return PathGreeks(self._combine(units, features), (first * gradients).sum(1), gamma)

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
        return blocks and (*blocks, *(getattr(self, name).contiguous().numpy() for name in _LAYERS))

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

    def _combine(self, units: Tensor, features: Tensor) -> Tensor:
        count = len(self.hidden)
        return units @ self.output[:count] + features @ self.output[count:-1] + self.output[-1]
