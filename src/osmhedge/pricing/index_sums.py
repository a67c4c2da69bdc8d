"""The summed Greeks of options on one index each, with no gamma matrix for any one of them."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.subset import Subset
from osmhedge.pricing.valuation import Valuation

GROUP = 64
"""The most trades to sum at once."""


def add_index_options(
    totals: Sequence[PathGreeks],
    amounts: Float[Tensor, "total trade path"],
    valuations: Sequence[Valuation],
    t: float,
    states: Float[Tensor, "path factor"],
) -> None:
    """Add these `amounts` of each trade's price and cash Greeks to each total.

    With u = w · log(S / S₀), the cash delta is V′ w, and the cash gamma V″ w wᵀ less the delta's diagonal.
    """
    order = max(bool(total.delta.shape[1]) + bool(total.gamma.shape[1]) for total in totals)
    weights, origins = torch.zeros(len(valuations), states.shape[1], dtype=torch.float64), []
    for row, valuation in zip(weights, valuations, strict=True):
        index = valuation.index_at(t)
        assert index is not None
        row[list(valuation.terms.factors)] = index.weights
        origins.append(index.origin)
    factors = weights.any(0).nonzero()[:, 0].to(states.device)
    is_single, weights = all(len(x.terms.factors) == 1 for x in valuations), weights.to(states)
    points = weights[:, factors] @ states[:, factors].T.log() - states.new_tensor(origins)[:, None]
    jets = states.new_zeros(len(valuations), order + 1, len(states))
    for valuation, returns, is_needed, jet in zip(valuations, points, amounts.any(0), jets, strict=True):
        if live := Subset.where(is_needed):
            greeks = valuation.on_index(t, live.take(returns)[:, None], order)
            for part, values in zip(jet, (greeks.price, greeks.delta, greeks.gamma), strict=False):
                live.put(part, values.flatten())
    for total, amount in zip(totals, amounts, strict=True):
        total.price.add_((amount * jets[:, 0]).sum(0))
        if not total.delta.shape[1]:
            continue
        delta = (amount * jets[:, 1]).T @ weights
        total.delta.add_(delta)
        if total.gamma.shape[1]:
            bends, diagonal = (amount * jets[:, 2]).T, total.gamma.diagonal(dim1=1, dim2=2)
            if is_single:
                diagonal.add_(bends @ weights.square())
            else:
                total.gamma.flatten(1).addmm_(bends, (weights[:, :, None] * weights[:, None]).flatten(1))
            diagonal.sub_(delta)
