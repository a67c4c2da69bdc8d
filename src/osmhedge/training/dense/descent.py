"""Adam on one date's losses, one after the other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from osmhedge.pricing.dense import Perceptrons, tensors_of
from osmhedge.pricing.record import Tensors
from osmhedge.training.dense.normalised import Normalised, random_network
from osmhedge.training.dense.period import Losses, Minibatch, Period
from osmhedge.training.dense.settings import Settings
from osmhedge.training.dense.system import SAMPLE
from osmhedge.training.solver import Fitter

_MARGIN = 0.05
"""Training draws many more points than the sample has, and reaches beyond it by about this share."""


@dataclass(frozen=True)
class Stage:
    """A loss, and the networks that it trains. It may read those of earlier stages too."""

    networks: tuple[str, ...]
    loss: Callable[[Period, Perceptrons, Minibatch], Losses]


class Descent(Fitter):
    """The descent starts from the next date's networks, `parent`, or from random ones if there are none."""

    networks: nn.ModuleDict

    def __init__(
        self,
        period: Period,
        stages: Sequence[Stage],
        parent: Perceptrons | None,
        settings: Settings,
        iterations: int,
        learning_rate: float,
    ) -> None:
        self._period, self._stages, self._parent, self._settings = period, stages, parent, settings
        self._iterations, self._learning_rate, self._steps = iterations, learning_rate, 0
        self._sample = period.system.scatter(period.time, SAMPLE, period.generator)
        self._learners = {name: self._learner(name) for stage in stages for name in stage.networks}
        self.networks = nn.ModuleDict(self._learners)
        self.optimizer = torch.optim.Adam(
            self.networks.parameters(), fused=self._sample.device.type in ("cpu", "cuda")
        )
        self._trained: Perceptrons = {}
        self._latest: dict[str, Losses] = {}
        self._loss = torch.zeros_like(period.system.scales)

    def batch(self) -> Minibatch:
        return self._period.draw(self._settings.batch)

    @torch.enable_grad()
    def step(self, batch: Minibatch, optimizer: Any) -> bool:
        iterations, (number, index) = self._iterations, divmod(self._steps, self._iterations)
        stage, reported = self._stages[number], min(iterations, 32)
        learners = {name: self._learners[name] for name in stage.networks}
        # A batch's own statistics are noisy, which blurs the fit, so the descent ends under fixed ones.
        batch_steps = iterations // 2 if self._parent is None else 0
        points = batch.points if index < batch_steps else None
        networks = {**self._trained, **{name: learner.folded(points) for name, learner in learners.items()}}
        losses = torch.where(self._period.live, stage.loss(self._period, networks, batch), 0.0)
        self._latest["price" if "price" in stage.networks else "delta"] = losses.detach()
        is_finite = bool(losses.isfinite().all())
        if not is_finite or index >= iterations - reported:
            self._loss += losses.detach() / reported
        optimizer.param_groups[0]["lr"] = self._learning_rate * self._settings.decay ** (-index / iterations)
        optimizer.zero_grad()
        losses.mean().backward()
        optimizer.step()
        if index + 1 == batch_steps:
            for learner in learners.values():
                learner.measure(self._sample)
        if index + 1 == iterations:
            with torch.no_grad():
                self._trained = {**self._trained, **{name: x.folded() for name, x in learners.items()}}
        self._steps += 1
        return is_finite and self._steps < iterations * len(self._stages)

    def losses(self) -> dict[str, float]:
        """The paper's delta and gamma networks share one loss, which counts as delta's."""
        return {term: float(losses.mean()) for term, losses in self._latest.items()}

    def result(self) -> Tensors:
        low, high = self._sample.aminmax(dim=0)
        region = torch.stack([low - _MARGIN * (high - low), high + _MARGIN * (high - low)])
        return {**tensors_of(self._trained), "region": region, "loss": self._loss}

    def _learner(self, name: str) -> Normalised:
        units, sample = self._period.system.units(name), self._sample
        if self._parent is not None:
            return Normalised(self._parent[name], units, sample, affine=False)
        widths = [self._settings.width] * self._settings.layers + [units.numel()]
        return Normalised(random_network(sample, widths, self._period.generator), units, sample, affine=True)
