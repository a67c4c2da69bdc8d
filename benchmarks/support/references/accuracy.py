"""How far one valuation is from another."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from osmhedge.inputs.market import Market
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.valuation import Valuation


class Errors(NamedTuple):
    price: float
    delta: float
    gamma: float


def relative_errors(
    valuation: Valuation, truth: Valuation, market: Market, times: Sequence[float], paths: int
) -> Errors:
    """Relative L2 errors over real-world paths and `times`, wherever the true holder does not exercise.

    Delta's is of the whole vector and gamma's of the whole matrix. `times` ascend from 0.
    """
    sums = torch.zeros(3, 2, dtype=torch.float64)
    own = list(truth.terms.factors)
    for t, states in zip(times, model_of(market).simulate(times, paths, stream("errors")), strict=True):
        exact, exercise = truth.value(t, states[:, own])
        found = valuation.continuation(t, states[:, list(valuation.terms.factors)])
        columns = [valuation.terms.factors.index(factor) for factor in own]
        pairs = (
            (found.price, exact.price),
            (found.delta[:, columns], exact.delta),
            (found.gamma[:, columns][:, :, columns], exact.gamma),
        )
        for row, (ours, theirs) in zip(sums, pairs, strict=True):
            row += torch.stack([(ours - theirs)[~exercise].square().sum(), theirs[~exercise].square().sum()])
    return Errors(*(sums[:, 0] / sums[:, 1]).sqrt().tolist())
