"""A value with its first two derivatives, at many states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor


@dataclass(frozen=True)
class PathGreeks:
    """The price, its gradient and its Hessian at each of many states.

    A function that returns one takes an `order` (0, 1 or 2). Derivatives above that order are not
    computed, and have size zero along their factor axes, so that arithmetic needs no special cases.
    """

    price: Float[Tensor, " path"]
    delta: Float[Tensor, "path _factor"]
    gamma: Float[Tensor, "path _row _column"]

    @classmethod
    def of(cls, price: Tensor, delta: Tensor | None = None, gamma: Tensor | None = None) -> "PathGreeks":
        return cls(
            price,
            price.new_empty(len(price), 0) if delta is None else delta,
            price.new_empty(len(price), 0, 0) if gamma is None else gamma,
        )

    @classmethod
    def zeros(cls, states: Tensor, order: int) -> "PathGreeks":
        return cls.of(*(states.new_zeros(len(states), *[states.shape[1]] * n) for n in range(order + 1)))

    @classmethod
    def joined(cls, parts: Sequence["PathGreeks"]) -> "PathGreeks":
        return cls(*map(torch.cat, zip(*((x.price, x.delta, x.gamma) for x in parts), strict=True)))

    @classmethod
    def by_autograd(cls, function: Callable[[Tensor], Tensor], states: Tensor, order: int) -> "PathGreeks":
        """Differentiate a function that maps each row of `states` to one number."""
        if order == 0:
            return cls.of(function(states))
        with torch.inference_mode(False), torch.enable_grad():
            states = states.detach().clone().requires_grad_()
            price = function(states)
            delta = gradient(price, states, keep_graph=order == 2)
            if order == 1:
                return cls.of(price.detach(), delta)
            gamma = torch.stack([gradient(column, states) for column in delta.unbind(1)], 1)
        return cls(price.detach(), delta.detach(), gamma)

    def where(self, condition: Bool[Tensor, " path"], other: "PathGreeks") -> "PathGreeks":
        """These Greeks where `condition` holds, and `other` elsewhere."""
        return PathGreeks(
            torch.where(condition, self.price, other.price),
            torch.where(condition[:, None], self.delta, other.delta),
            torch.where(condition[:, None, None], self.gamma, other.gamma),
        )

    def put(self, rows: Bool[Tensor, " path"], other: "PathGreeks") -> None:
        """Overwrite these rows."""
        self.price[rows], self.delta[rows], self.gamma[rows] = other.price, other.delta, other.gamma

    def lerp(self, other: "PathGreeks", weight: float) -> "PathGreeks":
        return PathGreeks(
            self.price.lerp(other.price, weight),
            self.delta.lerp(other.delta, weight),
            self.gamma.lerp(other.gamma, weight),
        )

    def masked(self, condition: Bool[Tensor, " path"]) -> "PathGreeks":
        """These Greeks, but zero where `condition` holds."""
        return self.scaled((~condition).to(self.price))

    def scaled(self, factor: Tensor | float) -> "PathGreeks":
        """These Greeks times a constant, which may differ by path."""
        factor = torch.as_tensor(factor, dtype=self.price.dtype, device=self.price.device).reshape(-1)
        return PathGreeks(
            self.price * factor + 0.0, self.delta * factor[:, None], self.gamma * factor[:, None, None]
        )

    def to(self, like: Tensor) -> "PathGreeks":
        return PathGreeks(self.price.to(like), self.delta.to(like), self.gamma.to(like))

    def up_to(self, order: int) -> "PathGreeks":
        return PathGreeks.of(*(self.price, self.delta, self.gamma)[: order + 1])

    def __add__(self, other: "PathGreeks") -> "PathGreeks":
        return PathGreeks(self.price + other.price, self.delta + other.delta, self.gamma + other.gamma)

    def __sub__(self, other: "PathGreeks") -> "PathGreeks":
        return PathGreeks(self.price - other.price, self.delta - other.delta, self.gamma - other.gamma)


def gradient(values: Tensor, states: Tensor, keep_graph: bool = False) -> Tensor:
    """The gradient in `states` of the sum of `values`, which need not depend on them."""
    if not values.requires_grad:
        return torch.zeros_like(states)
    return torch.autograd.grad(
        values.sum(), states, create_graph=keep_graph, retain_graph=True, materialize_grads=True
    )[0]
