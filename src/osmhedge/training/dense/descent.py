"""Adam on one date's losses, one after the other."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch

from osmhedge.pricing.dense import Networks, tensors_of
from osmhedge.pricing.record import Tensors
from osmhedge.training.dense.normalised import Normalised, random_network
from osmhedge.training.dense.period import Batch, Losses, Period
from osmhedge.training.dense.settings import Settings
from osmhedge.training.dense.system import SAMPLE

_MARGIN = 0.05
"""Training draws many more points than the sample has, and reaches beyond it by about this share."""


@dataclass(frozen=True)
class Stage:
    """A loss, and the networks that it trains. It may read those of earlier stages too."""

    networks: tuple[str, ...]
    loss: Callable[[Period, Networks, Batch], Losses]


class Descent:
    """Starts from the next date's networks, `parent`, or from random ones where there is no such date."""

    def __init__(
        self,
        period: Period,
        stages: Sequence[Stage],
        parent: Networks | None,
        settings: Settings,
        iterations: int,
        learning_rate: float,
    ) -> None:
        self._period, self._parent, self._settings = period, parent, settings
        self._iterations, self._learning_rate = iterations, learning_rate
        self._sample = period.system.scatter(period.time, SAMPLE, period.generator)
        self._trained: Networks = {}
        self._latest: dict[str, Losses] = {}
        self._loss = torch.zeros_like(period.system.scales)
        self._steps_left = iterations * len(stages)
        self._steps = (finite for stage in stages for finite in self._minimise(stage))

    def step(self) -> bool:
        self._steps_left -= 1
        with torch.enable_grad():
            goes_on = next(self._steps) and self._steps_left > 0
        if not goes_on:
            self._steps.close()  # Frees the optimiser now, and not when the garbage collector comes by.
        return goes_on

    def losses(self) -> dict[str, float]:
        """The paper's delta and gamma networks share one loss, which counts as delta's."""
        return {term: float(losses.mean()) for term, losses in self._latest.items()}

    def result(self) -> Tensors:
        low, high = self._sample.aminmax(dim=0)
        region = torch.stack([low - _MARGIN * (high - low), high + _MARGIN * (high - low)])
        return {**tensors_of(self._trained), "region": region, "loss": self._loss}

    def _minimise(self, stage: Stage) -> Iterator[bool]:
        """Takes a step each time that it is advanced, and yields whether the loss is finite."""
        period, settings, iterations = self._period, self._settings, self._iterations
        learners = {name: self._learner(name) for name in stage.networks}
        parameters = [tensor for learner in learners.values() for tensor in learner.parameters]
        optimiser = torch.optim.Adam(parameters, fused=self._sample.device.type in ("cpu", "cuda"))
        # A batch's own statistics are noisy, which blurs the fit, so the descent ends under fixed ones.
        batch_steps = iterations // 2 if self._parent is None else 0
        reported = min(iterations, 32)
        for index in range(iterations):
            batch = period.draw(settings.batch)
            points = batch.points if index < batch_steps else None
            networks = {**self._trained, **{name: each.folded(points) for name, each in learners.items()}}
            losses = torch.where(period.live, stage.loss(period, networks, batch), 0.0)
            self._latest["price" if "price" in stage.networks else "delta"] = losses.detach()
            finite = bool(losses.isfinite().all())
            if not finite or index >= iterations - reported:
                self._loss += losses.detach() / reported
            optimiser.param_groups[0]["lr"] = self._learning_rate * settings.decay ** (-index / iterations)
            optimiser.zero_grad()
            losses.mean().backward()
            optimiser.step()
            if index + 1 == batch_steps:
                for learner in learners.values():
                    learner.measure(self._sample)
            if index + 1 == iterations:
                with torch.no_grad():
                    self._trained = {**self._trained, **{n: each.folded() for n, each in learners.items()}}
            yield finite

    def _learner(self, name: str) -> Normalised:
        units, sample = self._period.system.units(name), self._sample
        if self._parent is not None:
            return Normalised(self._parent[name], units, sample, affine=False)
        widths = [self._settings.width] * self._settings.layers + [units.numel()]
        return Normalised(random_network(sample, widths, self._period.generator), units, sample, affine=True)
