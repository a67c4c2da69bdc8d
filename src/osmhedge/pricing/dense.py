"""The surface that the paper's scheme and its baselines store: fully connected tanh networks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import linear

from osmhedge.markets.model import MarketModel
from osmhedge.markets.state_space import StateSpace
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.valuation import OwnStates

Inputs = Float[Tensor, "path coordinate"]


@dataclass(frozen=True)
class Perceptron:
    """Affine layers with tanh between them. Any normalisation is folded into the weights."""

    layers: tuple[tuple[Tensor, Tensor], ...]
    """Each layer's weight and bias."""

    def __call__(self, points: Inputs) -> Float[Tensor, "path output"]:
        return linear(self.inputs(points)[-1], *self.layers[-1])

    def inputs(self, points: Inputs) -> list[Tensor]:
        """What each layer receives."""
        values = [points]
        for layer in self.layers[:-1]:
            values.append(linear(values[-1], *layer).tanh())
        return values

    def with_jacobian(
        self, points: Inputs
    ) -> tuple[Float[Tensor, "path output"], Float[Tensor, "path output coordinate"]]:
        """The outputs and their Jacobian, by one reverse sweep for all outputs."""
        values = self.inputs(points)
        jacobian = self.layers[-1][0]
        for value, (weight, _) in zip(values[:0:-1], self.layers[-2::-1], strict=True):
            jacobian = (jacobian * (1 - value.square())[:, None, :]) @ weight
        return linear(values[-1], *self.layers[-1]), jacobian

    def part(self, inputs: Tensor, outputs: Tensor) -> "Perceptron":
        """This network with its inputs in the order `inputs`, and only these outputs."""
        (first, first_bias), *middle, (last, last_bias) = self.layers
        return Perceptron(((first[:, inputs], first_bias), *middle, (last[outputs], last_bias[outputs])))

    def to(self, like: Tensor) -> "Perceptron":
        return Perceptron(tuple((weight.to(like), bias.to(like)) for weight, bias in self.layers))


Perceptrons = Mapping[str, Perceptron]
"""A "price" network and, if the scheme has them, its gradient ("slope") and its Hessian ("bend")."""


def tensors_of(networks: Perceptrons) -> dict[str, Tensor]:
    return {
        f"{name}.{index}.{kind}": tensor
        for name, network in networks.items()
        for index, layer in enumerate(network.layers)
        for kind, tensor in zip(("weight", "bias"), layer, strict=True)
    }


def networks_of(tensors: Mapping[str, Tensor]) -> dict[str, Perceptron]:
    depth = sum(key.startswith("price.") for key in tensors) // 2
    return {
        name: Perceptron(
            tuple((tensors[f"{name}.{i}.weight"], tensors[f"{name}.{i}.bias"]) for i in range(depth))
        )
        for name in ("price", "slope", "bend")
        if f"{name}.0.weight" in tensors
    }


@dataclass(frozen=True)
class DenseSurface:
    """One trade's slice of a book's networks. A derivative without a network is that of the order below."""

    space: StateSpace
    networks: Perceptrons
    used: Int[Tensor, " used"]
    """The coordinates that the trade depends on. Derivatives in the others are zero."""
    region: Float[Tensor, "2 coordinate"]
    """The corners of the box that was trained on."""

    def greeks(self, states: OwnStates, order: int) -> PathGreeks:
        points, used = self.space.points(states), self.used.to(states.device)
        greeks = self._derivatives(points, used, order)
        if order == 0:
            return greeks
        slope = torch.zeros_like(points)
        slope[:, used] = greeks.delta
        if order == 1:
            return self.space.lift(PathGreeks.of(greeks.price, slope), states)
        bend = points.new_zeros(*points.shape, points.shape[1])
        bend[:, used[:, None], used] = (greeks.gamma + greeks.gamma.mT) / 2
        return self.space.lift(PathGreeks(greeks.price, slope, bend), states)

    def outside(self, states: OwnStates) -> Bool[Tensor, " path"]:
        points, (low, high) = self.space.points(states), self.region.to(states)
        return ((points < low) | (points > high)).any(1)

    def _derivatives(self, points: Tensor, used: Tensor, order: int) -> PathGreeks:
        """The Greeks in the coordinates `used` alone."""
        price = self.networks["price"].to(points)
        if order == 0 or "slope" not in self.networks:
            return PathGreeks.by_autograd(
                lambda moved: price(points.index_copy(1, used, moved))[:, 0], points[:, used], order
            )
        level, slope = price(points)[:, 0], self.networks["slope"].to(points)
        if order == 1:
            return PathGreeks.of(level, slope(points))
        if "bend" in self.networks:
            bend = self.networks["bend"].to(points)(points)
            return PathGreeks(level, slope(points), bend.unflatten(1, (len(used), len(used))))
        gradient, jacobian = slope.with_jacobian(points)
        return PathGreeks(level, gradient, jacobian[:, :, used])


def dense_surfaces(
    model: MarketModel, shared: Mapping[str, Tensor], by_date: Sequence[Mapping[str, Tensor]]
) -> list[DenseSurface]:
    space = model.space()
    return [DenseSurface(space, networks_of(date), date["own"], date["region"]) for date in by_date]
