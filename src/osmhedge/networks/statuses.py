"""One date's networks for all of a trade's statuses."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor

from osmhedge.networks.network import Network


@dataclass(frozen=True)
class SharedNetwork:
    """The networks of several statuses, whose output layers are mixtures of a few."""

    layers: Network
    """The network of the first of `outputs`."""
    outputs: Float[Tensor, "output column"]
    mixing: Float[Tensor, "status output"]
    """Each status's weights on the outputs. They are zero for a status that has other networks."""

    def tensors(self) -> dict[str, Tensor]:
        return self.layers.tensors() | {"outputs": self.outputs, "mixing": self.mixing}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> "SharedNetwork":
        return cls(Network.from_tensors(tensors), tensors["outputs"], tensors["mixing"])

    def of(self, status: int) -> Network:
        return replace(self.layers, output=self.mixing[status] @ self.outputs)

    def prices(self, points: Tensor, status: Int[Tensor, "path status"]) -> Float[Tensor, "path status"]:
        """The prices at each point, in several statuses. Autograd cannot differentiate them."""
        layers, outputs, mixing = self._like(points.dtype, points.device)
        by_output = layers.prices(points, outputs).T
        total = points.new_zeros(status.shape)
        for weights, prices in zip(mixing, by_output, strict=True):
            total.addcmul_(weights.take(status), prices[:, None])
        return total

    @cached_property
    def _like(self) -> Callable[[torch.dtype, torch.device], tuple[Network, Tensor, Tensor]]:
        def copies(dtype: torch.dtype, device: torch.device) -> tuple[Network, Tensor, Tensor]:
            like = torch.empty(0, dtype=dtype, device=device)
            return (
                self.layers.to(like),
                self.outputs.to(like).contiguous(),
                self.mixing.to(like).T.contiguous(),
            )

        return cache(copies)


class DateNetworks:
    """A date's networks. The tensors of each group of statuses are named after its first, its leader."""

    def __init__(self, tensors: Mapping[str, Tensor], statuses: int) -> None:
        self.tensors = tensors
        self.leaders: list[int] = tensors["leaders"].tolist() if "leaders" in tensors else [*range(statuses)]
        self._of_status: dict[int, Network] = {}
        self._shared: dict[int, SharedNetwork] = {}

    @staticmethod
    def joined(groups: Sequence[Sequence[int]], parts: Sequence[Mapping[str, Tensor]]) -> dict[str, Tensor]:
        tensors = {
            f"{group[0]}/{name}" if group[0] and name != "premium" else name: x
            for group, part in zip(groups, parts, strict=True)
            for name, x in part.items()
        }
        if any(len(group) > 1 for group in groups):
            leaders = {status: group[0] for group in groups for status in group}
            tensors["leaders"] = torch.tensor([leaders[status] for status in sorted(leaders)])
        return tensors

    @property
    def are_shared(self) -> bool:
        return "leaders" in self.tensors

    def of(self, status: int) -> Network:
        if status not in self._of_status:
            self._of_status[status] = (
                self.group(self.leaders[status]).of(status)
                if self.are_shared
                else Network.from_tensors(self.of_group(status))
            )
        return self._of_status[status]

    def group(self, leader: int) -> SharedNetwork:
        if leader not in self._shared:
            self._shared[leader] = SharedNetwork.from_tensors(self.of_group(leader))
        return self._shared[leader]

    def of_group(self, status: int) -> Mapping[str, Tensor]:
        """The tensors of the group that has this status."""
        prefix, tensors = f"{(leader := self.leaders[status])}/", self.tensors
        return (
            {x.removeprefix(prefix): tensors[x] for x in tensors if x.startswith(prefix)}
            if leader
            else tensors
        )
