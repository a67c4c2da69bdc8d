"""The part ξ of a step's shocks that moves all the spots together, and the ξ at which a level is crossed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.contracts.payoffs import Extreme, Minimum, Option
from osmhedge.expectation.monitored_step import MonitoredStep, Paths
from osmhedge.expectation.states import upwards
from osmhedge.markets.model import MarketModel

FARTHEST = 5.0
"""A level that is crossed at a larger |ξ| is so seldom met that its jump is not integrated out."""
_SECANT_STEPS = 2


@dataclass(frozen=True)
class CommonMove:
    step: MonitoredStep
    model: MarketModel
    index: Option
    levels: Sequence[float]
    """The levels of the index at which the value jumps, at the step's end."""

    @cached_property
    def shock(self) -> Float[Tensor, " shock"]:
        """The unit shock whose size is ξ. Early moves weigh more, so that it shifts the first stops too."""
        step, space, model, moves = self.step, self.step.space, self.model, list[Tensor]()
        for leg, size in zip(step.legs, step.sizes, strict=True):
            if space.is_exact:
                root = space.over(*leg).root
            else:
                root = model.diffusion(leg[0], model.start) / model.start.clamp(min=1e-9)[:, None]
            together = torch.linalg.lstsq(root, upwards(space)[:, None], rcond=1e-6, driver="gelsd").solution
            moves += [torch.nn.functional.normalize(together[:, 0], dim=0)] * (size // len(together))
        weights = torch.arange(1, len(moves) + 1, dtype=torch.float64) ** (-0.5 * bool(step.checked))
        return torch.nn.functional.normalize((weights[:, None] * torch.stack(moves)).flatten(), dim=0)

    @cached_property
    def is_affine(self) -> bool:
        """Whether a path is its start plus a linear function of the shocks."""
        return self.step.space.is_exact and not self.step.space.carry.largest_cash(*self.step.period).any()

    @cached_property
    def slopes(self) -> Float[Tensor, "stop 1 coordinate"]:
        """How an affine path moves with ξ."""
        origin, shock = self.step.space.origin[None], self.shock[None]
        return self.step.paths(origin, shock) - self.step.paths(origin, 0 * shock)

    @cached_property
    def decides_the_touch(self) -> bool:
        """Whether all that the barrier does depends on which side of the touch's ξ a path lies."""
        if self.step.watch is None:
            return True
        barrier = self.step.watch.barrier
        is_plain = (
            barrier.times is not None
            and barrier.watches(self.step.end)
            and not (barrier.pays or self.step.bridges)
        )
        return is_plain and self._is_straight and not self.index.is_spread

    @cached_property
    def touches_below(self) -> bool:
        """Whether the low values of ξ are those that touch the barrier."""
        watch = self.step.watch
        return watch is not None and self._degree * watch.barrier.sign * watch.barrier.level > 0

    def crossings(self, centre: Paths, slopes: Paths) -> Float[Tensor, "level path"]:
        """The ξ at which each path `centre` + ξ · `slopes` meets each level, and last that of its touch."""
        step, stops = self.step, sorted({*self.step.checked, len(centre) - 1})
        rows = slice(stops[0], None) if len(stops) == len(centre) - stops[0] else stops
        at_zero = self._faces_on(centre[rows])
        if self._is_straight:
            growth = (self.slopes[rows, :, :1] * self._degree).to(centre)
        else:
            growth = (self._faces_on(centre[rows] + slopes[rows]) / at_zero).log()

        def crossing(level: float, stops: slice) -> Float[Tensor, "stop path"]:
            """A worst-of rises past a level with its last asset, and a best-of with its first."""
            by_face = (level / at_zero[stops]).log_() / growth[stops]
            return by_face.amax(2) if isinstance(self.index, Minimum) else by_face.amin(2)

        places = [crossing(level, slice(-1, None))[0] for level in self.levels]
        if step.checked and step.watch is not None:
            touches = crossing(step.watch.barrier.level, slice(len(step.checked)))
            touches.nan_to_num_(-math.inf if self.touches_below else math.inf)
            places.append(touches.amax(0) if self.touches_below else touches.amin(0))
        return torch.stack(places)

    def on_the_level(self, places: Tensor, which: Tensor, centre: Paths, slopes: Paths) -> Tensor:
        """The crossings of the levels `which`, after a Newton step if a basket bends on straight paths."""
        if self._is_straight or self.index.size == 1 or isinstance(self.index, Extreme):
            return places
        rest = self.crossings(centre + places[:, None] * slopes, slopes).gather(0, which[None])[0]
        return places + rest.nan_to_num(0).clamp(-1, 1)

    def refined(self, places: Tensor, which: Tensor, starts: Tensor, rest: Tensor, slopes: Paths) -> Tensor:
        """The (copy, row) crossings of the levels `which`, by secant steps, where paths bend with ξ.

        `places` are the crossings of the straight paths, and `rest` has the shocks without their ξ.
        """
        before, gap_before, places = (
            torch.zeros_like(places),
            places,
            places.clamp(-FARTHEST - 1, FARTHEST + 1),
        )
        for _ in range(_SECANT_STEPS):
            paths = self.step.paths(starts, rest + places[:, :, None] * self.shock.to(rest))
            gap = self.crossings(paths, slopes).gather(0, which.repeat(len(places))[None]).view_as(places)
            share = ((places - before) / (gap_before - gap)).nan_to_num(1.0).clamp(0.2, 5)
            before, gap_before, places = places, gap, places + (share * gap).nan_to_num(0).clamp(-2, 2)
        return places

    def _faces_on(self, paths: Paths) -> Float[Tensor, "stop path face"]:
        """The index, or each asset of a worst-of or best-of if ξ moves them unequally."""
        if self._is_straight or not isinstance(self.index, Extreme):
            return self._index_on(paths)[:, :, None]
        return self.step.space.states(paths)[:, :, : self.index.size] * paths.new_tensor(self.index.weights)

    def _index_on(self, paths: Paths) -> Float[Tensor, "stop path"]:
        return self.index.of(self.step.space.states(paths.flatten(0, 1))).view(paths.shape[:2])

    @cached_property
    def _is_straight(self) -> bool:
        """Whether ξ moves all the log-returns alike, so that the index's logarithm is linear in it."""
        return self.is_affine and torch.allclose(self.slopes, self.slopes[..., :1], rtol=1e-5, atol=1e-12)

    @cached_property
    def _degree(self) -> float:
        """The change of the index's logarithm when all the log-returns rise by 1."""
        if self.index.is_spread:
            return 1.0
        origin = self.step.space.origin
        low, high = self._index_on(torch.stack([origin, origin + upwards(self.step.space)])[:, None])
        return float((high / low).log())
