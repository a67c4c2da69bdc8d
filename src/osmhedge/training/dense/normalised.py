"""A network in training, with batch normalisation before each layer."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from osmhedge.pricing.dense import Perceptron

_FLOOR = 1e-3
"""Added to a hidden unit's variance, as a saturated unit has none."""


class Normalised(nn.Module):
    """The trainable form of a Perceptron. It starts as the same function, normalised over `sample`.

    `units` is the size of each output, in the outputs' shape: (trade, factor, factor) makes them symmetric.
    The normalisation's own gains and offsets are trained only if `affine`.
    """

    def __init__(self, start: Perceptron, units: Tensor, sample: Tensor, affine: bool) -> None:
        super().__init__()
        self._units = units
        self._statistics = [_statistics(x, index) for index, x in enumerate(start.inputs(sample))]
        layers = [
            (weight / inverse, bias + weight @ mean)
            for (weight, bias), (mean, inverse) in zip(start.layers, self._statistics, strict=True)
        ]
        sizes = torch.where(units > 0, units, 1.0).flatten()
        layers[-1] = layers[-1][0] / sizes[:, None], layers[-1][1] / sizes
        self.weights, self.biases = (nn.ParameterList(column) for column in zip(*layers, strict=True))
        self.gains = nn.ParameterList(torch.ones_like(mean) for mean, _ in self._statistics if affine)
        self.offsets = nn.ParameterList(torch.zeros_like(gain) for gain in self.gains)

    def folded(self, batch: Tensor | None = None) -> Perceptron:
        """The network under the statistics of `batch`, or else under those that were last measured."""
        layers, last = [], len(self.weights) - 1
        for index, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            if self.gains:
                weight, bias = weight * self.gains[index], torch.addmv(bias, weight, self.offsets[index])
            mean, inverse = self._statistics[index] if batch is None else _statistics(batch, index)
            weight = weight * inverse
            bias = torch.addmv(bias, weight, mean, alpha=-1)
            layers.append((weight, bias))
            if batch is not None and index < last:
                batch = linear(batch, weight, bias).tanh()
        return Perceptron((*layers[:-1], (self._in_units(weight), self._in_units(bias[:, None])[:, 0])))

    @torch.no_grad()
    def measure(self, sample: Tensor) -> None:
        """Fix the statistics at those of `sample`."""
        self._statistics = [_statistics(x, i) for i, x in enumerate(self.folded(sample).inputs(sample))]

    def _in_units(self, rows: Tensor) -> Tensor:
        shaped = rows.unflatten(0, self._units.shape)
        if self._units.ndim == 3:
            shaped = (shaped + shaped.transpose(1, 2)) / 2
        return (shaped * self._units[..., None]).flatten(0, -2)


def random_network(sample: Tensor, widths: list[int], generator: torch.Generator) -> Perceptron:
    """Glorot weights on normalised inputs. The outputs start at zero, where a worthless trade's stay."""
    layers, values = [], sample
    for index, (inputs, outputs) in enumerate(pairwise([sample.shape[1], *widths[:-1]])):
        mean, inverse = _statistics(values, index)
        weight, bias = torch.randn(outputs, inputs + 1, generator=generator).to(sample).split([inputs, 1], 1)
        weight = weight * inverse * math.sqrt(2 / (inputs + outputs))
        layers.append((weight, 0.3 * bias[:, 0] - weight @ mean))
        values = linear(values, *layers[-1]).tanh()
    return Perceptron((*layers, (sample.new_zeros(widths[-1], widths[-2]), sample.new_zeros(widths[-1]))))


def _statistics(values: Tensor, layer: int) -> tuple[Tensor, Tensor]:
    """The mean of a layer's inputs, and the inverse of their standard deviation."""
    mean = values.mean(0)
    return mean, ((values - mean).square().mean(0) + (_FLOOR if layer else 1e-12)).rsqrt()
